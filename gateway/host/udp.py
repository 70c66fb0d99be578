"""One UDP service in place of a device. The work per datagram is in native/pump/udp_service.c."""

import socket
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import trio

from gateway.config import HostPort
from gateway.datapath import Framing, Port
from gateway.errors import GatewayError, InputError
from gateway.host.endpoint import Endpoint
from gateway.host.linux.listening import explain_listen
from gateway.textfile import printable

_IP_MULTICAST_ALL = 49


@asynccontextmanager
async def open_udp_listen(host: str, port: int, interface: str | None = None) -> AsyncIterator[Endpoint]:
    """Takes the service's clients. An empty host is every address, of both families.

    A multicast group is joined, on `interface` or else where its route leads.
    """
    family, address = await _resolve("--udp-listen", host or _any_host(), port)
    with socket.socket(family, socket.SOCK_DGRAM) as listener:
        if family == socket.AF_INET6:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        if HostPort(*address[:2]).is_group:
            address = _join(listener, address, interface)
        try:
            listener.bind(address)
        except OSError as error:
            raise explain_listen("--udp-listen", HostPort(host, port), error) from None
        yield Endpoint(framing=Framing.DATAGRAM, port=Port.UDP_LISTEN, descriptor=listener.fileno())


@asynccontextmanager
async def open_udp_forward(host: str, port: int) -> AsyncIterator[Endpoint]:
    """Hands the far end's clients to a server, each from a port of its own."""
    family, address = await _resolve("--udp-forward", host, port)
    with socket.socket(family, socket.SOCK_DGRAM) as pattern:
        try:
            pattern.connect(address)
        except OSError as error:
            raise GatewayError(
                f"--udp-forward cannot reach {address[0]} ({error.strerror}): check the address and routes."
            ) from None
        yield Endpoint(framing=Framing.DATAGRAM, port=Port.UDP_FORWARD, descriptor=pattern.fileno())


def _join(listener: socket.socket, group: Any, interface: str | None) -> Any:
    """Returns the address to bind."""
    packed = socket.inet_pton(listener.family, group[0])
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)  # a player may watch it on this host
    try:
        index = socket.if_nametoindex(interface) if interface else 0
        if listener.family == socket.AF_INET:
            # Or else it would also get the group from every interface on which another program has joined it.
            listener.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, False)
            listener.setsockopt(
                socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, struct.pack("4s4xi", packed, index)
            )
            return group
        index = index or group[3]
        listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, struct.pack("16si", packed, index))
        if index:  # IPv6 tells its memberships apart by group alone
            listener.setsockopt(
                socket.SOL_SOCKET, socket.SO_BINDTODEVICE, socket.if_indextoname(index).encode()
            )
        return (*group[:3], index)
    except OSError as error:
        raise InputError(
            f"--udp-listen cannot join {group[0]} on {interface or 'any route'} ({error.strerror or error}): "
            "name the interface that the stream arrives on with --multicast-interface."
        ) from None


def _any_host() -> str:
    return "::" if socket.has_dualstack_ipv6() else "0.0.0.0"


async def _resolve(option: str, host: str, port: int) -> tuple[socket.AddressFamily, Any]:
    try:
        found = await trio.socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        raise InputError(
            f"{option}: cannot find {printable(host)}: check the name, or give an address."
        ) from None
    # A server on `localhost` is far more often on 127.0.0.1 alone than on ::1 alone.
    family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    return family, address
