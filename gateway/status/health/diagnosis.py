"""Says why a link does not work, and what to do about it."""

import errno
import os
import secrets
from dataclasses import dataclass

from gateway.host.linux import sysctl
from gateway.host.linux.interfaces import Interface
from gateway.status.snapshot import QUOTA_WARNING_SHARE, Problem, Quota
from gateway.tunnel.links.link import Link
from gateway.units import size

Fault = tuple[str, str]  # the cause, and one line with the cure
LOSSY = 0.5  # a link that loses more is impaired, however well the code hides it
_SPARE_ADDRESS = f"fe80::{secrets.token_hex(2)}:{secrets.token_hex(2)}/64"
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
    loss: float  # in the worse direction
    no_route: bool
    reverse_path_fails: bool
    quota: Quota | None
    far_lacks_metering: bool


def diagnose(link: Link, symptoms: Symptoms) -> Problem | None:
    found: Fault | None
    if symptoms.quota and link.spent:
        found = (
            "quota",
            f"its {_describe(symptoms.quota)} is spent: raise it and reload, or await the new month.",
        )
    elif link.up:
        found = _on_a_working_link(link, symptoms) or _of_its_cost(link, symptoms)
    else:
        found = interface_fault(link.config.interface, link.interface) or bind_fault(link)
        found = found or _on_the_way(link, symptoms)
    return Problem(cause=found[0], detail=found[1]) if found else None


def bind_fault(link: Link) -> Fault | None:
    if not (error := link.bind_error):
        return None
    where = f"UDP port {link.listen.port} on {link.config.interface}"
    if error.errno == errno.EADDRINUSE:
        return "port-in-use", f"{where} is in use: stop what holds it, or choose another with listen=."
    if error.errno in (errno.EMFILE, errno.ENFILE):
        return "no-descriptors", f"no descriptor is left for {where}: raise `ulimit -n` or LimitNOFILE."
    if error.errno == errno.EPERM:
        return "old-kernel", (
            f"Linux {os.uname().release} binds no socket to an interface without CAP_NET_RAW: "
            "use Linux 5.7 or later, or grant that."
        )
    if error.errno == errno.EACCES:
        return "firewall", f"no permission to use {where}: choose a port above 1023, or run as root."
    return "no-address", f"cannot listen at {link.listen} ({error.strerror}): add it, or fix listen=."


def interface_fault(name: str, interface: Interface | None) -> Fault | None:
    if interface is None:
        return "absent", f"there is no interface {name}: check its name. The link joins when it appears."
    if not interface.up:
        return "down", f"{name} is down: run `ip link set {name} up`."
    if not interface.carrier:
        return "no-carrier", f"{name} has no carrier: check its cable, and the terminal's power."
    if interface.master:
        return "enslaved", (
            f"{name} is a port of {interface.master}, which takes all that arrives: "
            f"put the link on {interface.master}, or run `ip link set {name} nomaster`."
        )
    if interface.mtu < 1280:
        return "small-mtu", f"{name} has an MTU of {interface.mtu}: run `ip link set {name} mtu 1280`."
    if interface.duplicates and not interface.addresses:
        return duplicate_fault(interface)
    if not interface.addresses:
        ipv6_is_off = sysctl.read(setting := f"net/ipv6/conf/{interface.name}/disable_ipv6")
        cure = f"sysctl -w {setting}=0" if ipv6_is_off else f"ip address add {_SPARE_ADDRESS} dev {name}"
        return "no-address", f"{name} has no address: give it one, or for a link-local one run `{cure}`."
    return None


def duplicate_fault(interface: Interface) -> Fault:
    return "duplicate-address", (
        f"another host on {interface.name} has the address {interface.duplicates[0].ip}, so it failed DAD: "
        f"run `ip address add {_SPARE_ADDRESS} dev {interface.name}`."
    )


def reverse_path_fault(interface: str) -> Fault:
    cure = f"run `sysctl -w net/ipv4/conf/{interface}/rp_filter=2`"
    return "rp-filter", f"strict rp_filter drops the peer's IPv4 datagrams on {interface}: {cure}."


