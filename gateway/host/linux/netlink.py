"""Interfaces and their addresses, through pyroute2. Each function raises OSError."""

import contextlib
import importlib.util
import ipaddress
import os
import socket
import sys
from collections.abc import Iterator
from typing import Any

Address = ipaddress.IPv4Interface | ipaddress.IPv6Interface

# From linux/if_addr.h.
IFA_F_NODAD, IFA_F_DADFAILED, IFA_F_PERMANENT = 0x2, 0x8, 0x80
_FOREVER = 2**32 - 1


@contextlib.contextmanager
def connect() -> Iterator[Any]:
    import asyncio  # pyroute2 runs on it

    _prepare_pyroute2()
    from pyroute2.iproute import IPRoute

    with (
        as_os_error(),
        contextlib.closing(asyncio.new_event_loop()) as loop,
        IPRoute(groups=0, strict_check=True, use_event_loop=loop) as kernel,
    ):
        yield kernel


@contextlib.contextmanager
def as_os_error() -> Iterator[None]:
    _prepare_pyroute2()
    from pyroute2.netlink.exceptions import NetlinkError

    try:
        yield
    except NetlinkError as error:
        raise OSError(error.code, os.strerror(error.code)) from None


def _prepare_pyroute2() -> None:
    """The package would load all its protocols, which takes 4 MB. That now waits until one is asked for."""
    if "pyroute2" in sys.modules or not (spec := importlib.util.find_spec("pyroute2")):
        return
    package = sys.modules["pyroute2"] = importlib.util.module_from_spec(spec)

    def load_all(name: str) -> object:
        if name.islower():  # a module, which the import that asks will load
            raise AttributeError(name)
        del package.__getattr__
        importlib.reload(package)
        return getattr(package, name)

    vars(package)["__getattr__"] = load_all


def family_of(host: object) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in str(host) else socket.AF_INET


def addresses(index: int, *, only_permanent: bool = False) -> list[Address]:
    with connect() as kernel:
        found = kernel.get_addr(index=index)
        return [read_address(each) for each in found if each["flags"] & IFA_F_PERMANENT or not only_permanent]


def all_addresses() -> list[Address]:
    with connect() as kernel:
        return list(map(read_address, kernel.get_addr()))


def read_address(message: Any) -> Address:
    return ipaddress.ip_interface((message.get("local") or message.get("address"), message["prefixlen"]))


def add_address(index: int, address: Address, *, deprecated: bool = False) -> None:
    lifetimes = {"preferred_lft": 0, "valid_lft": _FOREVER} if deprecated else {}
    with connect() as kernel:
        flags = IFA_F_NODAD if address.version == 6 else 0
        kernel.addr(
            "add",
            index=index,
            address=str(address.ip),
            prefixlen=address.network.prefixlen,
            flags=flags,
            **lifetimes,
        )


def remove_address(index: int, address: Address) -> None:
    with connect() as kernel:
        kernel.addr("del", index=index, address=str(address.ip), prefixlen=address.network.prefixlen)


def set_link(index: int, **settings: object) -> None:
    with connect() as kernel:
        kernel.link("set", index=index, **settings)
