"""One far end: its session, its links' health, and the turns that tend them.

A pair runs one of these, and a hub one for each of its sites.
"""

import math
import time
from collections.abc import Callable, Sequence

import structlog
import trio

from gateway.config import Config, Transport
from gateway.daemon.admin.control import Reply, Request
from gateway.daemon.speedtest.tester import Tester
from gateway.datapath import (
    ClassRule,
    Code,
    Feedback,
    Pump,
    PumpStatistics,
    Settings,
    Statistics,
    Switching,
    TrafficClass,
)
from gateway.errors import GatewayError
from gateway.host.endpoint import Endpoint
from gateway.status.control_message import ControlMessage
from gateway.status.health.monitor import Monitor
from gateway.status.snapshot import FAR_STALE_S, Carried, Status
from gateway.tunnel.links.link_set import Links
from gateway.tunnel.session.base import Session
from gateway.tunnel.session.one_way import Announcer, Listener
from gateway.tunnel.session.tunnel import Tunnel
from gateway.tunnel.session.two_way import Initiator, Responder

# How often the counters are read. The pump rings at a change, so these serve only timers and running totals.
IMPAIRED_POLL_S = 0.5  # while all is well, it is enough to read them as control messages come and go
FRESH_DARK_POLL_S = 0.1  # for the first FRESH_DARK_S, in which tx may have to start calling
FRESH_DARK_S = 1
NEW_KEYS_POLL_S = 0.005
NEW_KEYS_S = 0.3
SHORTEST_WAIT_S = 0.001  # so that even a late turn hears the doorbell
NEIGHBOUR_RETRY_S = 0.1
MESSAGE_INTERVAL_S = 1
LONGEST_MESSAGE_INTERVAL_S = 0.8 * FAR_STALE_S
GOODBYES = 3
QUIET_AFTER_S = 10  # with no change, in a tunnel that carries nothing
QUIET_PACE = LONGEST_MESSAGE_INTERVAL_S / IMPAIRED_POLL_S

# By role and whether it is one-way.
_SESSIONS: dict[tuple[str, bool], type[Session]] = {
    ("tx", False): Initiator,
    ("rx", False): Responder,
    ("tx", True): Announcer,
    ("rx", True): Listener,
}

log = structlog.get_logger()


