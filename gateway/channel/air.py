"""The weather on a link's path, as the models of the laser and the radio both meet it."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateway.channel.optics import RAIN_LAW, Precipitation, extinction_db_per_km
from gateway.channel.turbulence import Floats

CLEAR_KM = 23.0  # the visibility of the standard clear atmosphere
DOWNPOUR_MM_H = 50.0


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


def rain_that_limits(visibility_km: ArrayLike, most_mm_h: ArrayLike) -> Floats:
    """The rain that would alone give this visibility. Fog may share the blame, hence the bound."""
    scale, power = RAIN_LAW
    loss = extinction_db_per_km(visibility_km, Precipitation.RAIN, 550)
    return np.asarray(np.minimum((loss / scale) ** (1 / power), most_mm_h))
