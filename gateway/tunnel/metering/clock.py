"""The day for a quota, on a host whose clock may be wrong: many boot in the past, and are set later."""

import time
from datetime import date, datetime, timedelta

STEP_S = 3600  # a clock that is set by less is only being corrected


def clocks() -> tuple[float, float]:
    """The wall clock, and one that nobody sets and that runs on while the host sleeps."""
    return time.time(), time.clock_gettime(time.CLOCK_BOOTTIME)


class Calendar:
    def __init__(self) -> None:
        wall, self._started_s = clocks()
        self._lead_s = wall - self._started_s
        self._earliest = datetime.min

    def has_seen(self, day: date) -> None:
        """It was at least this day when the gateway started, whatever the clock says."""
        self._earliest = datetime.combine(day, datetime.min.time())

    @property
    def is_behind(self) -> bool:
        return self.now() - datetime.fromtimestamp(clocks()[0]) > timedelta(days=1)

    def now(self) -> datetime:
        """In local time."""
        wall, steady = clocks()
        return max(datetime.fromtimestamp(wall), self._earliest + timedelta(seconds=steady - self._started_s))

    def take_step(self) -> bool:
        """Whether the clock has been set since the last call."""
        wall, steady = clocks()
        before, self._lead_s = self._lead_s, wall - steady
        return abs(self._lead_s - before) > STEP_S
