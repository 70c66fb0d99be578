"""What a column holds, judged by its name."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Literal

from gateway.plan.weather.reading import Reading

Publisher = Literal["KNMI", "DWD", "TMY3", "EPW", "Weather Underground"]

_TELLTALES: list[tuple[Publisher, set[str]]] = [
    ("KNMI", {"stn", "yyyymmdd"}),
    ("DWD", {"stations id", "mess datum"}),
    ("TMY3", {"hvis m", "hvis source"}),
    ("EPW", {"epw visibility"}),
    ("Weather Underground", {"vism", "visi"}),
    ("Weather Underground", {"vism", "tempm"}),
]

_VISIBILITY = re.compile(
    r"((epw|hourly|horizontal|mean|avg|average|observed|prevailing) ?)?"
    r"(visibility|visibilite|visibilidade?|visibilita|vis|hvis|visib|vsby|vv|sicht|sichtweite|zicht|sikt|mor)"
    r"( .*|i|km|m|mi|miles|meters|metres|ft)?|v vv"
)
_NOT_A_VALUE = re.compile(
    r"\b(flag|indicateur|qc|quality|code|type|source|units?|var|variability|vertical)\b"
)
_ZONE = re.compile(r"\b(utc|gmt|lst|hnl|local|iso ?8601|iso|unixtime|unix|epoch|\w+ timezone)\b")

# Lists of names, between bars. An earlier name is preferred.
_MOMENTS = (
    "date time|datetime|date heure|date and time|timestamp|time stamp|valid|valid time|observation time|"
    "obs time|observed|observed at|fecha hora|zeitstempel|date|datum|fecha|mess datum|yyyymmdd|dt|ts|when|"
    "formatted date"
)
_CLOCKS = "time|heure|hour|zeit|uhrzeit|hora|tijd|hr|hh|hhmm|uur|stunde|h"
_CALENDAR = ("year|annee|jahr|yyyy", "month|mois|monat", "day|jour|tag")
_STATION_IDS = (
    "climate id|climate identifier|id climatologique|station id|stationid|station|stn id|stn|stations id|"
    "icao|wban|location id|site id|site|location|station code|station number|site code|airport"
)
_STATION_NAMES = "station name|nom de la station|name|site name|location name|city|town|place|address|ort"
_WEATHER = re.compile(
    r"(hourly ?)?(pre?sent ?)?(weather|wx) ?(type|codes?|description|conditions?|string|(eng|fre) desc)?"
    r"|temps|wetter|conditions?|conds|summary|(pres wx )?(a[uw]|mw|mu)\d|pres ?wth|ww|wawa|epw weather digits"
)
_AMOUNT = r"( ?(rate|intensity|amount|1h))?( in(?= ))?( ?(m|i|mm|cm|in|inch|inches))?( (h|hr|hour|per hour))?"
_RAIN = re.compile(rf"(hourly ?)?(rain|showers|rainfall|regen|pluie){_AMOUNT}")
_SNOW = re.compile(rf"(snow|snowfall|schnee|neige){_AMOUNT}")
_TOTAL = re.compile(
    r"(hourly ?|liquid |hauteur de |total )?(l?precip(itation)?s?|prcp|niederschlag|neerslag)"
    rf"( depth)?{_AMOUNT}|p01[im]|aa\d"
)
_PERIODS = "lprecip quantity|liquid precipitation quantity"
_PRESSURES = "hourlystationpressure|hourlyaltimetersetting|hourlysealevelpressure"

# An EPW file has no header: the format fixes its columns. Its minute is 0 or 60, to no effect.
_EPW_NAMES = {
    0: "Year",
    1: "Month",
    2: "Day",
    3: "Hour",
    24: "EPW visibility",
    27: "EPW weather digits",
    33: "Liquid precipitation depth (mm)",
    34: "Liquid precipitation quantity (hr)",
}
EPW_HEADER = [_EPW_NAMES.get(place, "") for place in range(35)]


@lru_cache(maxsize=4096)
def words(text: str) -> str:
    """Lower case, with no accents and no punctuation: `Visibilité (km)` is `visibilite km`."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", letters.casefold()))


def whole_words(name: str) -> str:
    """The words in which a unit may stand. `VisibilityKm` has two, but the m of `vism` may mean metric."""
    return words(re.sub(r"(?<=[a-z])(?=[A-Z][A-Za-z])", " ", name))


def _stem(name: str) -> str:
    """A name without its bracketed remark or its time zone."""
    bare = words(re.sub(r"[(\[].*", "", unicodedata.normalize("NFKC", name)))
    return " ".join(_ZONE.sub("", bare).split()) or ("timestamp" if _ZONE.search(bare) else "")


