"""What the air and the beam's spread take from a laser, and the errors that its receiver then makes.

The receiver is described by its `amplitude`: the mean signal current over the noise's standard deviation.
"""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from gateway.lab.papers.terminal import Laser, Threshold
from gateway.plan.air import Precipitation, haze_per_km, rain_per_km
from gateway.plan.turbulence import Floats, GammaGamma

_erfc = np.vectorize(math.erfc, otypes=[float])
# A one's distance from the threshold, in noise deviations: from "no packet survives" to "never wrong".
_MARGINS = np.linspace(0, 10, 126)
_AMPLITUDE_NODES = 300
_LEAST_AMPLITUDE = 0.05  # no packet survives at this, so a weaker signal may count as it


def gaussian_tail(x: ArrayLike) -> Floats:
    """Q(x)."""
    return np.asarray(_erfc(np.asarray(x, float) / math.sqrt(2)) / 2)


def extinction_per_km(visibility_km: ArrayLike, precipitation: ArrayLike, wavelength_nm: float) -> Floats:
    """Power falls as exp(-extinction × km). Snow takes twenty times what rain does."""
    rain, kind = rain_per_km(visibility_km), np.asarray(precipitation)
    wet = np.where(kind == Precipitation.SNOW, 20 * rain, rain)
    return np.where(kind == Precipitation.DRY, haze_per_km(visibility_km, wavelength_nm), wet)


def geometric_gain(aperture_diameter_m: float, beam_radius_m: float) -> float:
    """The share of a centred Gaussian beam that the aperture collects."""
    return math.erf(math.sqrt(math.pi / 2) * aperture_diameter_m / 2 / beam_radius_m) ** 2


def lossless_amplitude(laser: Laser) -> float:
    """The amplitude if all the light arrived."""
    return laser.power_mw * 1e-3 * laser.responsivity_a_per_w / math.sqrt(laser.noise_variance_a2)


def bit_error_rate(amplitude: ArrayLike, gain: ArrayLike, threshold: Threshold) -> Floats:
    """While fading multiplies the mean amplitude by `gain`.

    An adaptive threshold follows each fade. A fixed one stays halfway up the mean "on" level, so that
    a fade below one half loses every one, however strong the signal.
    """
    mean, fade = np.asarray(amplitude, float), np.asarray(gain, float)
    if threshold == "adaptive":
        return gaussian_tail(mean * fade)
    return (gaussian_tail(mean) + gaussian_tail(mean * (2 * fade - 1))) / 2


def packet_survival(amplitude: ArrayLike, fading: GammaGamma, threshold: Threshold, bits: int) -> Floats:
    """The share of packets that arrive with no error, averaged over the fading."""
    mean = np.maximum(np.asarray(amplitude, float), _LEAST_AMPLITUDE)
    if mean.size > _AMPLITUDE_NODES:
        nodes = np.geomspace(mean.min(), mean.max(), _AMPLITUDE_NODES)
        return np.asarray(np.interp(mean, nodes, packet_survival(nodes, fading, threshold, bits)))
    # Survival is a cliff in the gain but smooth in the margin, so integrate by parts over the margin.
    mean = mean[..., np.newaxis]
    middles = (_MARGINS[1:] + _MARGINS[:-1]) / 2
    if threshold == "adaptive":
        errors, gains = gaussian_tail(_MARGINS), middles / mean
    else:
        errors, gains = (gaussian_tail(mean) + gaussian_tail(_MARGINS)) / 2, (middles / mean + 1) / 2
    survival = np.exp(np.maximum(bits * np.log1p(-errors), -100))  # underflow is slow
    return np.asarray((np.diff(survival) * fading.share_above(gains)).sum(axis=-1))


def share_fit_to_switch(amplitude: ArrayLike, fading: GammaGamma, laser: Laser) -> Floats:
    """The share of the time for which a hard switch finds the laser good enough, with its margin."""
    mean = np.maximum(np.asarray(amplitude, float), _LEAST_AMPLITUDE)
    spare = 10 ** (laser.switch_margin_db / 10)
    if laser.threshold == "adaptive":
        return fading.share_above(spare * -NormalDist().inv_cdf(laser.switch_ber) / mean)
    left_for_ones = 2 * laser.switch_ber - gaussian_tail(mean)
    margin = np.interp(-np.log(left_for_ones.clip(1e-300)), -np.log(gaussian_tail(_MARGINS)), _MARGINS)
    return np.where(left_for_ones > 0, fading.share_above(spare * (margin / mean + 1) / 2), 0)
