"""Gamma-gamma scintillation: the received power wanders about a mean of 1."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

# The weight of the large eddies' saturation, by the shape of the wave front.
PLANE_WAVE = 1.11
SPHERICAL_WAVE = 0.56

_VISIBILITY_STEPS_KM = (1, 2, 4, 10)
_CN2_BY_STEP = np.array([0.5, 1, 1.5, 1.8, 2]) * 1e-14
_GRID_POINTS = 4096


def cn2_from_visibility(visibility_km: ArrayLike) -> Floats:
    """The structure constant in m^(-2/3): clear air is more turbulent. A boundary takes the lower value."""
    return np.asarray(_CN2_BY_STEP[np.searchsorted(_VISIBILITY_STEPS_KM, np.asarray(visibility_km, float))])


def rytov_variance(cn2: float, wavelength_m: float, range_m: float) -> float:
    """Of a plane wave on a level path."""
    return 1.23 * cn2 * math.pow(2 * math.pi / wavelength_m, 7 / 6) * math.pow(range_m, 11 / 6)


@dataclass(frozen=True)
class GammaGamma:
    """The product of two gamma variables of mean 1, for the large and the small eddies."""

    alpha: float
    beta: float

    @classmethod
    def from_rytov(cls, variance: float, wave: float = PLANE_WAVE, *, aperture: float = 0) -> Self:
        """After Andrews and Phillips. `aperture` is their d², k D² / 4L, which is zero for a point."""
        variance = max(variance, 1e-8)  # calmer air than this makes no difference, but overflows the shapes
        saturation = variance ** (6 / 5)
        large = 0.49 * variance / (1 + 0.65 * aperture + wave * saturation) ** (7 / 6)
        small = 0.51 * variance / (1 + 0.69 * saturation) ** (5 / 6)
        small /= 1 + aperture * (0.9 + 0.62 * saturation)
        return cls(alpha=1 / math.expm1(max(large, 1e-9)), beta=1 / math.expm1(max(small, 1e-9)))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.gamma(self.alpha, 1 / self.alpha, count) * rng.gamma(self.beta, 1 / self.beta, count)

    def share_above(self, gain: ArrayLike) -> Floats:
        """The share of the time for which the gain exceeds the one given."""
        log_gains, shares = self._tail
        return np.asarray(np.interp(np.log(np.maximum(gain, 1e-300)), log_gains, shares, left=1, right=0))

    @cached_property
    def _tail(self) -> tuple[Floats, Floats]:
        # The logarithm of the product is a sum, so its density is a convolution. That needs no Bessel
        # function, and holds in weak turbulence, where the closed form overflows.
        shape = min(self.alpha, self.beta)
        spread = 7 / math.sqrt(shape)
        logs, step = np.linspace(-spread - 16 / shape, spread, _GRID_POINTS, retstep=True)
        large, small = (np.exp(each * (logs - np.expm1(logs))) for each in (self.alpha, self.beta))
        size = 2 * _GRID_POINTS
        mass = np.fft.irfft(np.fft.rfft(large, size) * np.fft.rfft(small, size)).clip(0)
        upper_edges = 2 * logs[0] + step * (np.arange(size) + 0.5)
        return upper_edges, (1 - np.cumsum(mass) / mass.sum()).clip(0, 1)
