"""A laser link from the ground to a circling aircraft, which flies out of the beam between corrections."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from gateway.lab.papers import optics, radio
from gateway.lab.papers.terminal import Flight, Terminal
from gateway.plan.turbulence import SPHERICAL_WAVE, Floats, GammaGamma

_MOMENTS = (np.arange(50) + 0.5) / 50  # spread over a tracking period


def slant_range_m(flight: Flight) -> float:
    return math.hypot(flight.height_m, flight.orbit_radius_m)


def cn2_at_height(flight: Flight, height_m: Floats) -> Floats:
    """The Hufnagel-Valley profile, in m^(-2/3)."""
    jet_stream = (
        0.00594 * (flight.wind_m_per_s / 27) ** 2 * (1e-5 * height_m) ** 10 * np.exp(-height_m / 1000)
    )
    return jet_stream + 2.7e-16 * np.exp(-height_m / 1500) + flight.ground_cn2 * np.exp(-height_m / 100)


def rytov_variance(terminal: Terminal) -> float:
    """Of a spherical wave on the slant path."""
    flight, slices = terminal.uav, 10_000
    top = flight.height_m
    heights = (np.arange(slices) + 0.5) * top / slices
    integral = top * float(np.mean(cn2_at_height(flight, heights) * (heights - heights**2 / top) ** (5 / 6)))
    wave_number = 2 * math.pi / (terminal.fso.wavelength_nm * 1e-9)
    return 2.25 * math.pow(wave_number, 7 / 6) * math.pow(slant_range_m(flight) / top, 11 / 6) * integral


def fading(terminal: Terminal) -> GammaGamma:
    return GammaGamma.from_rytov(rytov_variance(terminal), SPHERICAL_WAVE)


def tracking_gain(terminal: Terminal, miss_m: ArrayLike) -> Floats:
    """The share of the beam that is collected when its centre misses the aperture (Farid and Hranilovic)."""
    radius = terminal.uav.divergence_mrad * 1e-3 * slant_range_m(terminal.uav)
    diameter = terminal.fso.aperture_diameter_m
    u = math.sqrt(math.pi / 2) * diameter / 2 / radius
    sharpness = 2 * u * math.exp(-u * u) / (radius**2 * math.sqrt(math.pi) * math.erf(u))
    return np.asarray(optics.geometric_gain(diameter, radius) * np.exp(-2 * sharpness * np.square(miss_m)))


def tracking_distribution(terminal: Terminal) -> tuple[Floats, Floats]:
    """Tracking gains, and the share of the time spent at each."""
    flight = terminal.uav
    misses_m, shares = _miss_distribution(flight.pointing_sigma_m, tuple(_drift_m(flight, _MOMENTS)))
    return tracking_gain(terminal, misses_m), shares


@lru_cache(maxsize=8)  # a sweep of power or divergence leaves it unchanged
def _miss_distribution(sigma_m: float, drifts_m: tuple[float, ...]) -> tuple[Floats, Floats]:
    errors = np.linspace(-4.5, 4.5, 121)
    density, errors_m = np.exp(-(errors**2) / 2), errors * sigma_m
    misses = np.hypot(errors_m[:, None, None] + drifts_m, errors_m[:, None])
    weights = np.broadcast_to(np.outer(density, density)[..., None], misses.shape)
    shares, edges = np.histogram(misses, 700, (0, misses.max() + 1e-9), weights=weights)
    return (edges[1:] + edges[:-1]) / 2, shares / shares.sum()


def packet_survival(terminal: Terminal, bits: int) -> float:
    """The share of packets that arrive with no error, over the tracking error and the turbulence."""
    gains, shares = tracking_distribution(terminal)
    amplitudes = _amplitude(terminal) * gains
    return float(shares @ optics.packet_survival(amplitudes, fading(terminal), terminal.uav.threshold, bits))


def bit_error_series(terminal: Terminal, *, milliseconds: int, seed: int) -> Floats:
    """The bit error rate in each millisecond of a flight."""
    flight, coherence_ms = terminal.uav, terminal.fso.coherence_ms
    rng = np.random.default_rng(seed)
    now = np.arange(milliseconds)
    period, since_aimed = np.divmod(now, flight.pointing_period_ms)
    along, across = rng.normal(0, flight.pointing_sigma_m, (2, milliseconds // flight.pointing_period_ms + 1))
    drift = _drift_m(flight, (since_aimed + 0.5) / flight.pointing_period_ms)
    tracking = tracking_gain(terminal, np.hypot(along[period] + drift, across[period]))
    scintillation = fading(terminal).sample(rng, milliseconds // coherence_ms + 1)[now // coherence_ms]
    return optics.bit_error_rate(_amplitude(terminal) * tracking, scintillation, flight.threshold)


def share_fit_to_switch(terminal: Terminal) -> float:
    """The share of the time for which a hard switch finds the laser good enough."""
    gains, shares = tracking_distribution(terminal)
    laser = terminal.fso.model_copy(update={"threshold": terminal.uav.threshold})
    return float(shares @ optics.share_fit_to_switch(_amplitude(terminal) * gains, fading(terminal), laser))


def radio_survival(terminal: Terminal, bits: int) -> float:
    """The share of a radio's packets that arrive with no error, over its Rician fading."""
    parts = np.linspace(-4.5, 4.5, 121)
    density = np.exp(-(parts**2) / 2)
    survival = (1 - _radio_errors(terminal, parts[:, None] + 1j * parts)) ** bits
    return float(density @ survival @ density / density.sum() ** 2)


def radio_error_series(terminal: Terminal, *, milliseconds: int, seed: int) -> Floats:
    """The radio's bit error rate in each millisecond, in which an aircraft flies a wavelength or more."""
    real, imaginary = np.random.default_rng([seed, 1]).normal(size=(2, milliseconds))
    return _radio_errors(terminal, real + 1j * imaginary)


def _radio_errors(terminal: Terminal, reflections: ArrayLike) -> Floats:
    """Each part of `reflections` is a standard normal variable."""
    flight, k = terminal.uav, 10 ** (terminal.uav.rician_k_db / 10)
    aboard = terminal.rf.model_copy(update={"tx_gain_dbi": flight.radio_gain_dbi})
    gain = np.abs(math.sqrt(k) + np.asarray(reflections) / math.sqrt(2)) ** 2 / (k + 1)
    return radio.qam_error_rate(aboard.qam, gain * 10 ** (radio.snr_db(aboard, slant_range_m(flight)) / 10))


def _drift_m(flight: Flight, share_of_period: Floats) -> Floats:
    lead = 0.5 if flight.aim_ahead else 0
    return flight.speed_m_per_s * flight.pointing_period_ms * 1e-3 * (share_of_period - lead)


def _amplitude(terminal: Terminal) -> float:
    """Before the beam's spread and the tracking error."""
    flight = terminal.uav
    laser = terminal.fso.model_copy(update={"power_mw": flight.power_mw})
    return optics.lossless_amplitude(laser) * math.exp(
        -flight.extinction_per_km * slant_range_m(flight) / 1e3
    )
