"""Dates and times, however they are spelled."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Literal

from dateutil import parser

from gateway.channel.weather.columns import words
from gateway.channel.weather.table import Table
from gateway.errors import InputError
from gateway.textfile import printable

DateOrder = Literal["dmy", "mdy", "ymd"]

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MONTHS = (
    "jan|ene fe[bv] mar(?!di|tes)|mrz a[pvb]r ma[yi] jun|juin jul|juil aug|aou|ago sep o[ck]t nov d[ei][cz]"
)
_CLOCK = re.compile(
    r"t?(?<![\d:])(\d\d?)([:h]\d\d[:.,\d]*(?<=\d)|(?= *[ap]\.?m\b))( *[ap]\.?m\b\.?)?"
    r" *(?:z|utc|gmt)? *([+-]\d\d:?(?:\d\d)?$)?"
)
_IN_ANY_ORDER = re.compile(r"\D*(?:\d\d?:\d\d\S* )?\d\d?([-/.]) ?\d\d?\1 ?\d\d")
_COMPACT = re.compile(r"((?:19[0-9]|20[0-9])\d)(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?")
_NUMBER = re.compile(r"\d+([.,]\d+)?")
_SPREADSHEET_EPOCH, _UNIX_EPOCH = datetime(1899, 12, 30), datetime(1970, 1, 1)


def read_times(table: Table, order: DateOrder | None) -> tuple[list[datetime], str | None]:
    """The time of each row, and a remark if the order of day and month had to be worked out."""
    columns = table.columns
    texts = dates = table.cells(columns.moment)
    clocks = [_clock_text(cell) for cell in table.cells(columns.clock)]
    # Separate fields leave no doubt of the order, unless the whole date is already in ISO form.
    is_iso = all(re.match(r"\d{4}-", date) for date in dates)
    if columns.calendar and not is_iso and (columns.clock is not None or columns.moment is None):
        dates = [
            "-".join(map(_whole, parts)) for parts in zip(*map(table.cells, columns.calendar), strict=True)
        ]
        texts, order = [f"{date} {clock}" for date, clock in zip(dates, clocks, strict=True)], "ymd"
    elif columns.clock is not None:
        texts = [_with_clock(date, clock) for date, clock in zip(dates, clocks, strict=True)]
    if not any(map(_IN_ANY_ORDER.match, texts)):
        return _parse_all(texts, table.lines, "ymd"), None
    if order:
        return _parse_all(texts, table.lines, order), f"Dates were read {_ORDER_NAMES[order]}, as told."
    return _settle_order(texts, table.lines)


def _settle_order(texts: Sequence[str], lines: Sequence[int]) -> tuple[list[datetime], str]:
    example = next(filter(_IN_ANY_ORDER.match, texts))
    orders: list[DateOrder] = ["dmy", "mdy"]
    if re.match(r"\d\d-\d\d-\d\d\b", example):
        orders.append("ymd")
    readings: dict[DateOrder, list[datetime]] = {}
    failures: list[_UnreadableError] = []
    for order in orders:
        try:
            readings[order] = _parse_all(texts, lines, order)
        except _UnreadableError as error:
            failures.append(error)
    if not readings:
        raise max(failures, key=lambda error: error.line)
    order, times = next(iter(readings.items()))
    if all(other == times for other in readings.values()):
        return times, f"Dates were read {_ORDER_NAMES[order]}: no other order gives other valid dates."
    choices = " or ".join(_ORDER_NAMES[order] for order in readings)
    raise InputError(
        f"dates such as {printable(example, 40)!r} could be {choices}: "
        f"say which with --date-order {'|'.join(readings)}."
    )


class _UnreadableError(InputError):
    def __init__(self, text: str, line: int) -> None:
        super().__init__(
            f"line {line}: {printable(text, 40)!r} is not a date and time. Write it like 2024-01-31 13:00, "
            "or check --date-order and --time-column."
        )
        self.line = line


def _parse_all(texts: Sequence[str], lines: Sequence[int], order: DateOrder) -> list[datetime]:
    times = []
    for text, line in zip(texts, lines, strict=True):
        try:
            time = _parse(text, order)
            if not 1800 <= time.year <= 2200:
                raise ValueError(text)
        except (ValueError, OverflowError):
            raise _UnreadableError(text, line) from None
        times.append(time)
    return times


@lru_cache(maxsize=4096)
def _whole(cell: str) -> str:
    """Undoes a spreadsheet's number format: 2017.0, 2,017 and 2.017E+03 are 2017."""
    if re.fullmatch(r"\d[.,]\d+[eE]\+?0?\d", cell):
        return f"{float(cell.replace(',', '.')):g}"
    if grouped := re.fullmatch(r"([12])\W((?!000)\d{3})(?:[.,]0+)?", cell):
        return grouped[1] + grouped[2]
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