class Site:
    """Its times are those of `time.monotonic`, like the pump's."""

    _speedtest: Tester  # set by run, with which its tasks end
    _statistics: Statistics  # as of the last turn

    def __init__(
        self, config: Transport, endpoint: Endpoint, carries: Carried, pump: Pump, links: Links
    ) -> None:
        self.pump, self.links, self.endpoint = pump, links, endpoint
        self._session: Session = _SESSIONS[config.role, config.one_way](pump, links, carries)
        self._session.listeners = links.configured
        links.challenges = self._session.path_challenges
        self.tunnel = Tunnel(config, links, self._session)
        self.monitor = Monitor(self.tunnel, carries, time.monotonic())
        self._settings = pump_settings(config, endpoint)
        self.crowding = 1.0  # stretches every routine wait, where many sites share the process
        self.is_quiet = False  # nothing goes on, so it is looked at seldom
        self.on_stir: Callable[[], None] = lambda: None  # called when that ends
        self._stirred_at = time.monotonic()
        self.on_up_or_down: Callable[[], None] = lambda: None
        self._wait = trio.CancelScope()
        self._message_due = self._session_due = -math.inf
        self._was_up = [False]  # the tunnel, then each link
        self._hushed = False
        self.tunnel.carrier = endpoint.carrier
        self.tunnel.await_restart(time.monotonic())

    @property
    def config(self) -> Transport:
        return self.tunnel.config

    @property
    def summary(self) -> str:
        return self.monitor.summary

    @property
    def pace(self) -> float:
        return max(self.crowding, self.is_quiet * QUIET_PACE)

    @property
    def message_interval_s(self) -> float:
        """Half as long while the far end must be reminded of a link's role, since a message may be lost."""
        now = time.monotonic()
        reminds = any(link.own_role(now) != "active" for link in self.links.values())
        return min(MESSAGE_INTERVAL_S * self.pace, LONGEST_MESSAGE_INTERVAL_S / (1 + reminds))

    def configure(self, config: Transport, keys: Sequence[bytes]) -> None:
        """Loses no packet."""
        self.tunnel.config = config
        self._session.configure(config, keys)
        self._tell_far_end()

    def observe(self, now: float) -> None:
        self.monitor.observe(self.pump.statistics(), self.pump.io_statistics(), now)

    def snapshot(self) -> Status:
        if self.is_quiet:  # or its last judgement might be seconds old
            self._update(self.pump.statistics(), now := time.monotonic())
        else:
            self.observe(now := time.monotonic())
        return self.monitor.status(now)

    def handle(self, request: Request) -> Reply | None:
        """None asks for the status."""
        match request.command:
            case "speedtest-start":
                self._speedtest.start(request.seconds, use_metered=request.metered)
            case "speedtest-stop":
                self._speedtest.stop()
            case "drain":
                self.links.drain(request.link, request.seconds, time.monotonic())
                event = "link drained" if request.seconds else "drain ended"
                log.info(event, link=request.link, for_s=request.seconds)
                self._tell_far_end()
        return Reply(speedtest=self._speedtest.progress) if request.command.startswith("speedtest") else None

    def look(self) -> None:
        """Reads the counters now, and takes a turn soon."""
        self._wait.cancel()
        self._stirred_at = time.monotonic()
        self._update(self.pump.statistics(), time.monotonic())

    async def run(self) -> None:
        async with trio.open_nursery() as tasks:
            self._speedtest = Tester(self.tunnel, tasks, self.snapshot, self._tell_far_end)
            while True:
                due = self._turn(time.monotonic())
                with trio.move_on_after(max(due - time.monotonic(), SHORTEST_WAIT_S)) as self._wait:
                    await self._await_doorbell()

    async def _await_doorbell(self) -> None:
        """Or the session's time. A quiet site that only calls again needs no turn for that."""
        while True:
            with trio.move_on_after(max(self._session_due - time.monotonic(), SHORTEST_WAIT_S)) as waited:
                await trio.lowlevel.wait_readable(self.pump)
            if not (waited.cancelled_caught and self.is_quiet and not self.tunnel.up):
                return
            self._session_due = self._session.tick(self._statistics, time.monotonic())

    async def say_goodbye(self, *, restarting: bool) -> None:
        """Spares the far end its hold-down, and tells it that no fault is to blame."""
        self.monitor.restarting = restarting
        if any(link.up for link in self.links.values()) and not self.config.one_way:
            for _ in range(GOODBYES):
                self.pump.send_control(self.monitor.control_message(time.monotonic(), leaving=True).pack())
                await trio.sleep(0.01)

    def _turn(self, now: float) -> float:
        """Returns when the next is due."""
        self.pump.take_change()
        handshakes = list(iter(self.pump.take_handshake, None))
        if handshakes and self._session.agreement:  # the answer depends on who has just been heard
            self._update(self.pump.statistics(), now)
        self._session.receive_all(handshakes, now)
        statistics = self._statistics = self.pump.statistics()
        if message := (data := self.pump.take_control()) and ControlMessage.unpack(data):
            self.tunnel.receive(message, statistics, now)
        self._session_due = self._session.tick(statistics, now)
        self._update(statistics, now)
        self._speedtest.hear()
        self._hush(self.crowding > 1 and self.tunnel.up and self.tunnel.far is not None)
        due = math.inf
        for link in self.links.values():
            if link.retry_peer(now):
                due = now + NEIGHBOUR_RETRY_S
        # A message that is nearly due answers the far end's, so that an idle end wakes once for both.
        early_s = self.message_interval_s / 2 if message else 0
        if now + early_s >= self._message_due and self._session.agreement and not self.config.one_way:
            self.pump.send_control(self.monitor.control_message(now, self._speedtest.message()).pack())
            self._message_due = now + self.message_interval_s
            if self.pace > 1:  # with the history's sample and other sites, so that one wake-up serves all
                self._message_due -= time.time() % 1
        quota_due = now + min((link.meter.next_look_s for link in self.links.values()), default=math.inf)
        return min(due, quota_due, self._poll_due(statistics, now))

    def _update(self, statistics: Statistics, now: float) -> None:
        io = self.pump.io_statistics()
        require_the_device(io, self.config)
        self.tunnel.endpoint_problem, self.tunnel.blocked = self.endpoint.problem, self.endpoint.blocked
        far = self.tunnel.far
        self.links.admit(self.config, far if far and far.instance == statistics.peer else None, io.callers)
        self.tunnel.update(statistics, io, now)
        self.monitor.observe(statistics, io, now)
        self.monitor.judge(now)
        agreement = self._session.agreement
        settings = pump_settings(self.config, self.endpoint, agreement.feedback if agreement else None)
        if settings != self._settings:
            self.pump.configure(settings)
            self._settings = settings
        if self.tunnel.carrier != self.endpoint.carrier:
            self.endpoint.set_carrier(self.tunnel.carrier)
        if self.tunnel.up != self._was_up[0]:
            self.on_up_or_down()
        is_up = [self.tunnel.up, *(link.up and not link.meter.spent for link in self.links.values())]
        if is_up != self._was_up:
            self._was_up, self._message_due, self._stirred_at = is_up, -math.inf, now
        was_quiet, self.is_quiet = self.is_quiet, statistics.dozing and self._is_settled(now)
        if was_quiet and not self.is_quiet:
            self._message_due = -math.inf
            self.on_stir()

    def _is_settled(self, now: float) -> bool:
        """A drain ends by the clock. A beam may be aimed by its light, which the far end wants at once."""
        return now - self._stirred_at > QUIET_AFTER_S and not any(
            link.role == "drained" or monitor.receive_dbm is not None
            for link, monitor in self.monitor.link_monitors.items()
        )

    def _hush(self, hushed: bool) -> None:
        """A hushed site reads the far end's latest message at its next turn, and is not woken for it."""
        if hushed != self._hushed:
            self.pump.set_hushed(hushed)
            self._hushed = hushed

    def _poll_due(self, statistics: Statistics, now: float) -> float:
        dark_s, up = statistics.dark_ns / 1e9, self.tunnel.up
        if not up and self.pace == 1 and now - self._session.added_at < NEW_KEYS_S:
            return now + NEW_KEYS_POLL_S
        # One-way, the pump cannot tell darkness.
        if self.config.one_way or 0 < dark_s < FRESH_DARK_S:
            wait_s = FRESH_DARK_POLL_S
        elif up and not dark_s and all(link.up for link in self.links.values()):
            return self._message_due
        else:
            wait_s = IMPAIRED_POLL_S
        wait_s = min(wait_s * self.pace, self.message_interval_s)
        if up and dark_s:
            wait_s = min(wait_s, max(self.config.hold_down_s - dark_s, NEW_KEYS_POLL_S))
        return now + wait_s

    def _tell_far_end(self) -> None:
        self._message_due = -math.inf
        self.look()


def require_the_device(io: PumpStatistics, config: Transport) -> None:
    if io.port_closed and (device := config.device_name):
        raise GatewayError(f"the device {device} was deleted: start the gateway again.")


def pump_settings(config: Transport, endpoint: Endpoint, agreed: Feedback | None = None) -> Settings:
    rules = config.classify if isinstance(config, Config) else ()
    return Settings(
        framing=endpoint.framing,
        feedback=agreed or Feedback(config.feedback),
        switching=Switching(config.switching),
        code=Code(config.code),
        block_symbols=config.block or 0,
        window_bytes=config.window or 0,
        max_delay_ns=round(config.max_delay * 1e9),
        overhead=config.overhead,
        max_overhead=config.max_overhead,
        rules=tuple(ClassRule(TrafficClass(rule.traffic_class), *rule[1:]) for rule in rules),
    )
