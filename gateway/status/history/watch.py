"""Follows one tunnel from status to status: a pair's, a hub's as a whole, or one site's."""

import math
from typing import NamedTuple

from gateway.config import MAX_LINKS
from gateway.status.history.samples import Interval, Sample
from gateway.status.history.spells import Spells
from gateway.status.history.troubles import Lookout
from gateway.status.past import Event
from gateway.status.snapshot import Status

BUSY_PER_S = 50  # frames and packets
YOUNG_STEPS = 120  # so long, an event is followed step by step
SHORTEST_S = 0.25  # of an interval
LONGEST_S = 120  # one that is longer, as when the process was frozen, leaves a gap in the charts
EARLY_S = 0.05  # a sample that is due at a whole second may come so much before it
MOST_NAMES = 4 * MAX_LINKS  # since a site can rename its links for ever


class Taken(NamedTuple):
    events: list[Event]  # those that have changed
    times: range  # the steps that have ended, which `samples` stand for
    samples: dict[str, Sample]


class Watch:
    def __init__(self, site: str, step_s: int) -> None:
        self.step_s, self.spells, self._lookout = step_s, Spells(site), Lookout(step_s)
        self._names: set[str] = set()
        self._seen: Status | None = None
        self._charted: Status | None = None  # as of the last step's end
        self.seen_at = self.due_at = -math.inf  # on trio's clock
        self.is_lively = True  # it is worth a look at every step

    def take(self, status: Status, wall_s: float) -> Taken | None:
        self._names.update(
            [name for name in status.links if name not in self._names][: MOST_NAMES - len(self._names)]
        )
        status = status.model_copy(
            update={"links": {k: v for k, v in status.links.items() if k in self._names}}
        )
        if not (self._seen and self._charted):
            self._seen = self._charted = status
        interval, charted = Interval(self._seen, status), Interval(self._charted, status)
        if interval.length_s < SHORTEST_S:
            self.is_lively = True
            return None
        self._seen, samples = status, interval.samples()
        events = list(self.spells.update(self._lookout.troubles(interval, samples), status.uptime_s, wall_s))
        is_young = any(each.seconds < YOUNG_STEPS * self.step_s for each in self.spells.ongoing())
        self.is_lively = (
            is_young or _frames(status) - _frames(interval.before) >= BUSY_PER_S * interval.length_s
        )
        since, until = (
            int(wall_s + EARLY_S - ago_s) // self.step_s * self.step_s
            for ago_s in (min(charted.length_s, LONGEST_S), 0)
        )
        if since < until:
            self._charted = status
            samples = samples if charted.before is interval.before else charted.samples()
        return Taken(events, range(since, until, self.step_s), samples)


def _frames(status: Status) -> float:
    """Those of a link's heartbeats alone stay below BUSY_PER_S, however many links there are."""
    counters = [link.counters for link in status.links.values()]
    frames = sum(each.sent_datagrams + each.received_datagrams for each in counters) / max(len(counters), 1)
    return frames + status.traffic.offered_packets + status.traffic.delivered_packets
