"""What the air takes from a radio on a level path, by the ITU-R's recommendations. Losses are in dB."""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gateway.plan import gas_lines
from gateway.plan.turbulence import Floats

Polarization = Literal["vertical", "horizontal"]

LIGHT_M_PER_S = 299_792_458

# The standard atmosphere at sea level.
_PRESSURE_HPA, _KELVIN, _VAPOUR_G_PER_M3 = 1013.25, 288.15, 7.5
# A temperate lowland: the refractivity gradient in N/km, the terrain's roughness, the antennas' altitude.
_GRADIENT, _ROUGHNESS_M, _ALTITUDE_M = -300, 50, 100
_MOST_PATH_FACTOR = 2.5


class _Fit(NamedTuple):
    """P.838-3's form: some bell curves and a straight line, in the logarithm of the frequency."""

    heights: tuple[float, ...]
    centres: tuple[float, ...]
    widths: tuple[float, ...]
    slope: float
    intercept: float

    def at(self, frequency_ghz: float) -> float:
        x = math.log10(max(frequency_ghz, 1))  # where the fits begin, and rain takes next to nothing
        bells = np.exp(-(((x - np.array(self.centres)) / self.widths) ** 2))
        return float(bells @ self.heights) + self.slope * x + self.intercept


_LOG_K = {
    "horizontal": _Fit(
        (-5.33980, -0.35351, -0.23789, -0.94158),
        (-0.10008, 1.26970, 0.86036, 0.64552),
        (1.13098, 0.45400, 0.15354, 0.16817),
        -0.18961,
        0.71147,
    ),
    "vertical": _Fit(
        (-3.80595, -3.44965, -0.39902, 0.50167),
        (0.56934, -0.22911, 0.73042, 1.07319),
        (0.81061, 0.51059, 0.11899, 0.27195),
        -0.16398,
        0.63297,
    ),
}
_ALPHA = {
    "horizontal": _Fit(
        (-0.14318, 0.29591, 0.32177, -5.37610, 16.1721),
        (1.82442, 0.77564, 0.63773, -0.96230, -3.29980),
        (-0.55187, 0.19822, 0.13164, 1.47828, 3.43990),
        0.67849,
        -1.95537,
    ),
    "vertical": _Fit(
        (-0.07771, 0.56727, -0.20238, -48.2991, 48.5833),
        (2.33840, 0.95545, 1.14520, 0.791669, 0.791459),
        (-0.76284, 0.54039, 0.26809, 0.116226, 0.116479),
        -0.053739,
        0.83433,
    ),
}


def free_space_db(frequency_ghz: float, range_m: float) -> float:
    return 20 * math.log10(4 * math.pi * range_m * frequency_ghz * 1e9 / LIGHT_M_PER_S)


def rain_law(frequency_ghz: float, polarization: Polarization) -> tuple[float, float]:
    """k and α of P.838-3: rain of R mm/h takes k R^α dB/km."""
    return 10 ** _LOG_K[polarization].at(frequency_ghz), _ALPHA[polarization].at(frequency_ghz)


def rain_db(frequency_ghz: float, polarization: Polarization, range_m: float, mm_h: ArrayLike) -> Floats:
    """P.530-17, 2.4.1. Heavy rain falls in small cells, so it does not cover the whole of a long path."""
    (k, alpha), km, rate = rain_law(frequency_ghz, polarization), range_m / 1e3, np.asarray(mm_h, float)
    divisor = 0.477 * km**0.633 * rate ** (0.073 * alpha) * frequency_ghz**0.123
    divisor -= 10.579 * (1 - math.exp(-0.024 * km))
    return np.asarray(k * rate**alpha * km / np.maximum(divisor, 1 / _MOST_PATH_FACTOR))


def multipath_db(frequency_ghz: float, range_m: float, share: ArrayLike) -> Floats:
    """P.530-17, 2.3.1: the fade that layered air exceeds for this share of the worst month."""
    climate = 10 ** (-4.4 - 0.0027 * _GRADIENT) * (10 + _ROUGHNESS_M) ** -0.46
    percent = climate * (range_m / 1e3) ** 3.4 * frequency_ghz**0.8 * 10 ** (-0.00076 * _ALTITUDE_M)
    return np.asarray(np.maximum(10 * np.log10(percent / 100 / np.asarray(share, float)), 0))


@lru_cache(maxsize=16)
def gases_db_per_km(frequency_ghz: float) -> float:
    """P.676-12, Annex 1: oxygen and water vapour, line by line."""
    f, p, theta = frequency_ghz, _PRESSURE_HPA, 300 / _KELVIN
    e = _VAPOUR_G_PER_M3 * _KELVIN / 216.7

    def shape(centre: Floats, width: Floats, skew: Floats | float) -> Floats:
        near, far = ((width - skew * gap) / (gap**2 + width**2) for gap in (centre - f, centre + f))
        return f / centre * (near + far)

    centre, a1, a2, a3, a5, a6 = np.array(gas_lines.OXYGEN).T
    width = np.hypot(a3 * 1e-4 * (p * theta**0.8 + 1.1 * e * theta), 1.5e-3)
    skew = (a5 + a6 * theta) * 1e-4 * (p + e) * theta**0.8
    oxygen = a1 * 1e-7 * p * theta**3 * np.exp(a2 * (1 - theta)) @ shape(centre, width, skew)

    centre, b1, b2, b3, b4, b5, b6 = np.array(gas_lines.WATER_VAPOUR).T
    width = b3 * 1e-4 * (p * theta**b4 + b5 * e * theta**b6)
    width = 0.535 * width + np.sqrt(0.217 * width**2 + 2.1316e-12 * centre**2 / theta)
    vapour = b1 * 0.1 * e * theta**3.5 * np.exp(b2 * (1 - theta)) @ shape(centre, width, 0)

    debye = 5.6e-4 * (p + e) * theta**0.8
    nitrogen = 1.4e-12 * p * theta**1.5 / (1 + 1.9e-5 * f**1.5)
    continuum = f * p * theta**2 * (6.14e-5 / (debye * (1 + (f / debye) ** 2)) + nitrogen)
    return float(0.182 * f * (oxygen + vapour + continuum))
