"""One link: its interface, its socket, where its far end is, and its role."""

import contextlib
import errno
import math
import socket
import time

import trio

from gateway.config import DEFAULT_PORT, HostPort, Transport
from gateway.config import Link as LinkConfig
from gateway.datapath import (
    BASE_DATAGRAM_BYTES,
    IPV4_FRAMING_BYTES,
    IPV6_FRAMING_BYTES,
    MAX_DATAGRAM_BYTES,
    Address,
    LinkRole,
    LinkSettings,
    LinkStatistics,
    Pump,
    SocketStatistics,
)
from gateway.service.linux import netlink
from gateway.service.linux.interfaces import Interface, find_interface
from gateway.service.status.snapshot import Role

HEARD_S = 1.0  # a far end that was heard this recently is still there
_IPV4_HEADERS, _IPV6_HEADERS = 28, 48  # with UDP's
_MAPPED = "::ffff:"


def plain(address: Address) -> HostPort:
    """Without the mapping of IPv4, and without the scope, which is always the link's interface."""
    host = address[0].partition("%")[0]
    return HostPort(host.removeprefix(_MAPPED) if "." in host else host, address[1])


class Link:
    def __init__(self, pump: Pump, number: int, name: str, config: LinkConfig, end: Transport) -> None:
        self._pump, self.number, self.name, self.config = pump, number, name, config
        self.at_tx, self.one_way = end.role == "tx", end.one_way
        self.interface: Interface | None = None
        self._socket: socket.socket | None = None
        self.bind_error: OSError | None = None
        self.send_error = 0, -math.inf  # the errno of the last handshake that was refused, and when
        self.named: list[HostPort] = []  # the addresses of `peer=`
        self.peer: HostPort | None = None  # where the pump sends
        self.up = False
        self.changed_at = time.monotonic()
        self.went_down = trio.lowlevel.ParkingLot()
        self.heard_at = -math.inf
        self.round_trip_s = 0.0
        self.drained_until = -math.inf  # by a command at this end
        self.far_role: Role = "active"
        self.role: Role = config.role  # in force
        self._suggested_at = self._aimed_at = -math.inf
        self._applied: LinkSettings | None = None
        pump.set_peer(number, None)

    @property
    def usable(self) -> bool:
        return bool(self._socket and self.interface and self.interface.up and self.interface.carrier)

    def update(self, statistics: LinkStatistics, io: SocketStatistics, *, keyed: bool, now: float) -> None:
        if io.peer:
            self.peer = plain(io.peer)
        if statistics.heard_ns:
            self.heard_at = max(self.heard_at, statistics.heard_ns / 1e9)
        self.round_trip_s = statistics.rtt_ns / 1e9
        if not self.one_way:
            up = statistics.up
        else:
            up = self.peer is not None if self.at_tx else now - self.heard_at < HEARD_S
        if (up := up and keyed and self.usable) != self.up:
            self.up, self.changed_at = up, now
            if not up:
                self.went_down.unpark_all()

    def refresh(self) -> None:
        """Follows the interface as it comes, changes and goes."""
        before, self.interface = self.interface, find_interface(self.config.interface)
        if self._socket is None or not (before and self.interface and before.index == self.interface.index):
            if self.peer and self.peer.host.startswith("fe80:"):  # it meant something only on the old one
                self.peer = None
                self._pump.set_peer(self.number, None)
            self.reopen()
        if self.interface != before:
            self._aim()

    def reopen(self) -> None:
        """At tx, this also picks a fresh source port."""
        self._drop_socket()
        self.bind_error = None
        if self.interface:
            try:
                self._socket = self.bind(self.listen)
            except OSError as error:
                self.bind_error = error
            else:
                self._pump.set_socket(self.number, self._socket.fileno())
                self._aim()

    def close(self) -> None:
        self._pump.set_link(self.number, LinkSettings(role=LinkRole.CLOSED))
        self._pump.set_search(self.number, [])
        self._drop_socket()

    @property
    def listen(self) -> HostPort:
        return self.config.listen or HostPort("", 0 if self.at_tx else DEFAULT_PORT)

    def bind(self, local: HostPort) -> socket.socket:
        """A socket on this link's interface, for both families unless `local` names a host."""
        if local.host:
            family, *_, address = socket.getaddrinfo(*local, flags=socket.AI_NUMERICHOST)[0]
            return self._bound(family, address)
        try:
            return self._bound(socket.AF_INET6, ("::", local.port))
        except OSError as error:
            if error.errno != errno.EAFNOSUPPORT:
                raise
        return self._bound(socket.AF_INET, ("0.0.0.0", local.port))

    async def resolve(self) -> None:
        """Looks `peer=` up. A failure keeps the addresses that it had."""
        if not (peer := self.config.peer) or not peer.host:
            return
        with contextlib.suppress(OSError):
            found = await trio.socket.getaddrinfo(peer.host.partition("%")[0], None, type=socket.SOCK_DGRAM)
            hosts = sorted({str(address[0]) for *_, address in found}, key=lambda host: (":" in host, host))
            # The first of each family, if it has both.
            named = [HostPort(host, peer.port) for host in dict.fromkeys(hosts[:1] + hosts[-1:])]
            if named != self.named:
                self.named = named
                self._aim()

    def destinations(self) -> list[HostPort]:
        """Where the far end may be, the likeliest first."""
        return list(dict.fromkeys(([self.peer] if self.peer else []) + self._search()))

    def suggest_peer(self, address: HostPort, now: float) -> None:
        """A handshake's source is not authenticated, so it counts only while nothing better is known."""
        if now - max(self.heard_at, self._suggested_at) > HEARD_S:
            self._suggested_at = now
            self._set_peer(address)

    def send(self, datagram: bytes, address: HostPort) -> None:
        for _ in range(2):  # an ICMP error about an earlier datagram fails the next send
            try:
                if self._socket:
                    self._socket.sendto(datagram, self.socket_address(address))
                return
            except OSError as error:
                self.send_error = error.errno or 0, time.monotonic()

    def retry_neighbour(self, address: HostPort) -> bool:
        """Whether its MAC is still awaited. If a fade took the question, the kernel would wait a second."""
        with contextlib.suppress(OSError):  # as for a routed peer, or without CAP_NET_ADMIN
            return bool(self.interface and netlink.retry_neighbour(self.interface.index, address.host))
        return False

    def retry_peer(self, now: float) -> bool:
        """Likewise for the peer, but only just after news: a peer that is not there must fail as usual."""
        if self.up or self.one_way or now - max(self.heard_at, self._suggested_at, self._aimed_at) > HEARD_S:
            return False
        return bool(self.peer and self.retry_neighbour(self.peer))

    def socket_address(self, address: HostPort) -> Address | tuple[str, int]:
        if self._socket and self._socket.family == socket.AF_INET:
            return address.host, address.port
        if ":" not in address.host:
            return _MAPPED + address.host, address.port, 0, 0
        return address.host, address.port, 0, self.interface.index if self.interface else 0

    def own_role(self, now: float) -> Role:
        return "drained" if now < self.drained_until else self.config.role

    def apply(self, now: float) -> None:
        """Tells the datapath what has changed. Of the two ends' roles, the one that sends less holds."""
        roles = self.own_role(now), self.far_role
        self.role = "drained" if "drained" in roles else "backup" if "backup" in roles else "active"
        # One-way, nothing would tell the datapath that a link has lost its carrier.
        sends = self.at_tx and self.usable and self.peer if self.one_way else self._socket
        over_ipv6 = any(":" in address.host for address in self.destinations()[:1])
        mtu = min(self.config.mtu or math.inf, self.interface.mtu if self.interface else 0)
        payload = int(mtu) - (_IPV6_HEADERS if over_ipv6 else _IPV4_HEADERS)
        settings = LinkSettings(
            role=LinkRole(self.role) if sends else LinkRole.CLOSED,
            ceiling_bps=self.config.rate or 0,
            datagram_bytes=min(max(payload, BASE_DATAGRAM_BYTES), MAX_DATAGRAM_BYTES),
            framing_bytes=IPV6_FRAMING_BYTES if over_ipv6 else IPV4_FRAMING_BYTES,
        )
        if settings != self._applied:
            self._pump.set_link(self.number, settings)
            self._applied = settings

    def mtu_of(self, datagram_bytes: int) -> int:
        over_ipv6 = self._applied and self._applied.framing_bytes == IPV6_FRAMING_BYTES
        return datagram_bytes and datagram_bytes + (_IPV6_HEADERS if over_ipv6 else _IPV4_HEADERS)

    def _search(self) -> list[HostPort]:
        peer, interface = self.config.peer, self.interface
        if peer and peer.host:
            found = self.named
        elif self.at_tx and interface:
            hosts = ["127.0.0.1"] if interface.loopback else ["255.255.255.255"] * interface.has_ipv4
            hosts += ["ff02::1"] * (interface.has_ipv6 and not interface.loopback)
            found = [HostPort(host, peer.port if peer else DEFAULT_PORT) for host in hosts]
        else:
            found = []
        only_ipv4 = self._socket and self._socket.family == socket.AF_INET
        return [address for address in found if not (only_ipv4 and ":" in address.host)]

    def _aim(self) -> None:
        if self.one_way and not self.at_tx:
            return
        search, self._aimed_at = self._search(), time.monotonic()
        self._pump.set_search(self.number, [self.socket_address(address) for address in search])
        # One-way, a broadcast serves as the peer: it needs no answer to ARP.
        if search and (self.one_way or (self.named and not self.up)):
            self._set_peer(search[0])

    def _set_peer(self, address: HostPort) -> None:
        self.peer = address
        self._pump.set_peer(self.number, self.socket_address(address))

    def _bound(self, family: socket.AddressFamily, address: tuple[object, ...]) -> socket.socket:
        new = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            if family == socket.AF_INET6:
                new.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            new.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.config.interface.encode())
            new.bind(address)
        except OSError:
            new.close()
            raise
        return new

    def _drop_socket(self) -> None:
        if self._socket:
            self._pump.set_socket(self.number, None)
            self._socket.close()
            self._socket = None
