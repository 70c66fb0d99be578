"""Addresses and neighbours, through pyroute2. Each function raises OSError."""

import contextlib
import ipaddress
import os
import socket
from collections.abc import Iterator
from typing import Any

Address = ipaddress.IPv4Interface | ipaddress.IPv6Interface

# From linux/if_addr.h and neighbour.h.
IFA_F_NODAD = 0x2
NUD_NONE, NUD_INCOMPLETE = 0, 0x1


@contextlib.contextmanager
def connect() -> Iterator[Any]:
    from pyroute2 import IPRoute, NetlinkError  # takes 0.1 s and 10 MB, so only when it is needed

    try:
        with IPRoute(groups=0, strict_check=True) as kernel:
            yield kernel
    except NetlinkError as error:
        raise OSError(error.code, os.strerror(error.code)) from None


def family_of(host: object) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in str(host) else socket.AF_INET


def addresses(index: int) -> list[Address]:
    with connect() as kernel:
        return [
            ipaddress.ip_interface((each.get("local") or each.get("address"), each["prefixlen"]))
            for each in kernel.get_addr(index=index)
        ]


def add_address(index: int, address: Address) -> None:
    with connect() as kernel:
        flags = IFA_F_NODAD if address.version == 6 else 0
        kernel.addr(
            "add", index=index, address=str(address.ip), prefixlen=address.network.prefixlen, flags=flags
        )


def retry_neighbour(index: int, host: str) -> bool:
    """Whether ARP or NDP still waits for this host's MAC. If so, the next datagram will ask again."""
    entry = {"ifindex": index, "dst": host, "family": family_of(host)}
    with connect() as kernel:
        state = kernel.neigh("get", **entry, state=NUD_NONE)[0]["state"]
        if state == NUD_INCOMPLETE:
            kernel.neigh(
                "change", **entry, state=NUD_NONE
            )  # unlike deleting it, this keeps the datagrams that wait
    return state in (NUD_NONE, NUD_INCOMPLETE)
