"""Which station each row is from, and which of them the user wants."""

import re
from collections.abc import Collection

import numpy as np

from gateway.errors import InputError
from gateway.plan.weather.cells import Codes
from gateway.plan.weather.columns import station_above, words
from gateway.plan.weather.table import Table
from gateway.textfile import printable

Station = tuple[str, str]  # the identifier and the name, either of which may be empty


def read_stations(table: Table) -> tuple[list[Station], Codes]:
    """The table's stations, and the place of each row's among them."""
    parts = (value.partition("\0") for value in table.stations.values)
    stations, codes = [(first.strip(), last.strip()) for first, _, last in parts], table.stations.codes
    is_named = np.array(list(map(any, stations)))
    if is_named.any() and not is_named.all():
        # A row that names no station belongs to the one above it, as under a spreadsheet's merged cell.
        codes = codes[np.maximum.accumulate(np.arange(len(codes), dtype=np.int32) * is_named[codes])]
    above = station_above(table.above, table.columns.publisher)
    unnamed = above if not is_named[0] else stations[0]
    return [station if any(station) else unnamed for station in stations], codes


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
