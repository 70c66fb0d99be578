"""One link's usage against the quota that this end has set.

No clock or crash gives bytes back. The ledger is charged an *advance* for what is about to be used, which a
stop takes back and a crash leaves. And what a run has used stays in the count when the clock is set.
"""

import math
from collections import Counter
from datetime import date

import trio

from gateway.config import Link as LinkConfig
from gateway.host.database import StorageError
from gateway.problem import Problem
from gateway.textfile import printable
from gateway.tunnel.control_message import QuotaReport
from gateway.tunnel.metering.clock import Calendar
from gateway.tunnel.metering.ledger import Entries, Ledger
from gateway.tunnel.metering.month import Month

NOTICE_S = 3  # a spent link stays drained for this long, since it may be the only way to tell the far end
SAVE_INTERVAL_S = 60
LEAST_SAVE_INTERVAL_S = 0.05
ADVANCE_S = 10  # of traffic at its present rate. The ledger is written when half of that has passed
ADVANCE_SHARE = 0.02  # of the quota at most, unless that would not last until the next write
LEAST_ADVANCE_BYTES = 1_000_000


class Meter:
    """It counts only while the link has a quota."""

    def __init__(self, ledger: Ledger, config: LinkConfig) -> None:
        self._ledger, self._calendar = ledger, Calendar()
        self._own = Counter[date]()  # what this run has used
        self._charged = Counter[date]()  # what it has put in the ledger
        self._others = Counter[date]()  # the rest of the ledger
        self._unsaved_bytes = self._advance_bytes = 0
        self._limit: int | None = None
        self._emptied_on: date | None = None
        self._storage_error: StorageError | None = None
        self._hurry, self._saving = trio.Event(), trio.Lock()
        self.configure(config)
        self._spent_at = -math.inf if self._is_used_up() else None

    def configure(self, config: LinkConfig) -> None:
        """Waits for the disk if the quota is new, so that a spent link sends nothing."""
        is_new = config.quota and not self._limit
        self._limit, self._first_day = config.quota, config.quota_day
        if is_new:
            self._take(self._charged, self._charge(self._charged))
            self._calendar.has_seen(max(self._others, default=date.min))
        self._count_month()
        self._hurry.set()

    @property
    def spent(self) -> bool:
        return self._spent_at is not None

    @property
    def stops_at(self) -> float:
        return math.inf if self._spent_at is None else self._spent_at + NOTICE_S

    @property
    def bytes_to_next_look(self) -> int:
        """Those that may pass uncounted; 0 for any number."""
        if not self._limit or self.spent:
            return 0
        return max(min(self._limit - self._used, max(self._advance_bytes, self._advance(0)) // 4), 1)

    @property
    def problem(self) -> Problem | None:
        path = printable(self._ledger.path)
        if not self._limit:
            return None
        if error := self._storage_error:
            return Problem("quota-unsaved", f"cannot keep its usage in {path} ({error.reason})", error.cure)
        if self._emptied_on and self._emptied_on >= self._month.start:
            detail = f"{path} was found empty on {self._emptied_on}, so this month's count may be too low"
            return Problem("quota-lost", detail, "ask the carrier what is used, and lower the quota by that")
        if self._calendar.is_behind:
            detail = f"its count has reached {self._today()}, which this host's clock has not"
            return Problem(
                "quota-clock", detail, f"set the clock, or if that is right, stop and delete {path}"
            )
        return None

    def add(self, ip_bytes: int) -> None:
        if self._limit:
            self._follow_calendar()
            self._own[self._today()] += ip_bytes
            self._used += ip_bytes
            self._unsaved_bytes += ip_bytes
            if 2 * self._unsaved_bytes > self._advance_bytes:
                self._hurry.set()

    def update(self, now: float) -> None:
        if self._limit:
            self._follow_calendar()
        if not self._is_used_up():
            self._spent_at = None
        elif self._spent_at is None:
            self._spent_at = now
            self._hurry.set()

    def report(self) -> QuotaReport | None:
        if not self._limit:
            return None
        left_s = round(self._month.left_s(self._calendar.now()))
        return QuotaReport(limit_bytes=self._limit, used_bytes=self._used, renews_in_s=left_s)

    async def keep_saving(self) -> None:
        while True:
            saved_at = trio.current_time()
            await trio.sleep(LEAST_SAVE_INTERVAL_S if not self._storage_error else 1)
            with trio.move_on_after(SAVE_INTERVAL_S if self._limit else math.inf):
                await self._hurry.wait()
            self._hurry = trio.Event()
            await self.save(self._advance(self._unsaved_bytes / (trio.current_time() - saved_at)))

    async def save(self, advance_bytes: int = 0) -> None:
        async with self._saving:
            charge = self._own + Counter({self._today(): advance_bytes})
            self._unsaved_bytes, self._advance_bytes = 0, advance_bytes
            if charge != self._charged or (self._limit and self._storage_error):
                self._take(charge, await trio.to_thread.run_sync(self._charge, charge))
                self._count_month()

    def _advance(self, bytes_per_s: float) -> int:
        """Never more than is left, or a crash would spend the link for what it could not have used."""
        if not self._limit:
            return 0
        ample = min(max(bytes_per_s * ADVANCE_S, LEAST_ADVANCE_BYTES), ADVANCE_SHARE * self._limit)
        needed = 4 * bytes_per_s * LEAST_SAVE_INTERVAL_S
        return round(min(max(ample, needed), max(self._limit - self._used, 0)))

    def _charge(self, charge: Counter[date]) -> Entries | StorageError:
        """Makes this run's part of the ledger `charge`. It waits for the disk."""
        change = charge.copy()
        change.subtract(self._charged)
        try:
            return self._ledger.add(change, self._today(), afresh=self._others + charge)
        except StorageError as error:
            return error

    def _take(self, charge: Counter[date], outcome: Entries | StorageError) -> None:
        if isinstance(outcome, StorageError):
            self._storage_error = outcome
        else:
            self._storage_error, self._emptied_on = None, outcome.emptied_on
            self._charged, self._others = charge, outcome.usage - charge

    def _follow_calendar(self) -> None:
        was_set = self._calendar.take_step()
        if was_set:
            misdated = [day for day in self._own if day >= self._month.start]
            self._own.update({self._today(): sum(map(self._own.pop, misdated))})
            self._hurry.set()
        if was_set or self._today() >= self._month.renewal:
            self._count_month()

    def _count_month(self) -> None:
        self._month = Month.around(self._today(), self._first_day)
        self._used = sum(used for day, used in (self._others + self._own).items() if day >= self._month.start)

    def _today(self) -> date:
        return self._calendar.now().date()

    def _is_used_up(self) -> bool:
        return bool(self._limit and self._used >= self._limit)
