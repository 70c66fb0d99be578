"""Takes a sample each second, answers from memory, and saves behind, in a thread.

So a disk that is slow, full or gone holds up nothing, and what it missed is saved when it is back.
"""

import math
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import trio

from gateway import __version__
from gateway.status.history.file import HistoryFile
from gateway.status.history.samples import Sample
from gateway.status.history.store import MAX_EVENTS, Store
from gateway.status.history.watch import Watch
from gateway.status.past import Event, Past
from gateway.status.snapshot import Status

SAVE_INTERVAL_S = 60
# News is saved at once, so that a crash does not take it. A flapping link must not wear the disk out.
PROMPT_SAVES, PROMPT_SAVE_EARNED_S = 30, 300
LAST_SAVE_WITHIN_S = 1
QUIET_S = 8  # while nothing goes on, one sample stands for so many seconds


class Recorder:
    """Without a path, it remembers only while it runs."""

    def __init__(self, path: Path | None) -> None:
        self._file = HistoryFile(path) if path else None
        self._store, self._own = Store(), Watch()
        self._sites: dict[str, Watch] = {}
        self._fresh: dict[int, dict[str, Sample]] = {}  # by time; SQLite takes a batch for much less
        self._unsaved_since, self._unsaved_until = math.inf, -math.inf
        self._unsaved_events: dict[object, Event] = {}
        self._news = trio.Event()
        self._rest = trio.CancelScope()
        self._sampled_until = 0

    def catch_up(self) -> None:
        """Ends a quiet spell's wait."""
        self._rest.cancel()

    def read(self, seconds: float, most: int | None = None, site: str = "") -> Past:
        """Of one site, there are only events."""
        self.catch_up()
        self._store_fresh()
        past = self._store.read(seconds, time.time(), most or MAX_EVENTS, site)
        watches = self._own, *self._sites.values()
        ongoing = {_identity(event): event for watch in watches for event in watch.spells.ongoing()}
        events = [ongoing.get(_identity(event), event) for event in past.events]
        return past.model_copy(update={"events": events, "storage_error": self._file and self._file.error})

    async def run(self, snapshot: Callable[[], Status], is_quiet: Callable[[], bool] = lambda: False) -> None:
        if self._file:
            self._store = await trio.to_thread.run_sync(self._file.load, abandon_on_cancel=True)
        after = ", after a crash, a kill or a power cut" if self._store.ends_without_a_stop() else ""
        self._mark("start", f"The gateway started, as release {__version__}{after}.")
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_saving)
                while True:
                    self.record(snapshot(), time.time())
                    await self._await_next(is_quiet())
        finally:
            with trio.move_on_after(LAST_SAVE_WITHIN_S, shield=True):
                self._mark("stop", "The gateway was stopped.")
                await self.save()
                if self._file:
                    await trio.to_thread.run_sync(self._file.close, abandon_on_cancel=True)

    async def _await_next(self, quiet: bool) -> None:
        soonest = trio.current_time() + 1 - time.time() % 1
        if quiet:
            with trio.CancelScope() as self._rest:
                await trio.sleep(QUIET_S - time.time() % QUIET_S)
        await trio.sleep_until(soonest)

    def record(self, status: Status, wall_s: float) -> None:
        """Takes the status at the end of a second, or of a quiet spell."""
        self._sampled_until = self._sampled_until or round(wall_s)
        if samples := self._own.take(status, wall_s, self._tell):
            until = round(wall_s)
            since = self._sampled_until if 0 < until - self._sampled_until <= QUIET_S else until - 1
            if self._fresh and since // 60 != next(iter(self._fresh)) // 60:
                self._store_fresh()
            self._fresh |= dict.fromkeys(range(since, until), samples)
            self._sampled_until = until
        sites = status.sites or {}
        self._sites = {name: self._sites.get(name) or Watch(name) for name in sites}
        for name, site in sites.items():
            self._sites[name].take(site, wall_s, self._tell)

    async def save(self) -> None:
        self._store_fresh()
        if not self._file:
            self._unsaved_events.clear()
            return
        until, events = self._unsaved_until, dict(self._unsaved_events)
        samples = self._store.samples(self._unsaved_since, until)
        if await trio.to_thread.run_sync(self._file.save, samples, events.values(), abandon_on_cancel=True):
            if until == self._unsaved_until:
                self._unsaved_since, self._unsaved_until = math.inf, -math.inf
            self._unsaved_events = {
                key: event for key, event in self._unsaved_events.items() if events.get(key) != event
            }

    async def _keep_saving(self) -> None:
        earned_at = -math.inf  # a token bucket: when the prompt saves so far will have been earned
        while True:
            with trio.move_on_after(SAVE_INTERVAL_S):
                await self._news.wait()
                await trio.sleep_until(earned_at - PROMPT_SAVES * PROMPT_SAVE_EARNED_S)
                earned_at = max(earned_at, trio.current_time()) + PROMPT_SAVE_EARNED_S
            self._news = trio.Event()
            await self.save()

    def _store_fresh(self) -> None:
        if self._fresh:
            since, until = min(self._fresh), max(self._fresh)
            self._store.add(self._fresh)
            self._unsaved_since, self._unsaved_until = (
                min(self._unsaved_since, since),
                max(self._unsaved_until, until),
            )
            self._fresh.clear()

    def _mark(self, kind: str, message: str) -> None:
        now = datetime.now(UTC).replace(microsecond=0)
        self._tell(Event(time=now, link=None, kind=kind, message=message), True)

    def _tell(self, event: Event, is_news: bool) -> None:
        self._store.write(events=[event])
        self._unsaved_events[_identity(event)] = event
        if len(self._unsaved_events) > MAX_EVENTS:
            del self._unsaved_events[next(iter(self._unsaved_events))]
        if is_news:
            self._news.set()


def _identity(event: Event) -> object:
    return event.time, event.link, event.kind
