"""The weather on a link's path, as the models of the laser and the radio both meet it."""

import math
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateway.plan.turbulence import Floats

CLEAR_KM = 23.0  # the visibility of the standard clear atmosphere
DOWNPOUR_MM_H = 50.0
RAIN_LAW = 1.076, 0.67  # ITU-R P.1814: a R^b dB/km, with R in mm/h
DB_PER_EXTINCTION = 10 / math.log(10)  # power falls as exp(-extinction × km)

_LEAST_VISIBILITY_KM = 0.05  # what a reported visibility of zero stands for


class Precipitation(IntEnum):
    """What limits the visibility. Haze and fog are DRY. A later member is the worse one."""

    DRY = 0
    RAIN = 1
    SNOW = 2


@dataclass(frozen=True)
class Air:
    """Some states of the weather. Each array has one entry for each."""

    visibility_km: Floats
    precipitation: NDArray[np.int8]  # values of Precipitation
    rain_mm_h: Floats
    snow_mm_h: Floats  # as water; zero where none was measured

    @classmethod
    def seen(cls, visibility_km: float, precipitation: int = Precipitation.DRY) -> Self:
        """One state, with no gauge."""
        rain = rain_that_limits([visibility_km], DOWNPOUR_MM_H * (precipitation == Precipitation.RAIN))
        return cls(np.array([visibility_km], float), np.array([precipitation], np.int8), rain, np.zeros(1))

    def __len__(self) -> int:
        return len(self.visibility_km)

    def describe(self) -> str:
        states = zip(self.visibility_km, self.precipitation, self.rain_mm_h, strict=True)
        return ", then ".join(
            f"{km:g} km ({f'rain of {mm_h:.2g} mm/h' if mm_h else Precipitation(kind).name.lower()})"
            for km, kind, mm_h in states
        )

    def take(self, places: ArrayLike) -> Self:
        return type(self)(*(getattr(self, each.name)[places] for each in fields(self)))


def haze_per_km(visibility_km: ArrayLike, wavelength_nm: float) -> Floats:
    """The extinction of clear air, haze and fog (Kim, McArthur and Korevaar)."""
    v = _above_zero(visibility_km)
    size_exponent = np.select([v > 50, v > 6, v > 1, v > 0.5], [1.6, 1.3, 0.16 * v + 0.34, v - 0.5], 0)
    return np.asarray(3.91 / v * (wavelength_nm / 550) ** -size_exponent)


def rain_per_km(visibility_km: ArrayLike) -> Floats:
    """The extinction where rain limits the visibility."""
    return 2.9 / _above_zero(visibility_km)


def _above_zero(visibility_km: ArrayLike) -> Floats:
    v = np.asarray(visibility_km, float)
    return np.where(v > 0, v, _LEAST_VISIBILITY_KM)


def rain_that_limits(visibility_km: ArrayLike, most_mm_h: ArrayLike) -> Floats:
    """The rain that would alone give this visibility. Fog may share the blame, hence the bound."""
    scale, power = RAIN_LAW
    loss = DB_PER_EXTINCTION * rain_per_km(visibility_km)
    return np.asarray(np.minimum((loss / scale) ** (1 / power), most_mm_h))
