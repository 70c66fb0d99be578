"""Measured amounts of rain and snow, as mm of water an hour."""

import math
import re
from dataclasses import dataclass, field
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateway.plan.weather.cells import Cells
from gateway.plan.weather.columns import words
from gateway.plan.weather.table import Table
from gateway.plan.weather.visibility import lcd_units
from gateway.textfile import printable

Gauge = Literal["rain", "snow", "total"]
Rates = NDArray[np.float32]  # for each row; NaN where nothing was measured

GAUGES: tuple[Gauge, ...] = ("rain", "snow", "total")

_INCH_MM = 25.4
_SNOW_TO_WATER = 0.1
_HEAVIEST_MM_H = 250  # more is a code for "missing", or a fault
_NUMBER = re.compile(r"(\d*[.,]?\d+(?:e[+-]?\d+)?) ?(?:s|mm|cm|in)?")  # s: suspect
_ISD_GROUP = re.compile(r"01,(\d{4}),\w,\w")  # one hour, and tenths of a mm
_TRACES = ("t", "trace", "-1")


class _Scale(NamedTuple):
    mm: float
    # `running`: an airport's total since its last routine report. `interval`: that since the row before.
    span: Literal["hour", "running", "interval"]


@dataclass
class Amounts:
    mm_h: dict[Gauge, Rates] = field(default_factory=dict)
    are_running: bool = False
    notes: list[str] = field(default_factory=list)


def read_amounts(table: Table, minutes: NDArray[np.int32], *, any_fell: bool) -> Amounts:
    """`any_fell`: whether the table reports rain or snow in any other way."""
    found = Amounts()
    for gauge in GAUGES:
        columns = [
            _read_column(table, place, gauge, minutes, found) for place in getattr(table.columns, gauge)
        ]
        if measured := [rates for rates in columns if rates is not None]:
            # Rain and showers add up, while several totals are the same water.
            found.mm_h[gauge] = reduce(np.fmax if gauge == "total" else np.add, measured)
    if any_fell and not any((rates > 0).any() for rates in found.mm_h.values()):
        return Amounts(notes=found.notes)  # archives write zero for a station that has no gauge
    return found


def _read_column(
    table: Table, place: int, gauge: Gauge, minutes: NDArray[np.int32], found: Amounts
) -> Rates | None:
    name, cells = printable(table.columns.names[place], 60), table.cells[place]
    amounts = np.array(list(map(_amount, cells.values)), np.float32)
    if np.isnan(amounts).all():
        return None
    if not (scale := _scale(table, words(name), gauge)):
        if not set(amounts[amounts > 0]) <= {1}:  # which would be a flag
            found.notes.append(f"The amounts in {name!r} are not used: add their unit to its name, as (mm).")
        return None
    if table.columns.publisher in ("TMY3", "EPW") and _are_tenths(amounts, cells):
        scale = _Scale(0.1, "hour")
        found.notes.append(f"{name!r} was read in tenths of a mm, since its steps are those of 0.01 inch.")
    if scale.span == "interval" and (step := _step_minutes(table, minutes)) != 60:
        scale = _Scale(scale.mm * 60 / step, "interval")
        found.notes.append(f"{name!r} was read as what fell in the {step} minutes between two rows.")
    found.are_running |= scale.span == "running"
    amounts *= scale.mm
    rates = np.where(amounts <= _HEAVIEST_MM_H, amounts, np.nan)[cells.codes]
    if table.columns.period is not None:  # a total over several hours does not tell which were wet
        rates[table.cells[table.columns.period].parsed(lambda cell: _amount(cell) > 1, bool)] = np.nan
    return rates


def _amount(cell: str) -> float:
    if cell.lower() in _TRACES:
        return 0
    number = _ISD_GROUP.fullmatch(cell) or _NUMBER.fullmatch(cell[:30].lower())
    return min(float(number[1].replace(",", ".")), 1e9) if number else math.nan


def _scale(table: Table, name: str, gauge: Gauge) -> _Scale | None:
    columns = table.columns
    units = {"mm": 1.0, "cm": 10.0, "in": _INCH_MM, "inch": _INCH_MM, "inches": _INCH_MM}
    if unit := next((word for word in name.split() if word in units), None):
        is_depth = gauge == "snow" and unit != "mm"
        is_rate = re.search(r"\b(h|hr|1h|hour|hourly|rate|intensity)\b", name) or columns.period is not None
        return _Scale(units[unit] * (_SNOW_TO_WATER if is_depth else 1), "hour" if is_rate else "interval")
    name = name.replace(" ", "")
    if name == "hourlyprecipitation" and (lcd := lcd_units(table)):
        return _Scale(_INCH_MM if lcd[0] == "mi" else 1, "running")
    if name == "precipitation" and columns.find("precipitation measurement code|pres wx mw1") is not None:
        return _Scale(1, "running")  # NOAA's GHCN hourly
    if name == "precipamount" and columns.find("climate identifier") is not None:
        return _Scale(1, "hour")  # Environment Canada's API
    return _Scale(0.1, "running") if re.fullmatch(r"aa\d", name) else _BY_NAME.get(name)


# Of the Iowa Environmental Mesonet, QCLCD, KNMI and DWD.
_BY_NAME = {
    "p01i": _Scale(_INCH_MM, "running"),
    "p01m": _Scale(1, "running"),
    "hourlyprecip": _Scale(_INCH_MM, "running"),
    "rh": _Scale(0.1, "hour"),
    "r1": _Scale(1, "hour"),
}


def _are_tenths(amounts: NDArray[np.float32], cells: Cells) -> bool:
    """Many TMY3 files say mm, yet hold 3, 5, 8, 10, 13: a US gauge's tips, in tenths of a mm."""
    wet = (amounts > 0) & (amounts < 999)
    whole_tips = wet & (np.round(np.round(amounts / 2.54) * 2.54) == amounts)
    return bool(cells.counts[whole_tips].sum() >= max(0.8 * cells.counts[wet].sum(), 10))


def _step_minutes(table: Table, minutes: NDArray[np.int32]) -> int:
    """The usual time between one station's rows. Rows over a day apart are taken for an excerpt of hours."""
    gaps = np.diff(np.unique(minutes[table.stations.codes == 0][:100_000]))
    usual = int(np.median(gaps)) if gaps.size else 60
    step = usual if usual < 60 else int(gaps[gaps >= 60].min(initial=usual))
    return step if step <= 1440 else 60
