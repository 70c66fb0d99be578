"""Sends one peer its control messages.

One goes at once when there is news, and then ever less often, since it may be lost: each wait is as long as
the news is old. While traffic moves the counters, one goes each time that the pump says so.
"""

import itertools
import math
import socket
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from gateway import __version__
from gateway.problem import Problem
from gateway.tunnel.control_message import FAR_STALE_S, TRAFFIC, ControlMessage

if TYPE_CHECKING:
    from gateway.tunnel.peer import Peer

FIRST_REPEAT_S = 0.25
LONGEST_INTERVAL_S = 0.8 * FAR_STALE_S
PROBING_INTERVAL_S, METERED_PROBING_INTERVAL_S = 0.1, 1  # a message may go on any link that carries
REPEATED_FOR_S = 120  # at most, before the pump is read again


class Verdict(NamedTuple):
    """What is wrong, to tell the far end."""

    tunnel: Problem | None
    paths: Mapping[int, Problem | None]


class Messenger:
    def __init__(self, peer: "Peer") -> None:
        self._peer = peer
        self.due = -math.inf
        self._serial = itertools.count()
        self._verdict = Verdict(None, {})
        self._news: object = None
        self._news_at = self._holds_until = -math.inf
        self._last: ControlMessage | None = None

    def update(self, verdict: Verdict) -> None:
        peer, self._verdict, self._holds_until = self._peer, verdict, -math.inf
        paths, now = peer.paths.values(), peer.reading.now
        roles = [path.own_role(now) for path in paths]
        causes = [problem and problem.cause for problem in (verdict.tunnel, *verdict.paths.values())]
        states = [(path.name, path.up, path.is_probing(now), now < path.probing_until) for path in paths]
        own = peer.up, peer.far is None, peer.endpoint.blocked, peer.session.wants_keys, peer.speedtest
        if (news := (own, roles, causes, states)) != self._news:
            self._news, self._news_at, self.due = news, now, now
        if now < self.due:
            return
        self.send()
        if any(path.is_probing(now) for path in paths):
            costs = any(path.may_cost and path.up and path.role(now) == "active" for path in paths)
            self.due = now + (METERED_PROBING_INTERVAL_S if costs else PROBING_INTERVAL_S)
        elif {"backup", "drained"} & set(roles):  # the far end must be reminded, or these lapse there
            self.due = now + min(max(now - self._news_at, FIRST_REPEAT_S), LONGEST_INTERVAL_S / 2)
        elif now - self._news_at < LONGEST_INTERVAL_S:
            self.due = now + max(now - self._news_at, FIRST_REPEAT_S)
        else:
            self.due = _next_beat(now)
            # These change with no word from the pump.
            drifts = any(path.may_cost or path.listener.receive_dbm is not None for path in paths)
            if peer.reading.availability.still and not drifts and not (peer.up and any(causes)):
                self._holds_until = now + REPEATED_FOR_S

    def repeat(self, now: float) -> bool:
        """Sends the last message again if it must still be true, which spares an idle hub most work."""
        if now >= self._holds_until:
            return False
        if self._last:
            self._send(self._last.model_copy(update=self._stamp(now)))
        self.due = _next_beat(now)
        return True

    def send(self, *, leaving: bool = False, restarting: bool = False) -> None:
        peer, (problem, problems), self._last = self._peer, self._verdict, None
        if peer.config.one_way or not peer.session.agreement:
            return
        causes = {number: each.cause for number, each in problems.items() if each}
        self._send(
            ControlMessage(
                **self._stamp(peer.reading.now),
                instance=peer.session.instance,
                host=socket.gethostname(),
                version=__version__,
                leaving=leaving,
                restarting=restarting,
                blocked=peer.endpoint.blocked,
                problem=problem and problem.cause,
                wants_keys=peer.session.wants_keys,
                traffic={name: getattr(peer.reading.datapath, name) for name in TRAFFIC},
                links=tuple(path.report(peer.reading, causes.get(n)) for n, path in peer.paths.items()),
                speedtest=peer.speedtest,
            )
        )

    def _stamp(self, now: float) -> dict[str, Any]:
        return {"serial": next(self._serial), "uptime_s": float(round(now - self._peer.started_at))}

    def _send(self, message: ControlMessage) -> None:
        self._last = message
        self._peer.pump.send_control(message.pack())


def _next_beat(now: float) -> float:
    """One for all peers, so that a hub wakes once for all its sites."""
    return (round(now / LONGEST_INTERVAL_S, 6) // 1 + 1) * LONGEST_INTERVAL_S
