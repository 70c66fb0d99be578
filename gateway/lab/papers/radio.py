"""The papers' radio: free-space loss and Gaussian noise, with no fading and no loss to rain."""

import math

import numpy as np
from numpy.typing import ArrayLike

from gateway.lab.papers.optics import gaussian_tail
from gateway.lab.papers.terminal import Radio
from gateway.plan.propagation import LIGHT_M_PER_S
from gateway.plan.turbulence import Floats


def snr_db(radio: Radio, range_m: float) -> float:
    """By the Friis equation."""
    wavelength_m = LIGHT_M_PER_S / (radio.frequency_ghz * 1e9)
    path_db = 20 * math.log10(wavelength_m / (4 * math.pi * range_m))
    return 10 * math.log10(radio.power_mw / radio.noise_mw) + radio.tx_gain_dbi + radio.rx_gain_dbi + path_db


def qam_error_rate(qam: int, snr: ArrayLike) -> Floats:
    """Of Gray-coded square QAM, counting errors to the nearest neighbours. `snr` is a ratio."""
    half_spacing = np.sqrt(3 * np.asarray(snr, float) / (qam - 1))
    neighbours = 4 * (1 - 1 / math.sqrt(qam))
    return neighbours / math.log2(qam) * gaussian_tail(half_spacing)


def bit_error_rate(radio: Radio, range_m: float) -> float:
    return float(qam_error_rate(radio.qam, 10 ** (snr_db(radio, range_m) / 10)))


def packet_survival(radio: Radio, range_m: float, bits: int) -> float:
    return (1 - bit_error_rate(radio, range_m)) ** bits
