"""A peer's last few readings, to take rates and losses against."""

import math
from collections import deque

from gateway.datapath import Reading
from gateway.status.counters import LinkCounters
from gateway.tunnel.links.path import Path

KEPT, APART_S = 8, 0.5  # a busy peer's reach back for seconds, and an idle one's for a minute
SHORTEST_S = 0.1
LOSS_OVER_S, LOSS_OVER_DATAGRAMS = 3, 50  # at least, where there are so many
OUTAGE_S = 1  # what a link lost while it was out for so long says nothing of it afterwards


def link_counters(reading: Reading, number: int) -> LinkCounters:
    link = reading.link(number)
    return LinkCounters.of(*link, wrong_key_hellos=link.socket.wrong_macs)


class Recent:
    def __init__(self) -> None:
        self._readings: deque[Reading] = deque(maxlen=KEPT)
        self.lossy: set[int] = set()  # the links that were last found so
        self._back_at: dict[int, float] = {}  # by link: when its last outage ended; infinite during one

    def add(self, reading: Reading, paths: dict[int, Path]) -> None:
        is_due = not self._readings or reading.now - self._readings[-1].now >= APART_S
        for number, path in paths.items():
            never_up = path.changed_at == path.made_at
            if (not path.heard and not path.listener.end.one_way) or (
                not path.up and (never_up or reading.now - path.changed_at >= OUTAGE_S)
            ):
                self._back_at[number] = math.inf
            elif self._back_at.get(number, math.inf) == math.inf:
                self._back_at[number], is_due = reading.now, True
        if is_due:
            self._readings.append(reading)

    def about(self, seconds: float, reading: Reading) -> tuple[Reading, float]:
        """The one that is nearest to so long before `reading`, and the time since it."""
        older = [each for each in self._readings if reading.now - each.now >= SHORTEST_S] or self._readings
        found = min(older, key=lambda each: abs(reading.now - each.now - seconds))
        return found, max(reading.now - found.now, SHORTEST_S)

    def for_loss(self, number: int, reading: Reading) -> Reading:
        """The latest one since which the link has carried enough to tell its loss by."""
        found, now = reading, reading.datapath.links[number]
        back_at = self._back_at.get(number, math.inf)
        for each in reversed(self._readings):
            if back_at < math.inf and each.now < back_at:
                break
            found, then = each, each.datapath.links[number]
            tried = (
                now.sent_datagrams - then.sent_datagrams or now.received_datagrams - then.received_datagrams
            )
            if tried >= LOSS_OVER_DATAGRAMS and reading.now - each.now >= LOSS_OVER_S:
                break
        return found
