"""A plan: a site's figures at some ranges, and the longest range that meets a goal."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gateway.plan import caveats
from gateway.plan.air import Precipitation
from gateway.plan.details import Details, work_out
from gateway.plan.exhibits import percent_text
from gateway.plan.outcome import AVAILABILITIES, Goal, Outcome
from gateway.plan.site import Site
from gateway.plan.weather import Weather


@dataclass(frozen=True)
class Plan:
    site: Site
    outcomes: list[Outcome]
    details: list[Details]  # one for each outcome
    goal: Goal
    longest_range_m: dict[str, float | None]

    def as_json(self) -> dict[str, Any]:
        """The first range's figures stand at the top level too."""
        site, ranges = self.site, [asdict(outcome) for outcome in self.outcomes]
        for figures, details in zip(ranges, self.details, strict=True):
            figures |= asdict(details)
        return {
            "weather": summarise(site.weather),
            **{key: value for key, value in ranges[0].items() if key != "months"},
            "ranges": ranges,
            "goal": asdict(self.goal),
            "longest_range_m": self.longest_range_m,
            "record_long_enough": not any(caveats.on_record(site.weather, self.goal)),
            "hardware": "data sheet",
            "terminal": site.sheets.model_dump(),
            "terminal_origins": {link: asdict(origin) for link, origin in site.sheets.origins.items()},
            "coding": asdict(site.coding),
            "warnings": caveats.warnings(site, self.goal),
            "assumptions": caveats.assumptions(site),
        }


def make_plan(site: Site, ranges_m: list[float], goal: Goal) -> Plan:
    shares = sorted({*AVAILABILITIES.values(), goal.availability})
    availabilities = {percent_text(share): share for share in shares}
    outcomes, details = [], []
    for range_m in ranges_m:
        outcomes.append(site.outcome(range_m, availabilities))
        details.append(work_out(site, range_m, goal))
    return Plan(
        site, outcomes, details, goal, {each: site.longest_range_m(each, goal) for each in site.schemes}
    )


def summarise(weather: Weather) -> dict[str, Any]:
    """The counts, the median and the share under 1 km are of rows; the rest is of hours."""
    air, reports = weather.air, weather.reports_in_state
    by_visibility = np.argsort(air.visibility_km)
    usable = int(reports.sum())
    middle = np.searchsorted(reports[by_visibility].cumsum(), [(usable - 1) // 2, usable // 2], side="right")
    return {
        "rows": weather.rows,
        "usable_rows": usable,
        "median_visibility_km": round(float(air.visibility_km[by_visibility[middle]].mean()), 6),
        "share_under_1km": float(reports[air.visibility_km < 1].sum() / usable),
        "hours": weather.hours,
        "rain_share": float(weather.shares[air.precipitation == Precipitation.RAIN].sum()),
        "snow_share": float(weather.shares[air.precipitation == Precipitation.SNOW].sum()),
        "rain_mm": round(float(weather.shares @ air.rain_mm_h * weather.hours), 1),
        "most_rain_mm_h": round(float(air.rain_mm_h.max()), 1),
        "rain_is_measured": bool(air.rain_mm_h[weather.is_gauged].any()),
        "first": str(np.datetime64(int(weather.minutes.min()), "m")),
        "last": str(np.datetime64(int(weather.minutes.max()), "m")),
        "stations": weather.stations,
        "sources": [asdict(source) for source in weather.sources],
    }
