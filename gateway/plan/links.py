"""The rate of each way to use a laser and its radios."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gateway.plan.budget import LaserBudget, RadioBudget
from gateway.plan.coding import Coding
from gateway.plan.moments import Moments
from gateway.plan.sheets import DataSheets
from gateway.plan.turbulence import Floats

TOLERATED_LOSS = 0.01  # a fail-over leaves a laser that loses more
_CODED_SCHEMES = "soft", "fso_only"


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
        if self.is_calm:
            return (self.laser.margin_db(self.moments.air) >= spare_db).astype(float)
        return self.laser.share_lit(self.moments.air, spare_db)
