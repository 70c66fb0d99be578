"""A level laser link between two roofs, in given weather."""

import numpy as np
from numpy.typing import ArrayLike

from gateway.lab.papers import optics
from gateway.lab.papers.terminal import Laser
from gateway.plan.air import Precipitation
from gateway.plan.turbulence import Floats, GammaGamma, cn2_from_visibility, rytov_variance


def amplitude(laser: Laser, range_m: float, visibility_km: ArrayLike, precipitation: ArrayLike) -> Floats:
    """The mean signal over the noise's standard deviation, after the air and the beam's spread."""
    extinction = optics.extinction_per_km(visibility_km, precipitation, laser.wavelength_nm)
    collected = optics.geometric_gain(laser.aperture_diameter_m, laser.divergence_mrad * 1e-3 * range_m)
    return np.asarray(optics.lossless_amplitude(laser) * collected * np.exp(-extinction * range_m / 1e3))


def cn2(laser: Laser, visibility_km: ArrayLike) -> Floats:
    """The strength of the turbulence: the terminal's own figure, or else the one for this visibility."""
    usual = cn2_from_visibility(visibility_km)
    return usual if laser.cn2 is None else np.full_like(usual, laser.cn2)


def fading(laser: Laser, range_m: float, strength: float) -> GammaGamma:
    return GammaGamma.from_rytov(rytov_variance(strength, laser.wavelength_nm * 1e-9, range_m))


def bit_error_series(
    laser: Laser,
    range_m: float,
    visibility_km: float,
    precipitation: Precipitation = Precipitation.DRY,
    *,
    milliseconds: int,
    seed: int,
) -> Floats:
    """The bit error rate in each millisecond. A fade lasts for the laser's coherence time."""
    scintillation = fading(laser, range_m, float(cn2(laser, visibility_km)))
    gains = scintillation.sample(np.random.default_rng(seed), -(-milliseconds // laser.coherence_ms))
    mean = amplitude(laser, range_m, visibility_km, precipitation)
    return optics.bit_error_rate(mean, gains, laser.threshold).repeat(laser.coherence_ms)[:milliseconds]
