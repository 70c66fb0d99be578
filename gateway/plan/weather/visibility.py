"""Visibilities: their numbers, and their unit, which many files leave to the publisher's documentation."""

import math
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from gateway.plan.turbulence import Floats
from gateway.plan.weather.cells import TWO_DIGITS, Cells, Codes, LayoutError
from gateway.plan.weather.columns import whole_words, words
from gateway.plan.weather.reading import Unit
from gateway.plan.weather.table import Table
from gateway.textfile import printable

UNIT_NAMES: dict[Unit, str] = {"km": "km", "m": "m", "mi": "mi", "ft": "ft", "wmo": "WMO code 4377"}
NO_VALUES = "the column has no values"
_BY_OPTION = "--visibility-unit says so"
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
    ("Weather Underground", "vism"): "km",
    ("Weather Underground", "visi"): "mi",
}
_LEAST_CLEAREST_KM = 0.1  # a record that never reaches this is in another unit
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


def lacks_visibility_unit(table: Table) -> bool:
    stated = _stated_units(table)
    return bool(stated) and not any(stated.values())


def read_visibility(table: Table, told: Unit | None) -> Visibility:
    """The user's word on the unit wins over the file's."""
    if not (stated := _stated_units(table)):
        nothing = np.zeros(table.rows, np.uint8)
        return Visibility(np.array([math.nan]), nothing, told or "km", NO_VALUES, [])
    units = {place: found[0] for place, found in stated.items() if found}
    # Of several columns: one in the user's unit, or else a metric one, as miles are mostly rounded from it.
    column = min(
        units or stated, key=lambda place: (units.get(place) != told, units.get(place) in ("mi", "ft"))
    )
    name, cells, own = printable(table.columns.names[column], 60), table.cells[column], stated[column]
    matches = _matches(cells)
    values = list(filter(None, matches))
    if own and told in (None, own[0]):
        unit, evidence = own
    elif told:
        unit, evidence = told, _BY_OPTION
    else:
        raise LayoutError(_question(name, values))

    decimal_marks = {mark for match in values for mark in _decimal_mark(match["number"] or "")}
    km = np.array([_kilometres(match, unit, decimal_marks) if match else math.nan for match in matches])
    km[km == _UNLIMITED.get(table.columns.publisher, math.nan)] = _UNLIMITED_KM
    if cells.counts[km > _FARTHEST_KM].sum() > table.rows / 2 and np.isfinite(km).sum() > 1:
        raise LayoutError(
            f"read in {unit}, as {evidence}, most visibilities are over {_FARTHEST_KM} km: "
            "give the right unit with --visibility-unit km|m|mi|ft."
        )
    km[km > _FARTHEST_KM] = math.nan
    if not told and np.isfinite(km).any() and 0 < np.nanmax(km) < _LEAST_CLEAREST_KM:
        raise LayoutError(
            f"read in {unit}, as {evidence}, no visibility reaches {1e3 * _LEAST_CLEAREST_KM:g} m: "
            "give the right unit with --visibility-unit km|m|mi|ft."
        )

    notes = []
    if len(stated) > 1:
        notes.append(f"Of several visibility columns, {name!r} was read; --visibility-column picks another.")
    if odd := [place for place in np.flatnonzero(np.isnan(km)) if words(cells.values[place]) not in _MISSING]:
        notes.append(
            f"Left out for a visibility that is no usable number: {cells.counts[odd].sum()} of the rows, "
            f"such as {printable(cells.values[odd[0]], 30)!r} on line {cells.first_lines[odd[0]]}."
        )
    if own and own[0] != unit:
        notes.append(f"The file itself says {UNIT_NAMES[own[0]]}, as {own[1]}. Check --visibility-unit.")
    elif not own and unit != "wmo" and _may_be_codes(name, values):
        notes.append(f"{name!r} may hold WMO codes, not distances. If so, give --visibility-unit wmo.")
    return Visibility(km, cells.codes, unit, evidence, notes)


def _matches(cells: Cells) -> list[re.Match[str] | None]:
    return [_VALUE.fullmatch(_normal(cell)) for cell in cells.values]


def _normal(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell[:40]).lower().replace("\u2019", "'").strip("' ")
    return group[1] + "m" if (group := _ISD_GROUP.fullmatch(text)) else text


def _unit_in(text: str) -> Unit | None:
    """The one unit that stands in it as a whole word."""
    found = [unit for unit, spelled in _SPELLINGS.items() if re.search(rf"\b({spelled})\b", text)]
    return found[0] if len(found) == 1 and not _OTHER_UNITS.search(text) else None


def _stated_units(table: Table) -> dict[int, tuple[Unit, str] | None]:
    """For each column with values. A forecast model that lacks visibility leaves its column empty."""
    return {
        place: _stated_unit(table, place)
        for place in table.columns.visibilities
        if any(_VALUE.fullmatch(_normal(cell)) for cell in table.cells[place].values)
    }


def _stated_unit(table: Table, column: int) -> tuple[Unit, str] | None:
    """The unit that the file gives, and how."""
    name = printable(table.columns.names[column], 60)
    if unit := _unit_in(whole_words(name)):
        return unit, f"the column is named {name!r}"
    if table.units and (unit := _unit_in(words(table.units[column]))):
        return unit, "the row of units says so"
    carried = [value["unit"] for value in _matches(table.cells[column]) if value]
    if all(carried) and (unit := _unit_in(carried[0])):
        return unit, "each value carries its unit"
    if fixed := _FIXED_UNITS.get((table.columns.publisher, words(name))):
        return fixed, f"{table.columns.publisher} files give it so"
    return _publishers_unit(table, words(name))


def _question(name: str, values: Collection[re.Match[str]]) -> str:
    if _OTHER_UNITS.search(whole_words(name)):
        return f"the column {name!r} is in a unit that is not known here: convert it to km, m, mi or ft."
    if _may_be_codes(name, values):
        return (
            f"the column {name!r} seems to hold WMO codes (table 4377), in which 60 means 10 km. If so, give "
            "--visibility-unit wmo. If its publisher says that they are distances, give their unit instead."
        )
    examples = ", ".join(repr(printable(value[0], 12)) for value in list(values)[:3])
    return (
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
    """A value that carries a unit keeps it."""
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
