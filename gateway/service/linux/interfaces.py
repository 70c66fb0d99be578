"""What the kernel says of a network interface, and when it may have changed."""

import contextlib
import errno
import socket
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import trio

from gateway.service.linux import netdev

_LINK_EVENTS, _IPV4_ADDRESS_EVENTS, _IPV6_ADDRESS_EVENTS = 0x1, 0x10, 0x100
_CALM_S = 0.02  # between two looks, however many events come


@dataclass(frozen=True)
class Interface:
    index: int
    mtu: int
    up: bool
    carrier: bool
    loopback: bool
    has_ipv4: bool
    has_ipv6: bool


def find_interface(name: str) -> Interface | None:
    try:
        index, flags, mtu = socket.if_nametoindex(name), netdev.get_flags(name), netdev.get_mtu(name)
    except OSError:
        return None
    return Interface(
        index=index,
        mtu=mtu,
        up=bool(flags & netdev.IFF_UP),
        carrier=bool(flags & netdev.IFF_RUNNING),
        loopback=bool(flags & netdev.IFF_LOOPBACK),
        has_ipv4=netdev.has_ipv4(name),
        has_ipv6=_has_ipv6(index),
    )


def _has_ipv6(index: int) -> bool:
    with contextlib.suppress(OSError):
        rows = Path("/proc/self/net/if_inet6").read_bytes().splitlines()
        return any(int(row.split()[1], 16) == index for row in rows)
    return False


async def watch_interfaces(look: Callable[[], None]) -> None:
    """Calls `look` whenever an interface or an address may have changed.

    Events are only a reason to look, so an overrun of the netlink socket loses nothing.
    """
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as events:
        events.bind((0, _LINK_EVENTS | _IPV4_ADDRESS_EVENTS | _IPV6_ADDRESS_EVENTS))
        while True:
            look()
            await trio.sleep(_CALM_S)
            await trio.lowlevel.wait_readable(events)
            try:
                while True:
                    events.recv(1, socket.MSG_DONTWAIT)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.ENOBUFS):
                    raise
