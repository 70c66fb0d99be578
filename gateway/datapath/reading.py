"""All that a pump knows at one moment. native/pump/pump.h and availability.h explain the fields."""

import functools
import math
import socket
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Any, NamedTuple

from gateway.datapath.settings import MAX_LINKS
from gateway.datapath.statistics import LinkStatistics, Statistics
from gateway.datapath.structs import contents, from_struct, read_statistics
from gateway.native import ffi

# Host, port, flow label and scope, as an IPv6 socket has them: IPv4 is ::ffff:a.b.c.d.
Address = tuple[str, int, int, int]


@dataclass(frozen=True, kw_only=True)
class SocketStatistics:
    peer: Address | None
    local: str  # the address of this host that the peer talks to, if that is known
    connection: int  # the name of the TCP connection that leads to the peer; 0 for UDP
    peer_changes: int
    gso: bool
    gro: bool
    batched_bytes: int
    send_errors: int
    receive_errors: int
    last_errno: int
    last_error_ns: int
    overflows: int
    refused_datagrams: int
    handshakes: int
    wrong_macs: int
    wrong_mac_ns: int
    repeated_handshakes: int
    limited_handshakes: int


@dataclass(frozen=True, kw_only=True)
class Caller:
    """Where one of the far end's links was last heard."""

    listener: int
    since_ns: int
    heard_ns: int


class ProxyState(StrEnum):
    """In the order of rg_proxy_state, which explains them."""

    OFF = auto()
    ON = auto()
    UNANSWERED = auto()
    BLOCKED = auto()


@dataclass(frozen=True, kw_only=True)
class ProxyStatistics:
    state: ProxyState
    connections: int
    opened: int
    plain: int
    resets: int
    held_bytes: int


@dataclass(frozen=True, kw_only=True)
class PumpStatistics:
    heartbeat: int
    port_drops: int
    port_overflows: int
    port_errno: int
    port_closed: bool
    real_time: bool
    udp_clients: int
    udp_refused: int
    foreign_packets: int
    unasked_datagrams: int
    proxy: ProxyStatistics
    sockets: tuple[SocketStatistics, ...]  # always MAX_LINKS of them
    callers: tuple[Caller, ...]  # likewise, by the far end's numbers


@dataclass(frozen=True, kw_only=True)
class LinkAvailability:
    up: bool
    heard: bool
    changed_ns: int
    dark_ns: int
    down_ns: int


@dataclass(frozen=True, kw_only=True)
class Availability:
    up: bool
    silent: bool
    busy: bool
    still: bool
    changed_ns: int
    outages: int
    errored_s: int
    unavailable_ns: int
    degraded_ns: int
    updated_ns: int
    links: tuple[LinkAvailability, ...]


class LinkReading(NamedTuple):
    datapath: LinkStatistics
    availability: LinkAvailability
    socket: SocketStatistics


class Reading(NamedTuple):
    datapath: Statistics
    availability: Availability
    io: PumpStatistics
    now: float  # on the reader's clock, in seconds

    @staticmethod
    def of(struct: Any, now: float) -> "Reading":
        """Copies an rg_reading."""
        links = tuple(map(_read_link, contents(struct.availability.links)))
        sockets = tuple(map(_read_socket, contents(struct.io.sockets)))
        callers = tuple(map(_read_caller, contents(struct.io.callers)))
        return Reading(
            read_statistics(struct.datapath),
            from_struct(Availability, struct.availability, links=links),
            from_struct(
                PumpStatistics,
                struct.io,
                sockets=sockets,
                callers=callers,
                proxy=_read_proxy(bytes(ffi.buffer(ffi.addressof(struct.io.proxy)))),
            ),
            now,
        )

    def link(self, number: int) -> LinkReading:
        return LinkReading(
            self.datapath.links[number], self.availability.links[number], self.io.sockets[number]
        )

    def age_s(self, stamp_ns: int) -> float:
        """Of a time on the pump's clock, where 0 stands for never."""
        return (self.availability.updated_ns - stamp_ns) / 1e9 if stamp_ns else math.inf


def remote_of(pair: Any) -> Address:
    return socket.inet_ntop(socket.AF_INET6, bytes(pair.remote.host)), pair.remote.port, 0, pair.remote.scope


def local_of(pair: Any) -> str:
    return socket.inet_ntop(socket.AF_INET6, local) if any(local := bytes(pair.local)) else ""


@functools.lru_cache(maxsize=MAX_LINKS + 1)
def _read_link(content: bytes) -> LinkAvailability:
    return from_struct(LinkAvailability, ffi.from_buffer("rg_link_availability *", content))


@functools.lru_cache(maxsize=1)
def _read_proxy(content: bytes) -> ProxyStatistics:
    struct = ffi.from_buffer("rg_proxy_statistics *", content)
    return from_struct(ProxyStatistics, struct, state=list(ProxyState)[struct.state])


@functools.lru_cache(maxsize=MAX_LINKS + 1)
def _read_caller(content: bytes) -> Caller:
    return from_struct(Caller, ffi.from_buffer("rg_caller *", content))


@functools.lru_cache(maxsize=MAX_LINKS + 1)
def _read_socket(content: bytes) -> SocketStatistics:
    struct = ffi.from_buffer("rg_socket_statistics *", content)
    peer = remote_of(struct.peer) if struct.peer.remote.port else None
    return from_struct(
        SocketStatistics,
        struct,
        peer=peer,
        local=local_of(struct.peer),
        connection=struct.peer.remote.connection,
    )
