"""Which station each row is from, and which of them the user wants."""

import re
from collections.abc import Collection

import numpy as np

from gateway.errors import InputError
from gateway.plan.weather.cells import Cells, Codes, unique
from gateway.plan.weather.columns import words
from gateway.plan.weather.table import Table
from gateway.plan.weather.times import Minutes
from gateway.textfile import printable

Station = tuple[str, str]  # the identifier and the name, either of which may be empty

_SHARE_OF_HOURS = 0.8  # in which each of two stations must report
_SHARE_ON_TIME = 0.6  # of a station's reports, which come at its usual interval
_SHORTEST_RECORD = 24  # rows
_PERIOD = re.compile(r"year|season|quarter|month|week|day|daily|date")


def read_stations(table: Table, minutes: Minutes) -> tuple[list[Station], Codes]:
    """The table's stations, and the place of each row's among them."""
    cells = _unlabelled_stations(table, minutes) or table.stations
    parts = (value.partition("\0") for value in cells.values)
    stations, codes = [(first.strip(), last.strip()) for first, _, last in parts], cells.codes
    is_named = np.array(list(map(any, stations)))
    if is_named.any() and not is_named.all():
        # A row that names no station belongs to the one above it, as under a spreadsheet's merged cell.
        codes = codes[np.maximum.accumulate(np.arange(len(codes), dtype=np.int32) * is_named[codes])]
    unnamed = table.station_above if not is_named[0] else stations[0]
    return [station if any(station) else unnamed for station in stations], codes


def _unlabelled_stations(table: Table, minutes: Minutes) -> Cells | None:
    """A column that acts as one of stations does, whatever its name. Names are preferred to numbers."""
    found = [
        cells
        for place, cells in table.possible_stations.items()
        if cells.distinct > 1
        and all(cells.values)
        and not _PERIOD.search(words(table.columns.names[place]))
        and (_report_side_by_side(cells, minutes) or _follow_each_other(cells))
    ]
    return max(found, key=lambda cells: (_are_names(cells), cells.distinct), default=None)


def _report_side_by_side(cells: Cells, minutes: Minutes) -> bool:
    """Whether the two commonest values each have reports in most hours, on a steady schedule."""
    commonest = np.argsort(cells.counts)[-2:]
    schedules = [np.sort(minutes[cells.codes == code]) for code in commonest]
    first, second = (unique(times // 60) for times in schedules)
    if np.isin(first, second).sum() < max(_SHARE_OF_HOURS * len(unique(minutes // 60)), 2):
        return False
    gaps = list(map(np.diff, schedules))
    return all(np.mean((each == np.median(each)) & (each > 0)) >= _SHARE_ON_TIME for each in gaps)


def _follow_each_other(cells: Cells) -> bool:
    """Whether the table is some records end to end, each under a name of its own."""
    runs = 1 + np.count_nonzero(cells.codes[1:] != cells.codes[:-1])
    return bool(runs == cells.distinct and cells.counts.min() >= _SHORTEST_RECORD) and _are_names(cells)


def _are_names(cells: Cells) -> bool:
    return all(re.search(r"[^\W\d]", value) for value in cells.values)


def choose_stations(found: Collection[Station], wanted: str | None) -> tuple[dict[Station, int], list[str]]:
    """A number for each station that is wanted, and their labels."""
    keys = {pair: _station_key(pair[0] or pair[1]) for pair in sorted(found)}
    labels = {key: _label(*pair) for pair, key in keys.items() if key}
    listing = ", ".join(list(labels.values())[:30]) + ", …" * (len(labels) > 30)
    if wanted is None and len(labels) > 1:
        raise InputError(
            f"the weather mixes {len(labels)} stations ({listing}): "
            "pick one with --station ID, or pool them with --station all."
        )
    if wanted is None or words(wanted) == "all":
        numbers = {key: number for number, key in enumerate(labels)} | {"": 0}
    else:
        numbers = {
            key: 0 for pair, key in keys.items() if key and _station_key(wanted) in map(_station_key, pair)
        }
    if not numbers:
        cure = f"give --station one of {listing}" if labels else "leave out --station, as no file names one"
        raise InputError(f"there is no station {printable(wanted, 40)!r} in the weather: {cure}.")
    chosen = {pair: numbers[key] for pair, key in keys.items() if key in numbers}
    return chosen, [label for key, label in labels.items() if key in numbers]


def _station_key(text: str) -> str:
    """The same for an identifier that a spreadsheet took for a number: 03772, 3772 and 3772.0."""
    number = re.fullmatch(r"0*(\d+)(?:[.,]0+)?", text)
    return number[1] if number else words(text)


def _label(identifier: str, name: str) -> str:
    return printable(f"{name} ({identifier})" if identifier and name else identifier or name, 80)
