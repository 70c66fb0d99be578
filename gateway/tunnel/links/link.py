"""One link: its interface, its socket, where its far end is, and its role."""

import contextlib
import errno
import math
import random
import socket
import time
from collections.abc import Callable, Iterator

import trio

from gateway.config import DEFAULT_PORT, Config, HostPort, Transport
from gateway.config import Link as LinkConfig
from gateway.datapath import (
    BASE_DATAGRAM_BYTES,
    DOZING_HEARTBEAT_S,
    IPV4_FRAMING_BYTES,
    IPV6_FRAMING_BYTES,
    MAX_DATAGRAM_BYTES,
    MAX_SEARCH_ADDRESSES,
    RESERVE_KEEPALIVE_S,
    LinkRole,
    LinkSettings,
    LinkStatistics,
    Pump,
    SocketStatistics,
)
from gateway.host.linux import neighbours, routes
from gateway.host.linux.interfaces import Interface, find_interface
from gateway.host.linux.state_folder import default_state_folder
from gateway.status.snapshot import Quota, Role
from gateway.tunnel.links import resolver, sockets
from gateway.tunnel.links.batching import STEP_S, Batching, Sent
from gateway.tunnel.links.sockets import ALL_NODES, BROADCAST, AddressPair
from gateway.tunnel.metering.far_meter import FarMeter
from gateway.tunnel.metering.ledger import Ledger
from gateway.tunnel.metering.meter import Meter

HEARD_S = 1.0  # a far end that was heard this recently is still there
_IPV4_HEADERS, _IPV6_HEADERS = 28, 48  # with UDP's
_ETHERNET_BYTES = 38  # that the datapath counts for each frame, and a carrier does not
_QUIETEST_FIRST: tuple[Role, ...] = "drained", "reserve", "backup", "active"


def _headers(pair: AddressPair) -> int:
    return _IPV6_HEADERS if ":" in pair.remote.host else _IPV4_HEADERS


