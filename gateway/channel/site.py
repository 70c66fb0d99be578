"""What a link would have carried, hour by hour, in a site's recorded weather."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gateway.channel.schemes import SCHEMES, Coding, rates_mbit
from gateway.channel.terminal import Terminal
from gateway.channel.turbulence import Floats
from gateway.channel.weather import Weather

AVAILABILITIES = {"99": 0.99, "99.9": 0.999, "99.99": 0.9999}
SHORTEST_M, LONGEST_M = 10.0, 100_000.0

_SCAN_M = np.geomspace(SHORTEST_M, LONGEST_M, 17)
_RANGE_PRECISION = 1.005

ByScheme = dict[str, float]


@dataclass(frozen=True)
class Goal:
    rate_mbit: float
    availability: float


@dataclass(frozen=True)
class Month:
    month: str  # such as 2007-02
    hours: int
    mean_mbit: ByScheme


@dataclass(frozen=True)
class Outcome:
    """The figures for one range."""

    range_m: float
    mean_mbit: ByScheme
    met_mbit: dict[str, ByScheme]  # by availability in percent
    worst_month: Month  # for soft switching
    worst_hour: str
    months: list[Month]


class Site(ABC):
    """Some hardware and a code in a place's weather."""

    schemes: Mapping[str, str] = SCHEMES  # keys and labels

    def __init__(self, weather: Weather, coding: Coding) -> None:
        self.weather, self.coding = weather, coding

    @abstractmethod
    def hourly_mbit(self, range_m: float, schemes: Iterable[str]) -> dict[str, Floats]:
        """The mean in each hour."""

    @abstractmethod
    def met_mbit(self, range_m: float, scheme: str, availabilities: Sequence[float]) -> list[float]:
        """The highest rates that are reached for these shares of the time."""

    def meets(self, range_m: float, scheme: str, goal: Goal) -> bool:
        return self.met_mbit(range_m, scheme, [goal.availability])[0] >= goal.rate_mbit * (1 - 1e-9)

    def outcome(self, range_m: float, availabilities: Mapping[str, float] = AVAILABILITIES) -> Outcome:
        hourly = self.hourly_mbit(range_m, self.schemes)
        names, month = np.unique(self.weather.hour_starts.astype("datetime64[M]"), return_inverse=True)
        hours = np.bincount(month)
        means = {scheme: np.bincount(month, rates) / hours for scheme, rates in hourly.items()}
        months = [
            Month(str(name), int(hours[place]), {scheme: float(means[scheme][place]) for scheme in means})
            for place, name in enumerate(names)
        ]
        # The few hours with which a record runs over into another month are no month.
        contenders = [each for each in months if each.hours >= hours.max() / 4]
        met = {scheme: self.met_mbit(range_m, scheme, list(availabilities.values())) for scheme in hourly}
        return Outcome(
            range_m=range_m,
            mean_mbit={scheme: float(rates.mean()) for scheme, rates in hourly.items()},
            met_mbit={
                name: {scheme: rates[place] for scheme, rates in met.items()}
                for place, name in enumerate(availabilities)
            },
            worst_month=min(contenders, key=lambda each: each.mean_mbit["soft"]),
            worst_hour=f"{self.weather.hour_starts[hourly['soft'].argmin()]}:00",
            months=months,
        )

    def longest_range_m(self, scheme: str, goal: Goal) -> float | None:
        """The range up to which the goal is met; None if not even at SHORTEST_M."""
        # Scintillation saturates, so a rate need not fall steadily with range: find the first failure.
        failure = next((n for n, each in enumerate(_SCAN_M) if not self.meets(each, scheme, goal)), None)
        if not failure:
            return LONGEST_M if failure is None else None
        near, far = _SCAN_M[failure - 1 : failure + 1]
        while far / near > _RANGE_PRECISION:
            middle = math.sqrt(near * far)
            near, far = (middle, far) if self.meets(middle, scheme, goal) else (near, middle)
        return float(math.floor(near))


class PapersSite(Site):
    """The papers' models, in which availability is a share of the hourly means."""

    def __init__(self, weather: Weather, terminal: Terminal, coding: Coding) -> None:
        super().__init__(weather, coding)
        self.terminal = terminal
        self._by_state = lru_cache(maxsize=32)(self._rates)

    def hourly_mbit(self, range_m: float, schemes: Iterable[str]) -> dict[str, Floats]:
        return {scheme: self.weather.hourly(self._by_state(range_m)[scheme]) for scheme in schemes}

    def met_mbit(self, range_m: float, scheme: str, availabilities: Sequence[float]) -> list[float]:
        hourly = np.sort(self.hourly_mbit(range_m, [scheme])[scheme])
        spared = (math.floor(len(hourly) * (1 - each) + 1e-9) for each in availabilities)
        return [float(hourly[min(hours, len(hourly) - 1)]) for hours in spared]

    def _rates(self, range_m: float) -> dict[str, Floats]:
        air = self.weather.air
        return rates_mbit(self.terminal, self.coding, range_m, air.visibility_km, air.precipitation)
