"""Weather for an emulated link: from a channel model's series, or from a recorded trace."""

import csv
import gzip
import itertools
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gateway.errors import InputError
from gateway.lab.wire import FULL_FRAME_BYTES, LEAST_MBPS, MOST_MS, Conditions, Step
from gateway.textfile import printable, read_text

LARGEST_FILE_BYTES = 20_000_000  # once unpacked
MODEM_BUFFER_BYTES = 1_500_000

_TIME_COLUMNS = {"duration_ms": 1, "time_ms": 1, "time_s": 1000}  # and the milliseconds in one unit
_VALUE_COLUMNS = ("loss", "ber", "mbit", "delay_ms")
_MODEM_COLUMNS = {"": "down_mbit", "_back": "up_mbit"}  # rates that stall at zero
_COLUMNS = (
    *_TIME_COLUMNS,
    *_VALUE_COLUMNS,
    *(f"{name}_back" for name in _VALUE_COLUMNS),
    *_MODEM_COLUMNS.values(),
)
_FRAME_A_MILLISECOND_MBPS = FULL_FRAME_BYTES * 8 / 1000
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|```)")  # #N/A and #DIV/0! are a spreadsheet's errors
_HEADER_WITHIN_LINES = 100
_HARMLESS_BER = 1e-15

_Row = tuple[int, dict[str, float]]  # the number of its line, and its values by column


def from_bit_errors(each_ms: Iterable[float]) -> list[Step]:
    """From the bit error rate in each millisecond."""
    rates = (float(ber) if ber > _HARMLESS_BER else 0 for ber in each_ms)
    return [Step(sum(1 for _ in run), ber=ber) for ber, run in itertools.groupby(rates)]


def recorded(path: Path, **conditions: Any) -> tuple[Conditions, Conditions]:
    """A link that replays the trace behind a modem's deep buffer. Its `mbps` are the trace's means."""
    link = Conditions(**{"buffer_bytes": MODEM_BUFFER_BYTES, **conditions})
    forward, back = read_trace(path)
    return playing(link, forward), playing(link, back)


def playing(link: Conditions, weather: Sequence[Step]) -> Conditions:
    """The link in this weather. If every step sets the rate, the link's own becomes their mean."""
    if not all(step.mbps or step.stalled for step in weather):
        return link.but(weather=weather)
    mean = sum(step.ms * step.mbps for step in weather) / sum(step.ms for step in weather)
    return link.but(weather=weather, mbps=max(mean, LEAST_MBPS))


def read_trace(path: Path) -> tuple[list[Step], list[Step]]:
    """The weather from a to b, and back, in a file that docs/dev/lab.md describes. Raises InputError."""
    try:
        lines = unicodedata.normalize("NFKC", _read(path)).split("\n")
        if next(_numbered(lines), (0, ""))[1].isdecimal():
            steps = _from_mahimahi(lines)
            return steps, steps
        rows = list(_timed(list(_rows(lines))))
        return [_step(*row, "") for row in rows], [_step(*row, "_back") for row in rows]
    except (ValueError, csv.Error) as error:
        raise InputError(f"{printable(path)}: {printable(error, 300)}.") from None


def _read(path: Path) -> str:
    if path.suffix.lower() != ".gz" or not path.is_file():
        return read_text(path, limit_bytes=LARGEST_FILE_BYTES)
    try:
        with gzip.open(path, "rt", encoding="utf-8-sig") as file:
            text = file.read(LARGEST_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise ValueError(f"cannot unpack it ({error}): give a whole gzip file of UTF-8 text") from None
    if len(text) > LARGEST_FILE_BYTES:
        raise ValueError(f"it unpacks to over the limit of {LARGEST_FILE_BYTES / 1e6:g} MB: give an excerpt")
    return text


def _numbered(lines: list[str]) -> Iterator[tuple[int, str]]:
    """The lines that are neither empty nor comments."""
    for number, line in enumerate(map(str.strip, lines), 1):
        if line and not _COMMENT.match(line):
            yield number, line


def _from_mahimahi(lines: list[str]) -> list[Step]:
    """Each line is a millisecond by whose end one more full packet can leave. The last is the period."""
    chances: Counter[int] = Counter()
    period = 0
    for number, line in _numbered(lines):
        if not line.isdecimal() or float(line) > MOST_MS:
            raise ValueError(
                f"line {number}: {line[:40]!r} is not a time in Mahimahi's format: "
                f"give whole milliseconds from 0 to {MOST_MS:.0f}"
            )
        if int(line) < period:
            raise ValueError(f"line {number}: the time goes back from {period} to {line}: sort the lines")
        period = int(line)
        chances[period] += 1
    if not period:
        raise ValueError("the trace ends at 0 ms: add a later time")
    chances[period] += chances.pop(0, 0)  # one period's start is the end of the one before
    steps = []
    for before, ms in itertools.pairwise([0, *chances]):
        if ms - before > 1:
            steps.append(Step(ms - before - 1, stalled=True))
        steps.append(Step(1, mbps=chances[ms] * _FRAME_A_MILLISECOND_MBPS))
    max(steps, key=lambda step: step.mbps).check()
    return steps


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _name(cell: str) -> str:
    """`Time (ms)` is time_ms."""
    return "_".join(re.findall(r"[a-z]+|%", cell.lower()))


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    for (number, line), separator in itertools.product(enumerate(lines[:_HEADER_WITHIN_LINES]), ";\t|, "):
        names = [_name(cell) for cell in _cells(line, separator)]
        known = [name for name in names if name.removesuffix("_%") in _COLUMNS]
        times = [name for name in known if name in _TIME_COLUMNS]
        if len(known) > len(times) and (times or _MODEM_COLUMNS[""] in known):
            if len(times) > 1 or len(set(known)) < len(known):
                raise ValueError(f"line {number + 1} names a column or the time twice: keep one")
            return number, separator, names
    raise ValueError(
        f"no header was found: name a column {' or '.join(_TIME_COLUMNS)}, "
        f"and one {' or '.join(_VALUE_COLUMNS)}; or name one down_mbit; "
        "or give one time a line, as for Mahimahi"
    )


def _rows(lines: list[str]) -> Iterator[_Row]:
    header, separator, names = _find_header(lines)
    width = max(place for place, name in enumerate(names, 1) if name)
    decimal_commas = separator != "," and any(re.search(r"\d,\d", line) for line in lines[header + 1 :])
    doubtful = re.compile(r"[1-9]\d{0,2}[.,]\d{3}" if decimal_commas else r"[1-9]\d{0,2},\d{3}")
    for number, line in enumerate(lines[header + 1 :], header + 2):
        cells = [] if _COMMENT.match(line) else _cells(line, separator)
        if not any(cells) or list(map(_name, cells)) == names:
            continue
        if len(cells) < width or any(cells[len(names) :]):
            raise ValueError(f"line {number} has {len(cells)} cells under {len(names)} names: mend it")
        values = {}
        for name, cell in zip(names, cells, strict=False):
            if (column := name.removesuffix("_%")) in _COLUMNS:
                if doubtful.fullmatch(cell):
                    raise ValueError(
                        f"line {number}: {cell} can be read in two ways: write it like 1500 or 1.5"
                    )
                values[column] = _number(cell, number) / (100 if "%" in name + cell else 1)
        yield number, values


def _number(cell: str, line: int) -> float:
    try:
        return float(cell.removesuffix("%").replace(",", "."))
    except ValueError:
        raise ValueError(f"line {line}: {cell[:40]!r} is not a number: mend it, or remove the line") from None


def _timed(rows: list[_Row]) -> Iterator[tuple[int, dict[str, float], float]]:
    """Adds each row's duration. Where rows have times, the last one lasts as long as the one before."""
    if not rows:
        raise ValueError("there is no row under the header: add one")
    column = next((name for name in _TIME_COLUMNS if name in rows[0][1]), None)
    if column is None or column == "duration_ms":
        durations = [values.get("duration_ms", 1) for _, values in rows]
    else:
        rows = sorted(rows, key=lambda row: row[1][column])
        times = [values[column] * _TIME_COLUMNS[column] for _, values in rows]
        durations = [round(later - earlier, 6) for earlier, later in itertools.pairwise(times)]
        durations += durations[-1:] or [1]
    for (line, values), ms in zip(rows, durations, strict=True):
        yield line, values, ms


def _step(line: int, values: dict[str, float], ms: float, suffix: str) -> Step:
    loss, ber, mbit, delay_ms = (values.get(name + suffix, values.get(name)) for name in _VALUE_COLUMNS)
    modem_mbit = values.get(_MODEM_COLUMNS[suffix], values.get(_MODEM_COLUMNS[""]))
    if mbit is not None and modem_mbit is not None:
        raise ValueError("both mbit and down_mbit or up_mbit set the rate: keep one")
    stalled = modem_mbit is not None and 0 <= modem_mbit < LEAST_MBPS
    mbps = 0 if stalled else modem_mbit or mbit or 0
    step = Step(ms, 1 if mbit == 0 else loss or 0, ber or 0, mbps, delay_ms or 0, stalled)
    try:
        step.check()
    except ValueError as error:
        raise ValueError(f"line {line}: {error}") from None
    return step
