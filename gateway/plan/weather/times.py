"""Dates and times, however they are spelled."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np
from dateutil import parser
from numpy.typing import ArrayLike, NDArray

from gateway.plan.weather.cells import Cells, LayoutError, ungrouped
from gateway.plan.weather.columns import Columns, words
from gateway.plan.weather.reading import DateOrder
from gateway.textfile import printable

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MONTHS = (
    "jan|ene fe[bv] mar(?!di|tes)|mrz a[pvb]r ma[yi] jun|juin jul|juil aug|aou|ago sep o[ck]t nov d[ei][cz]"
)
_CLOCK = re.compile(
    r"t?(?<![\d:])(\d\d?)(?:[:h](\d\d)[:.,\d]*(?<=\d)|(?= *[ap]\.?m\b))( *[ap]\.?m\b\.?)?"
    r" *(?:z|utc|gmt)? *([+-]\d\d:?(?:\d\d)?$)?"
)
_IN_ANY_ORDER = re.compile(r"\D*\d\d?([-/.]) ?\d\d?\1 ?\d\d")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[t _]?(?:(\d\d)(\d\d)?(?:\d\d)?)?z?")
_DAY_IN_DIGITS = re.compile(r"\d+[-/.]\d+[-/.]\d+|(19|20)\d{6}")
_DIGITS = re.compile("[0-9]+")
_NUMBER = re.compile(r"\d+([.,]\d+)?")
_EPOCH_DAY = datetime(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH_DAY = datetime(1899, 12, 30).toordinal()
_YEARS = range(1800, 2201)
_UNIX_TIMES = range(10**8, 7 * 10**9)
_MINUTE = timedelta(minutes=1)

Minutes = NDArray[np.int32]
_Parts = tuple[Sequence[str], ArrayLike, ArrayLike]  # days, minutes and offsets


class Times:
    """A table's times. The days wait as text, since only all of them can tell the order of day and month."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._days = Cells()  # empty where the minutes count from 1970
        self._minutes, self._offsets = bytearray(), bytearray()  # these grow in place

    def add(self, column: Callable[[int | None], list[str]], lines: Sequence[int]) -> None:
        texts = _stamps(self._columns, column)
        days, minutes, offsets = (
            _split_alike(texts) or _from_numbers(texts) or zip(*map(_split, texts, lines), strict=True)
        )
        self._days.add(days, lines)
        self._minutes += np.array(minutes, np.int32).tobytes()
        self._offsets += np.array(offsets, np.int16).tobytes()

    def read(self, order: DateOrder | None) -> tuple[Minutes, NDArray[np.int16], str | None]:
        """Minutes from 1970 on the file's clock, its offsets from UTC, and how the dates were read. Once."""
        starts, note = self._read_days(order)
        minutes, offsets = np.frombuffer(self._minutes, np.int32), np.frombuffer(self._offsets, np.int16)
        del self._minutes, self._offsets
        minutes += np.array(starts, np.int32)[self._days.codes]
        return minutes, offsets, note

    def _read_days(self, told: DateOrder | None) -> tuple[list[int], str | None]:
        example = next(filter(_IN_ANY_ORDER.match, self._days.values), None)
        if example is None:
            return self._starts("ymd"), None
        if told:
            return self._starts(told), f"Dates were read {_ORDER_NAMES[told]}, as told."
        orders: list[DateOrder] = ["dmy", "mdy"]
        if re.match(r"\d\d-\d\d-\d\d\b", example):
            orders.append("ymd")
        readings: dict[DateOrder, list[int]] = {}
        failures: list[_UnreadableError] = []
        for order in orders:
            try:
                readings[order] = self._starts(order)
            except _UnreadableError as error:
                failures.append(error)
        if not readings:
            raise max(failures, key=lambda error: error.line)
        order, starts = next(iter(readings.items()))
        if all(other == starts for other in readings.values()):
            return starts, f"Dates were read {_ORDER_NAMES[order]}: no other order gives other valid dates."
        for order, starts in readings.items():
            pattern = " ".join(f"{letter}{{2,4}}" for letter in order)
            if any(re.search(pattern, words(name)) for name in self._columns.names):
                return starts, f"Dates were read {_ORDER_NAMES[order]}, as the header says."
        choices = " or ".join(_ORDER_NAMES[order] for order in readings)
        raise LayoutError(
            f"dates such as {printable(example, 40)!r} could be {choices}: "
            f"say which with --date-order {'|'.join(readings)}."
        )

    def _starts(self, order: DateOrder) -> list[int]:
        starts = []
        for text, line in zip(self._days.values, self._days.first_lines, strict=True):
            try:
                starts.append(_from_1970(_parse_day(text, order)) if text else 0)
            except (ValueError, OverflowError):
                raise _UnreadableError(text, line) from None
        return starts


