"""Data-sheet terminals in a place's weather. Both links meet the same rain, and so may fail together."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from gateway.channel.air import CLEAR_KM, Air
from gateway.channel.hardware import DataSheets
from gateway.channel.optics import Precipitation
from gateway.channel.schemes import SCHEMES, Coding
from gateway.channel.sheets.budget import LaserBudget, RadioBudget
from gateway.channel.sheets.moments import SHARES, Moments
from gateway.channel.site import Goal, Site
from gateway.channel.turbulence import Floats, cn2_from_visibility
from gateway.channel.weather import Weather

HOURS_IN_A_YEAR = 8766
MINUTES_IN_A_YEAR = 60 * HOURS_IN_A_YEAR
TOLERATED_LOSS = 0.01  # a fail-over leaves a laser that loses more

CAUSES = {
    "fog": "Fog, haze",
    "rain": "Rain",
    "snow": "Snow",
    "turbulence": "Turbulence",
    "multipath": "Multipath",
    "switching": "Switching",
    "hardware": "Even in clear air",
}

_NEAR_ENOUGH = 0.999  # a laser that loses a packet in a million still carries its rate
_NOTHING = 0.001  # of the slowest mode: the link is down


@dataclass(frozen=True)
class Outage:
    """Minutes in a year."""

    minutes: float  # below the wanted rate
    causes: dict[str, float]  # of those, by the keys of CAUSES
    down_minutes: float  # with nothing at all


@dataclass(frozen=True)
class Links:
    """The links at one range, in each of some moments."""

    sheets: DataSheets
    coding: Coding
    range_m: float
    moments: Moments
    is_calm: bool = False  # with no turbulence

    @cached_property
    def laser(self) -> LaserBudget:
        return LaserBudget(self.sheets.fso, self.range_m)

    @cached_property
    def radios(self) -> dict[str, RadioBudget]:
        return {name: RadioBudget(sheet, self.range_m) for name, sheet in self.sheets.radios.items()}

    @cached_property
    def lit(self) -> Floats:
        return self._share_lit(0)

    @cached_property
    def radio_mbit(self) -> dict[str, Floats]:
        return {name: each.mbit(self.moments.air, self.moments.rarity) for name, each in self.radios.items()}

    @cached_property
    def usable_mbit(self) -> Floats:
        """What a fail-over may choose from, a row for each link."""
        laser = self.sheets.fso.rate_mbit * (self.lit >= 1 - TOLERATED_LOSS)
        return np.array([laser, *self.radio_mbit.values()])

    def mbit(self, scheme: str) -> Floats:
        full, radios = self.sheets.fso.rate_mbit, list(self.radio_mbit.values())
        laser, best_radio = full * self.lit, np.maximum.reduce(radios)
        match scheme:
            case "soft":
                return np.asarray((laser + sum(radios)) * self.coding.efficiency)
            case "hard":
                fit = self._share_lit(self.sheets.fso.switch_margin_db)
                return np.asarray(np.maximum.reduce([full * fit + best_radio * (1 - fit), best_radio, laser]))
            case "failover":
                return np.asarray(np.where(self.usable_mbit.argmax(axis=0) == 0, laser, best_radio))
            case "fso_only":
                return laser * self.coding.efficiency
        return np.asarray(best_radio)

    def _share_lit(self, spare_db: float) -> Floats:
        if self.is_calm:
            return (self.laser.margin_db(self.moments.air) >= spare_db).astype(float)
        return self.laser.share_lit(self.moments.air, spare_db)


class SheetSite(Site):
    """Availability is a share of the time, within the hours too."""

    def __init__(self, weather: Weather, sheets: DataSheets, coding: Coding, failover_s: float) -> None:
        super().__init__(weather, coding)
        self.sheets, self.failover_s = sheets, failover_s
        labels = SCHEMES | {"rf_only": "Best radio alone"} if len(sheets.radios) > 1 else SCHEMES
        self.schemes = {"soft": labels["soft"], "failover": f"Fail-over in {failover_s:g} s"} | labels
        states, self._merged = _merge_near_states(weather.air)
        self._moments = Moments.of(states)
        self._state_shares = np.bincount(self._merged, weather.shares)
        self.shares = np.outer(self._state_shares, SHARES).ravel()  # of the time, for each moment
        self.links = lru_cache(maxsize=2)(self._links)

    def _links(self, range_m: float) -> Links:
        return Links(self.sheets, self.coding, range_m, self._moments)

    def hourly_mbit(self, range_m: float, schemes: Iterable[str]) -> dict[str, Floats]:
        means = {}
        for scheme in schemes:
            by_state = self.links(range_m).mbit(scheme).reshape(-1, len(SHARES)) @ SHARES
            means[scheme] = self.weather.hourly(by_state[self._merged]) * (1 - self._pause(range_m, scheme))
        return means

    def met_mbit(self, range_m: float, scheme: str, availabilities: Sequence[float]) -> list[float]:
        rates, pause = self.links(range_m).mbit(scheme), self._pause(range_m, scheme)
        order = np.argsort(rates)
        worst_first, up_to = np.append(0, rates[order]), np.append(pause, self.shares[order] * (1 - pause))
        places = np.searchsorted(up_to.cumsum(), 1 - np.array(availabilities) + 1e-12, side="right")
        return [float(worst_first[min(place, len(rates))]) for place in places]

    def meets(self, range_m: float, scheme: str, goal: Goal) -> bool:
        short = self.shares @ (self.links(range_m).mbit(scheme) < goal.rate_mbit * _NEAR_ENOUGH)
        pause = self._pause(range_m, scheme)
        return bool(pause + short * (1 - pause) <= 1 - goal.availability + 1e-12)

    def outage(self, range_m: float, scheme: str, rate_mbit: float) -> Outage:
        links, pause = self.links(range_m), self._pause(range_m, scheme)
        minutes, rates = MINUTES_IN_A_YEAR * (1 - pause) * self.shares, links.mbit(scheme)
        unexplained = rates < rate_mbit * _NEAR_ENOUGH
        causes = dict.fromkeys(CAUSES, 0.0) | {"switching": MINUTES_IN_A_YEAR * pause}
        for cause, is_to_blame in _suspects(links, scheme, rate_mbit * _NEAR_ENOUGH):
            causes[cause] += float(minutes @ (unexplained & is_to_blame))
            unexplained &= ~is_to_blame
        slowest = min(radio.fastest_first[-1].rate_mbit for radio in self.sheets.radios.values())
        is_down = rates < _NOTHING * min(slowest, self.sheets.fso.rate_mbit)
        return Outage(sum(causes.values()), causes, float(minutes @ is_down) + causes["switching"])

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
        is_wet = self._moments.air.rain_mm_h[:: len(SHARES)] > 0
        within = self._state_shares @ (fails(each_state, each_state, wettest) & is_wet)
        return float((between + within) * HOURS_IN_A_YEAR)

    def _pause(self, range_m: float, scheme: str) -> float:
        """The share of the time that a fail-over spends switching."""
        if scheme != "failover":
            return 0
        return min(self.interruptions_a_year(range_m) * self.failover_s / 60 / MINUTES_IN_A_YEAR, 1)


def _suspects(links: Links, scheme: str, rate_mbit: float) -> list[tuple[str, NDArray[np.bool_]]]:
    """Causes in the order of their claim. Most are to blame where the rate would be met without them."""
    air = links.moments.air
    clear, usual = Air.seen(CLEAR_KM), np.ones(len(air))

    def is_met(air: Air, rarity: Floats, *, is_calm: bool = False) -> NDArray[np.bool_]:
        return replace(links, moments=Moments(air, rarity), is_calm=is_calm).mbit(scheme) >= rate_mbit

    seen_db, rain_db = links.laser.losses_db(air)
    is_snowy = (air.precipitation == Precipitation.SNOW) | (air.snow_mm_h > 0)
    return [
        ("hardware", ~is_met(clear, usual[:1], is_calm=True)),
        ("multipath", is_met(air, usual)),
        ("turbulence", ~is_met(clear, usual[:1])),
        ("rain", is_met(replace(air, rain_mm_h=np.zeros(len(air))), usual) | (rain_db > seen_db)),
        ("snow", is_snowy),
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
