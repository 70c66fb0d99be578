"""One way to a far end, through a listener: its address there, and its role."""

import math
from collections.abc import Iterable

import trio

from gateway.datapath import (
    BASE_DATAGRAM_BYTES,
    MAX_DATAGRAM_BYTES,
    LinkRole,
    LinkSettings,
    LinkStatistics,
    LinkTerms,
    PathSettings,
    Pump,
    Reading,
)
from gateway.tunnel.control_message import FAR_STALE_S, RESTING_ROLES, LinkReport, Metering, Role
from gateway.tunnel.links.batching import Batching, Sent
from gateway.tunnel.links.listener import Listener
from gateway.tunnel.links.route_check import RouteCheck
from gateway.tunnel.links.sockets import IPV4_HEADER_BYTES, AddressPair
from gateway.tunnel.metering.far_meter import FarMeter
from gateway.tunnel.metering.spending import Spending

NEWS_S = 1  # for this long after a far end was heard or named, it is taken to be there
NEIGHBOUR_RETRY_S = 0.1
CALLER_PATIENCE_S = 5  # before the routes to a caller that is down are checked
CALLS_PER_SILENCE, LONGEST_CALL_WAIT_S = 30, 10
PROBING_S = 3  # after either end last asked
_ETHERNET_BYTES = 38  # that the datapath counts for each frame, and a carrier does not
_QUIETEST_FIRST: tuple[Role, ...] = "drained", "reserve", "overflow", "backup", "active"


def quietest(roles: Iterable[Role]) -> Role:
    """Whatever holds a path back names a role, and the one that sends least is in force."""
    return min(roles, key=_QUIETEST_FIRST.index)


