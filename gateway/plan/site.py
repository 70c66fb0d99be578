"""Data-sheet terminals in a place's weather. Both links meet the same rain, and so may fail together."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gateway.plan.air import CLEAR_KM, Air, Precipitation
from gateway.plan.coding import Coding
from gateway.plan.links import Exposure, Links
from gateway.plan.moments import SHARES, Moments
from gateway.plan.outcome import LONGEST_M, SHORTEST_M, Goal, Month, Outcome
from gateway.plan.sheets import DataSheets
from gateway.plan.turbulence import Floats, cn2_from_visibility
from gateway.plan.weather import Weather

HOURS_IN_A_YEAR = 8766
MINUTES_IN_A_YEAR = 60 * HOURS_IN_A_YEAR

CAUSES = {
    "fog": "Fog or haze",
    "rain": "Rain",
    "snow": "Snow",
    "turbulence": "Turbulence",
    "multipath": "Multipath",
    "switching": "Switching",
    "hardware": "Even in clear air",
}

_SCAN_M = np.geomspace(SHORTEST_M, LONGEST_M, 17)
_RANGE_PRECISION = 1.005
_NEAR_ENOUGH = 0.999  # a laser that loses a packet in a million still carries its rate
_NOTHING = 0.001  # of the slowest mode: the link is down


@dataclass(frozen=True)
class Outage:
    """Minutes in a year."""

    minutes: float  # below the wanted rate
    causes: dict[str, float]  # of those, by the keys of CAUSES
    down_minutes: float  # with nothing at all


class Site:
    """Availability is a share of the time, within the hours too."""

    def __init__(self, weather: Weather, sheets: DataSheets, coding: Coding, failover_s: float) -> None:
        self.weather, self.sheets, self.coding, self.failover_s = weather, sheets, coding, failover_s
        self.schemes = {
            "soft": "Soft switching",
            "failover": f"Fail-over in {failover_s:g} s",
            "hard": "Hard switching",
            "fso_only": "FSO alone",
            "rf_only": "Best radio alone" if len(sheets.radios) > 1 else "Radio alone",
        }
        states, self._merged = _merge_near_states(weather.air)
        moments, clear, nm = Moments.of(states), Air.seen(CLEAR_KM), sheets.fso.wavelength_nm
        steady, rainless = (
            np.ones(len(moments.air)),
            replace(moments.air, rain_mm_h=np.zeros(len(moments.air))),
        )
        self._exposure = Exposure(moments, nm)
        self._in_clear_air = Exposure(Moments(clear, np.ones(1)), nm)
        self._without_multipath = Exposure(Moments(moments.air, steady), nm)
        self._without_rain = Exposure(Moments(rainless, steady), nm)
        self._state_shares = np.bincount(self._merged, weather.shares)
        self.shares = np.outer(self._state_shares, SHARES).ravel()  # of the time, for each moment
        self.links = lru_cache(maxsize=2)(self._links)

    def _links(self, range_m: float) -> Links:
        return Links(self.sheets, self.coding, range_m, self._exposure)

    def hourly_mbit(self, range_m: float) -> dict[str, Floats]:
        """Each scheme's mean in each hour."""
        means = {}
        for scheme in self.schemes:
            by_state = self.links(range_m).mbit(scheme).reshape(-1, len(SHARES)) @ SHARES
            means[scheme] = self.weather.hourly(by_state[self._merged]) * (1 - self._pause(range_m, scheme))
        return means

    def met_mbit(self, range_m: float, scheme: str, availabilities: Sequence[float]) -> list[float]:
        """The highest rates that are reached for these shares of the time."""
        rates, pause = self.links(range_m).mbit(scheme), self._pause(range_m, scheme)
        order = np.argsort(rates)
        worst_first, up_to = np.append(0, rates[order]), np.append(pause, self.shares[order] * (1 - pause))
        places = np.searchsorted(up_to.cumsum(), 1 - np.array(availabilities) + 1e-12, side="right")
        return [float(worst_first[min(place, len(rates))]) for place in places]

    def meets(self, range_m: float, scheme: str, goal: Goal) -> bool:
        short = self.shares[self.links(range_m).mbit(scheme) < goal.rate_mbit * _NEAR_ENOUGH].sum()
        pause = self._pause(range_m, scheme)
        return bool(pause + short * (1 - pause) <= 1 - goal.availability + 1e-12)

    def outcome(self, range_m: float, availabilities: Mapping[str, float]) -> Outcome:
        hourly = self.hourly_mbit(range_m)
        names, month = self.weather.months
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

    def outage(self, range_m: float, scheme: str, rate_mbit: float) -> Outage:
        links, pause = self.links(range_m), self._pause(range_m, scheme)
        minutes, rates = MINUTES_IN_A_YEAR * (1 - pause) * self.shares, links.mbit(scheme)
        unexplained = rates < rate_mbit * _NEAR_ENOUGH
        causes = dict.fromkeys(CAUSES, 0.0) | {"switching": MINUTES_IN_A_YEAR * pause}
        for cause, is_to_blame in self._suspects(links, scheme, rate_mbit * _NEAR_ENOUGH):
            causes[cause] += float(minutes[unexplained & is_to_blame].sum())
            unexplained &= ~is_to_blame
        slowest = min(radio.fastest_first[-1].rate_mbit for radio in self.sheets.radios.values())
        is_down = rates < _NOTHING * min(slowest, self.sheets.fso.rate_mbit)
        return Outage(sum(causes.values()), causes, float(minutes[is_down].sum()) + causes["switching"])

    def interruptions_a_year(self, range_m: float) -> float:
        """How often a fail-over's link fails under it: from one report to the next, or in a burst of rain.

        Going back to a link that has recovered takes no time.
        """
        usable = self.links(range_m).usable_mbit.reshape(-1, len(self._state_shares), len(SHARES))
        mildest, wettest = usable[..., 0], usable[..., -1]
        in_use, each_state = mildest.argmax(axis=0), np.arange(len(self._state_shares))
        mbit = mildest[in_use, each_state]

        def fails(before: NDArray[np.intp], after: NDArray[np.intp], then: Floats) -> NDArray[np.bool_]:
            link = in_use[before]
            return np.asarray((then[link, after] < mbit[before]) & (then.argmax(axis=0)[after] != link))

        before, after, counts = self.weather.changes
        between = counts @ fails(self._merged[before], self._merged[after], mildest) / self.weather.hours
        is_wet = self._exposure.moments.air.rain_mm_h[:: len(SHARES)] > 0
        within = self._state_shares @ (fails(each_state, each_state, wettest) & is_wet)
        return float((between + within) * HOURS_IN_A_YEAR)

    def _pause(self, range_m: float, scheme: str) -> float:
        """The share of the time that a fail-over spends switching."""
        if scheme != "failover":
            return 0
        return min(self.interruptions_a_year(range_m) * self.failover_s / 60 / MINUTES_IN_A_YEAR, 1)

    def _suspects(self, links: Links, scheme: str, rate_mbit: float) -> list[tuple[str, NDArray[np.bool_]]]:
        """Causes in the order of their claim. Most are to blame where the rate would be met without them."""

        def is_met(exposure: Exposure, *, is_calm: bool = False) -> NDArray[np.bool_]:
            return replace(links, exposure=exposure, is_calm=is_calm).mbit(scheme) >= rate_mbit

        air, (seen_db, rain_db) = self._exposure.moments.air, self._exposure.laser_losses_db_per_km
        return [
            ("hardware", ~is_met(self._in_clear_air, is_calm=True)),
            ("multipath", is_met(self._without_multipath)),
            ("turbulence", ~is_met(self._in_clear_air)),
            ("rain", is_met(self._without_rain) | (rain_db > seen_db)),
            ("snow", (air.precipitation == Precipitation.SNOW) | (air.snow_mm_h > 0)),
            ("fog", np.ones(1, bool)),
        ]


def _merge_near_states(air: Air) -> tuple[Air, NDArray[np.intp]]:
    """Those within 1% of each other, as a forecast's many digits give. Also where each one went."""
    steps = [
        np.round(100 * np.log(each + 1e-6)) for each in (air.visibility_km, air.rain_mm_h, air.snow_mm_h)
    ]
    keys = np.stack([*steps, air.precipitation, cn2_from_visibility(air.visibility_km)])
    _, examples, merged = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    return air.take(examples), merged.ravel()
