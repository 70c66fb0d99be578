"""A site's weather, as a record of hours."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gateway.plan.air import Air
from gateway.plan.turbulence import Floats
from gateway.plan.weather.cells import Codes, factorise, tally, unique
from gateway.plan.weather.reading import Unit


@dataclass(frozen=True)
class Source:
    """How one table was read."""

    file: str
    visibility_unit: Unit
    unit_evidence: str
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Weather:
    """The reports that have a visibility, by station and then by time."""

    air: Air  # the distinct states, which are few, so that a model runs once for each
    is_gauged: NDArray[np.bool_]  # for each state, whether its rain was measured
    state: Codes  # for each report, its place in `air`
    minutes: NDArray[np.int32]  # for each report, from 1970 on the file's own clock
    firsts: NDArray[np.intp]  # for each hour of each station, its first report
    rows: int  # with those that have no visibility
    repeated: int  # reports with the same station and time as another
    stations: list[str]
    sources: list[Source]

    @classmethod
    def steady(cls, visibility_km: float, precipitation: int) -> Self:
        """One hour, from no file."""
        air, zero = Air.seen(visibility_km, precipitation), np.zeros(1, np.intp)
        return cls(air, np.zeros(1, bool), zero, np.zeros(1, np.int32), zero, 1, 0, [], [])

    @property
    def time(self) -> NDArray[np.datetime64]:
        return self.minutes.astype("datetime64[m]")

    @property
    def visibility_km(self) -> Floats:
        return self.air.visibility_km[self.state]

    @property
    def precipitation(self) -> NDArray[np.int8]:
        return self.air.precipitation[self.state]

    @property
    def hours(self) -> int:
        return len(self.firsts)

    @cached_property
    def hour_starts(self) -> NDArray[np.datetime64]:
        return (self.minutes[self.firsts] // 60).astype("datetime64[h]")

    @cached_property
    def hours_on_record(self) -> int:
        """Pooled stations see the same storms, so their hours count once."""
        return len(unique(self.hour_starts))

    @cached_property
    def months(self) -> tuple[NDArray[np.datetime64], Codes]:
        """The distinct ones, and each hour's place among them."""
        return factorise(self.hour_starts.astype("datetime64[M]"))

    @cached_property
    def _reports_in_hour(self) -> NDArray[np.intp]:
        return np.diff(self.firsts, append=len(self.state))

    @cached_property
    def reports_in_state(self) -> NDArray[np.intp]:
        return tally(self.state, len(self.air))

    @cached_property
    def shares(self) -> Floats:
        """Of the time, for each state. Fog brings extra reports, but no extra time."""
        shares = np.zeros(len(self.air))
        np.add.at(shares, self.state, (1 / self._reports_in_hour).repeat(self._reports_in_hour))
        return shares / self.hours

    @cached_property
    def changes(self) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
        """Each pair of states of which the second followed the first, and how often it did."""
        states = len(self.air)
        pairs = self.state[:-1].astype(np.min_scalar_type(states**2)) * states + self.state[1:]
        distinct, codes = factorise(pairs)
        return *np.divmod(distinct.astype(np.intp), states), tally(codes, len(distinct))

    def hourly(self, by_state: Floats) -> Floats:
        """The mean in each hour of a value for each state."""
        return np.add.reduceat(by_state[self.state], self.firsts) / self._reports_in_hour
