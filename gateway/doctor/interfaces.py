"""Checks of the interfaces that the links are on, and of what the kernel would drop there."""

import contextlib
import ipaddress
import socket
import struct
from collections.abc import Iterator, Mapping

from gateway.config import Link
from gateway.doctor.finding import Finding
from gateway.host.linux import ethtool, netlink, routes
from gateway.host.linux.interfaces import Interface, find_interface
from gateway.tunnel.links.readiness import duplicate_problem, interface_problem, reverse_path_problem

# ethtool's name for each offload, and the request that reads it. Older kernels refuse UDP GSO without tx.
_OFFLOADS = {"tx": 0x16, "gro": 0x2B}


Addresses = Mapping[str, list[str]]  # with their prefix lengths, by interface


def read_addresses() -> Addresses:
    return {name: [str(each) for each in netlink.addresses(index)] for index, name in socket.if_nameindex()}


def check_links(links: Mapping[str, Link], addresses: Addresses, *, own_rules: bool) -> Iterator[Finding]:
    """`own_rules` says that the gateway settles the way back itself, as it does with --route."""
    for name, link in links.items():
        subject, interface = f"link {name}", find_interface(link.interface)
        if fault := interface_problem(link.interface, interface):
            yield Finding("fail", subject, fault.message)
        if fault or not interface:
            continue
        here = interface.name
        known_as = here if here == link.interface else f"{link.interface}, an altname of {here},"
        yield Finding("ok", subject, f"{known_as} is up, at {', '.join(map(str, interface.addresses))}")
        if interface.duplicates and not interface.hosts(6):
            yield Finding("warn", subject, duplicate_problem(interface).message)
        if off := _offloads_off(here):
            cure = f"try `ethtool -K {here} {' '.join(f'{kind} on' for kind in off)}`"
            yield Finding("warn", subject, f"offloads are off, which costs CPU at high rates: {cure}.")
        if routes.rp_filter(here) == 1 and not own_rules and _is_routed_elsewhere(link, interface, addresses):
            yield Finding("warn", subject, reverse_path_problem(here).message)


def _offloads_off(name: str) -> list[str]:
    off = []
    for kind, request in _OFFLOADS.items():
        with contextlib.suppress(OSError):
            if not struct.unpack("II", ethtool.ask(name, struct.pack("II", request, 0)))[1]:
                off.append(kind)
    return off


def _is_routed_elsewhere(link: Link, interface: Interface, addresses: Addresses) -> bool:
    """Whether the way back to the peer may leave by another interface, which strict filtering forbids."""
    if link.peer and link.peer.host:
        try:
            peer, local = str(ipaddress.IPv4Address(link.peer.host)), interface.hosts(4)
        except ValueError:  # the running gateway checks the addresses of a name
            return False
        return bool(local) and routes.reverse_path_fails(interface.name, interface.index, peer, local[0])
    networks = {
        name: {ipaddress.IPv4Interface(address).network for address in own if ":" not in address}
        for name, own in addresses.items()
    }
    ours = networks.pop(interface.name)
    return any(ours & theirs for theirs in networks.values())