class Link:
    def __init__(
        self,
        pump: Pump,
        number: int,
        name: str,
        config: LinkConfig,
        end: Transport,
        on_ports: Callable[[], None],
    ) -> None:
        """`on_ports` is called when `ports` has gained one."""
        self._pump, self.number, self.name, self.config = pump, number, name, config
        self.is_nameless = False  # `name` stands in for one that the far end has yet to tell
        self.at_tx, self.one_way, self.offloads = end.role == "tx", end.one_way, end.offloads == "on"
        self._on_ports = on_ports
        self.interface: Interface | None = None
        self._socket: socket.socket | None = None
        self._spare_ports: list[int] = []
        self.bind_error: OSError | None = None
        self.send_error = 0, -math.inf  # the errno of the last handshake that was refused, and when
        self.named: list[HostPort] = []  # the addresses of `peer=`
        self.peer: AddressPair | None = None  # where the pump sends
        self._search: list[AddressPair] = []  # where else the far end may be
        self.batching = Batching()
        self.up = False
        self.changed_at = time.monotonic()
        self.refreshed_at = -math.inf  # when the host's network last may have changed
        self.went_down = trio.lowlevel.ParkingLot()
        self.heard_at = -math.inf
        self.dozing = False  # the tunnel carries nothing, so heartbeats are rare
        self.round_trip_s = 0.0
        self.drained_until = -math.inf  # by a command at this end
        self.far_role: Role = "active"
        self.role: Role = config.role  # in force
        folder = end.state_dir if isinstance(end, Config) else None
        self.meter = Meter(Ledger(folder or default_state_folder(), end.role, name, config.interface), config)
        self.far_meter = FarMeter()
        self._counted: int | None = None  # the datapath's total of IP bytes, as last seen
        self._suggested_at = self._aimed_at = -math.inf
        self._applied: LinkSettings | None = None
        self._batches: bool | None = None
        pump.set_peer(number, None)

    @property
    def usable(self) -> bool:
        return bool(self._socket and self.interface and self.interface.up and self.interface.carrier)

    @property
    def heard_within_s(self) -> float:
        """A far end that is silent on this link for longer is not getting through."""
        if self.role == "reserve":
            return 2 * RESERVE_KEEPALIVE_S
        return HEARD_S + self.dozing * DOZING_HEARTBEAT_S

    @property
    def spent(self) -> bool:
        """Either end's quota."""
        return self.meter.spent or self.far_meter.spent

    def quota(self, now: float) -> Quota | None:
        """Of the two ends' quotas, the one that is nearer to its limit."""
        own = self.meter.report()
        both = Quota(**own.model_dump()) if own else None, self.far_meter.quota(now)
        return max(filter(None, both), key=lambda quota: quota.share, default=None)

    def update(self, statistics: LinkStatistics, io: SocketStatistics, *, keyed: bool, now: float) -> None:
        if io.peer:
            self.peer = AddressPair.of(io.peer, io.local)
        if statistics.heard_ns:
            self.heard_at = max(self.heard_at, statistics.heard_ns / 1e9)
        self.round_trip_s = statistics.rtt_ns / 1e9
        self.count_usage(statistics)
        self.meter.update(now)
        self.far_meter.update(self.heard_at, now)
        if not self.one_way:
            up = statistics.up
            sent = Sent(statistics.sent_bytes, io.batched_bytes, statistics.lost_bytes)
            self.batching.update(sent, now, lit=statistics.dark_ns < STEP_S * 1e9)
        else:
            up = self.peer is not None if self.at_tx else now - self.heard_at < HEARD_S
        if (up := up and keyed and self.usable) != self.up:
            self.up, self.changed_at = up, now
            if not up:
                self.went_down.unpark_all()

    def count_usage(self, statistics: LinkStatistics) -> None:
        datagrams = statistics.sent_datagrams + statistics.received_datagrams
        total = statistics.sent_bytes + statistics.received_bytes - _ETHERNET_BYTES * datagrams
        # The datapath also counts what never leaves this host, for want of a carrier or an address.
        if self._counted is not None and total > self._counted and self.usable and self.destinations():
            self.meter.add(total - self._counted)
        self._counted = total

    def refresh(self) -> None:
        """Follows the interface as it comes, changes and goes. Raises OSError."""
        self.refreshed_at = time.monotonic()
        before, self.interface = self.interface, find_interface(self.config.interface)
        if self._socket is None or not (before and self.interface and before.index == self.interface.index):
            if self.peer and self.peer.remote.host.startswith(
                "fe80:"
            ):  # it meant something only on the old one
                self.peer = None
                self._pump.set_peer(self.number, None)
            self.reopen()
        if self.interface != before:
            self._leave_lost_address()
        self._aim(afresh=self.interface != before)

    def reopen(self, *, fresh_port: bool = False) -> None:
        self._drop_socket()
        self.bind_error = None
        if not self.interface:
            return
        try:
            self._socket = self._bind(self.interface.name, fresh_port)
        except OSError as error:
            self.bind_error = error
            return
        self._on_ports()
        try:
            self._pump.set_socket(self.number, self._socket.fileno())
        except OSError as error:
            self._drop_socket()
            self.bind_error = error
            return
        self._open_discovery(self.interface)
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.IPPROTO_UDP, sockets.UDP_GRO, self.offloads)
            self._aim(afresh=True)

    def stand_by(self) -> None:
        """Keeps only its socket, for its guests. If it is used again, it is measured afresh."""
        self._pump.set_link(self.number, LinkSettings(role=LinkRole.CLOSED))
        self.up, self.peer, self._applied, self._batches, self._counted = False, None, None, None, None

    def close(self) -> None:
        self._pump.set_link(self.number, LinkSettings(role=LinkRole.CLOSED))
        self._pump.set_search(self.number, [])
        self._drop_socket()

    @property
    def listen(self) -> HostPort:
        """A tx that searches uses the port that it calls: no firewall can match an answer to a broadcast."""
        searches = (
            self.config.searches and not self.one_way and not (self.interface and self.interface.loopback)
        )
        return self.config.listen or HostPort(
            "", self.config.called_port * searches if self.at_tx else DEFAULT_PORT
        )

    @property
    def ports(self) -> list[int]:
        """The local UDP ports in use, the link's own first."""
        return [self._socket.getsockname()[1], *self._spare_ports] if self._socket else []

    @contextlib.contextmanager
    def spare_socket(self) -> Iterator[tuple[socket.socket, Interface]]:
        """A socket on a fresh port of the link's interface, and that interface. Raises OSError."""
        if not self.interface:
            raise OSError(errno.ENODEV, "the interface is absent")
        with sockets.bind(self.interface.name, HostPort("", 0)) as spare:
            self._spare_ports.append(port := spare.getsockname()[1])
            try:
                self._on_ports()
                yield spare, self.interface
            finally:
                self._spare_ports.remove(port)

    async def resolve(self) -> None:
        """Looks `peer=` up. A failure keeps the addresses that it had."""
        if not (peer := self.config.peer) or not peer.host:
            return
        hosts = await resolver.resolve(peer.host.partition("%")[0], self.spare_socket)
        if len(hosts) > MAX_SEARCH_ADDRESSES:  # each gets its chance, at some look-up
            hosts = random.sample(hosts, MAX_SEARCH_ADDRESSES)
        if hosts and (named := [HostPort(host, peer.port) for host in hosts]) != self.named:
            self.named = named
            with contextlib.suppress(OSError):
                self._aim(afresh=True)

    def destinations(self) -> list[AddressPair]:
        """Where the far end may be, the likeliest first."""
        return list(dict.fromkeys(([self.peer] if self.peer else []) + self._search))

    def suggest_peer(self, pair: AddressPair, now: float) -> None:
        """A handshake's source is not authenticated, so it counts only while nothing better is known."""
        if now - max(self.heard_at, self._suggested_at) > HEARD_S:
            self._suggested_at = now
            self._set_peer(pair)

    def send(self, datagram: bytes, pair: AddressPair) -> None:
        for _ in range(2):  # an ICMP error about an earlier datagram fails the next send
            try:
                if self._socket and self.interface and not self.meter.spent:
                    sockets.send(self._socket, self.interface.index, datagram, pair)
                    self.meter.add(len(datagram) + _headers(pair))
                return
            except OSError as error:
                self.send_error = error.errno or 0, time.monotonic()

    def retry_neighbour(self, pair: AddressPair) -> bool:
        """Whether its MAC is still awaited. If a fade took the question, the kernel would wait a second."""
        if not (self._socket and sockets.has_unsent(self._socket)):  # far cheaper to ask
            return False
        return bool(self.interface and neighbours.ask_again(self.interface.index, pair.remote.host))

    def retry_peer(self, now: float) -> bool:
        """Likewise for the peer, but only just after news: a peer that is not there must fail as usual."""
        if self.up or self.one_way or now - max(self.heard_at, self._suggested_at, self._aimed_at) > HEARD_S:
            return False
        return bool(self.peer and self.retry_neighbour(self.peer))

    def next_hop(self, pair: AddressPair) -> str | None:
        """None without a route. Raises OSError if the kernel cannot be asked."""
        return routes.next_hop(self.interface.index, pair.remote.host, pair.local) if self.interface else None

    def own_role(self, now: float) -> Role:
        return "drained" if now < self.drained_until or self.meter.spent else self.config.role

    def apply(self, now: float) -> None:
        """Tells the datapath what has changed. Of the two ends' roles, the one that sends less holds."""
        roles = {self.own_role(now), self.far_role}
        if self.far_meter.reserve:
            roles.add("reserve")
        self.role = "drained" if self.far_meter.spent else min(roles, key=_QUIETEST_FIRST.index)
        # One-way, nothing would tell the datapath that a link has lost its carrier.
        sends = self.at_tx and self.usable and self.peer if self.one_way else self._socket
        over_ipv6 = any(":" in pair.remote.host for pair in self.destinations()[:1])
        mtu = min(self.config.mtu or math.inf, self.interface.mtu if self.interface else 0)
        payload = int(mtu) - (_IPV6_HEADERS if over_ipv6 else _IPV4_HEADERS)
        stopped = self.far_meter.spent or self.meter.is_stopped(now)
        settings = LinkSettings(
            role=LinkRole(self.role) if sends and not stopped else LinkRole.CLOSED,
            ceiling_bps=self.config.rate or 0,
            datagram_bytes=min(max(payload, BASE_DATAGRAM_BYTES), MAX_DATAGRAM_BYTES),
            framing_bytes=IPV6_FRAMING_BYTES if over_ipv6 else IPV4_FRAMING_BYTES,
        )
        if settings != self._applied:
            self._pump.set_link(self.number, settings)
            self._applied = settings
        if (batches := self.offloads and self.batching.allowed) != self._batches:
            self._pump.set_batching(self.number, batches)
            self._batches = batches

    def mtu_of(self, datagram_bytes: int) -> int:
        over_ipv6 = self._applied and self._applied.framing_bytes == IPV6_FRAMING_BYTES
        return datagram_bytes and datagram_bytes + (_IPV6_HEADERS if over_ipv6 else _IPV4_HEADERS)

    def _bind(self, interface: str, fresh_port: bool) -> socket.socket:
        any_port_will_do = self.at_tx and not self.config.listen
        if not (any_port_will_do and fresh_port):
            try:
                return sockets.bind(interface, self.listen)
            except OSError:
                if not any_port_will_do:
                    raise
        return sockets.bind(interface, HostPort("", 0))

    def _open_discovery(self, interface: Interface) -> None:
        host, port = self.listen
        if self.at_tx or host in ("", "0.0.0.0", "::") or interface.loopback:
            return
        everyone = HostPort(ALL_NODES if ":" in host else BROADCAST, port)
        with contextlib.suppress(OSError), sockets.bind(interface.name, everyone, shared=True) as discovery:
            self._pump.set_discovery_socket(self.number, discovery.fileno())

    def _candidates(self, interface: Interface) -> list[AddressPair]:
        if not self.config.searches:
            found = self.named
        elif self.at_tx:
            everyone = [
                host for version, host in ((4, BROADCAST), (6, ALL_NODES)) if interface.hosts(version)
            ]
            found = [
                HostPort(host, self.config.called_port)
                for host in (["127.0.0.1"] if interface.loopback else everyone)
            ]
        else:
            found = []
        only_ipv4 = self._socket and self._socket.family == socket.AF_INET
        pairs = [AddressPair(address) for address in found if not (only_ipv4 and ":" in address.host)]
        if self.config.searches or self.listen.host or interface.loopback:
            return pairs
        pairs += [each for pair in pairs for each in sockets.from_each_address(interface, pair.remote)]
        return sorted(pairs[: 4 * MAX_SEARCH_ADDRESSES], key=lambda pair: not self.next_hop(pair))[
            :MAX_SEARCH_ADDRESSES
        ]

    def _aim(self, *, afresh: bool) -> None:
        if not (self._socket and self.interface) or (self.one_way and not self.at_tx):
            return
        if (search := self._candidates(self.interface)) == self._search and not afresh:
            return
        self._search, self._aimed_at = search, time.monotonic()
        remotes = [sockets.address_for(self._socket, self.interface.index, pair.remote) for pair in search]
        self._pump.set_search(self.number, remotes, [pair.local for pair in search])
        # One-way, a broadcast serves as the peer: it needs no answer to ARP.
        if search and (self.one_way or (self.named and not self.up)):
            self._set_peer(search[0])

    def _leave_lost_address(self) -> None:
        """Only once there is another: the kernel would borrow that of any interface, even the tunnel's."""
        if self.peer and self.interface:
            hosts = self.interface.hosts(6 if ":" in self.peer.remote.host else 4)
            if hosts and self.peer.local not in ("", *hosts):
                self._set_peer(AddressPair(self.peer.remote))

    def _set_peer(self, pair: AddressPair) -> None:
        if self._socket and self.interface:
            self.peer = pair
            remote = sockets.address_for(self._socket, self.interface.index, pair.remote)
            self._pump.set_peer(self.number, remote, pair.local)

    def _drop_socket(self) -> None:
        if self._socket:
            self._pump.set_socket(self.number, None)
            self._pump.set_discovery_socket(self.number, None)
            self._socket.close()
            self._socket, self._search = None, []
