"""The rate of each way to use a laser and a radio, averaged over the fading in steady weather."""

import numpy as np
from numpy.typing import ArrayLike

from gateway.lab.papers import optics, radio, terrestrial
from gateway.lab.papers.terminal import Terminal
from gateway.plan.coding import Coding
from gateway.plan.turbulence import Floats

SCHEMES = {
    "soft": "Soft switching",
    "hard": "Hard switching",
    "fso_only": "FSO alone",
    "rf_only": "Radio alone",
}

# As Zhang, Hranilovic and Shi print it for k = 1024, and Zhang's thesis for k = 16.
PUBLISHED_OVERHEAD = {16: 0.42, 1024: 0.126}


def papers_coding(k: int, overhead: float) -> Coding:
    """1024 bits, an index into a table of 256·k connections, and a CRC-32."""
    return Coding(1024, 1024 + 8 + (k - 1).bit_length() + 32, overhead)


def rates_mbit(
    terminal: Terminal, coding: Coding, range_m: float, visibility_km: Floats, precipitation: ArrayLike
) -> dict[str, Floats]:
    """For each of SCHEMES, the rate in each weather. Hard switching and the radio alone use no code."""
    laser = terminal.fso
    amplitude = terrestrial.amplitude(laser, range_m, visibility_km, precipitation)
    strengths = terrestrial.cn2(laser, visibility_km)
    survival, on_laser = np.empty_like(amplitude), np.empty_like(amplitude)
    for strength in np.unique(strengths):
        fading, alike = terrestrial.fading(laser, range_m, strength), strengths == strength
        survival[alike] = optics.packet_survival(
            amplitude[alike], fading, laser.threshold, coding.packet_bits
        )
        on_laser[alike] = optics.share_fit_to_switch(amplitude[alike], fading, laser)
    by_radio = terminal.rf.rate_mbit * radio.packet_survival(terminal.rf, range_m, coding.packet_bits)
    return {
        "soft": (laser.rate_mbit * survival + by_radio) * coding.efficiency,
        "hard": laser.rate_mbit * on_laser + by_radio * (1 - on_laser),
        "fso_only": laser.rate_mbit * survival * coding.efficiency,
        "rf_only": np.full_like(amplitude, by_radio),
    }