@dataclass(frozen=True)
class Columns:
    """Places in a row; None where the table has no such column."""

    names: Sequence[str]
    visibilities: Sequence[int]
    moment: int | None  # a date, with or without its time
    clock: int | None
    minute: int | None
    calendar: Sequence[int]  # year, month and day, or nothing
    station_id: int | None
    station_name: int | None
    weather: Sequence[int]
    observer: int | None  # WMO's iX, which tells whether a person or a sensor chose the weather code
    rain: Sequence[int]
    snow: Sequence[int]
    total: Sequence[int]  # rain and snow together
    period: int | None  # the hours over which that total fell
    pressure: int | None  # of NOAA's LCD, which tells the file's units
    publisher: Publisher | None  # of those whose names or values need their key

    @property
    def has_time(self) -> bool:
        return self.moment is not None or bool(self.calendar)

    @property
    def is_wanted(self) -> bool:
        """DWD keeps its gauges in files of their own, with no visibility."""
        return self.has_time and bool(self.visibilities or (self.publisher == "DWD" and self.total))

    @property
    def measurements(self) -> set[int]:
        listed = [*self.visibilities, *self.weather, *self.rain, *self.snow, *self.total]
        return {place for place in (*listed, self.observer, self.period, self.pressure) if place is not None}

    @property
    def unknown(self) -> list[int]:
        known = {*self.measurements, *self.calendar, self.moment, self.clock, self.minute}
        return [place for place in range(len(self.names)) if place not in known]

    def find(self, wanted: str) -> int | None:
        """Where the first of some names is, with no regard to spaces."""
        return _find([words(name).replace(" ", "") for name in self.names], wanted.replace(" ", ""))


def recognise(names: Sequence[str], reading: Reading) -> Columns:
    """Reads a row as a header. The columns that the user names take the place of the usual names."""
    plain, stems = [words(name) for name in names], [_stem(name) for name in names]
    # Local time is taken before UTC, so that months begin at the site's own midnight.
    if any("local" in name.split() and stem == "date" for name, stem in zip(plain, stems, strict=True)):
        stems = ["" if "utc" in name.split() else stem for name, stem in zip(plain, stems, strict=True)]
    moment, clock = _find(stems, _MOMENTS), _find(stems, _CLOCKS)
    calendar = [place for wanted in _CALENDAR if (place := _find(stems, wanted)) is not None]
    if named := _named(plain, reading.time_column):
        moment, calendar = named[0], []
    if len(calendar) < len(_CALENDAR):
        calendar = []
        if moment is None:
            moment, clock = clock, None
    if reading.visibility_column:
        visibilities = _named(plain, reading.visibility_column)
    else:
        visibilities = [
            place
            for place, name in enumerate(plain)
            if _VISIBILITY.fullmatch(name) and not _NOT_A_VALUE.search(name)
        ]
    publisher = next((name for name, telltales in _TELLTALES if telltales <= set(plain)), None)
    amounts = ["" if "%" in name else stem for name, stem in zip(names, stems, strict=True)]  # not a chance
    rain, snow, total = (_matching(amounts, pattern) for pattern in (_RAIN, _SNOW, _TOTAL))
    if publisher == "KNMI":
        rain, snow, total = (_matching(stems, name) for name in ("r", "s", "rh"))
    elif publisher == "DWD":
        total = _matching(stems, "r1")
    if (named := _named(plain, reading.rain_column)) and named != rain:
        rain, total = [], named
    station_id, station_name = _find(stems, _STATION_IDS), _find(stems, _STATION_NAMES)
    if named := _named(plain, reading.station_column):
        station_id, station_name = named[0], None
    return Columns(
        names=names,
        visibilities=visibilities,
        moment=moment,
        clock=None if clock == moment else clock,
        minute=_find(stems, "minute"),
        calendar=calendar,
        station_id=station_id,
        station_name=station_name,
        weather=_matching(stems, _WEATHER) or _matching(stems, "metar"),
        observer=_find(stems, "ix"),
        rain=rain,
        snow=snow,
        total=total,
        period=_find(stems, _PERIODS),
        pressure=_find([name.replace(" ", "") for name in plain], _PRESSURES),
        publisher=publisher,
    )


def station_above(rows: Sequence[Sequence[str]], publisher: Publisher | None) -> tuple[str, str]:
    """The identifier and the name of the station that the rows above a header describe, or empty text."""
    for row in rows:
        if publisher == "EPW" and words(row[0]) == "location" and len(row) > 5:
            return row[5].strip(), row[1].strip()
        if publisher == "TMY3" and row[0].isdecimal() and len(row) > 1:
            return row[0], row[1].strip()
    facts = {words(row[0]): row[1].strip() for row in rows if len(row) > 1}
    for row, below in pairwise(rows):
        if [words(cell) for cell in row[:2]] == ["latitude", "longitude"]:  # Open-Meteo names a place so
            return "/".join(cell.strip().replace(",", ".") for cell in below[:2]), ""
    identifier = next((facts[key] for key in _STATION_IDS.split("|") if key in facts), "")
    return identifier, facts.get("station name") or facts.get("nom de la station", "")


def _named(names: Sequence[str], option: str | None) -> list[int]:
    return [place for place, name in enumerate(names) if option and name == words(option)]


def _find(names: Sequence[str], wanted: str) -> int | None:
    return next((names.index(name) for name in wanted.split("|") if name in names), None)


def _matching(names: Sequence[str], pattern: re.Pattern[str] | str) -> list[int]:
    return [place for place, name in enumerate(names) if re.fullmatch(pattern, name)]
