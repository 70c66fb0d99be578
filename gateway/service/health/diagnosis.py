"""Says why a link does not work, and what to do about it."""

import errno
from dataclasses import dataclass

from gateway.service.links.link import Link
from gateway.service.linux.interfaces import Interface
from gateway.service.status.snapshot import Problem

Fault = tuple[str, str]  # the cause, and one line with the cure
_FORBIDDEN = (errno.EPERM, errno.EACCES)


@dataclass(frozen=True, kw_only=True)
class Symptoms:
    """What was seen on a link in the last seconds."""

    heard: bool
    ever_heard: bool
    small_ones_pass: bool
    wrong_key: bool
    send_errno: int
    swapped_with: str | None


def diagnose(link: Link, symptoms: Symptoms) -> Problem | None:
    if link.up:
        found = _on_a_working_link(link, symptoms)
    else:
        found = interface_fault(link.config.interface, link.interface) or bind_fault(link)
        found = found or _on_the_way(link, symptoms)
    return Problem(cause=found[0], message=found[1]) if found else None


def bind_fault(link: Link) -> Fault | None:
    if not (error := link.bind_error):
        return None
    where = f"UDP port {link.listen.port} on {link.config.interface}"
    if error.errno == errno.EADDRINUSE:
        return "port-in-use", f"{where} is in use: stop what holds it, or choose another with listen=."
    if error.errno in _FORBIDDEN:
        return "firewall", f"no permission to use {where}: choose a port above 1023, or run as root."
    return "no-address", f"cannot listen at {link.listen} ({error.strerror}): add it, or fix listen=."


def interface_fault(name: str, interface: Interface | None) -> Fault | None:
    if interface is None:
        return "absent", f"there is no interface {name}: check its name. The link joins when it appears."
    if not interface.up:
        return "down", f"{name} is down: run `ip link set {name} up`."
    if not interface.carrier:
        return "no-carrier", f"{name} has no carrier: check its cable, and the terminal's power."
    if not (interface.has_ipv4 or interface.has_ipv6):
        return "no-address", f"{name} has no address: give it one, or turn IPv6 on for a link-local one."
    if interface.mtu < 1280:
        return "small-mtu", f"{name} has an MTU of {interface.mtu}: raise it to 1280 or more."
    return None


def _on_a_working_link(link: Link, symptoms: Symptoms) -> Fault | None:
    if symptoms.swapped_with:
        return "swapped", f"it reaches the far end's {symptoms.swapped_with}: swap the cables at one end."
    if not symptoms.heard and not link.one_way:
        return "deaf", "it sends, but nothing comes back on it: check the far transmitter and this receiver."
    return None


def _on_the_way(link: Link, symptoms: Symptoms) -> Fault:
    name, peer = link.config.interface, link.peer or "the far end"
    error = symptoms.send_errno
    if (named := link.config.peer) and named.host and not link.named:
        return "unresolved", f"the name {named.host} has no address: check peer= and this host's DNS."
    if error in _FORBIDDEN:
        return "firewall", f"this host refuses to send UDP on {name}: allow it in the firewall."
    if symptoms.wrong_key and not symptoms.heard:
        return "wrong-key", f"hellos arrive on {name} under another key: give both ends the same key file."
    if error == errno.ECONNREFUSED and link.at_tx and not symptoms.heard:
        return "wrong-port", f"nothing listens at {peer}: start rx there, or match peer= to its port."
    if error in (errno.ENETUNREACH, errno.EHOSTUNREACH) and not symptoms.ever_heard:
        return "no-route", f"there is no route to {peer} on {name}: check the address and `ip route`."
    if symptoms.small_ones_pass:
        return "small-mtu", "only small frames get through: raise the MTU of the path to 1280 or more."
    if symptoms.heard:
        return "dark", "it hears the far end, but nothing gets there: check this transmitter and firewalls."
    if symptoms.ever_heard:
        return "dark", "nothing gets through either way: check the weather, the aim and the far end."
    if link.at_tx:
        return "silent", (
            f"no answer on {name}: check that rx runs at the far end with the same key and port, "
            "that no firewall drops UDP, and the cable."
        )
    return "silent", (
        f"nothing has arrived on {name}, UDP port {link.listen.port}: check that tx runs at the far end "
        "and calls this port, that no firewall drops it, and the cable."
    )
