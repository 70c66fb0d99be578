"""The channel models as emulated links: a laser and a radio, between two roofs or up to an aircraft."""

from datetime import datetime
from itertools import groupby
from typing import NamedTuple

import numpy as np

from gateway.errors import InputError
from gateway.lab.papers import radio, terrestrial, uav
from gateway.lab.papers.terminal import Laser, Terminal
from gateway.lab.traces import from_bit_errors
from gateway.lab.wire import LASER, LEAST_MBPS, RADIO, Conditions, Step
from gateway.plan.air import Air
from gateway.plan.budget import LaserBudget, RadioBudget
from gateway.plan.moments import SHARES, Moments
from gateway.plan.propagation import LIGHT_M_PER_S
from gateway.plan.sheets import DataSheets
from gateway.plan.turbulence import Floats
from gateway.plan.weather import Weather

PERIOD_MS = 60_000  # after which the fades repeat
_MOST_REPORTS = 600  # in a period
_LEAST_BUFFER_MS = 4  # as a gigabit terminal's, so that a faster one is not starved


class Phase(NamedTuple):
    name: str
    share: float  # of the time
    visibility_km: float
    cn2: float | None  # None: the usual turbulence for the visibility

    def weather(self, total_seconds: float, seed: int) -> list[Step]:
        milliseconds = min(round(self.share * total_seconds * 1000) + 1, PERIOD_MS)
        series = terrestrial.bit_error_series(
            Laser(cn2=self.cn2), TOUR_RANGE_M, self.visibility_km, milliseconds=milliseconds, seed=seed
        )
        return from_bit_errors(series)


# What the demo and the benchmarks take the laser through.
TOUR_RANGE_M = 2000
TOUR = (
    Phase("clear air", 0.2, 30, 1e-17),
    Phase("turbulence", 0.4, 30, None),
    Phase("fog", 0.25, 0.2, None),
    Phase("clear again", 0.15, 30, 1e-17),
)


def between_roofs(
    hardware: Terminal | DataSheets, range_m: float, reports: Air, seed: int
) -> dict[str, Conditions]:
    """Several reports take equal turns within the period."""
    if isinstance(hardware, DataSheets):
        return _from_sheets(hardware, range_m, reports, seed)
    turn_ms = -(-PERIOD_MS // len(reports))
    series = [
        terrestrial.bit_error_series(
            hardware.fso, range_m, km, kind, milliseconds=turn_ms, seed=seed + number
        )
        for number, (km, kind) in enumerate(zip(reports.visibility_km, reports.precipitation, strict=True))
    ]
    return links(hardware, range_m, np.concatenate(series))


def _from_sheets(sheets: DataSheets, range_m: float, reports: Air, seed: int) -> dict[str, Conditions]:
    """The period is the hour in small. In each report's turn, the rain swells to its peak and ebbs."""
    laser, rng = LaserBudget(sheets.fso, range_m), np.random.default_rng(seed)
    step_ms = sheets.fso.coherence_ms
    steps = -(-PERIOD_MS // step_ms // len(reports))
    share_milder = 1 - np.abs(2 * (np.arange(steps) + 0.5) / steps - 1)
    parts = np.searchsorted(SHARES.cumsum(), share_milder)
    moments, played = Moments.of(reports), (len(SHARES) * np.arange(len(reports))[:, None] + parts).ravel()
    gains = np.concatenate([laser.fading(km).sample(rng, steps) for km in reports.visibility_km])
    is_lit = laser.margin_db(moments.air)[played] + 10 * np.log10(gains) >= 0
    found = {"fso": _stepping(LASER, sheets.fso.rate_mbit, sheets.fso.rate_mbit * is_lit, step_ms, range_m)}
    for name, sheet in sheets.radios.items():
        mbit = RadioBudget(sheet, range_m).mbit(moments.air, moments.rarity)[played]
        found[name] = _stepping(RADIO, sheet.rate_mbit, mbit, step_ms, range_m)
    return found


def _stepping(usual: Conditions, top_mbit: float, mbit: Floats, step_ms: int, range_m: float) -> Conditions:
    """A link with this rate in each step. At a rate of zero it loses what it sends."""
    weather = [
        Step(step_ms * len(list(run)), loss=float(not rate), mbps=0 if rate == top_mbit else rate)
        for rate, run in groupby(mbit.tolist())
    ]
    return usual.but(
        mbps=top_mbit,
        delay_ms=usual.delay_ms + 1e3 * range_m / LIGHT_M_PER_S,
        buffer_bytes=max(usual.buffer_bytes, round(top_mbit * 125 * _LEAST_BUFFER_MS)),
        weather=weather,
    )


def scaled(link: Conditions, modelled: Conditions) -> Conditions:
    """A modelled link that was given another rate keeps its modes in proportion."""
    if link.weather is not modelled.weather or link.mbps == modelled.mbps:
        return link
    ratio = link.mbps / modelled.mbps
    steps = [step._replace(mbps=step.mbps and max(step.mbps * ratio, LEAST_MBPS)) for step in link.weather]
    return link.but(weather=steps)


def to_aircraft(terminal: Terminal, seed: int) -> dict[str, Conditions]:
    series = uav.bit_error_series(terminal, milliseconds=PERIOD_MS, seed=seed)
    return links(terminal, uav.slant_range_m(terminal.uav), series)


def reports_of_hour(weather: Weather, hour: datetime | None) -> Air:
    """By the file's own clock. With no hour, the one that has the lowest visibility. Raises InputError."""
    hours = weather.time.astype("datetime64[h]")
    wanted = np.datetime64(hour.replace(tzinfo=None), "h") if hour else hours[weather.visibility_km.argmin()]
    if not (found := np.flatnonzero(hours == wanted)).size:
        nearest = hours[np.abs(hours - wanted).argmin()]
        raise InputError(f"the weather has no visibility at {wanted}:00. The nearest is --hour {nearest}:00.")
    return weather.air.take(weather.state[found[:: -(-len(found) // _MOST_REPORTS)]])


def links(terminal: Terminal, range_m: float, laser_errors: Floats) -> dict[str, Conditions]:
    """`laser_errors` is the bit error rate in each millisecond."""
    flight_ms = 1e3 * range_m / LIGHT_M_PER_S
    return {
        "fso": LASER.but(
            mbps=terminal.fso.rate_mbit,
            delay_ms=LASER.delay_ms + flight_ms,
            weather=from_bit_errors(laser_errors),
        ),
        "rf": RADIO.but(
            mbps=terminal.rf.rate_mbit,
            delay_ms=RADIO.delay_ms + flight_ms,
            ber=radio.bit_error_rate(terminal.rf, range_m),
        ),
    }
