"""One link's usage against the quota that this end has set."""

import math
from collections import Counter
from datetime import date, datetime

import trio

from gateway.config import Link as LinkConfig
from gateway.host.database import StorageError
from gateway.tunnel.control_message import QuotaReport
from gateway.tunnel.metering.ledger import Ledger
from gateway.tunnel.metering.month import Month

NOTICE_S = 3  # a spent link stays drained for this long, since it may be the only way to tell the far end
SAVE_INTERVAL_S = 60
UNSAVED_SHARE = 0.01  # of the quota: more is saved at once
LEAST_SAVE_INTERVAL_S = 1


class Meter:
    """It counts only while the link has a quota."""

    def __init__(self, ledger: Ledger, config: LinkConfig) -> None:
        self._ledger = ledger
        self._saved, self._unsaved = Counter[date](), Counter[date]()
        self._limit: int | None = None
        self._hurry = trio.Event()
        self.storage_error: StorageError | None = None
        self.configure(config)
        self._spent_at = -math.inf if self._is_used_up() else None

    def configure(self, config: LinkConfig) -> None:
        """Waits for the disk if the quota is new, so that a spent link sends nothing."""
        if config.quota and not self._limit:
            self._saved = self._add_to_ledger(Counter()) or self._saved
        self._limit, self._first_day = config.quota, config.quota_day
        self._month = Month.around(_today(), self._first_day)
        self._used = self._sum()
        self._hurry.set()

    @property
    def spent(self) -> bool:
        return self._spent_at is not None

    @property
    def bytes_to_next_look(self) -> int:
        """Those that may pass uncounted; 0 for any number."""
        return max(self._limit - self._used, 1) if self._limit and not self.spent else 0

    def add(self, ip_bytes: int) -> None:
        if self._limit:
            self._unsaved[_today()] += ip_bytes
            self._used += ip_bytes
            if self._unsaved.total() > UNSAVED_SHARE * self._limit:
                self._hurry.set()

    def update(self, now: float) -> None:
        if self._limit and (month := Month.around(_today(), self._first_day)) != self._month:
            self._month = month
            self._used = self._sum()
        if not self._is_used_up():
            self._spent_at = None
        elif self._spent_at is None:
            self._spent_at = now
            self._hurry.set()

    @property
    def stops_at(self) -> float:
        return math.inf if self._spent_at is None else self._spent_at + NOTICE_S

    def report(self) -> QuotaReport | None:
        if not self._limit:
            return None
        return QuotaReport(
            limit_bytes=self._limit, used_bytes=self._used, renews_in_s=round(self._month.left_s())
        )

    async def keep_saving(self) -> None:
        while True:
            with trio.move_on_after(SAVE_INTERVAL_S if self._limit else math.inf):
                await self._hurry.wait()
            self._hurry = trio.Event()
            await self.save()
            await trio.sleep(LEAST_SAVE_INTERVAL_S)

    async def save(self) -> None:
        if not self._unsaved and not (self._limit and self.storage_error):
            return
        batch = self._unsaved.copy()
        if (saved := await trio.to_thread.run_sync(self._add_to_ledger, batch)) is not None:
            self._saved, self._unsaved = saved, self._unsaved - batch
            self._used = self._sum()

    def _add_to_ledger(self, usage: Counter[date]) -> Counter[date] | None:
        try:
            saved, self.storage_error = self._ledger.add(usage), None
        except StorageError as error:
            self.storage_error = error
            return None
        return saved

    def _sum(self) -> int:
        start, renewal = self._month
        return sum(used for day, used in (self._saved + self._unsaved).items() if start <= day < renewal)

    def _is_used_up(self) -> bool:
        return bool(self._limit and self._used >= self._limit)


def _today() -> date:
    return datetime.now().astimezone().date()
