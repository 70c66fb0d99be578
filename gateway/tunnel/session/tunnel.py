"""Whether the tunnel is up, and what the far end last said of itself.

The tunnel comes up when a link is lit, and goes down when every link has been dark for the hold-down time or
the far end has said goodbye, or while either end's device passes no traffic. The device's carrier
follows, but rides out a restart of either end, so that routing daemons and bridges notice none.
"""

import errno
import math
from collections.abc import Mapping

from gateway.config import Config, Transport
from gateway.datapath import PumpStatistics, Statistics
from gateway.status.control_message import ControlMessage
from gateway.status.snapshot import FAR_STALE_S, Problem
from gateway.tunnel.links.link import Link
from gateway.tunnel.session.base import Session

DARKNESS_SEEN_S = 0.2  # at the latest, after the first datagram that is lost
RESTART_S = 5  # for how long the carrier waits for an end that restarts


class Tunnel:
    def __init__(self, config: Transport, links: Mapping[int, Link], session: Session) -> None:
        self.config, self.links, self.session = config, links, session
        self.up = False
        self.carrier = False
        self.endpoint_problem: Problem | None = None
        self.blocked = False  # by that problem
        self._restart_over_at = -math.inf
        self.dark_s = 0.0  # for how long no link has got anything through
        self.far: ControlMessage | None = None
        self.far_at = -math.inf

    def await_restart(self, since: float) -> None:
        """Keeps a carrier that is on."""
        self._restart_over_at = since + RESTART_S

    def receive(self, message: ControlMessage, statistics: Statistics, now: float) -> None:
        """Ignores a message that is older than the last, or from a run of the far end that is over."""
        last = self.far if self.far and self.far.instance == message.instance else None
        if message.instance == statistics.peer and not (last and message.serial <= last.serial):
            self.far, self.far_at = message, now
            self.session.wants_keys |= message.wants_keys and self.config.role == "tx"
            if message.leaving:
                self.await_restart(now if message.restarting else -math.inf)

    def update(self, statistics: Statistics, io: PumpStatistics, now: float) -> None:
        if self.far and self.far.instance != statistics.peer:
            self.far = None
        keyed = self.session.agreement is not None and not (self.far and self.far.leaving)
        for number, link in self.links.items():
            far = self.far and self.far.link(statistics.links[number].peer_link)
            # A link that the far end has stopped may never be heard, and then only its name pairs it.
            if self.far and (told := far or self.far.link_named(link.name)):
                link.far_meter.hear(told.metering, self.far_at)
            link.dozing = statistics.dozing
            link.update(statistics.links[number], io.sockets[number], keyed=keyed, now=now)
            link.far_role = far.role if far and now - self.far_at < FAR_STALE_S else "active"
            link.apply(now)
        lit = any(link.up for link in self.links.values())
        if not self.config.one_way:
            self.dark_s = statistics.dark_ns / 1e9
        elif self.config.role == "tx":
            self.dark_s = 0 if lit else math.inf
        else:
            self.dark_s = now - max(link.heard_at for link in self.links.values())
        blocked = self.blocked or bool(self.far and self.far.blocked)
        was_up, self.up = (
            self.up,
            (keyed if self.up else lit) and self.dark_s < self.config.hold_down_s and not blocked,
        )
        if self.up and not was_up:
            self.await_restart(-math.inf)
        elif was_up and not self.up and keyed and self._only_its_process_is_gone(io, now):
            self.await_restart(now - self.dark_s)
        self.carrier = self.up or (self.carrier and now < self._restart_over_at)

    def _only_its_process_is_gone(self, io: PumpStatistics, now: float) -> bool:
        """After a crash, the far host answers that the port is closed. The user's own hold-down wins."""
        if isinstance(self.config, Config) and self.config.hold_down:
            return False
        refusals = (each.last_error_ns / 1e9 for each in io.sockets if each.last_errno == errno.ECONNREFUSED)
        return any(now - refused_at < self.dark_s + DARKNESS_SEEN_S for refused_at in refusals)
