"""The rate of each way to use a laser and its radios."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gateway.plan.air import Air
from gateway.plan.budget import LaserBudget, RadioBudget, laser_losses_db_per_km
from gateway.plan.coding import Coding
from gateway.plan.moments import Moments
from gateway.plan.sheets import DataSheets
from gateway.plan.turbulence import Floats, cn2_from_visibility

TOLERATED_LOSS = 0.01  # a fail-over leaves a laser that loses more
_CODED_SCHEMES = "soft", "fso_only"

Places = NDArray[np.intp]


@dataclass(frozen=True)
class Exposure:
    """Some moments as each link meets them, at any range.

    Decades have a million moments, but few that differ to one link. Each property gives those few, and the
    place of every moment among them.
    """

    moments: Moments
    wavelength_nm: float

    @cached_property
    def laser_losses_db_per_km(self) -> tuple[Floats, Floats]:
        return laser_losses_db_per_km(self.moments.air, self.wavelength_nm)

    @cached_property
    def of_laser(self) -> tuple[Floats, Floats, Places]:
        """The loss in dB/km, and the usual strength of the turbulence."""
        loss = np.maximum(*self.laser_losses_db_per_km)
        strength = cn2_from_visibility(self.moments.air.visibility_km)
        examples, places = _distinct(loss, strength)
        return loss[examples], strength[examples], places

    @cached_property
    def of_radio(self) -> tuple[Air, Floats, Places]:
        air, rarity = self.moments.air, self.moments.rarity
        examples, places = _distinct(air.rain_mm_h, rarity)
        return air.take(examples), rarity[examples], places


def _distinct(first: Floats, second: Floats) -> tuple[Places, Places]:
    """Where each distinct pair first stands, and each pair's place among those."""
    _, examples, places = np.unique(first + 1j * second, return_index=True, return_inverse=True)
    return examples, places


@dataclass(frozen=True)
class Links:
    """The links at one range, in each of some moments."""

    sheets: DataSheets
    coding: Coding
    range_m: float
    exposure: Exposure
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
        air, rarity, places = self.exposure.of_radio
        return {name: each.mbit(air, rarity)[places] for name, each in self.radios.items()}

    @cached_property
    def usable_mbit(self) -> Floats:
        """What a fail-over may choose from, a row for each link."""
        laser = self.sheets.fso.rate_mbit * (self.lit >= 1 - TOLERATED_LOSS)
        return np.array([laser, *self.radio_mbit.values()])

    def mbit(self, scheme: str) -> Floats:
        """What is left for traffic. Every scheme pays for the same headers, so that they compare fairly."""
        left = self.coding.efficiency if scheme in _CODED_SCHEMES else self.coding.payload_share
        return left * self._line_mbit(scheme)

    def _line_mbit(self, scheme: str) -> Floats:
        full, radios = self.sheets.fso.rate_mbit, list(self.radio_mbit.values())
        laser, best_radio = full * self.lit, np.maximum.reduce(radios)
        match scheme:
            case "soft":
                return np.asarray(laser + sum(radios))
            case "hard":
                fit = self._share_lit(self.sheets.fso.switch_margin_db)
                return np.asarray(np.maximum.reduce([full * fit + best_radio * (1 - fit), best_radio, laser]))
            case "failover":
                return np.asarray(np.where(self.usable_mbit.argmax(axis=0) == 0, laser, best_radio))
            case "fso_only":
                return laser
        return np.asarray(best_radio)

    def _share_lit(self, spare_db: float) -> Floats:
        db_per_km, strengths, places = self.exposure.of_laser
        left_db = self.laser.margin_after_db(db_per_km) - spare_db
        lit = (left_db >= 0).astype(float) if self.is_calm else self.laser.share_lit(left_db, strengths)
        return lit[places]
