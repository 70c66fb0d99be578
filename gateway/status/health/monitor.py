"""Describes the tunnel, names its problem, and keeps its record of outages."""

import itertools
import socket
import time
from datetime import UTC, datetime

import structlog

from gateway import __version__
from gateway.config import Config
from gateway.datapath import Drop, PumpStatistics, Statistics
from gateway.status.control_message import ControlMessage, SpeedtestMessage
from gateway.status.health.classes import describe_classes
from gateway.status.health.link_monitor import LOGGED_AFTER_S, LastSecond, LinkMonitor
from gateway.status.snapshot import Carried, FarEnd, Problem, Status, Traffic
from gateway.textfile import printable
from gateway.tunnel.links.link import Link
from gateway.tunnel.session import rivals
from gateway.tunnel.session.tunnel import Tunnel

WINDOW_FULL_SHARE = 0.2  # of the last second, to be worth telling
_TOLD_AT_ONCE = ("mismatch", "wrong-key", "peer-left", "window-full")
_OUTSIDE = ("dark", "silent")  # a link's causes that say nothing of this host

log = structlog.get_logger()


def _lost_packets(statistics: Statistics) -> int:
    return statistics.drops[Drop.EXPIRED] + statistics.drops[Drop.ABANDONED]


class Monitor:
    def __init__(self, tunnel: Tunnel, carries: Carried, now: float) -> None:
        self._tunnel, self._carries, self._links, self._session = (
            tunnel,
            carries,
            tunnel.links,
            tunnel.session,
        )
        self.up = False  # as last observed
        self.problem: Problem | None = None
        self.restarting = False  # this run ends, and another follows
        self.link_monitors: dict[Link, LinkMonitor] = {}
        self._started_at = self._changed_at = self.observed_at = now
        self._serial = itertools.count()
        self._recent: LastSecond[Statistics] = LastSecond()
        self._outage: tuple[float, Statistics] | None = None  # its start, and the counters before it
        self._outages = self._errored_s = self._errors = 0
        self._errored_second = -1
        self._unavailable_s = self._degraded_s = 0.0
        self._logged: str | None = None

    @property
    def summary(self) -> str:
        return "up" if self.up else "down: see raptor-gw status"

    def observe(self, statistics: Statistics, io: PumpStatistics, now: float) -> None:
        self._statistics, self.io = statistics, io
        self._recent.add(statistics, now)
        self._count_time(now)
        known, tunnel = self.link_monitors, self._tunnel
        self.link_monitors = {
            link: known.get(link) or LinkMonitor(link, now) for link in self._links.values()
        }
        for link, monitor in self.link_monitors.items():
            monitor.observe(statistics.links[link.number], io.sockets[link.number], now)
            monitor.far = tunnel.far.link(statistics.links[link.number].peer_link) if tunnel.far else None
            monitor.far_at = tunnel.far_at

    def judge(self, now: float) -> None:
        """Call it just after the tunnel's update, when the links and the counters are of one moment."""
        for monitor in self.link_monitors.values():
            monitor.judge(self._tunnel.config, now)
        if self._tunnel.up and not self.up:
            self._come_up(now)
        elif self.up and not self._tunnel.up:
            self._go_down(min(self._tunnel.dark_s, now - self._changed_at), now)
        self.problem = self._find_problem(now)
        self._log_problem(now)

    def control_message(
        self, now: float, speedtest: SpeedtestMessage | None = None, *, leaving: bool = False
    ) -> ControlMessage:
        return ControlMessage(
            instance=self._session.instance,
            serial=next(self._serial),
            host=socket.gethostname(),
            version=__version__,
            uptime_s=round(now - self._started_at),
            leaving=leaving,
            restarting=leaving and self.restarting,
            blocked=self._tunnel.blocked,
            problem=self.problem and self.problem.cause,
            wants_keys=self._session.wants_keys,
            traffic=self._traffic().model_dump(),
            links=tuple(monitor.report(now) for monitor in self.link_monitors.values()),
            speedtest=speedtest,
        )

    def status(self, now: float) -> Status:
        config, statistics, agreement = self._tunnel.config, self._statistics, self._session.agreement
        earlier, to_mbit = self._recent.oldest(now)
        links = {link.name: monitor.status(now) for link, monitor in self.link_monitors.items()}
        drops = {str(reason): count for reason, count in statistics.drops.items()}
        return Status(
            up=self.up,
            links={name: links[name] for name in config.links if name in links} | links,
            role=config.role,
            host=printable(socket.gethostname()),
            version=__version__,
            carries=self._carries,
            device=config.device_name,
            one_way=config.one_way,
            uptime_s=round(now - self._started_at, 3),
            state_s=round(now - self._changed_at, 3),
            problem=self.problem,
            far=self._tunnel.far and self._describe_far(self._tunnel.far, now),
            cipher=agreement.cipher if agreement else None,
            handshakes=statistics.key_changes,
            key_age_s=round(now - self._session.keyed_at, 3) if agreement else None,
            sending_mbit=round((statistics.offered_bytes - earlier.offered_bytes) * to_mbit, 3),
            receiving_mbit=round((statistics.delivered_bytes - earlier.delivered_bytes) * to_mbit, 3),
            traffic=self._traffic(),
            classes=describe_classes(statistics, earlier, to_mbit),
            class_lanes=not config.one_way,
            drops=drops
            | {
                "endpoint": self.io.port_drops,
                "udp_clients": self.io.udp_refused,
                "socket_buffer": sum(each.overflows for each in self.io.sockets),
            },
            marked_packets=statistics.marked_packets,
            express_packets=statistics.express_packets,
            queued_bytes=statistics.queued_bytes,
            in_flight_bytes=statistics.open_bytes,
            window_full_s=statistics.window_full_ns / 1e9,
            outages=self._outages,
            unavailable_s=self._unavailable_s,
            degraded_s=self._degraded_s,
            errored_s=self._errored_s,
            real_time=self.io.real_time,
            fixed_settings=config.fixed_settings,
        )

    def _count_time(self, now: float) -> None:
        elapsed, self.observed_at = now - self.observed_at, now
        if self._outage:
            self._unavailable_s += elapsed
        elif self.up:
            down = [monitor for link, monitor in self.link_monitors.items() if not link.up]
            for monitor in down:
                monitor.down_s += elapsed
            self._degraded_s += elapsed * any(monitor.link.role == "active" for monitor in down)
        errors, second = _lost_packets(self._statistics) + self._statistics.lost_blocks, int(now)
        if errors > self._errors and second != self._errored_second and (self.up or self._outage):
            self._errored_s, self._errored_second = self._errored_s + 1, second
        self._errors = errors

    def _go_down(self, dark_s: float, now: float) -> None:
        self.up, self._changed_at, self._logged = False, now, None
        self._outage = now - dark_s, self._recent.oldest(now)[0]
        self._outages += 1
        self._unavailable_s += dark_s

    def _come_up(self, now: float) -> None:
        self.up, self._changed_at, self._logged = True, now, None
        if self._outage is None:
            log.info("tunnel up", cipher=self._session.agreement and self._session.agreement.cipher)
            return
        (start, before), self._outage = self._outage, None
        log.warning(
            "outage over",
            start=datetime.fromtimestamp(time.time() - (now - start), UTC).isoformat(timespec="milliseconds"),
            length_s=round(now - start, 3),
            lost_packets=_lost_packets(self._statistics) - _lost_packets(before),
            lost_blocks=self._statistics.lost_blocks - before.lost_blocks,
        )

    def _find_problem(self, now: float) -> Problem | None:
        far = self._tunnel.far
        if problem := self._tunnel.endpoint_problem or self._session.clash(now):
            return problem
        if self.up:
            if far and far.problem == "clash":
                return rivals.CONTESTED
            earlier, _ = self._recent.oldest(now)
            if self._statistics.window_full_ns - earlier.window_full_ns < WINDOW_FULL_SHARE * 1e9:
                return self._session.removed_key(now)
            return Problem(cause="window-full", detail="the window limits the rate: raise it at both ends.")
        problems = [monitor.problem for monitor in self.link_monitors.values() if monitor.problem]
        if mismatch := self._session.mismatch(now):
            return mismatch
        if wrong_key := next((problem for problem in problems if problem.cause == "wrong-key"), None):
            return wrong_key
        if far and far.restarting:
            return Problem(cause="peer-left", detail="the far end restarts: if this lasts, read its log.")
        if far and far.leaving:
            return Problem(cause="peer-left", detail="the far end was stopped: start it again.")
        if far and far.blocked and any(link.up for link in self._links.values()):
            return Problem(
                cause="far-device", detail="the far end's device passes no traffic: see status there."
            )
        if any(link.up and link.role == "drained" for link in self._links.values()):
            return Problem(cause="dark", detail="only a drained link works: end its drain, or mend another.")
        known = {link.name: each.problem for link, each in self.link_monitors.items() if each.problem}
        if known and all(problem.cause not in _OUTSIDE for problem in known.values()):
            name, first = next(iter(known.items()))
            return Problem(cause=first.cause, detail=f"no link works. {name}: {first.message}")
        if self._outage:
            return Problem(
                cause="dark", detail="no link gets anything through: check the far end, then each link."
            )
        message = "the far end has not been reached: check that it runs with the same key, then each link."
        return Problem(cause="silent", detail=message)

    def _log_problem(self, now: float) -> None:
        """An outage that is over in a moment gets its one event, and no more."""
        if self.problem is None or self.problem.cause == self._logged:
            return
        if now - self._changed_at >= LOGGED_AFTER_S or self.problem.cause in _TOLD_AT_ONCE:
            self._logged = self.problem.cause
            write = log.warning
            if self.problem.cause == "peer-left":  # which is how a file's transfer ends
                write = log.info if isinstance(self._tunnel.config, Config) else log.debug
            event = "tunnel impaired" if self.up else "tunnel down"
            write(event, cause=self.problem.cause, detail=self.problem.message)

    def _traffic(self) -> Traffic:
        return Traffic.model_validate(self._statistics, from_attributes=True)

    def _describe_far(self, message: ControlMessage, now: float) -> FarEnd:
        return FarEnd(
            host=message.host,
            version=message.version,
            uptime_s=message.uptime_s,
            age_s=round(now - self._tunnel.far_at, 3),
            traffic=Traffic.model_validate(message.traffic),
            problems={
                link.name: Problem(cause=link.problem, detail=f"{link.problem}: see status at the far end.")
                for link in message.links
                if link.problem
            },
        )