def _clock_text(cell: str) -> str:
    """Spells out an hour given as 7, as 0730, or as a spreadsheet's fraction of a day."""
    if (hour := _whole(cell)).isdecimal() and len(hour) <= 4:
        return f"{hour}:00" if len(hour) <= 2 else f"{hour[:-2]}:{hour[-2:]}"
    if re.fullmatch(r"0[.,]\d+", cell):
        return "{}:{:02}".format(*divmod(round(float(cell.replace(",", ".")) * 1440), 60))
    return cell


def _with_clock(date: str, clock: str) -> str:
    """A spreadsheet writes a bare date with a time of midnight, which the time column then replaces."""
    if (
        re.search(r"\d{4}", clock)
        and len(re.findall(r"\d+", clock)) > 3
        and clock.count("-") + clock.count("/") > 1
    ):
        return clock  # the time column holds the date too
    day = re.sub(r"[ T]0?0:00(:00)?$", "", date)
    return date if ":" in day or not clock else f"{day} {clock}"


def _parse(text: str, order: DateOrder) -> datetime:
    if text[4:5] == "-":
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass  # it may lack a leading zero, or say 24:00
    text = unicodedata.normalize("NFKC", text).strip().lower()
    if not (clock := _CLOCK.search(text)):
        text = re.sub(r"(?<=\d{8})[t _]|z$", "", text)
        return _parse_number(text) if _NUMBER.fullmatch(text) else _parse_day(text, order)
    # Days and times of day repeat, so each is parsed once: dateutil takes 3 s for ten years' stamps.
    day = _parse_day(f"{text[: clock.start()]} {text[clock.end() :]}".strip(), order)
    time = _parse_clock(*clock.groups(""))
    return datetime.combine(day + timedelta(days=clock[1] == "24"), time.timetz())


@lru_cache(maxsize=4096)
def _parse_clock(hour: str, minutes: str, half: str, offset: str) -> datetime:
    hours = int(hour) % 12 if half or hour == "24" else hour
    return parser.parse(f"{hours}:{minutes[1:3] or '00'}{half}{offset}")


class _Calendar(parser.parserinfo):
    """Knows the months in English, French, German and Spanish, and takes 50 to 99 for 1950 to 1999."""

    @staticmethod
    def month(name: str) -> int | None:
        return next((n for n, month in enumerate(_MONTHS.split(), 1) if re.match(month, name)), None)

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if year > 99 else year + (2000 if year < 50 else 1900)


@lru_cache(maxsize=4096)
def _parse_day(text: str, order: DateOrder) -> datetime:
    if _NUMBER.fullmatch(text):
        return _parse_number(text)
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


def _parse_number(text: str) -> datetime:
    """2024013113, a spreadsheet's count of days, or Unix time in seconds or milliseconds."""
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, _ = (int(part or 0) for part in compact.groups())
        return datetime(year, month, day, hour, minute)
    value = float(text.replace(",", "."))
    if 10_000 < value < 100_000:
        return _SPREADSHEET_EPOCH + timedelta(minutes=round(value * 1440))
    if value < 1e8:
        raise ValueError(text)
    return _UNIX_EPOCH + timedelta(seconds=value if value < 1e11 else value / 1000)
