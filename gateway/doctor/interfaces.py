"""Checks of the interfaces that the links are on, and of what the kernel would drop there."""

import contextlib
import ipaddress
import re
import socket
import struct
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path

from gateway.config import DEFAULT_PORT, Link
from gateway.doctor.finding import Finding
from gateway.service.health.diagnosis import interface_fault
from gateway.service.linux import ethtool, netlink
from gateway.service.linux.interfaces import find_interface

# ethtool's name for each offload, and the request that reads it. Older kernels refuse UDP GSO without tx.
_OFFLOADS = {"tx": 0x16, "gro": 0x2B}


Addresses = Mapping[str, list[str]]  # with their prefix lengths, by interface


def read_addresses() -> Addresses:
    return {name: [str(each) for each in netlink.addresses(index)] for index, name in socket.if_nameindex()}


def check_links(links: Mapping[str, Link], addresses: Addresses) -> Iterator[Finding]:
    for name, link in links.items():
        subject = f"link {name}"
        if fault := interface_fault(link.interface, find_interface(link.interface)):
            yield Finding("fail", subject, fault[1])
            continue
        yield Finding("ok", subject, f"{link.interface} is up, at {', '.join(addresses[link.interface])}")
        if off := _offloads_off(link.interface):
            cure = f"try `ethtool -K {link.interface} {' '.join(f'{kind} on' for kind in off)}`"
            yield Finding("warn", subject, f"offloads are off, which costs CPU at high rates: {cure}.")
        if _is_strict(link.interface) and _is_routed_elsewhere(link, addresses):
            cure = f"run `sysctl -w net/ipv4/conf/{link.interface}/rp_filter=2`"
            yield Finding("warn", subject, f"strict rp_filter will drop the peer's IPv4 datagrams: {cure}.")


def check_firewall(links: Mapping[str, Link]) -> Iterator[Finding]:
    """Rules are too varied to follow, so this only notices a closed door that never names our port."""
    try:
        rules = subprocess.run(["nft", "list", "ruleset"], capture_output=True, text=True, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):
        return
    if re.search(r"hook input .*policy drop", rules):
        for port in sorted({link.listen.port if link.listen else DEFAULT_PORT for link in links.values()}):
            if not re.search(rf"\b{port}\b", rules):
                yield Finding("warn", "firewall", f"input is dropped by default: allow UDP port {port}.")


def _offloads_off(name: str) -> list[str]:
    off = []
    for kind, request in _OFFLOADS.items():
        with contextlib.suppress(OSError):
            if not struct.unpack("II", ethtool.ask(name, struct.pack("II", request, 0)))[1]:
                off.append(kind)
    return off


def _is_strict(name: str) -> bool:
    try:
        return (
            max(int(Path(f"/proc/sys/net/ipv4/conf/{n}/rp_filter").read_text()) for n in ("all", name)) == 1
        )
    except OSError:
        return False


def _is_routed_elsewhere(link: Link, addresses: Addresses) -> bool:
    """Whether the way back to the peer may leave by another interface, which strict filtering forbids."""
    if link.peer:
        try:
            with netlink.connect() as kernel:
                routes = kernel.route("get", dst=str(ipaddress.IPv4Address(link.peer.host)))
                return all(route.get("oif") != socket.if_nametoindex(link.interface) for route in routes)
        except ValueError:
            return False
        except OSError:
            return True
    networks = {
        name: {ipaddress.IPv4Interface(address).network for address in own if ":" not in address}
        for name, own in addresses.items()
    }
    ours = networks.pop(link.interface)
    return any(ours & theirs for theirs in networks.values())
