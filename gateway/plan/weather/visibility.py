"""Visibilities: their numbers, and their unit, which many files leave to the publisher's documentation."""

import math
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gateway.plan.turbulence import Floats
from gateway.plan.weather.cells import TWO_DIGITS, Cells, Codes, LayoutError
from gateway.plan.weather.columns import words
from gateway.plan.weather.table import Table
from gateway.textfile import printable

Unit = Literal["km", "m", "mi", "ft", "wmo"]

UNIT_NAMES: dict[Unit, str] = {"km": "km", "m": "m", "mi": "mi", "ft": "ft", "wmo": "WMO code 4377"}
BY_OPTION = "--visibility-unit says so"
NO_VALUES = "the column has no values"
_KILOMETRES: dict[Unit, float] = {"km": 1, "m": 1e-3, "mi": 1.609344, "ft": 0.3048e-3}
_SPELLINGS: dict[Unit, str] = {
    "km": "kms?|kilomet(?:er|re)s?",
    "m": "m|met(?:er|re)s?",
    "mi": "mi|sm|(?:statute )?miles?",
    "ft": "ft|feet|foot",
}
_OTHER_UNITS = re.compile(r"\b(nm|nmi|nautical|yd|yards?|dam|hm|cm|10s|\d+ ?k?m)\b")
# Publishers whose column is named just "visibility", and other columns by which they are known.
_PLAIN_VISIBILITY: list[tuple[str, Unit, str]] = [
    ("climate identifier|weather eng desc", "km", "Environment Canada's climate API"),
    ("drybulbfarenheit", "mi", "NOAA's Quality Controlled LCD"),
    ("pres wx mw1|pres wx au1|pres wx aw1", "km", "NOAA's GHCN hourly"),
]
_FIXED_UNITS: dict[tuple[str | None, str], Unit] = {
    ("KNMI", "vv"): "wmo",
    ("DWD", "v vv"): "m",
    ("EPW", "epw visibility"): "km",
}
_FARTHEST_KM = 500  # past the range of sight in pure air: a code for "missing", such as 999.9
# Each code is a band, for which its middle stands. The last ten are the coarse scale used at sea.
_WMO_KM = {
    **{code: (code + 0.5) / 10 for code in range(50)},
    **{code: code - 49.5 for code in range(56, 80)},
    **{code: 5 * code - 367.5 for code in range(80, 89)},
    50: 5.5,
    89: 75.0,
    **dict(enumerate([0.025, 0.125, 0.35, 0.75, 1.5, 3, 7, 15, 35, 50], 90)),
}
# What the formats of typical years write for "unlimited", in km, and what that counts as.
_UNLIMITED: dict[str | None, float] = {"TMY3": 7.777, "EPW": 777.7}
_UNLIMITED_KM = 100.0
_MISSING = {"", "m", "na", "n a", "nd", "nan", "null", "none", "missing"}
_VALUE = re.compile(
    r"(?:[<>≤≥~+]=?|[mp](?=\d))? ?"  # a bound counts as its value
    r"(?:(?:(?P<whole>\d{1,2}) )?(?P<over>\d{1,2})/(?P<under>[1-9]\d?)"
    r"|(?P<number>[\d.,][\d.,' ]*?(?:e[+-]?\d+)?))"
    rf"\+? ?(?P<unit>{'|'.join(_SPELLINGS.values())})?v?"  # V: variable
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_ISD_GROUP = re.compile(r"(\d{6}),\w,\w,\w")  # the distance in metres, then three quality codes


@dataclass(frozen=True)
class Visibility:
    km: Floats  # of each distinct cell; NaN where it has none
    codes: Codes  # the place in `km` of each row's cell
    unit: Unit
    evidence: str  # how the unit is known
    notes: list[str]


def read_visibility(table: Table, told: Unit | None) -> Visibility:
    places = table.columns.visibilities
    # A forecast model that lacks visibility leaves its column empty.
    column = next((place for place in places if re.search(r"\d", "".join(table.cells[place].values))), None)
    cells = Cells() if column is None else table.cells[column]
    matches = [_VALUE.fullmatch(_normal(cell)) for cell in cells.values]
    if column is None or not (values := list(filter(None, matches))):
        nothing = np.zeros(table.rows, np.uint8)
        return Visibility(np.array([math.nan]), nothing, told or "km", NO_VALUES, [])
    unit, evidence = _find_unit(table, column, values, told)

    decimal_marks = {mark for match in values for mark in _decimal_mark(match["number"] or "")}
    km = np.array([_kilometres(match, unit, decimal_marks) if match else math.nan for match in matches])
    km[km == _UNLIMITED.get(table.columns.publisher, math.nan)] = _UNLIMITED_KM
    if cells.counts[km > _FARTHEST_KM].sum() > table.rows / 2 and np.isfinite(km).sum() > 1:
        raise LayoutError(
            f"read in {unit}, as {evidence}, most visibilities are over {_FARTHEST_KM} km: "
            "correct the unit in the header or in --visibility-unit."
        )
    km[km > _FARTHEST_KM] = math.nan

    name, notes = printable(table.columns.names[column], 60), []
    if len(places) > 1:
        notes.append(f"Of several visibility columns, {name!r} was read; --visibility-column picks another.")
    if odd := [place for place in np.flatnonzero(np.isnan(km)) if words(cells.values[place]) not in _MISSING]:
        notes.append(
            f"Left out for a visibility that is no usable number: {cells.counts[odd].sum()} of the rows, "
            f"such as {printable(cells.values[odd[0]], 30)!r} on line {cells.first_lines[odd[0]]}."
        )
    if np.isfinite(km).any() and np.nanmax(km) < 0.1:
        notes.append(f"Read in {unit}, no visibility reaches 100 m. Check the unit.")
    if evidence == BY_OPTION and unit != "wmo" and _may_be_codes(name, values):
        notes.append(f"{name!r} may hold WMO codes, not distances. If so, give --visibility-unit wmo.")
    if evidence == BY_OPTION and (known := _publishers_unit(table, words(name))) and known[0] != unit:
        notes.append(f"But {known[1]}. Check --visibility-unit.")
    return Visibility(km, cells.codes, unit, evidence, notes)


def _normal(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell[:40]).lower().replace("\u2019", "'").strip("' ")
    return group[1] + "m" if (group := _ISD_GROUP.fullmatch(text)) else text


def _unit_in(text: str) -> Unit | None:
    return next((unit for unit, spelled in _SPELLINGS.items() if re.search(rf"\b({spelled})\b", text)), None)


def _find_unit(
    table: Table, column: int, values: Collection[re.Match[str]], told: Unit | None
) -> tuple[Unit, str]:
    name = printable(table.columns.names[column], 60)
    label = re.sub(r"^(visibility|vis|vsby)(?=\w)(?!ib)", r"\1 ", words(name))
    if _OTHER_UNITS.search(label):
        raise LayoutError(
            f"the column {name!r} is in a unit that is not known here: convert it to km, m, mi or ft."
        )
    if unit := _unit_in(label):
        return unit, f"the column is named {name!r}"
    if table.first_remark and (unit := _unit_in(words(table.first_remark[column]))):
        return unit, "the row of units says so"
    if all(value["unit"] for value in values) and (unit := _unit_in(next(iter(values))["unit"])):
        return unit, "each value carries its unit"
    if fixed := _FIXED_UNITS.get((table.columns.publisher, words(name))):
        return fixed, f"{table.columns.publisher} files give it so"
    if told:
        return told, BY_OPTION
    if known := _publishers_unit(table, words(name)):
        return known
    if _may_be_codes(name, values):
        raise LayoutError(
            f"the column {name!r} seems to hold WMO codes (table 4377), in which 60 means 10 km. If so, give "
            "--visibility-unit wmo. If its publisher says that they are distances, give their unit instead."
        )
    examples = ", ".join(repr(printable(value[0], 12)) for value in list(values)[:3])
    raise LayoutError(
        f"the column {name!r} does not tell its unit: look up what its publisher means by {examples}, "
        "and give it with --visibility-unit km|m|mi|ft."
    )


def _may_be_codes(name: str, values: Collection[re.Match[str]]) -> bool:
    """Whole numbers that the code table has, under its name or bunched where it puts 6 to 30 km."""
    numbers = [TWO_DIGITS.fullmatch(value[0]) for value in values]
    codes = {int(number[1]) if number else -1 for number in numbers}
    return codes <= _WMO_KM.keys() and ("vv" in words(name).split() or len(codes & set(range(56, 80))) > 5)


def _publishers_unit(table: Table, name: str) -> tuple[Unit, str] | None:
    columns = table.columns
    if (
        name == "vsby"
        and columns.moment is not None
        and words(columns.names[columns.moment]).startswith("valid")
    ):
        return "mi", "Iowa Environmental Mesonet ASOS files give 'vsby' in statute miles"
    if name == "visibility":
        for telltales, unit, publisher in _PLAIN_VISIBILITY:
            if columns.find(telltales) is not None:
                return unit, f"the columns are those of {publisher}, which gives visibility in {unit}"
    return lcd_units(table) if name.replace(" ", "") == "hourlyvisibility" else None


def lcd_units(table: Table) -> tuple[Unit, str] | None:
    """NOAA's LCD comes in US units (version 1) and in metric ones (version 2), under the same names."""
    pressures = [] if table.columns.pressure is None else table.cells[table.columns.pressure].values
    readings = [int(found[0]) for cell in pressures if (found := re.match(r"\d{2,4}\b", cell))]
    if readings and np.median(readings) < 40:
        return "mi", "this NOAA LCD file gives pressure in inches of mercury, so it is in US units"
    if readings and np.median(readings) > 400:
        return "km", "this NOAA LCD file gives pressure in hectopascals, so it is metric"
    station = table.stations.values[0].partition("\0")[0].strip().upper()
    if re.fullmatch(r"WBAN:\d+|[\dA]\d{10}", station):
        return "mi", "the station's identifier is that of NOAA LCD version 1, which is in US units"
    if re.fullmatch(r"[A-Z]{3}[\dA-Z]{8}", station):
        return "km", "the station's identifier is that of NOAA LCD version 2, which is metric"
    return None


def _decimal_mark(number: str) -> str:
    """The decimal mark that this number proves, if any: 24,1 proves the comma, and 24,100 nothing."""
    marks = re.findall(r"[.,]", number)
    return marks[-1] if marks and marks.count(marks[-1]) == 1 and not _GROUPED.fullmatch(number) else ""


def _kilometres(value: re.Match[str], column_unit: Unit, decimal_marks: Collection[str]) -> float:
    unit = _unit_in(value["unit"] or "") or column_unit
    if unit == "wmo":
        code = TWO_DIGITS.fullmatch(value[0])
        return _WMO_KM.get(int(code[1]), math.nan) if code else math.nan
    if value["over"]:
        return (int(value["whole"] or 0) + int(value["over"]) / int(value["under"])) * _KILOMETRES[unit]
    number = re.sub(r"[' ](?=\d{3})", "", value["number"])
    mark = _decimal_mark(number)
    # Nobody sees a thousand kilometres, and nobody measures visibility to the millimetre.
    if (grouped := _GROUPED.fullmatch(number)) and (unit in ("km", "mi") or grouped[1] in decimal_marks):
        mark = grouped[1]
    digits = "".join("." if c == mark else c for c in number if c == mark or c not in ".,")
    try:
        return round(float(digits) * _KILOMETRES[unit], 9)
    except ValueError:
        return math.nan
