"""What keeps this host from using a link."""

import errno
import os
import secrets

from gateway.config import HostPort
from gateway.host.linux import sysctl
from gateway.host.linux.interfaces import Interface
from gateway.problem import Problem

_SPARE_ADDRESS = f"fe80::{secrets.token_hex(2)}:{secrets.token_hex(2)}/64"


def bind_problem(error: OSError, interface: str, listen: HostPort) -> Problem:
    port, option = (error.filename, "tcp=") if error.filename else (f"UDP port {listen.port}", "listen=")
    where = f"{port} on {interface}"
    match error.errno:
        case errno.EADDRINUSE:
            return Problem(
                "port-in-use", f"{where} is in use", f"stop what holds it, or choose another with {option}"
            )
        case errno.EMFILE | errno.ENFILE:
            return Problem(
                "no-descriptors", f"no descriptor is left for {where}", "raise `ulimit -n` or LimitNOFILE"
            )
        case errno.EPERM:
            detail = f"Linux {os.uname().release} binds no socket to an interface without CAP_NET_RAW"
            return Problem("old-kernel", detail, "use Linux 5.7 or later, or grant that")
        case errno.EACCES:
            return Problem(
                "firewall",
                f"no permission to use {where}",
                "choose a port above 1023, or grant CAP_NET_BIND_SERVICE",
            )
    return Problem("no-address", f"cannot listen at {listen} ({error.strerror})", "add it, or fix listen=")


def interface_problem(name: str, interface: Interface | None) -> Problem | None:
    if interface is None:
        return Problem(
            "absent", f"there is no interface {name}", "check its name. The link joins when it appears"
        )
    if not interface.up:
        return Problem("down", f"{name} is down", f"run `ip link set {name} up`")
    if not interface.carrier:
        return Problem("no-carrier", f"{name} has no carrier", "check its cable, and the terminal's power")
    if master := interface.master:
        cure = f"put the link on {master}, or run `ip link set {name} nomaster`"
        return Problem("enslaved", f"{name} is a port of {master}, which takes all that arrives", cure)
    if interface.mtu < 1280:
        return Problem(
            "small-mtu", f"{name} has an MTU of {interface.mtu}", f"run `ip link set {name} mtu 1280`"
        )
    if interface.addresses:
        return None
    if interface.duplicates:
        return duplicate_problem(interface)
    ipv6_is_off = sysctl.read(setting := f"net/ipv6/conf/{interface.name}/disable_ipv6")
    command = f"sysctl -w {setting}=0" if ipv6_is_off else f"ip address add {_SPARE_ADDRESS} dev {name}"
    return Problem(
        "no-address", f"{name} has no address", f"give it one, or for a link-local one run `{command}`"
    )


def duplicate_problem(interface: Interface) -> Problem:
    detail = (
        f"another host on {interface.name} has the address {interface.duplicates[0].ip}, so it failed DAD"
    )
    return Problem("duplicate-address", detail, f"run `ip address add {_SPARE_ADDRESS} dev {interface.name}`")


def reverse_path_problem(interface: str) -> Problem:
    cure = f"run `sysctl -w net/ipv4/conf/{interface}/rp_filter=2`"
    return Problem("rp-filter", f"strict rp_filter drops the peer's IPv4 datagrams on {interface}", cure)
