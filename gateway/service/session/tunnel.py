"""Whether the tunnel is up, and what the far end last said of itself.

The tunnel comes up when a link is lit, and goes down when every link has been dark for the hold-down time or
the far end has said goodbye.
"""

import math
from collections.abc import Mapping

from gateway.config import Transport
from gateway.datapath import PumpStatistics, Statistics
from gateway.service.links.link import Link
from gateway.service.session.base import Session
from gateway.service.status.control_message import ControlMessage

FAR_ROLES_KEPT_S = 10  # after the last control message


class Tunnel:
    def __init__(self, config: Transport, links: Mapping[int, Link], session: Session) -> None:
        self.config, self.links, self.session = config, links, session
        self.up = False
        self.dark_s = 0.0  # for how long no link has got anything through
        self.far: ControlMessage | None = None
        self.far_at = -math.inf

    def receive(self, message: ControlMessage, statistics: Statistics, now: float) -> None:
        """Ignores a message that is older than the last, or from a run of the far end that is over."""
        last = self.far if self.far and self.far.instance == message.instance else None
        if message.instance == statistics.peer and not (last and message.serial <= last.serial):
            self.far, self.far_at = message, now
            self.session.wants_keys |= message.wants_keys and self.config.role == "tx"

    def update(self, statistics: Statistics, io: PumpStatistics, now: float) -> None:
        if self.far and self.far.instance != statistics.peer:
            self.far = None
        keyed = self.session.agreement is not None and not (self.far and self.far.leaving)
        for number, link in self.links.items():
            link.update(statistics.links[number], io.sockets[number], keyed=keyed, now=now)
            far = self.far and self.far.link(statistics.links[number].peer_link)
            link.far_role = far.role if far and now - self.far_at < FAR_ROLES_KEPT_S else "active"
            link.apply(now)
        lit = any(link.up for link in self.links.values())
        if not self.config.one_way:
            self.dark_s = statistics.dark_ns / 1e9
        elif self.config.role == "tx":
            self.dark_s = 0 if lit else math.inf
        else:
            self.dark_s = now - max(link.heard_at for link in self.links.values())
        self.up = (keyed if self.up else lit) and self.dark_s < self.config.hold_down_s
