"""Joins weather files into one record of hours."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gateway.errors import InputError
from gateway.plan.air import Air, rain_that_limits
from gateway.plan.turbulence import Floats
from gateway.plan.weather.cells import Codes, LayoutError, factorise
from gateway.plan.weather.columns import recognise, words
from gateway.plan.weather.gauges import GAUGES, Gauge, Rates, lacks_rain_unit, read_amounts
from gateway.plan.weather.precipitation import MOST_RAIN_MM_H, PRECIPITATION, Falling, read_falling
from gateway.plan.weather.reading import Reading
from gateway.plan.weather.record import Source, Weather
from gateway.plan.weather.stations import Station, choose_stations, read_stations
from gateway.plan.weather.table import Table, find_tables
from gateway.plan.weather.visibility import lacks_visibility_unit, read_visibility
from gateway.textfile import printable, stream_text

LARGEST_FILE_BYTES = 200_000_000
_TABLE_SUFFIXES = (".csv", ".tsv", ".psv", ".txt", ".epw")
_HOURS_FOR_EACH_CLASH = 1000  # a clock that is put back repeats one hour a year
_NOT_TABLES = "metadaten_"  # as DWD's archives name the files that describe the station


@dataclass(frozen=True)
class _Part:
    """One table. Its `rows` are arrays of the smallest types that serve, and are taken away as they join."""

    source: Source
    visibilities_km: Floats  # which the rows' `visibility` picks from
    stations: list[Station]  # which their `station` picks from
    rows: dict[str, NDArray[Any]]
    mm_h: dict[Gauge, Rates]
    has_running_totals: bool


def read_weather(paths: Sequence[Path], reading: Reading | None = None) -> Weather:
    """Reads files, or folders of them. Raises InputError, which names the option that settles the doubt."""
    reading = reading or Reading()
    with _collector_paused():
        parts = _read_tables(_find_tables(paths, reading), reading)
    numbers, labels = choose_stations({each for part in parts for each in part.stations}, reading.station)
    rows, visibilities_km = _join(parts, numbers)
    row_count, is_usable = len(rows["minutes"]), np.isfinite(visibilities_km)[rows["visibility"]]
    if not is_usable.any():
        raise InputError(
            f"no row of {parts[0].source.file} has a visibility: download hourly data from a station that "
            "reports it, such as an airport, or check --station and --visibility-column."
        )
    if gauges := [gauge for gauge in GAUGES if gauge in rows]:
        firsts, are_running = _firsts_of_hours(rows), any(part.has_running_totals for part in parts)
        for gauge in gauges:
            rows[gauge] = _of_whole_hours(rows[gauge], firsts, are_running=are_running)
    _keep(rows, is_usable)
    firsts = _firsts_of_hours(rows)
    is_repeated = rows["minutes"][1:] == rows["minutes"][:-1]
    is_repeated[firsts[1:] - 1] = False
    if reading.station is None and not all(any(station) for station in numbers):
        _check_one_place(rows, is_repeated, len(firsts))
    air, is_gauged, state = _states(rows, visibilities_km)
    sources = [part.source for part in parts]
    return Weather(
        air, is_gauged, state, rows["minutes"], firsts, row_count, int(is_repeated.sum()), labels, sources
    )


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Rows form no cycles, and looking for some among them takes a quarter of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _join(parts: Sequence[_Part], numbers: dict[Station, int]) -> tuple[dict[str, NDArray[Any]], Floats]:
    """The rows of the wanted stations, by station and time, and the visibilities that they pick from."""
    visibilities_km = np.unique(np.concatenate([part.visibilities_km for part in parts]))
    gauges = {gauge for part in parts for gauge in part.mm_h}
    for part in parts:
        places = np.searchsorted(visibilities_km, part.visibilities_km)
        part.rows["visibility"] = places.astype(np.min_scalar_type(places.max()))[part.rows["visibility"]]
        chosen = [numbers.get(station, -1) for station in part.stations]
        part.rows["station"] = np.array(chosen, np.min_scalar_type(-len(numbers) - 1))[part.rows["station"]]
        for gauge in gauges:
            unmeasured = np.broadcast_to(np.float32("nan"), len(part.rows["station"]))
            part.rows[gauge] = part.mm_h.pop(gauge, unmeasured)
    rows = {name: np.concatenate([part.rows.pop(name) for part in parts]) for name in list(parts[0].rows)}
    _keep(rows, rows["station"] >= 0)
    _keep(rows, np.lexsort((rows["minutes"], _hour_starts(rows), rows["station"])))
    return rows, visibilities_km


def _keep(rows: dict[str, NDArray[Any]], places: NDArray[Any]) -> None:
    for name in rows:
        rows[name] = rows[name][places]


def _hour_starts(rows: dict[str, NDArray[Any]]) -> NDArray[np.int32]:
    """In UTC where the file tells its offset, so that the hour which autumn repeats is two hours."""
    return np.asarray(rows["minutes"] // 60 * 60 - rows["offset"])


def _firsts_of_hours(rows: dict[str, NDArray[Any]]) -> NDArray[np.intp]:
    start, station = _hour_starts(rows), rows["station"]
    return np.flatnonzero(np.append(True, (start[1:] != start[:-1]) | (station[1:] != station[:-1])))


def _check_one_place(rows: dict[str, NDArray[Any]], is_repeated: NDArray[np.bool_], hours: int) -> None:
    """Reports that differ at the same minute come from several places, though no column names them."""
    clashes = rows["minutes"][1:][is_repeated & (rows["visibility"][1:] != rows["visibility"][:-1])]
    if len(np.unique(clashes // 60)) > 1 + hours / _HOURS_FOR_EACH_CLASH:
        raise InputError(
            f"{len(clashes)} reports differ from another of the same time, first at "
            f"{np.datetime64(int(clashes[0]), 'm')}, so the weather seems to mix stations: give the "
            "files of one, name their column with --station-column, or average them with --station all."
        )


def _of_whole_hours(mm_h: Rates, firsts: NDArray[np.intp], *, are_running: bool) -> Rates:
    """For each row, the rate over its whole hour."""
    if are_running:
        hourly = np.fmax.reduceat(mm_h, firsts)
    else:
        measured = np.add.reduceat(np.isfinite(mm_h), firsts, dtype=np.float32)
        hourly = np.add.reduceat(np.nan_to_num(mm_h), firsts) / np.where(measured, measured, np.nan)
    return np.asarray(hourly.round(2).repeat(np.diff(firsts, append=len(mm_h))), np.float32)


def _states(rows: dict[str, NDArray[Any]], visibilities_km: Floats) -> tuple[Air, NDArray[np.bool_], Codes]:
    """The distinct states of the air, whether each one's rain was measured, and each row's state."""
    state = rows["visibility"]
    for name in ("falling", *(gauge for gauge in GAUGES if gauge in rows)):
        distinct, codes = factorise(rows[name])
        pairs = state.astype(np.min_scalar_type((int(state.max()) + 1) * len(distinct)))
        pairs *= len(distinct)
        pairs += codes
        state = factorise(pairs)[1]
    example = np.zeros(int(state.max()) + 1, np.int32)
    example[state] = np.arange(len(state), dtype=np.int32)

    visibility_km, falling = visibilities_km[rows["visibility"][example]], rows["falling"][example]
    rain, snow, total = (
        rows[gauge][example].astype(float).round(2) if gauge in rows else np.full(len(example), np.nan)
        for gauge in GAUGES
    )
    snow = np.nan_to_num(np.where(np.isnan(snow), total * (falling == Falling.SNOW), snow))
    rain = np.where(np.isnan(rain), (total - snow).clip(0), rain)
    is_gauged = np.isfinite(rain)
    rain = np.where(is_gauged, rain, rain_that_limits(visibility_km, MOST_RAIN_MM_H[falling]))
    return Air(visibility_km, PRECIPITATION[falling], rain, snow), is_gauged, state


def _files(paths: Sequence[Path]) -> Iterator[Path]:
    if not paths:
        raise InputError(
            "no weather file was given: name a CSV file of hourly visibility, or a folder of them."
        )
    for path in paths:
        if not path.is_dir():
            yield path
        elif tables := sorted(filter(_is_table, path.glob("[!.]*"))):
            yield from tables
        else:
            raise InputError(
                f"the folder {printable(path)} holds no {', '.join(_TABLE_SUFFIXES)} file: name one."
            )


def _is_table(file: Path) -> bool:
    return file.suffix.lower() in _TABLE_SUFFIXES and not file.name.lower().startswith(_NOT_TABLES)


@contextmanager
def _blaming(file: str) -> Iterator[None]:
    try:
        yield
    except LayoutError as error:
        raise InputError(f"{file}: {error}") from None


def _find_tables(paths: Sequence[Path], reading: Reading) -> list[tuple[str, Table]]:
    """Each with its file's name."""
    found = []
    for path in _files(paths):
        text, name = stream_text(path, limit_bytes=LARGEST_FILE_BYTES), printable(path)
        with _blaming(name):
            if not (tables := list(find_tables(text, partial(recognise, reading=reading)))):
                raise LayoutError(
                    "no row below the header has a date: export the data again, or check --time-column."
                )
        found += [(name, table) for table in tables]
    for option, column in (
        ("--rain-column", reading.rain_column),
        ("--station-column", reading.station_column),
    ):
        if column and all(table.columns.find(words(column)) is None for _, table in found):
            names = printable(", ".join(filter(None, found[0][1].columns.names)))
            raise InputError(f"{option} {printable(column, 60)!r} is no column: give one of {names}.")
    return found