class Path:
    def __init__(self, pump: Pump, number: int, name: str, listener: Listener, caller: int | None) -> None:
        """With a `caller`, it is for that one of the far end's links, among others that call the listener."""
        self._pump, self.number, self.name, self.listener, self.caller = pump, number, name, listener, caller
        self.made_at = trio.current_time()
        self.drains: dict[str, float] = {}  # until when, by who asked
        self.probing_until = -math.inf
        self.far: LinkReport | None = None  # the far end's word on the link that is heard here
        self.far_at = -math.inf
        self.far_meter, self.batching, self.routes = FarMeter(), Batching(), RouteCheck()
        self.spending = Spending(self.made_at)
        self._called_at = -math.inf
        self.went_down = trio.lowlevel.ParkingLot()
        # As of the last update.
        self.address: AddressPair | None = None  # where the pump sends
        self.up = self.heard = False
        self.changed_at, self.heard_at, self.round_trip_s = self.made_at, -math.inf, 0.0
        self._interface = listener.interface
        self._search: list[AddressPair] = []
        self._aimed_at = self._suggested_at = -math.inf
        self._counted: int | None = None  # the datapath's total of IP bytes
        self._applied: PathSettings | None = None

    def own_role(self, now: float) -> Role:
        is_drained = self.listener.meter.spent or any(now < until for until in self.drains.values())
        return "drained" if is_drained else self.listener.config.role

    def role(self, now: float) -> Role:
        far_role = self.far.role if self.far and now - self.far_at < FAR_STALE_S else "active"
        return quietest((self.own_role(now), far_role, self.far_meter.role))

    @property
    def spent(self) -> bool:
        """Either end's quota."""
        return self.listener.meter.spent or self.far_meter.spent

    @property
    def may_cost(self) -> bool:
        """Whether either end treats it as a link that is paid by the byte."""
        roles = {self.listener.config.role, self.far.role if self.far else None, self.far_meter.role}
        return bool(
            roles & {"backup", *RESTING_ROLES} or self.listener.config.quota or self.far_meter.has_quota
        )

    def rests(self, now: float) -> bool:
        """Whether it is nearly silent while it is not needed."""
        return self.role(now) in RESTING_ROLES

    def take_call(self, now: float, calling_s: float) -> bool:
        """Whether a handshake may go. A link that rests calls ever less often."""
        if self.rests(now) and now - self._called_at < min(
            calling_s / CALLS_PER_SILENCE, LONGEST_CALL_WAIT_S
        ):
            return False
        self._called_at = now
        return self.far_meter.take_call(now)

    def is_probing(self, now: float) -> bool:
        far_asks = self.far and self.far.probing and now - self.far_at < PROBING_S
        return bool(now < self.probing_until or far_asks) and not self.may_cost

    def destinations(self) -> list[AddressPair]:
        """Where the far end may be, the likeliest first."""
        return list(dict.fromkeys(([self.address] if self.address else []) + self._search))

    def suggest_address(self, pair: AddressPair, now: float) -> None:
        """A handshake's source is not authenticated, so it counts only while nothing better is known."""
        if now - max(self.heard_at, self._suggested_at) > NEWS_S and not pair.connection:
            self._suggested_at = now
            self._set_address(pair)

    @property
    def over_tcp(self) -> bool:
        return bool(self.address and self.address.connection)

    @property
    def may_call_over_tcp(self) -> bool:
        return bool(self.listener.config.tcp and not (self.up or self.over_tcp))

    def observe(self, reading: Reading) -> None:
        (counted, availability, socket), now = reading.link(self.number), reading.now
        self.address = socket.peer and AddressPair.of(socket.peer, socket.local, socket.connection)
        self.heard_at, self.round_trip_s = now - reading.age_s(counted.heard_ns), counted.rtt_ns / 1e9
        self.changed_at = max(now - reading.age_s(availability.changed_ns), self.made_at)
        if self.up and not availability.up:
            self.went_down.unpark_all()
        self.up, self.heard = availability.up, availability.heard
        self._follow_listener(now)
        self.count_usage(counted)
        self.listener.meter.update(now)
        self.far_meter.update(self.heard_at, now)
        if not self.listener.end.one_way:
            self.batching.update(
                Sent(counted.sent_bytes, socket.batched_bytes, counted.lost_bytes),
                now,
                dark_s=counted.dark_ns / 1e9,
            )
        working = self.up and (self.heard or self.listener.end.one_way)
        # A caller has just reached us, and a hub may meet thousands at once.
        if self.caller is None or working or now - self.changed_at > CALLER_PATIENCE_S:
            self.routes.update(
                self.listener,
                self.destinations() if not working or self.caller is None else [],
                now,
                working=working,
            )

    def count_usage(self, counted: LinkStatistics) -> None:
        datagrams = counted.sent_datagrams + counted.received_datagrams
        total = counted.sent_bytes + counted.received_bytes - _ETHERNET_BYTES * datagrams
        # The datapath also counts what never leaves this host, for want of a carrier or an address.
        left_host = self.listener.usable and (self.address or self._search)
        used = max(total - self._counted, 0) if left_host and self._counted is not None else 0
        self.listener.meter.add(used)
        self.spending.add(used, trio.current_time())
        self._counted = total

    def apply(self, reading: Reading, sharers: int, *, far_end_gone: bool) -> LinkTerms:
        """Tells the pump what has changed. `sharers` is how many paths draw on its listener's quota."""
        listener, end, now = self.listener, self.listener.end, reading.now
        role = LinkRole(self.role(now))
        # One-way, nothing would tell the datapath that a link has lost its carrier.
        sends = end.role == "tx" and listener.usable and self.address if end.one_way else listener.is_open
        stopped = self.far_meter.spent or now >= listener.meter.stops_at or (far_end_gone and self.rests(now))
        mtu = listener.interface.mtu if listener.interface else 0
        mtu = min(mtu, listener.config.mtu or mtu)
        settings = PathSettings(
            link=LinkSettings(
                role=role if sends and not stopped else LinkRole.CLOSED,
                ceiling_bps=listener.config.rate or 0,
                datagram_bytes=min(max(mtu - self._header_bytes, BASE_DATAGRAM_BYTES), MAX_DATAGRAM_BYTES),
                framing_bytes=self._header_bytes + _ETHERNET_BYTES,
                probing=self.is_probing(now),
            ),
            batches=end.offloads == "on" and self.batching.allowed,
            listener=listener.number,
            caller=-1 if self.caller is None else self.caller,
            search=tuple((to, pair.local) for pair in self._search if (to := listener.address_for(pair))),
        )
        if settings != self._applied:
            self._pump.set_path(self.number, settings)
            self._applied = settings
        counted, left = reading.datapath.links[self.number], listener.meter.bytes_to_next_look
        alarm_bytes = left and counted.sent_bytes + counted.received_bytes + max(left // sharers, 1)
        return LinkTerms(role, listener.usable, alarm_bytes)

    def next_due(self, now: float) -> float:
        """When its settings change by the clock alone, or a MAC must be asked for again."""
        times = [*self.drains.values(), self.probing_until, self.listener.meter.stops_at, self.batching.due]
        if self.far and (self.far.probing or self.far.role != "active"):
            times += self.far_at + PROBING_S, self.far_at + FAR_STALE_S
        # Only just after news: a far end that is not there must fail as usual.
        has_news = now - max(self.heard_at, self._suggested_at, self._aimed_at) < NEWS_S
        if not self.up and has_news and self.address and not self.listener.end.one_way:
            times.append(
                now + (NEIGHBOUR_RETRY_S if self.listener.retry_neighbour(self.address) else NEWS_S / 2)
            )
        return min((time for time in times if time > now), default=math.inf)

    def report(self, reading: Reading, problem: str | None) -> LinkReport:
        counted, listener, now = reading.datapath.links[self.number], self.listener, reading.now
        role, drain_left_s = self.own_role(now), max(self.drains.values(), default=now) - now
        return LinkReport(
            number=self.number,
            name=self.name,
            role="backup" if role == "reserve" or role == "overflow" else role,
            metering=Metering(
                reserve=listener.config.role in RESTING_ROLES,
                overflow=listener.config.role == "overflow",
                quota=listener.meter.report(),
            ),
            drain_left_s=round(drain_left_s, 1) if drain_left_s > 0 else None,
            probing=now < self.probing_until,
            rate_mbit=round(counted.rate_bps / 1e6, 2),
            rate_measured=counted.rate_measured,
            loss=round(counted.loss, 4),
            queue_ms=round(max(counted.queue_ns, 0) / 1e6, 2),
            mtu=counted.datagram_bytes and counted.datagram_bytes + self._header_bytes,
            receive_dbm=None if listener.receive_dbm is None else round(listener.receive_dbm, 1),
            problem=problem,
        )

    def close(self) -> None:
        """Whatever takes its number next is measured afresh."""
        self.count_usage(self._pump.statistics().links[self.number])
        self._pump.set_path(self.number, PathSettings(link=LinkSettings(role=LinkRole.CLOSED)))

    @property
    def _header_bytes(self) -> int:
        likeliest = self.address or next(iter(self._search), None)
        return likeliest.header_bytes if likeliest else IPV4_HEADER_BYTES

    def _follow_listener(self, now: float) -> None:
        before, interface = self._interface, self.listener.interface
        self._interface = interface
        if self.address and interface != before:
            hosts = interface.hosts(6 if ":" in self.address.remote.host else 4) if interface else []
            if self.address.remote.host.startswith("fe80:") and not (
                before and interface and before.index == interface.index
            ):
                self.address = None  # it meant something only on the old interface
                self._pump.set_peer(self.number, None)
            # Only once there is another: the kernel would borrow that of any interface, even the tunnel's.
            elif hosts and self.address.local not in ("", *hosts):
                self._set_address(AddressPair(self.address.remote))
        if self.caller is None and self._search is not self.listener.search:
            self._search, self._aimed_at = self.listener.search, now
            # One-way, a broadcast serves as the address: it needs no answer to ARP.
            if self._search and (self.listener.end.one_way or (self.listener.named and not self.up)):
                self._set_address(self._search[0])

    def _set_address(self, pair: AddressPair) -> None:
        if remote := self.listener.address_for(pair):
            self.address = pair
            self._pump.set_peer(self.number, remote, pair.local)
