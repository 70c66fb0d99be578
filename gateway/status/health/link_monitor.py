"""Judges one link from its counters, logs its changes, and describes it."""

import math
from collections import deque
from typing import Generic, TypeVar

import structlog

from gateway.config import Config, Transport
from gateway.datapath import LinkStatistics, SocketStatistics
from gateway.status.control_message import LinkReport, Metering
from gateway.status.health.diagnosis import Symptoms, diagnose
from gateway.status.health.route_check import RouteCheck
from gateway.status.snapshot import Direction, LinkCounters, LinkStatus, Problem
from gateway.tunnel.links.link import Link

LOGGED_AFTER_S = 1.0  # a problem must last this long, so that fades do not fill the log
FAR_LOSS_KEPT_S = 3
SYMPTOM_S = 5  # outlasts the 3 s between two failed searches for a neighbour

Sample = TypeVar("Sample")
log = structlog.get_logger()


class LastSecond(Generic[Sample]):
    """Keeps the counters of about a second ago, to take rates against."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, Sample]] = deque()

    def add(self, sample: Sample, now: float) -> None:
        if not self._samples or now - self._samples[-1][0] >= 0.1:
            self._samples.append((now, sample))
        while len(self._samples) > 1 and now - self._samples[1][0] >= 1:
            self._samples.popleft()

    def oldest(self, now: float) -> tuple[Sample, float]:
        """That sample, and the factor that turns bytes since then into Mbit/s."""
        then, sample = self._samples[0]
        return sample, 8e-6 / max(now - then, 0.1)


class LinkMonitor:
    def __init__(self, link: Link, now: float) -> None:
        self.link = link
        self.far: LinkReport | None = None  # the far end's word on the link that is heard here
        self.far_at = -math.inf
        self.problem: Problem | None = None
        self.receive_dbm: float | None = None
        self.down_s = 0.0
        self._routes = RouteCheck(link)
        self._problem_since = now
        self._wrong_macs: int | None = None
        self._wrong_key_at = -math.inf
        self._offloads_logged = False
        self._logged: str | None = "starting"  # the cause last logged
        self._logged_since = now
        self._recent: LastSecond[LinkStatistics] = LastSecond()

    def observe(self, statistics: LinkStatistics, io: SocketStatistics, now: float) -> None:
        link, self.statistics, self._io = self.link, statistics, io
        self._recent.add(statistics, now)
        if self._wrong_macs is not None and io.wrong_macs > self._wrong_macs:
            self._wrong_key_at = now
        self._wrong_macs = io.wrong_macs
        if link.up and link.offloads and not (io.gso and io.gro) and not self._offloads_logged:
            self._offloads_logged = True
            event = "UDP offloads are refused, so traffic will cost more CPU"
            log.warning(event, link=link.name, gso=io.gso, gro=io.gro)

    def _is_heard(self, now: float) -> bool:
        return now - max(self.link.heard_at, self.statistics.heard_ns / 1e9) < self.link.heard_within_s

    def _inbound_loss(self, now: float) -> float:
        """The far end's word, if fresh: only the sender knows the sizes of the frames that were lost."""
        heard, (earlier, _) = self._is_heard(now), self._recent.oldest(now)
        if heard and self.far and self.far.loss is not None and now - self.far_at < FAR_LOSS_KEPT_S:
            return self.far.loss
        received = self.statistics.received_datagrams - earlier.received_datagrams
        missed = max(self.statistics.missed_datagrams - earlier.missed_datagrams, 0)
        return round(missed / (received + missed), 4) if received else float(not heard)

    def judge(self, config: Transport, now: float) -> None:
        """Finds the link's problem, and logs it once it has lasted."""
        link, far_name = self.link, self.far.name if self.far else None
        errors = (link.send_error, (self._io.last_errno, self._io.last_error_ns / 1e9))
        last_errno, error_at = max(errors, key=lambda error: error[1])
        heard = self._is_heard(now)
        own_rules = isinstance(config, Config) and bool(config.route)
        self._routes.update(now, working=link.up and (heard or link.one_way), own_rules=own_rules)
        symptoms = Symptoms(
            heard=heard,
            ever_heard=link.heard_at > -math.inf,
            small_ones_pass=heard and not self.statistics.dark_ns,
            wrong_key=now - self._wrong_key_at < SYMPTOM_S,
            send_errno=last_errno if now - error_at < SYMPTOM_S else 0,
            swapped_with=far_name
            if far_name != link.name and {far_name, link.name} <= config.links.keys()
            else None,
            loss=max(self.statistics.loss * (not link.one_way), self._inbound_loss(now) * heard),
            no_route=self._routes.no_route,
            reverse_path_fails=self._routes.reverse_path_fails,
            quota=link.quota(now),
            far_lacks_metering=bool(self.far and self.far.metering is None),
        )
        before, self.problem = self.problem, diagnose(link, symptoms)
        cause = self.problem.cause if self.problem else None
        if cause != (before.cause if before else None):
            self._problem_since = now
        if cause == self._logged or link.is_nameless:
            return
        if self.problem is None:
            log.info(
                "link up",
                link=link.name,
                peer=link.peer and link.peer.remote,
                after_s=round(now - self._logged_since, 1),
            )
        elif now - self._problem_since >= LOGGED_AFTER_S or (cause, self._logged) == ("absent", "starting"):
            event = "link impaired" if link.up else "link down"
            log.warning(event, link=link.name, cause=cause, detail=self.problem.message)
            if self._logged is None:
                self._logged_since = self._problem_since
        else:
            return
        self._logged = cause

    def report(self, now: float) -> LinkReport:
        link, statistics, role = self.link, self.statistics, self.link.own_role(now)
        return LinkReport(
            number=link.number,
            name=link.name,
            role="backup" if role == "reserve" else role,
            metering=Metering(reserve=link.config.role == "reserve", quota=link.meter.report()),
            drain_left_s=round(link.drained_until - now, 1) if now < link.drained_until else None,
            rate_mbit=round(statistics.rate_bps / 1e6, 2),
            rate_measured=statistics.rate_measured,
            loss=round(statistics.loss, 4),
            queue_ms=round(max(statistics.queue_ns, 0) / 1e6, 2),
            mtu=link.mtu_of(statistics.datagram_bytes),
            receive_dbm=None if self.receive_dbm is None else round(self.receive_dbm, 1),
            problem=self.problem.cause if self.problem else None,
        )

    def status(self, now: float) -> LinkStatus:
        link, statistics, ours = self.link, self.statistics, self.report(now)
        far = self.far or LinkReport(number=0, name="")
        earlier, to_mbit = self._recent.oldest(now)
        heard, only_listens = self._is_heard(now), link.one_way and not link.at_tx
        shared = {"rate_mbit", "rate_measured", "queue_ms", "mtu"}
        outbound = Direction(
            up=link.up and not only_listens,
            used_mbit=round((statistics.sent_bytes - earlier.sent_bytes) * to_mbit, 3),
            receive_dbm=far.receive_dbm,
            **ours.model_dump(include={*shared, "loss"}),
        )
        inbound = Direction(
            up=heard,
            used_mbit=round((statistics.received_bytes - earlier.received_bytes) * to_mbit, 3),
            loss=self._inbound_loss(now),
            receive_dbm=ours.receive_dbm,
            **far.model_dump(include=shared),
        )
        main = inbound if only_listens else outbound
        counted = LinkCounters.model_fields.keys() & vars(statistics).keys()
        return LinkStatus(
            up=link.up,
            rate_mbit=main.rate_mbit,
            loss=main.loss,
            rtt_ms=round(statistics.rtt_ns / 1e6, 3),
            interface=link.config.interface,
            role=link.role,
            listen_port=link.listen.port,
            ceiling_mbit=link.config.rate and link.config.rate / 1e6,
            drain_left_s=ours.drain_left_s or far.drain_left_s,
            quota=link.quota(now),
            state_s=round(now - link.changed_at, 3),
            problem=self.problem,
            peer=str(link.peer.remote) if link.peer else None,
            far_name=far.name or None,
            outbound=outbound,
            inbound=inbound,
            counters=LinkCounters(
                **{name: getattr(statistics, name) for name in counted},
                wrong_key_hellos=self._io.wrong_macs,
                send_errors=self._io.send_errors,
                receive_errors=self._io.receive_errors,
                faded_s=statistics.faded_ns / 1e9,
                down_s=self.down_s,
            ),
        )
