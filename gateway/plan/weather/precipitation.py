"""What was falling, from words, METAR groups, code tables, flags or amounts."""

import re
from collections.abc import Iterable
from enum import IntEnum
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gateway.plan.air import DOWNPOUR_MM_H, Precipitation
from gateway.plan.weather.cells import TWO_DIGITS, ungrouped
from gateway.plan.weather.columns import words
from gateway.plan.weather.table import Table
from gateway.textfile import printable


class Falling(IntEnum):
    """A later member is the worse one."""

    NOTHING = 0
    DRIZZLE = 1
    RAIN = 2
    HEAVY_RAIN = 3
    SNOW = 4


# By Falling. 7.6 mm/h is where an observer begins to call rain heavy.
PRECIPITATION = np.array([Precipitation.DRY, *[Precipitation.RAIN] * 3, Precipitation.SNOW], np.int8)
MOST_RAIN_MM_H = np.array([0, 1, 7.6, DOWNPOUR_MM_H, 0])

_WORDS = {
    Falling.SNOW: re.compile(r"snow|flurr|neige|poudrerie|schnee|nieve|sneeuw"),
    Falling.RAIN: re.compile(r"\brain|pluie|regen|lluvia"),
    Falling.DRIZZLE: re.compile(r"drizzl|bruine|niesel|llovizna"),
}
_HEAVY = re.compile(r"heavy|thunder|fort|orage|stark|gewitter|fuerte|\+[a-z]|\bts")
# Groups for the vicinity (VC) and for recent weather (RE) do not match: they are not on the path now.
_METAR_GROUP = re.compile(r"\b(?:dr|bl|sh|ts|fz)*((?:dz|ra|sn|sg|ic|pl|gr|gs|up)+)\b")
_METAR_END = re.compile(r"\b(rmk|tempo|becmg)\b")
_METAR = {"sn": Falling.SNOW, "sg": Falling.SNOW, "ra": Falling.RAIN, "dz": Falling.DRIZZLE}
_ISD_CODE = re.compile(r"(\d\d),\w")  # then its quality
_ISD_SENSOR = re.compile(r"(\d),\d,(\d\d)(?:,\w){4}")  # the intensity, a descriptor, and what falls
_SENSOR = {"01": Falling.DRIZZLE, "02": Falling.RAIN, "03": Falling.SNOW, "04": Falling.SNOW}


def _code_table(*codes_by_falling: Iterable[int]) -> dict[int, Falling]:
    return {code: Falling(kind) for kind, codes in enumerate(codes_by_falling, 1) for code in codes}


# WMO's tables for observers (4677), of which Open-Meteo uses a part, and for automatic stations (4680).
_OBSERVED = _code_table(
    range(50, 58),
    [*range(58, 64), 66, 67, 80, 91],
    [64, 65, 81, 82, 92, 95, 96, 97, 99],
    [*range(36, 40), *range(68, 76), 77, 78, *range(83, 87), 93, 94],
)
_AUTOMATIC = _code_table(
    range(50, 57),
    [40, 41, 43, 47, 57, 58, 60, 61, 62, 64, 65, 80, 81, 82],
    [42, 44, 48, 63, 66, 83, 84, 92, 93, 95, 96],
    [27, 28, 29, 45, 46, 67, 68, *range(70, 74), 77, 85, 86, 87],
)


def read_falling(table: Table) -> tuple[NDArray[np.int8], list[str]]:
    """A Falling for each row, and notes on what the table does not tell."""
    columns, found, notes = table.columns, np.zeros(table.rows, np.int8), []
    is_told = np.zeros(table.rows, bool)
    for place in columns.weather:
        name, cells = words(columns.names[place]), table.cells[place]
        kinds = cells.parsed(partial(_classify, column_name=name), np.int8)
        if columns.observer is not None:
            by_sensor = table.cells[columns.observer].parsed(lambda cell: cell.startswith("7"), bool)
            kinds[by_sensor] = cells.parsed(partial(_classify, column_name="wawa"), np.int8)[by_sensor]
        found = np.maximum(found, kinds)
        # KNMI's flags cover the whole hour, and its code the moment at which the visibility was seen.
        is_told |= cells.parsed(bool, bool) if columns.publisher == "KNMI" else True
        numbers = [cell for cell in cells.values if cell.isdecimal()]
        if name != "epw weather digits" and any(len(cell) > 2 or not _codes_of(name) for cell in numbers):
            notes.append(
                f"The numbers in {printable(columns.names[place], 60)!r} are of no known table, and count as "
                "dry. If they are WMO's, name the column ww (table 4677) or wawa (4680)."
            )
    for kind, places in ((Falling.RAIN, columns.rain), (Falling.SNOW, columns.snow)):
        for place in places:
            found[table.cells[place].parsed(_is_some, bool) & ~is_told] = kind
    if columns.visibilities and not (columns.weather or columns.rain or columns.snow):
        notes.append(
            "No column tells whether rain or snow limits the visibility, so it counts as haze or fog."
        )
    return found, notes


def _is_some(cell: str) -> bool:
    return bool(re.match(r"[0.,]*[1-9]|(?i:true|yes)", cell))


def _codes_of(column_name: str) -> dict[int, Falling]:
    """The table that a column's numbers are from; empty if its name does not tell."""
    if re.search(r"\b(aw\d|wawa)\b", column_name):
        return _AUTOMATIC
    return _OBSERVED if re.search(r"code|wmo|present|\b(mw\d|ww)\b", column_name) else {}


def _classify(cell: str, column_name: str) -> Falling:
    if column_name == "epw weather digits":
        return _from_epw(cell)
    if code := TWO_DIGITS.fullmatch(cell) or _ISD_CODE.fullmatch(cell):
        return _codes_of(column_name).get(int(code[1]), Falling.NOTHING)
    if sensor := _ISD_SENSOR.fullmatch(cell):  # an intensity of 3 is heavy, and 4 is the vicinity
        kind = Falling.NOTHING if sensor[1] == "4" else _SENSOR.get(sensor[2], Falling.NOTHING)
        return _graded(kind, is_heavy=sensor[1] == "3")
    text = _METAR_END.split(words(cell))[0]
    if column_name == "metar":  # the station's own name may spell a weather group
        text = re.split(r"\d{6}z", text)[-1]
    kinds = [kind for kind, pattern in _WORDS.items() if pattern.search(text)]
    for group in _METAR_GROUP.findall(text):
        kinds += [_METAR[code] for code in re.findall("..", group) if code in _METAR]
    return _graded(max(kinds, default=Falling.NOTHING), is_heavy=bool(_HEAVY.search(cell.lower())))


def _from_epw(cell: str) -> Falling:
    """Nine digits, of which 9 means none. The second to the fifth are rain, drizzle, snow and its showers."""
    digits = re.match(r"(\d{7,9})\b", ungrouped(cell.lstrip("'")))
    if not digits or not int(digits[1]):
        return Falling.NOTHING
    rain, drizzle, snow, showers = list(digits[1].zfill(9)[1:5])
    if snow in "012345" or showers != "9":  # snow's other digits are ice crystals
        return Falling.SNOW
    if rain != "9" or drizzle in "01":  # which are squalls
        return _graded(Falling.RAIN, is_heavy=rain in "258")
    return Falling.NOTHING if drizzle == "9" else Falling.DRIZZLE


def _graded(kind: Falling, *, is_heavy: bool) -> Falling:
    return Falling.HEAVY_RAIN if is_heavy and kind == Falling.RAIN else kind