def _on_a_working_link(link: Link, symptoms: Symptoms) -> Fault | None:
    if symptoms.swapped_with:
        return "swapped", f"it reaches the far end's {symptoms.swapped_with}: swap the cables at one end."
    if not symptoms.heard and not link.one_way:
        if symptoms.reverse_path_fails and link.interface:
            return reverse_path_fault(link.interface.name)
        return "deaf", (
            "it sends, but nothing comes back on it: check this host's firewall with doctor, "
            "the far transmitter and this receiver."
        )
    if symptoms.loss > LOSSY and link.role != "reserve":  # whose few keepalives make no figure
        return "lossy", (
            "it loses most of its frames, for a cause not seen here: check the weather, aim and cables."
        )
    if link.batching.dropped:
        return "no-gso", (
            "the path drops GSO batches, so datagrams go singly, which costs CPU: update the card's driver, "
            "or set offloads to off."
        )
    return None


def _of_its_cost(link: Link, symptoms: Symptoms) -> Fault | None:
    if (quota := symptoms.quota) and quota.share >= QUOTA_WARNING_SHARE:
        return "quota-low", (
            f"over {QUOTA_WARNING_SHARE:.0%} of its {_describe(quota)} is used: "
            "send less on it or raise the quota, or it will stop."
        )
    if link.config.quota and link.meter.storage_error:
        return "quota-unsaved", link.meter.storage_error
    if link.config.role == "reserve" and symptoms.far_lacks_metering:
        return "old-peer", "the far end's release knows no reserve, and sends as on a backup: upgrade it."
    return None


def _describe(quota: Quota) -> str:
    return f"quota of {size(quota.limit_bytes)}{'' if quota.set_here else ' at the far end'}"


def _on_the_way(link: Link, symptoms: Symptoms) -> Fault:
    name, peer = link.config.interface, link.peer.remote if link.peer else "the far end"
    error = symptoms.send_errno
    if (named := link.config.peer) and named.host and not link.named:
        return "unresolved", f"the name {named.host} has no address: check peer= and this host's DNS."
    if error in _FORBIDDEN:
        return "firewall", f"this host refuses to send UDP on {name}: allow it in the firewall."
    if symptoms.wrong_key and not symptoms.heard:
        return "wrong-key", f"hellos arrive on {name} under another key: give both ends the same key file."
    if symptoms.no_route:
        return "no-route", f"there is no route to {peer} on {name}: check the address and `ip route`."
    if error == errno.ECONNREFUSED and not symptoms.heard:
        cure = "start rx there, or match peer= to its port" if link.at_tx else "start tx there"
        return "wrong-port", f"nothing listens at {peer}: {cure}."
    if symptoms.reverse_path_fails and link.interface and not symptoms.heard:
        return reverse_path_fault(link.interface.name)
    if error in (errno.ENETUNREACH, errno.EHOSTUNREACH) and not symptoms.ever_heard:
        return (
            "no-route",
            f"{peer} cannot be reached on {name}: check the address, the cable and the routers.",
        )
    if error == errno.ENOBUFS and not symptoms.small_ones_pass:
        return (
            "host-drops",
            f"this host's queue on {name} drops the datagrams: check `tc -s qdisc show dev {name}`.",
        )
    if symptoms.small_ones_pass:
        return "small-mtu", "only small frames get through: raise the MTU of the path to 1280 or more."
    if symptoms.heard:
        return "dark", "it hears the far end, but nothing gets there: check this transmitter and firewalls."
    if symptoms.ever_heard:
        return "dark", (
            "nothing gets through either way, and the gateway cannot tell why: "
            "check the firewalls with doctor, then the far end, the weather and the aim."
        )
    if link.at_tx:
        return "silent", (
            f"no answer on {name}: check that rx runs at the far end with the same key and port, "
            "that no firewall drops UDP, and the cable."
        )
    return "silent", (
        f"nothing has arrived on {name}, UDP port {link.listen.port}: check that tx runs at the far end "
        "and calls this port, that no firewall drops it, and the cable."
    )