class _UnreadableError(LayoutError):
    def __init__(self, text: str, line: int) -> None:
        super().__init__(
            f"line {line}: {printable(text, 40)!r} is not a date and time. Write it like 2024-01-31 13:00, "
            "or check --date-order and --time-column."
        )
        self.line = line


def _stamps(columns: Columns, column: Callable[[int | None], list[str]]) -> list[str]:
    """The date and the time of each row as one text."""
    dates = list(map(str.strip, column(columns.moment)))
    if columns.clock is None and columns.moment is not None:
        return dates
    clocks = list(map(_clock_text, column(columns.clock), column(columns.minute)))
    # Separate fields leave no doubt of the order, unless the whole date is already in ISO form.
    if columns.calendar and not all(date[4:5] == "-" for date in dates):
        dates = list(map(_calendar_text, *map(column, columns.calendar)))
    return list(map(_with_clock, dates, clocks))


@lru_cache(maxsize=4096)
def _calendar_text(year: str, month: str, day: str) -> str:
    year, month, day = (_whole(part.strip()) for part in (year, month, day))
    if re.fullmatch(r"\d\d", year):
        year = str(_Calendar().convertyear(int(year)))
    return f"{year}-{month:0>2}-{day:0>2}"


def _whole(cell: str) -> str:
    """Undoes a spreadsheet's number format: 2017.0, 2,017 and 2.017E+03 are 2017."""
    if re.fullmatch(r"\d[.,]\d+[eE]\+?0?\d", cell):
        return f"{float(cell.replace(',', '.')):g}"
    if grouped := re.fullmatch(r"([12])\W((?!000)\d{3})(?:[.,]0+)?", cell):
        return grouped[1] + grouped[2]
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


@lru_cache(maxsize=4096)
def _clock_text(cell: str, minute: str) -> str:
    """Spells out an hour given as 7, as 0730, or as a spreadsheet's fraction of a day."""
    cell, minute = cell.strip(), _whole(minute.strip())
    if (hour := _whole(cell)).isdecimal() and len(hour) <= 4:
        minute = minute if re.fullmatch(r"[0-5]?\d", minute) else ""
        return f"{hour:0>2}:{minute:0>2}" if len(hour) <= 2 else f"{hour[:-2]:0>2}:{hour[-2:]}"
    if re.fullmatch(r"0[.,]\d+", cell):
        return "{:02}:{:02}".format(*divmod(round(float(cell.replace(",", ".")) * 1440), 60))
    return cell


def _with_clock(date: str, clock: str) -> str:
    if len(clock) > 8 and _holds_a_date(clock):
        return clock
    day = _without_midnight(date)
    return date if ":" in day or not clock else f"{day} {clock}"


@lru_cache(maxsize=4096)
def _holds_a_date(clock: str) -> bool:
    numbers = re.findall(r"\d+", clock)
    return len(numbers) > 3 and max(map(len, numbers)) > 3 and clock.count("-") + clock.count("/") > 1


@lru_cache(maxsize=4096)
def _without_midnight(date: str) -> str:
    """A spreadsheet writes a bare date with a time of midnight, which the time column then replaces."""
    return re.sub(r"[ T]0?0:00(:00)?$", "", date)


def _from_1970(time: datetime) -> int:
    if time.year not in _YEARS:
        raise ValueError(time)
    return (time.toordinal() - _EPOCH_DAY) * 1440 + time.hour * 60 + time.minute


def _offset(time: datetime) -> int:
    offset = time.utcoffset()
    return offset // _MINUTE if offset else 0


def _split_alike(stamps: Sequence[str]) -> _Parts | None:
    """As _split for each and ten times as fast, where each is a day in digits and then a time of day."""
    if not _DAY_IN_DIGITS.match(stamps[0]) or stamps[0][:9].isdecimal():
        return None
    mark = "T" if stamps[0][10:11] == "T" else " "
    days, clocks = ([stamp.partition(mark)[part] for stamp in stamps] for part in (0, 2))
    distinct = {clock: place for place, clock in enumerate(set(clocks))}
    try:
        times = np.array(list(map(_parse_whole_clock, distinct)))
    except (ValueError, OverflowError):
        return None
    minutes, offsets = times[np.fromiter(map(distinct.__getitem__, clocks), np.intp)].T
    return (days, minutes, offsets) if all(map(_DAY_IN_DIGITS.fullmatch, set(days))) else None


