"""Joins the troubles of one link and kind into a spell, and words it as one event.

A spell is told once it has lasted, is told anew as it goes on, and ends after CALM_S without trouble. So a
link that flaps all night makes one event, and a crash leaves what was known of it.
"""

import statistics
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from gateway.status.history.troubles import Trouble
from gateway.status.past import Event
from gateway.units import rounded, span

CALM_S = 10
FIGURES_KEPT = 600


class Spell:
    def __init__(self, first: Trouble, start: datetime, now: float) -> None:
        self._start, self._began_at, self._worded = start, now - first.seconds, first
        self._figures: deque[float] = deque(maxlen=FIGURES_KEPT)
        self._seconds, self._least_s = 0.0, first.least_s
        self.troubled_at = now
        self.told: Event | None = None

    def add(self, trouble: Trouble, now: float) -> None:
        self._seconds += trouble.seconds
        self._figures.append(trouble.figure)
        self.troubled_at = now
        if trouble.detail or not self._worded.detail:  # in its last second, a fault's cause is gone
            self._worded = trouble

    def event(self, now: float) -> Event | None:
        if round(self._seconds, 1) < self._least_s:
            return None
        trouble, whole_s = self._worded, self.troubled_at - self._began_at
        long = f"for {span(self._seconds) if self._seconds >= 0.95 else f'{max(self._seconds, 0.1):.1f} s'}"
        if whole_s > self._seconds + 2:
            long = f"on and off, {long} out of {span(whole_s)}"
        figure = rounded(statistics.median(self._figures))
        words = trouble.wording.format(figure=figure, long=long, detail=trouble.detail)
        return Event(
            time=self._start,
            link=trouble.link or None,
            kind=trouble.kind,
            message=f"{trouble.link or 'The tunnel'} {words}",
            seconds=round(whole_s, 1),
            ongoing=self.troubled_at == now,
        )


class Spells:
    def __init__(self) -> None:
        self._open: dict[tuple[str, str], Spell] = {}

    def update(self, troubles: Iterable[Trouble], now: float, wall_s: float) -> Iterator[tuple[Event, bool]]:
        """Yields each event that has changed, and whether that is news: it has just begun or ended."""
        for trouble in troubles:
            if (key := (trouble.link, trouble.kind)) not in self._open:
                start = datetime.fromtimestamp(round(wall_s - trouble.seconds), UTC)
                self._open[key] = Spell(trouble, start, now)
            self._open[key].add(trouble, now)
        for key, spell in list(self._open.items()):
            if (event := spell.event(now)) and event != spell.told:
                yield event, not (spell.told and event.ongoing)
                spell.told = event
            if now - spell.troubled_at >= CALM_S:
                del self._open[key]

    def ongoing(self) -> list[Event]:
        return [spell.told for spell in self._open.values() if spell.told and spell.told.ongoing]
