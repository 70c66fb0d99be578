"""Link budgets: the margin in clear air, and what each weather takes from it."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gateway.plan import propagation
from gateway.plan.air import CLEAR_KM, DB_PER_EXTINCTION, RAIN_LAW, Air, Precipitation, haze_per_km
from gateway.plan.sheets import LaserSheet, RadioSheet
from gateway.plan.turbulence import Floats, GammaGamma, cn2_from_visibility, rytov_variance

_GREY_NM = 550  # snowflakes take as much from any wavelength as from the light by which visibility is judged


class Line(NamedTuple):
    name: str
    db: float  # the lines of a budget add up


def laser_losses_db_per_km(air: Air, nm: float) -> tuple[Floats, Floats]:
    """What the visibility or the snow would take, and what the rain would.

    The drops and the flakes are part of what limits the visibility, so the greater counts, not the sum.
    """
    haze, grey = (DB_PER_EXTINCTION * haze_per_km(air.visibility_km, each) for each in (nm, _GREY_NM))
    dry_snow = (5.42e-5 * nm + 5.496) * air.snow_mm_h**1.38  # P.1817. Records do not tell dry from wet
    wet_snow = (1.023e-4 * nm + 3.786) * air.snow_mm_h**0.72
    seen = np.where(air.precipitation == Precipitation.SNOW, grey, haze)
    return np.maximum.reduce([seen, dry_snow, wet_snow]), RAIN_LAW[0] * air.rain_mm_h ** RAIN_LAW[1]


@dataclass(frozen=True)
class LaserBudget:
    sheet: LaserSheet
    range_m: float

    @cached_property
    def lines(self) -> list[Line]:
        """They add up to the margin in clear air."""
        sheet, spread, air = self.sheet, self._spread_db(self.range_m), self._clear_air_db(self.range_m)
        if sheet.sensitivity_dbm is not None and sheet.power_dbm is not None:
            return [
                Line("Transmit power (dBm)", sheet.power_dbm),
                Line("Spread of the beam", -spread),
                Line("Clear air", -air),
                Line("Windows and aim", -sheet.loss_db),
                Line("Less the sensitivity (dBm)", -sheet.sensitivity_dbm),
            ]
        assert sheet.link_margin_db is not None
        assert sheet.margin_at_km is not None
        stated_m = 1e3 * sheet.margin_at_km
        return [
            Line(f"Data sheet's margin at {sheet.margin_at_km:g} km", sheet.link_margin_db),
            Line("Spread of the beam, from there", self._spread_db(stated_m) - spread),
            Line("Clear air, from there", self._clear_air_db(stated_m) - air),
            Line("Windows and aim", -sheet.loss_db),
        ]

    @property
    def clear_margin_db(self) -> float:
        return sum(line.db for line in self.lines)

    def margin_db(self, air: Air) -> Floats:
        return self.margin_after_db(np.maximum(*laser_losses_db_per_km(air, self.sheet.wavelength_nm)))

    def margin_after_db(self, db_per_km: Floats) -> Floats:
        return self.clear_margin_db + self._clear_air_db(self.range_m) - db_per_km * (self.range_m / 1e3)

    def fading(self, visibility_km: float) -> GammaGamma:
        """A wide aperture gathers many bright and dark patches at once, and so sees shallower fades."""
        return self._fading(float(cn2_from_visibility(visibility_km)))

    def share_lit(self, margins_db: Floats, strengths: Floats) -> Floats:
        """The share of the time for which turbulence of these usual strengths spares some of each margin."""
        needed, shares = 10 ** (np.minimum(-margins_db, 100) / 10), np.empty(len(margins_db))
        for strength in np.unique(strengths):
            alike = strengths == strength
            shares[alike] = self._fading(strength).share_above(needed[alike])
        return shares

    def _fading(self, usual_cn2: float) -> GammaGamma:
        sheet = self.sheet
        return _averaged_fading(
            sheet.cn2 or usual_cn2, sheet.wavelength_nm * 1e-9, sheet.aperture_diameter_m, self.range_m
        )

    def _spread_db(self, range_m: float) -> float:
        """P.1814: the aperture's share of an evenly lit spot."""
        spot_m = self.sheet.divergence_mrad * 1e-3 * range_m
        return max(20 * math.log10(spot_m / self.sheet.aperture_diameter_m), 0)

    def _clear_air_db(self, range_m: float) -> float:
        return range_m / 1e3 * DB_PER_EXTINCTION * float(haze_per_km(CLEAR_KM, self.sheet.wavelength_nm))


@lru_cache(maxsize=128)  # each keeps the table of its tail
def _averaged_fading(cn2: float, wavelength_m: float, diameter_m: float, range_m: float) -> GammaGamma:
    zones = math.pi * diameter_m**2 / (2 * wavelength_m * range_m)
    return GammaGamma.from_rytov(rytov_variance(cn2, wavelength_m, range_m), aperture=zones)


@dataclass(frozen=True)
class RadioBudget:
    sheet: RadioSheet
    range_m: float

    @cached_property
    def lines(self) -> list[Line]:
        """They add up to the level received in clear air, in dBm."""
        sheet = self.sheet
        return [
            Line("Transmit power (dBm)", sheet.power_dbm),
            Line("Transmit antenna", sheet.tx_gain_dbi),
            Line("Free space", -propagation.free_space_db(sheet.frequency_ghz, self.range_m)),
            Line("Oxygen and vapour", -propagation.gases_db_per_km(sheet.frequency_ghz) * self.range_m / 1e3),
            Line("Receive antenna", sheet.rx_gain_dbi),
            Line("Cables, radomes and aim", -sheet.loss_db),
        ]

    @property
    def received_dbm(self) -> float:
        return sum(line.db for line in self.lines)

    @property
    def margins_db(self) -> dict[float, float]:
        """In clear air, by each mode's rate, the fastest first."""
        sheet = self.sheet
        return {mode.rate_mbit: self.received_dbm - sheet.needed_dbm(mode) for mode in sheet.fastest_first}

    def rain_db(self, mm_h: Floats) -> Floats:
        return propagation.rain_db(self.sheet.frequency_ghz, self.sheet.polarization, self.range_m, mm_h)

    def mbit(self, air: Air, rarity: Floats) -> Floats:
        """`rarity`: the share of dry weather in which multipath is worse than at this moment."""
        multipath = propagation.multipath_db(self.sheet.frequency_ghz, self.range_m, rarity)
        fade = np.where(air.rain_mm_h > 0, self.rain_db(air.rain_mm_h), multipath)  # rain stirs the layers
        margins = self.margins_db
        return np.array([*margins, 0])[np.searchsorted(list(margins.values()), fade)]
