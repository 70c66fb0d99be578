"""Keeps a service's links' ports fit for use, where no network manager does."""

import contextlib
import ipaddress
import secrets
from collections.abc import Callable

from gateway.config import Link, Transport
from gateway.host.linux import netlink, notify, sysctl
from gateway.host.linux.interfaces import Interface, find_interface, watch_network
from gateway.host.patterns import present_links

_NO_GENERATION = 1
_LINK_LOCAL = 0xFE80 << 112 | secrets.randbits(63)


async def keep_ports_up(config: Callable[[], Transport]) -> None:
    """A port is brought up once, when it appears, so one that the operator takes down stays down."""
    if not notify.is_service():
        return
    seen: set[int] = set()

    def look() -> None:
        for link in present_links(config().links).values():
            if interface := find_interface(link.interface):
                with contextlib.suppress(PermissionError):
                    prepare_port(link, interface, is_new=interface.index not in seen)
                seen.add(interface.index)

    await watch_network(look)


def prepare_port(link: Link, interface: Interface, *, is_new: bool) -> None:
    """Raises OSError."""
    if is_new and not interface.up:
        netlink.set_link(interface.index, state="up")
    elif (
        link.searches
        and interface.carrier
        and not (interface.addresses or interface.duplicates or interface.master)
    ):
        # NetworkManager keeps the kernel from making this address, and takes its own away when DHCP fails.
        generation = f"net/ipv6/conf/{interface.name}/addr_gen_mode"
        if sysctl.read(generation) == _NO_GENERATION and not sysctl.read(
            f"net/ipv6/conf/{interface.name}/disable_ipv6"
        ):
            netlink.add_address(interface.index, ipaddress.IPv6Interface((_LINK_LOCAL + interface.index, 64)))
