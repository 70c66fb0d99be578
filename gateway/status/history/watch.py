"""Follows one tunnel from status to status: a pair's, a hub's as a whole, or one site's."""

from collections.abc import Callable
from dataclasses import replace

from gateway.status.history.samples import Sample, Second
from gateway.status.history.spells import Spells
from gateway.status.history.troubles import Lookout
from gateway.status.past import Event
from gateway.status.snapshot import Status

SHORTEST_SECOND_S = 0.25  # as when the clock is set


class Watch:
    """A site's events have SITE or SITE/LINK as their link."""

    def __init__(self, site: str = "") -> None:
        self._site, self._lookout, self.spells = site, Lookout(), Spells()
        self._before: Status | None = None

    def take(self, status: Status, wall_s: float, tell: Callable[[Event, bool], None]) -> dict[str, Sample]:
        """Returns the samples since the last status. Tells each event that has changed, and if it is news."""
        if status is self._before:
            return {}
        second = Second(self._before or status, status)
        if self._before and second.length_s < SHORTEST_SECOND_S:
            return {}
        self._before = status
        if not second.length_s:
            return {}
        samples = second.samples()
        troubles = (
            replace(trouble, link="/".join(filter(None, (self._site, trouble.link))))
            for trouble in self._lookout.troubles(second, samples)
        )
        for event, is_news in self.spells.update(troubles, status.uptime_s, wall_s):
            tell(event, is_news)
        return samples
