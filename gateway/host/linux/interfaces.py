"""What the kernel says of a network interface, and when it may have changed."""

import contextlib
import errno
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass

import trio

from gateway.host.linux import netlink

IFF_UP, IFF_LOOPBACK, IFF_RUNNING, IFF_LOWER_UP = 0x1, 0x8, 0x40, 0x10000  # from linux/if.h
ARPHRD_ETHER = 1

# The groups of linux/rtnetlink.h for links, and for the addresses, routes and rules of both families.
_EVENTS = sum(1 << group - 1 for group in (1, 5, 7, 8, 9, 11, 19))
_CALM_S = 0.02  # between two looks, however many events come
_CALM_PER_LOOK = 10  # so that a router with a restless table spends a tenth of a core at most
_RETRY_S = 1


@dataclass(frozen=True, kw_only=True)
class Interface:
    index: int
    name: str  # never an altname
    kind: str | None  # such as "bridge"
    alias: str
    mac: str
    mtu: int
    max_mtu: int  # 0 if the driver does not say
    queue_frames: int
    ethernet: bool
    up: bool
    carrier: bool
    lower_up: bool  # the driver's own word, which `carrier` follows up to a second later
    loopback: bool
    master: str | None  # the bridge or bond that it is a port of
    addresses: tuple[netlink.Address, ...]
    duplicates: tuple[netlink.Address, ...]  # IPv6 addresses that another host was found to have

    def hosts(self, version: int) -> list[str]:
        return [str(address.ip) for address in self.addresses if address.version == version]


def find_interface(name: str) -> Interface | None:
    """None if there is none. Raises OSError if the kernel cannot be asked, as for lack of descriptors."""
    try:
        with netlink.connect() as kernel:
            (link,) = kernel.link("get", ifname=name)
            addresses = list(kernel.get_addr(index=link["index"]))
            is_port = link.get(("linkinfo", "slave_kind")) not in (None, "vrf")
            master = kernel.link("get", index=link.get("master"))[0].get("ifname") if is_port else None
    except OSError as error:
        if error.errno == errno.ENODEV:
            return None
        raise
    failed = [each for each in addresses if each["flags"] & netlink.IFA_F_DADFAILED]
    return Interface(
        index=link["index"],
        name=link.get("ifname"),
        kind=link.get(("linkinfo", "kind")),
        alias=link.get("ifalias") or "",
        mac=link.get("address") or "",
        mtu=link.get("mtu"),
        max_mtu=link.get("max_mtu") or 0,
        queue_frames=link.get("txqlen"),
        ethernet=link["ifi_type"] == ARPHRD_ETHER,
        lower_up=bool(link["flags"] & IFF_LOWER_UP),
        up=bool(link["flags"] & IFF_UP),
        carrier=bool(link["flags"] & IFF_RUNNING),
        loopback=bool(link["flags"] & IFF_LOOPBACK),
        master=master,
        addresses=tuple(netlink.read_address(each) for each in addresses if each not in failed),
        duplicates=tuple(map(netlink.read_address, failed)),
    )


async def watch_network(look: Callable[[], None]) -> None:
    """Calls `look` whenever an interface, an address, a route or a rule may have changed.

    Events are only a reason to look, so an overrun of the netlink socket loses nothing. A look that raises
    OSError is tried again.
    """
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as events:
        events.bind((0, _EVENTS))
        while True:
            began_s = time.thread_time()
            try:
                look()
            except OSError:
                await trio.sleep(_RETRY_S)
                continue
            await trio.sleep(max(_CALM_S, _CALM_PER_LOOK * (time.thread_time() - began_s)))
            await trio.lowlevel.wait_readable(events)
            with contextlib.suppress(OSError):  # none is left, or some were lost
                while True:
                    events.recv(1, socket.MSG_DONTWAIT)
