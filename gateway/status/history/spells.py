"""Joins the troubles of one link and kind into a spell, and words it as one event.

A spell is told once it has lasted, is told anew as it goes on, and ends after CALM_S without trouble. So a
link that flaps all night makes one event. One that goes on reads "for at least", which a kill leaves true.
"""

import statistics
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from gateway.status.history.troubles import Trouble
from gateway.status.past import Event
from gateway.units import rounded, span

CALM_S = 10
FIGURES_KEPT = 600


class Spell:
    def __init__(self, link: str, began_at: float, start: datetime) -> None:
        self._link, self._began_at, self._start = link, began_at, start
        self._figures: deque[float] = deque(maxlen=FIGURES_KEPT)
        self._seconds: Counter[object] = Counter()  # by account: the one that held longest is told
        self._accounts: dict[object, Trouble] = {}
        self.ended_at = began_at
        self.told: Event | None = None

    def add(self, trouble: Trouble, now: float) -> None:
        account = trouble.wording, trouble.problem and trouble.problem.cause
        self._seconds.update({account: trouble.stretch.seconds})
        self._accounts[account] = trouble
        self._figures.append(trouble.figure)
        self.ended_at = now - trouble.stretch.ended_s_ago

    def event(self, now: float) -> Event | None:
        trouble, whole_s = self._accounts[self._seconds.most_common(1)[0][0]], self.ended_at - self._began_at
        seconds, ongoing = min(self._seconds.total(), whole_s), self.ended_at == now
        if round(seconds, 1) < trouble.least_s:
            return None
        length = span(round(seconds)) if seconds >= 0.95 else f"{max(seconds, 0.1):.1f} s"
        long = f"for at least {length}" if ongoing else f"for {length}"
        if whole_s > seconds + 2:
            long = f"on and off, {long} out of {span(round(whole_s))}"
        words = trouble.wording.format(figure=rounded(statistics.median(self._figures)), long=long)
        why = f": {trouble.problem.detail}" if trouble.problem else ""
        return Event(
            time=self._start,
            link=self._link or None,
            kind=trouble.kind,
            message=f"{self._link or 'The tunnel'} {words}{why}.",
            seconds=round(whole_s, 1),
            ongoing=ongoing,
        )


class Spells:
    """A site's events have SITE or SITE/LINK as their link."""

    def __init__(self, site: str) -> None:
        self._site = site
        self._open: dict[tuple[str, str], Spell] = {}

    def update(self, troubles: Iterable[Trouble], now: float, wall_s: float) -> Iterator[Event]:
        """Yields each event that has changed."""
        for trouble in troubles:
            key, began_s_ago = (trouble.link, trouble.kind), sum(trouble.stretch)
            if key not in self._open or now - began_s_ago - self._open[key].ended_at >= CALM_S:
                link = "/".join(filter(None, (self._site, trouble.link)))
                start = datetime.fromtimestamp(round(wall_s - began_s_ago), UTC)
                self._open[key] = Spell(link, now - began_s_ago, start)
            self._open[key].add(trouble, now)
        for key, spell in list(self._open.items()):
            if (event := spell.event(now)) and event != spell.told:
                spell.told = event
                yield event
            if now - spell.ended_at >= CALM_S:
                del self._open[key]

    def ongoing(self) -> list[Event]:
        return [spell.told for spell in self._open.values() if spell.told and spell.told.ongoing]
