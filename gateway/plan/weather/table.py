"""Finds the tables in a text file: past titles and legends, with any common separator."""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, compress, islice
from operator import itemgetter

from gateway.plan.weather.cells import Cells, LayoutError
from gateway.plan.weather.columns import EPW_HEADER, Columns, station_above, words
from gateway.plan.weather.times import Times
from gateway.textfile import printable

_SEPARATORS = ",;\t| "
_HEADER_WITHIN_LINES = 500
_LONGEST_HEADER = 20_000
_LONGEST_LINE = 1_000_000
_MOST_LINES_IN_A_ROW = 3
_MOST_TIMELESS_ROWS = 100_000
_MOST_STATIONS = 100  # in a column of an unknown name
_CELLS_IN_A_BATCH = 20_000
_DIGIT = re.compile(r"\d")
_DATE_AND_TIME = re.compile(r"(?<!\S)\d+[-/.]\d+[-/.]\d+ \d+:\S+")
_END_OF_EPW_HEAD = re.compile(r'"?DATA PERIODS"?([,;\t|])', re.IGNORECASE)

Recogniser = Callable[[Sequence[str]], Columns]


class Table:
    """Keeps only the columns that are of use."""

    def __init__(self, columns: Columns, above: Iterable[list[str]]) -> None:
        self.columns = columns
        self.station_above = station_above(list(above), columns.publisher)
        self.time_column = columns.calendar[0] if columns.moment is None else columns.moment
        self.rows = 0
        self.times = Times(columns)
        self.cells = {place: Cells() for place in columns.measurements}
        self.stations = Cells()  # the identifier and the name, with a NUL between them
        is_named = any(self.station_above) or {columns.station_id, columns.station_name} != {None}
        self.possible_stations = {place: Cells() for place in columns.unknown if not is_named}
        # Rows with no time: units, totals, a footer.
        self.units: list[str] | None = None
        self.last_remarks: deque[list[str]] = deque(maxlen=_HEADER_WITHIN_LINES)
        self.timeless_numbers = 0

    def takes_whole(self, rows: Sequence[list[str]]) -> bool:
        """Whether all are plain rows of data, as most are. This is far quicker than judging each."""
        if set(map(len, rows)) != {len(self.columns.names)}:
            return False
        times: list[str] = list(map(itemgetter(self.time_column), rows))
        return min(times) >= "0" and max(times)[0] <= "9"

    def add(self, rows: Sequence[list[str]], lines: Sequence[int]) -> None:
        """Each row is as wide as the header, or empty."""
        if not all(rows):
            rows, lines = list(filter(None, rows)), list(compress(lines, rows))
        if not (rows and self.columns.is_wanted):
            return

        def column(place: int | None) -> list[str]:
            return [""] * len(rows) if place is None else list(map(itemgetter(place), rows))

        self.rows += len(rows)
        self.times.add(column, lines)
        for place, cells in self.cells.items():
            cells.add(column(place), lines)
        stations = column(self.columns.station_id)
        if self.columns.station_name is not None:
            stations = list(map("{}\0{}".format, stations, column(self.columns.station_name)))
        self.stations.add(stations, lines)
        for place, cells in list(self.possible_stations.items()):
            cells.add(column(place), lines)
            if cells.distinct > _MOST_STATIONS:
                del self.possible_stations[place]

    def add_remark(self, row: list[str], *, is_above_data: bool) -> None:
        if is_above_data and not self.units:
            self.units = row
        self.last_remarks.append(row)
        self.timeless_numbers += any(_DIGIT.search(row[place]) for place in self.columns.visibilities[:1])


def find_tables(text: Iterable[str], recognise: Recogniser) -> Iterator[Table]:
    """Those that have rows of use. Joined files hold several, and so may one from Open-Meteo."""
    blocks, head = _lines(text), list[str]()
    while len(head) < _HEADER_WITHIN_LINES and (block := next(blocks, None)) is not None:
        head += block
    first_lines = [line.rstrip("\n") for line in head[:_HEADER_WITHIN_LINES]]
    separator, start, columns = _find_header(first_lines, recognise)
    table = Table(columns, filter(any, (_split(line, separator) for line in first_lines[:start])))
    timeless = 0
    for rows, lines in _batches(chain([head[start + 1 :]], blocks), start + 2, separator, len(columns.names)):
        begin = 0
        for place, row in enumerate(() if table.takes_whole(rows) else rows):
            row += [""] * (len(table.columns.names) - len(row))
            if _is_time(row[table.time_column]):
                _fit(row, table.columns, lines[place])
                continue
            if not any(map(str.strip, row)):
                row.clear()
                continue
            if (timeless := timeless + 1) > _MOST_TIMELESS_ROWS:
                raise LayoutError(f"over {_MOST_TIMELESS_ROWS} rows have no time: check --time-column.")
            remark = row.copy()
            row.clear()
            if (columns := recognise(remark)).has_time and sum(map(bool, remark)) > 1:
                table.add(rows[begin:place], lines[begin:place])
                yield from [table] * bool(table.rows)
                table, begin = Table(columns, table.last_remarks), place
            else:
                table.add_remark(remark, is_above_data=not (table.rows or any(rows[begin:place])))
        table.add(rows[begin:], lines[begin:])
    yield from [table] * bool(table.rows)


