"""Samples each tunnel when it changes, and now and then. Answers from memory, and saves behind, in a thread.

So a disk that is slow, full or gone holds up nothing, and what it missed is saved when it is back.
"""

import functools
import itertools
import math
import time
from collections.abc import Callable, Collection
from datetime import UTC, datetime
from pathlib import Path

import trio

from gateway import __version__
from gateway.status.history.file import HistoryFile
from gateway.status.history.store import MAX_EVENTS, RINGS, Place, SampleRow, Store
from gateway.status.history.watch import EARLY_S, YOUNG_STEPS, Watch
from gateway.status.past import Event, Past
from gateway.status.snapshot import Status
from gateway.units import span

IDLE_S = 8  # between two samples while nothing goes on, and between two saves: so much a kill can take
CROWDED_IDLE_S = 60  # for a site whose series are thinned
# By the most sites that it serves: the seconds in a step of theirs. So all hubs take about the same room.
SITE_STEPS_S = {12: 1, 120: 10, math.inf: 60}
# News is saved at once, so that a kill does not take it. A flapping link must not wear the disk out.
PROMPT_SAVES, PROMPT_SAVE_EARNED_S = 300, 30
PLACES_AT_ONCE = 200
LAST_SAVE_WITHIN_S = 1


class Recorder:
    """Without a path, it remembers only while it runs. `clock` dates what it records, and sets no timer."""

    def __init__(
        self, path: Path | None, snapshot: Callable[[str], Status], clock: Callable[[], float] = time.time
    ) -> None:
        self._file, self._snapshot, self._clock = HistoryFile(path) if path else None, snapshot, clock
        self._store, self._is_running = Store(), False
        self._watches = {"": Watch("", 1)}  # by site
        self._site_step_s = 1
        self._unsaved_places: dict[Place, None] = {}  # the oldest first
        self._unsaved_events: dict[object, Event] = {}
        self._has_news, self._sampled, self._rest = False, trio.Event(), trio.CancelScope()

    def follow(self, sites: Collection[str]) -> None:
        self._site_step_s = next(step_s for most, step_s in SITE_STEPS_S.items() if len(sites) <= most)
        self._watches = {
            name: self._watches.get(name) or Watch(name, self._site_step_s) for name in ("", *sites)
        }
        for name in filter(None, sites):
            self._watches[name].step_s = self._site_step_s
        self._rest.cancel()

    def notice(self, site: str = "") -> None:
        """Something has changed, so the next sample comes soon."""
        for watch in filter(None, (self._watches.get(site), self._watches[""])):
            soon = max(self._next(1), watch.seen_at + min(self._site_step_s, IDLE_S) - 1)
            watch.due_at = min(watch.due_at, soon)
            self._rest.deadline = min(self._rest.deadline, watch.due_at)

    def read(self, seconds: float, most: int | None = None, site: str = "") -> Past:
        watch = self._watches[site]
        if self._is_running and trio.current_time() - watch.seen_at > 1:
            self._sample(site)
        if seconds > RINGS[1]:
            self._fold(int(self._clock()) - watch.step_s, site)
        past = self._store.read(seconds, self._clock(), most or MAX_EVENTS, site, watch.step_s)
        ongoing = {
            _identity(event): event for each in self._watches.values() for event in each.spells.ongoing()
        }
        events = [ongoing.get(_identity(event), event) for event in past.events]
        return past.model_copy(update={"events": events, "storage_error": self._file and self._file.error})

    async def run(self) -> None:
        if self._file:
            self._store = await trio.to_thread.run_sync(self._file.load, abandon_on_cancel=True)
        self._mark_start()
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_saving)
                self._is_running = True
                await self._keep_sampling()
        finally:
            self._is_running = False
            with trio.move_on_after(LAST_SAVE_WITHIN_S, shield=True):
                self._sample("")
                self._mark("stop", "The gateway was stopped.", self._clock())
                await self._save()
                if self._file:
                    await trio.to_thread.run_sync(self._file.close, abandon_on_cancel=True)

    async def _keep_sampling(self) -> None:
        while True:
            now = trio.current_time()
            for site in [site for site, watch in self._watches.items() if watch.due_at <= now + EARLY_S / 2]:
                if site in self._watches:
                    self._sample(site)
                if site:
                    await trio.lowlevel.checkpoint()
            self._sampled.set()
            with trio.move_on_at(min(watch.due_at for watch in self._watches.values())) as self._rest:
                await trio.sleep_forever()

    def _sample(self, site: str) -> None:
        watch, prefix = self._watches[site], site and f"{site}/"
        if taken := watch.take(self._snapshot(site), self._clock()):
            for event in taken.events:
                self._tell(event)
            for at in taken.times:
                self._write([SampleRow(1, prefix + link, at, each) for link, each in taken.samples.items()])
                if (at + watch.step_s) % (60 * watch.step_s) == 0:
                    self._fold(at, site)
        if watch.is_lively:  # a large hub's own status is a sum over all its sites
            pace_s = watch.step_s if site else min(self._site_step_s, IDLE_S)
        else:
            pace_s = IDLE_S if watch.step_s == 1 else CROWDED_IDLE_S
        watch.seen_at, watch.due_at = trio.current_time(), min(self._next(pace_s), _ahead(watch.due_at))
        self._rest.deadline = min(self._rest.deadline, watch.due_at)

    def _next(self, pace_s: int) -> float:
        """On a common beat, so that one wake-up serves all."""
        return trio.current_time() + pace_s - (self._clock() + EARLY_S) % pace_s + EARLY_S

    def _fold(self, at: int, site: str) -> None:
        for rows in self._store.means_at(at, site, self._watches[site].step_s):
            self._write(rows)

    def _write(self, rows: list[SampleRow]) -> None:
        self._store.write(rows)
        self._unsaved_places.update((row.place, None) for row in rows[:1])

    def _mark_start(self) -> None:
        now, after = self._clock(), ""
        if last_run := self._store.last_run(now):
            ended_at, was_stopped = last_run
            after = "" if was_stopped else ", after a crash, a kill or a power cut"
            if (away_s := int(now) - ended_at) > 0:
                length = span(away_s) if was_stopped else f"at most {span(away_s + 1)}"
                self._mark("away", f"The gateway was not running for {length}.", ended_at, away_s)
            for site, watch in self._watches.items():
                self._fold(ended_at - watch.step_s, site)
        self._mark("start", f"The gateway started, as release {__version__}{after}.", now)

    def _mark(self, kind: str, message: str, at: float, seconds: float = 0) -> None:
        start = datetime.fromtimestamp(int(at), UTC)
        self._tell(Event(time=start, link=None, kind=kind, message=message, seconds=seconds))

    def _tell(self, event: Event) -> None:
        self._store.write(events=[event])
        self._unsaved_events[_identity(event)] = event
        if len(self._unsaved_events) > MAX_EVENTS:
            del self._unsaved_events[next(iter(self._unsaved_events))]
        self._has_news |= not event.ongoing or event.seconds < YOUNG_STEPS

    async def _keep_saving(self) -> None:
        saved_at = earned_at = -math.inf  # a token bucket: when the prompt saves so far will have been earned
        while True:
            await self._sampled.wait()
            self._sampled, now = trio.Event(), trio.current_time()
            if self._has_news and earned_at - now < PROMPT_SAVES * PROMPT_SAVE_EARNED_S:
                earned_at = max(earned_at, now) + PROMPT_SAVE_EARNED_S
            elif now < saved_at + IDLE_S - 0.5 and self._clock() % IDLE_S > 0.5:
                continue
            self._has_news, saved_at = False, now
            await self._save()

    async def _save(self) -> None:
        while self._unsaved_places or self._unsaved_events:
            places = dict.fromkeys(itertools.islice(self._unsaved_places, PLACES_AT_ONCE))
            events, self._unsaved_events = self._unsaved_events, {}
            self._unsaved_places = {place: None for place in self._unsaved_places if place not in places}
            is_saved = not self._file
            try:
                if self._file:
                    work = functools.partial(self._file.save, self._store.samples(places), events.values())
                    is_saved = await trio.to_thread.run_sync(work, abandon_on_cancel=True)
            finally:
                if not is_saved:
                    self._unsaved_places = places | self._unsaved_places
                    self._unsaved_events = events | self._unsaved_events
            if not is_saved or len(places) < PLACES_AT_ONCE:
                return


def _ahead(due_at: float) -> float:
    """A sample that a reader brought about does not stand in for the one that is due."""
    return due_at if due_at > trio.current_time() + EARLY_S else math.inf


def _identity(event: Event) -> object:
    return event.time, event.link, event.kind
