"""What is asked of a link, and what it would have carried."""

from dataclasses import dataclass

AVAILABILITIES = {"99": 0.99, "99.9": 0.999, "99.99": 0.9999}
SHORTEST_M, LONGEST_M = 10.0, 100_000.0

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