def _lines(text: Iterable[str]) -> Iterator[list[str]]:
    """With their ends, many at a time."""
    rest = ""
    for piece in text:
        *whole, rest = (rest + piece).replace("\n", "\n\0").split("\0")
        if len(rest) > _LONGEST_LINE:
            raise LayoutError(f"a line is over {_LONGEST_LINE} characters long: give a table, a row a line.")
        yield whole
    yield [rest]


def _is_time(cell: str) -> bool:
    """Whether a cell tries to be a time. `Total` and `Source: NOAA, 2020` do not."""
    return cell[:1].isdigit() or len(re.findall(r"\d+", cell)) > 1


def _fit(row: list[str], columns: Columns, line: int) -> None:
    """A list such as Rain,Fog may stand unquoted in the last column. Anywhere else the cells have shifted."""
    width = len(columns.names)
    if any(cell.strip() for cell in row[width:]):
        if width - 1 not in columns.weather or row[width - 1].strip().isdigit():
            raise LayoutError(
                f"line {line} has {len(row)} cells under {width} names: "
                "put quotes around values that hold the separator, such as decimal commas."
            )
        row[width - 1] = ",".join(row[width - 1 :])
    del row[width:]


def _batches(
    blocks: Iterable[list[str]], first: int, separator: str, width: int
) -> Iterator[tuple[list[list[str]], Sequence[int]]]:
    """Rows, and the numbers of their lines."""
    lines = chain.from_iterable(_tidy(block, separator) for block in blocks)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    while True:
        rows: list[list[str]] = []
        line = first + reader.line_num
        try:
            rows.extend(islice(reader, _CELLS_IN_A_BATCH // width + 1))
            if not rows:
                return
            numbers: Sequence[int] = range(line, first + reader.line_num)
            if len(numbers) > len(rows):
                numbers = _line_numbers(rows, line)[:-1]
        except csv.Error:
            raise _open_quote(_line_numbers(rows, line)[-1]) from None
        yield rows, numbers


def _line_numbers(rows: Iterable[list[str]], first: int) -> list[int]:
    """Where each row begins, and the one after the last, when quoted cells run over several lines."""
    numbers = [first]
    for row in rows:
        if (span := 1 + "".join(row).removesuffix("\n").count("\n")) > _MOST_LINES_IN_A_ROW:
            raise _open_quote(numbers[-1])
        numbers.append(numbers[-1] + span)
    return numbers


def _open_quote(line: int) -> LayoutError:
    return LayoutError(f"line {line} opens a quote that it does not close, or is too long: mend it.")


def _tidy(lines: list[str], separator: str) -> list[str]:
    """Blanks comments. Where spaces separate the cells, keeps a date with its time."""
    text = "".join(lines)
    if "#" in text or "```" in text:
        lines = ["\n" if line.startswith(("#", "```")) else line for line in lines]
    if separator == " ":
        lines = [_DATE_AND_TIME.sub(lambda found: f'"{found[0]}"', " ".join(line.split())) for line in lines]
    return lines


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line[:_LONGEST_HEADER]], delimiter=separator, skipinitialspace=True), [])


def _header(line: str, separator: str) -> list[str]:
    line = line.lstrip("# ")
    if separator == " ":  # a unit in brackets belongs to the name before it
        line = re.sub(r"\s+(?=[(\[])", "", " ".join(line.split()))
    return [name.strip() for name in _split(line, separator)]


def _find_header(lines: list[str], recognise: Recogniser) -> tuple[str, int, Columns]:
    """The separator, the place of the header, and what it names."""
    for number, line in enumerate(lines):
        if end := _END_OF_EPW_HEAD.match(line):
            return end[1], number, recognise(EPW_HEADER)
    nearest: Columns | None = None
    for separators in (_SEPARATORS[:-1], " "):  # a title is words between spaces too, so spaces come last
        for number, line in enumerate(lines):
            if separators == " " and re.search("[,;\t|]", line + "".join(lines[number + 1 : number + 3])):
                continue
            for separator in sorted(filter(line.count, separators), key=line.count, reverse=True):
                columns = recognise(_header(line, separator))
                if columns.is_wanted:
                    return separator, number, columns
                if (columns.has_time or columns.visibilities) and (
                    nearest is None or len(columns.names) > len(nearest.names)
                ):
                    nearest = columns
    raise LayoutError(_what_is_missing(lines, nearest))


def _what_is_missing(lines: list[str], nearest: Columns | None) -> str:
    if not any(map(str.strip, lines)):
        return "the file is empty: download or export it again."
    if nearest is None:
        return (
            "no line names a time and a visibility column. Give a CSV table with a header such as "
            "time,visibility_km, or name the columns with --time-column and --visibility-column."
        )
    found = printable(", ".join(name for name in nearest.names if words(name)))
    if nearest.has_time:
        return (
            f"no visibility column among {found}. Download hourly data that includes visibility, "
            "or name the column with --visibility-column."
        )
    return f"no time column among {found}. Name it with --time-column."
