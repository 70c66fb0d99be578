"""Interfaces and their addresses, through pyroute2. Each function raises OSError."""

import contextlib
import functools
import ipaddress
import os
import selectors
import socket
from collections.abc import Callable, Iterator
from typing import Any

Address = ipaddress.IPv4Interface | ipaddress.IPv6Interface

# From linux/if_addr.h.
IFA_F_NODAD, IFA_F_DADFAILED = 0x2, 0x8


@contextlib.contextmanager
def connect() -> Iterator[Any]:
    from pyroute2 import IPRoute, NetlinkError  # takes 0.15 s and 10 MB, so only when it is needed

    for needed in os.pipe():  # it takes two descriptors, and leaks the first if it gets no second
        os.close(needed)
    try:
        with (
            contextlib.closing(_frugal_loop()()) as loop,
            IPRoute(groups=0, strict_check=True, use_event_loop=loop) as kernel,
        ):
            yield kernel
    except NetlinkError as error:
        raise OSError(error.code, os.strerror(error.code)) from None


@functools.cache
def _frugal_loop() -> Callable[[], Any]:
    """pyroute2 runs on asyncio, whose usual loop takes three descriptors: more than a tight limit leaves."""
    import asyncio

    class Loop(asyncio.SelectorEventLoop):
        def _make_self_pipe(self) -> None:
            self._csock = None  # no other thread wakes it

        def _close_self_pipe(self) -> None:
            pass

    return lambda: Loop(selectors.PollSelector())


def family_of(host: object) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in str(host) else socket.AF_INET


def addresses(index: int) -> list[Address]:
    with connect() as kernel:
        return [read_address(each) for each in kernel.get_addr(index=index)]


def read_address(message: Any) -> Address:
    return ipaddress.ip_interface((message.get("local") or message.get("address"), message["prefixlen"]))


def add_address(index: int, address: Address) -> None:
    with connect() as kernel:
        flags = IFA_F_NODAD if address.version == 6 else 0
        kernel.addr(
            "add", index=index, address=str(address.ip), prefixlen=address.network.prefixlen, flags=flags
        )


def remove_address(index: int, address: Address) -> None:
    with connect() as kernel:
        kernel.addr("del", index=index, address=str(address.ip), prefixlen=address.network.prefixlen)


def set_link(index: int, **settings: object) -> None:
    with connect() as kernel:
        kernel.link("set", index=index, **settings)
