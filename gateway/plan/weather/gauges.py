"""Measured amounts of rain and snow, as mm of water an hour."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateway.plan.weather.cells import Cells, LayoutError, unique
from gateway.plan.weather.columns import whole_words, words
from gateway.plan.weather.reading import RainUnit
from gateway.plan.weather.table import Table
from gateway.plan.weather.times import Minutes
from gateway.plan.weather.visibility import lcd_units
from gateway.textfile import printable

Gauge = Literal["rain", "snow", "total"]
Rates = NDArray[np.float32]  # for each row; NaN where nothing was measured

GAUGES: tuple[Gauge, ...] = ("rain", "snow", "total")

_MM = {"mm": 1.0, "0.1mm": 0.1, "cm": 10.0, "in": 25.4}
_SPELLINGS = {
    "mm": r"mm|millimet(er|re)s?|(kg|l) m ?2",
    "cm": r"cm|centimet(er|re)s?",
    "in": r"in(?= *$| +(in|h|hr|hour|per)\b)|inch(es)?",  # not the "in" of "in mm"
}
_SCALED = re.compile(  # such as 0.1 mm, or mm a day
    r"tenth|hundredth|\b\d+(th)? ?(mm|cm|in|inch|inches)\b"
    r"|\b(\d*min|minutes?|s|d|day|(?!1 ?h)\d+ ?h(r|ours?)?)\b"
)
_RATE = re.compile(r"(?<![02-9] )\b(h|hr|hour)\b|\b(1h|hourly)\b|rate\b|intensity")
_SNOW_TO_WATER = 0.1
_HEAVIEST_MM_H = 250  # more is a code for "missing", or a fault
_NUMBER = re.compile(r"(\d*[.,]?\d+(?:e[+-]?\d+)?) ?(?:s|(mm|cm|in))?")  # s: suspect
_ISD_GROUP = re.compile(r"01,(\d{4}),\w,\w")  # one hour, and tenths of a mm
_TRACES = ("t", "trace", "-1")


class _Scale(NamedTuple):
    unit: str | None  # a key of _MM
    # `running`: an airport's total since its last routine report. `interval`: that since the row before.
    span: Literal["hour", "running", "interval"]


# Of the Iowa Environmental Mesonet, KNMI, DWD and Weather Underground.
_BY_NAME: dict[tuple[str | None, str], _Scale] = {
    (None, "p01i"): _Scale("in", "running"),
    (None, "p01m"): _Scale("mm", "running"),
    ("KNMI", "rh"): _Scale("0.1mm", "hour"),
    ("DWD", "r1"): _Scale("mm", "hour"),
    ("Weather Underground", "precipm"): _Scale("mm", "running"),
    ("Weather Underground", "precipi"): _Scale("in", "running"),
}


@dataclass
class Amounts:
    mm_h: dict[Gauge, Rates] = field(default_factory=dict)
    are_running: bool = False
    notes: list[str] = field(default_factory=list)


def lacks_rain_unit(table: Table) -> bool:
    scales = _scales(table, [*table.columns.rain, *table.columns.total])
    return bool(scales) and not any(scale.unit for scale in scales.values())


def read_amounts(table: Table, minutes: Minutes, told: RainUnit | None, *, any_fell: bool) -> Amounts:
    """`minutes`: those of one station. `any_fell`: whether anything else tells of rain or snow."""
    found, columns = Amounts(), table.columns
    scales = _rain_scales(table, told, found.notes) | _scales(table, columns.snow)
    for gauge in GAUGES:
        kinds: dict[bool, list[Rates]] = {}
        for place in filter(scales.__contains__, getattr(columns, gauge)):
            name = _name(table, place)
            if scales[place].unit:
                rates = _read_column(table, place, scales[place], minutes, found)
                kinds.setdefault("showers" in words(name), []).append(rates)
            else:
                found.notes.append(f"The amounts in {name!r} are left out, as their unit is not known.")
        if kinds:  # rain and showers add up, while other columns give the same water twice
            found.mm_h[gauge] = reduce(np.add, (reduce(np.fmax, same) for same in kinds.values()))
    if any_fell and not any((rates > 0).any() for rates in found.mm_h.values()):
        return Amounts(notes=found.notes)  # archives write zero for a station that has no gauge
    return found


def _rain_scales(table: Table, told: RainUnit | None, notes: list[str]) -> dict[int, _Scale]:
    """The user's word on the unit wins over the file's."""
    scales = _scales(table, [*table.columns.rain, *table.columns.total])
    if scales and not told and lacks_rain_unit(table):
        place = next(iter(scales))
        examples = [cell for cell in table.cells[place].values if _amount(cell) > 0][:3]
        raise LayoutError(
            f"the column {_name(table, place)!r} does not tell its unit: look up what its publisher means by "
            f"{printable(', '.join(map(repr, examples)), 60)}, and give it with --rain-unit mm|0.1mm|cm|in. "
            "To plan without the amounts, give --rain-unit unknown."
        )
    is_stated = told in (scale.unit for scale in scales.values())
    for place, scale in scales.items():
        if told in _MM and not (is_stated and scale.unit):
            scales[place] = scale._replace(unit=told)
            against = f" The file itself says {scale.unit}." if scale.unit else ""
            notes.append(f"{_name(table, place)!r} was read in {told}: --rain-unit says so.{against}")
    return scales


def _scales(table: Table, places: Iterable[int]) -> dict[int, _Scale]:
    """What the file says of those columns that hold amounts. With no unit, zeros and ones are flags."""
    scales = {}
    for place in places:
        amounts = {amount for amount in map(_amount, table.cells[place].values) if not math.isnan(amount)}
        if amounts and ((scale := _scale(table, place)).unit or not amounts <= {0, 1}):
            scales[place] = scale
            if table.columns.publisher in ("TMY3", "EPW") and _are_tenths(table.cells[place]):
                scales[place] = scale._replace(unit="0.1mm")
    return scales


def _scale(table: Table, place: int) -> _Scale:
    columns, name = table.columns, words(table.columns.names[place]).replace(" ", "")
    labels = [
        whole_words(columns.names[place]),
        words(table.units[place] if table.units else ""),
    ]
    carried = {
        found[2] for cell in table.cells[place].values if (found := _NUMBER.fullmatch(cell[:30].lower()))
    }
    label = " ".join([*labels, *filter(None, carried)])
    units = [unit for unit, spelled in _SPELLINGS.items() if re.search(rf"\b({spelled})\b", label)]
    span: Literal["hour", "interval"] = (
        "hour" if _RATE.search(label) or columns.period is not None else "interval"
    )
    if units:
        return _Scale(units[0] if len(units) == 1 and not _SCALED.search(label) else None, span)
    if name == "hourlyprecipitation":
        lcd = lcd_units(table)
        return _Scale(lcd and ("in" if lcd[0] == "mi" else "mm"), "running")
    if name == "hourlyprecip" and columns.find("drybulbfarenheit|wban") is not None:
        return _Scale("in", "running")  # NOAA's QCLCD
    if name == "precipitation" and columns.find("precipitation measurement code|pres wx mw1") is not None:
        return _Scale("mm", "running")  # NOAA's GHCN hourly
    if name == "precipamount" and columns.find("climate identifier") is not None:
        return _Scale("mm", "hour")  # Environment Canada's API
    if re.fullmatch(r"aa\d", name):
        return _Scale("0.1mm", "running")  # NOAA's ISD
    return _BY_NAME.get((columns.publisher, name), _Scale(None, span))


def _read_column(table: Table, place: int, scale: _Scale, minutes: Minutes, found: Amounts) -> Rates:
    name, cells, mm = _name(table, place), table.cells[place], _MM[scale.unit or ""]
    if place in table.columns.snow and scale.unit != "mm":
        mm *= _SNOW_TO_WATER
    if table.columns.publisher in ("TMY3", "EPW") and scale.unit == "0.1mm":
        found.notes.append(f"{name!r} was read in tenths of a mm, since its steps are those of 0.01 inch.")
    if scale.span == "interval" and (step := _step_minutes(minutes)) != 60:
        mm *= 60 / step
        found.notes.append(f"{name!r} was read as what fell in the {step} minutes between two rows.")
    found.are_running |= scale.span == "running"
    amounts = np.array(list(map(_amount, cells.values)), np.float32) * np.float32(mm)
    rates = np.where(amounts <= _HEAVIEST_MM_H, amounts, np.nan)[cells.codes]
    if table.columns.period is not None:  # a total over several hours does not tell which were wet
        rates[table.cells[table.columns.period].parsed(lambda cell: _amount(cell) > 1, bool)] = np.nan
    return rates


def _name(table: Table, place: int) -> str:
    return printable(table.columns.names[place], 60)


def _amount(cell: str) -> float:
    if cell.lower() in _TRACES:
        return 0
    number = _ISD_GROUP.fullmatch(cell) or _NUMBER.fullmatch(cell[:30].lower())
    return min(float(number[1].replace(",", ".")), 1e9) if number else math.nan


def _are_tenths(cells: Cells) -> bool:
    """Many TMY3 files say mm, yet hold 3, 5, 8, 10, 13: a US gauge's tips, in tenths of a mm."""
    amounts = np.array(list(map(_amount, cells.values)))
    wet = (amounts > 0) & (amounts < 999)
    whole_tips = wet & (np.round(np.round(amounts / 2.54) * 2.54) == amounts)
    return bool(cells.counts[whole_tips].sum() >= max(0.8 * cells.counts[wet].sum(), 10))


def _step_minutes(minutes: Minutes) -> int:
    """The usual time between one station's rows. Rows over a day apart are taken for an excerpt of hours."""
    gaps = np.diff(unique(minutes[:100_000])).astype(np.int64)
    usual = int(np.median(gaps)) if gaps.size else 60
    step = usual if usual < 60 else int(gaps[gaps >= 60].min(initial=usual))
    return step if step <= 1440 else 60