@lru_cache(maxsize=100_000)
def _parse_whole_clock(text: str) -> tuple[int, int]:
    if not (clock := _CLOCK.fullmatch(text.lower() or "0:00")):
        raise ValueError(text)
    return _parse_clock(*clock.groups(""))


def _from_numbers(stamps: Sequence[str]) -> _Parts | None:
    """The same where each is Unix time, or each is as 202401311300."""
    digits = len(stamps[0])
    if not (8 < digits <= 14 and set(map(len, stamps)) == {digits} and _DIGITS.fullmatch("".join(stamps))):
        return None
    numbers, zeros = np.array(list(map(int, stamps))), np.zeros(len(stamps), int)
    is_compact = np.isin(numbers // 10 ** (digits - 2), (19, 20)) & (digits % 2 == 0)
    if is_compact.all():
        hours, minutes = np.divmod(numbers * 10 ** (14 - digits) // 100 % 10_000, 100)
        is_valid = hours.max() <= 24 and minutes.max() < 60
        return ([stamp[:8] for stamp in stamps], 60 * hours + minutes, zeros) if is_valid else None
    seconds = np.where(numbers < 1e11, numbers, numbers // 1000)
    is_valid = not is_compact.any() and all(int(end) in _UNIX_TIMES for end in (seconds.min(), seconds.max()))
    return ([""] * len(stamps), seconds // 60, zeros) if is_valid else None


def _split(stamp: str, line: int) -> tuple[str, int, int]:
    """The day's text, the minutes into it and the offset from UTC. Each repeats, and is parsed only once."""
    if stamp[4:5] == "-":
        with suppress(ValueError):  # it may lack a leading zero, or say 24:00
            time = datetime.fromisoformat(stamp)
            return "", _from_1970(time), _offset(time)
    text = ungrouped(unicodedata.normalize("NFKC", stamp).lower())
    try:
        if compact := _COMPACT.fullmatch(text):
            year, month, day, hour, minute = compact.groups("00")
            return f"{year}-{month}-{day}", *_parse_clock(hour, minute, "", "")
        if _NUMBER.fullmatch(text):
            return "", _parse_count(text), 0
        if not (clock := _CLOCK.search(text)):
            return text, 0, 0
        if not (day := f"{text[: clock.start()]} {text[clock.end() :]}".strip()):
            raise ValueError(text)
        return day, *_parse_clock(*clock.groups(""))
    except (ValueError, OverflowError):
        raise _UnreadableError(stamp, line) from None


@lru_cache(maxsize=8192)
def _parse_clock(hour: str, minute: str, half: str, offset: str) -> tuple[int, int]:
    hours = int(hour) % 12 if half or hour == "24" else hour
    time = parser.parse(f"{hours}:{minute or '00'}{half}{offset}")
    return 1440 * (hour == "24") + 60 * time.hour + time.minute, _offset(time)


class _Calendar(parser.parserinfo):
    """Knows the months in English, French, German and Spanish, and takes 50 to 99 for 1950 to 1999."""

    @staticmethod
    def month(name: str) -> int | None:
        return next((n for n, month in enumerate(_MONTHS.split(), 1) if re.match(month, name)), None)

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if year > 99 else year + (2000 if year < 50 else 1900)


def _parse_day(text: str, order: DateOrder) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(ungrouped(text).upper())
    if _NUMBER.fullmatch(text):
        return datetime.fromordinal(_EPOCH_DAY + _parse_count(text) // 1440)
    parts = [x for x in re.findall(r"\d+|[a-z]+", words(text)) if x.isdigit() or _Calendar.month(x)]
    if sum(map(str.isalpha, parts)) == 2:
        parts.remove("mar")  # Tuesday, in French and Spanish
    is_numeric = all(map(str.isdigit, parts))
    order = "ymd" if re.match(r"\D*\d{4}", text) else order if is_numeric else "dmy"
    day = parser.parse(" ".join(parts), _Calendar(dayfirst=order == "dmy", yearfirst=order == "ymd"))
    # To the library an order is only a hint, and a missing part is today's.
    first = {"dmy": day.day, "mdy": day.month, "ymd": day.year % 100}[order]
    if len(parts) != 3 or (is_numeric and int(parts[0]) % 100 != first):
        raise ValueError(text)
    return day


def _parse_count(text: str) -> int:
    """Minutes from 1970, of a spreadsheet's count of days, or of Unix time in seconds or milliseconds."""
    value = float(text.replace(",", "."))
    if 10_000 < value < 100_000:
        return round((value + _SPREADSHEET_EPOCH_DAY - _EPOCH_DAY) * 1440)
    seconds = value if value < 1e11 else value / 1000
    if int(seconds) not in _UNIX_TIMES:
        raise ValueError(text)
    return int(seconds) // 60
