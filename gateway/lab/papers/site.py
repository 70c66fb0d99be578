"""The papers' terminal in a place's weather. To them, availability is a share of the hourly means."""

import math

import numpy as np

from gateway.lab.papers.schemes import rates_mbit
from gateway.lab.papers.terminal import Terminal
from gateway.plan.coding import Coding
from gateway.plan.outcome import AVAILABILITIES
from gateway.plan.turbulence import Floats
from gateway.plan.weather import Weather


def hourly_mbit(weather: Weather, terminal: Terminal, coding: Coding, range_m: float, scheme: str) -> Floats:
    air = weather.air
    return weather.hourly(rates_mbit(terminal, coding, range_m, air.visibility_km, air.precipitation)[scheme])


def met_mbit(hourly: Floats) -> dict[str, float]:
    """The highest rate that each of AVAILABILITIES of the hours reaches."""
    worst_first = np.sort(hourly)
    spared = {name: math.floor(len(hourly) * (1 - share) + 1e-9) for name, share in AVAILABILITIES.items()}
    return {name: float(worst_first[hours]) for name, hours in spared.items()}
