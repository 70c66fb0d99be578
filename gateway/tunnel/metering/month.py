"""A carrier's billing month."""

import calendar
import time
from datetime import date, datetime
from typing import NamedTuple, Self


class Month(NamedTuple):
    start: date
    renewal: date  # the start of the next

    @classmethod
    def around(cls, today: date, first_day: int) -> Self:
        """In a calendar month that is too short for `first_day`, its last day stands in."""

        def start_in(months: int) -> date:
            year, month = months // 12, months % 12 + 1
            return date(year, month, min(first_day, calendar.monthrange(year, month)[1]))

        months = 12 * today.year + today.month - 1
        months -= today < start_in(months)
        return cls(start_in(months), start_in(months + 1))

    def left_s(self, now: datetime) -> float:
        """Until local midnight before the renewal."""
        return max(time.mktime(self.renewal.timetuple()) - now.timestamp(), 0)