def _read_tables(tables: list[tuple[str, Table]], reading: Reading) -> list[_Part]:
    """Where only some files lack a unit, the user's word is for those, and the others keep their own."""
    lacks = [(lacks_visibility_unit(table), lacks_rain_unit(table)) for _, table in tables]
    any_visibility, any_rain = map(any, zip(*lacks, strict=True))
    parts = []
    for visibility, rain in lacks:
        name, table = tables.pop(0)  # so that its memory is freed
        told = replace(
            reading,
            visibility_unit=reading.visibility_unit if visibility == any_visibility else None,
            rain_unit=reading.rain_unit if rain == any_rain else None,
        )
        with _blaming(name):
            parts.append(_read_table(table, name, told))
    return parts


def _read_table(table: Table, name: str, reading: Reading) -> _Part:
    visibility = read_visibility(table, reading.visibility_unit)
    minutes, offsets, date_note = table.times.read(reading.date_order)
    falling, falling_notes = read_falling(table)
    stations, station = read_stations(table, minutes)
    amounts = read_amounts(
        table, minutes[station == station[0]], reading.rain_unit, any_fell=bool(falling.any())
    )
    notes = [*visibility.notes, *filter(None, [date_note]), *falling_notes, *amounts.notes]
    if table.timeless_numbers:
        notes.append(f"Left out for having a number but no time: {table.timeless_numbers} of the rows.")
    if minutes.min() < minutes.max() and not (minutes % 1440).any():
        notes.append("The rows have dates but no times, so each day counts as one hour of steady weather.")
    rows: dict[str, NDArray[Any]] = {
        "minutes": minutes,
        "offset": offsets,
        "visibility": visibility.codes,
        "falling": falling,
        "station": station,
    }
    source = Source(name, visibility.unit, visibility.evidence, notes)
    return _Part(source, visibility.km, stations, rows, amounts.mm_h, amounts.are_running)
