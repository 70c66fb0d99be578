"""What `plan`, `simulate` and `emulate` share: their common options, and how they print and save."""

import os
import shutil
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

from cyclopts import Group, Parameter

from gateway.cli.arguments import parse_option
from gateway.errors import GatewayError, InputError
from gateway.plan.exhibits import Table, distance_text
from gateway.plan.outcome import LONGEST_M, SHORTEST_M
from gateway.plan.terminal_files import TYPICAL
from gateway.plan.weather import Reading
from gateway.textfile import printable
from gateway.units import parse_length

PAPERS_RANGES_M = [500.0, 1000.0, 2000.0]
MOST_RANGES = 50

Ranges = Annotated[
    list[str] | None,
    Parameter(
        name="--range",
        negative=(),
        json_list=False,
        metavar="DISTANCE",
        show_default="500m,1km,2km",
        help="The distance between the ends. Repeat it, or list several with commas.",
    ),
]
TerminalFile = Annotated[
    Path | None,
    Parameter(name="--terminal", help="A TOML file of the hardware's figures.", show_default="the papers'"),
]
TerminalFiles = Annotated[
    list[Path] | None,
    Parameter(
        name="--terminal",
        negative=(),
        json_list=False,
        metavar="FILE",
        help=f"A TOML file of a data sheet's figures, or a typical one: {', '.join(TYPICAL)}. "
        "Repeat it to join a laser and up to two radios.",
        show_default="the papers' hardware",
    ),
]
ReadingOptions = Annotated[
    Reading | None, Parameter(name="*", group=Group("Reading the weather"), show_default="as the file tells")
]


def ranges_m(texts: Sequence[str] | None) -> list[float]:
    found = [parse_option("--range", parse_length, part) for text in texts or () for part in text.split(",")]
    if len(found) > MOST_RANGES:
        raise InputError(f"--range names {len(found)} distances: give at most {MOST_RANGES}.")
    for each in found:
        if not SHORTEST_M <= each <= LONGEST_M:
            raise InputError(
                f"--range {distance_text(each)} is outside the models: "
                f"give {distance_text(SHORTEST_M)} to {distance_text(LONGEST_M)}."
            )
    return list(dict.fromkeys(found)) or PAPERS_RANGES_M


def check_output(option: str, path: Path, suffixes: Sequence[str]) -> None:
    """Refuses before the work starts. The suffix also keeps a slip from replacing a weather file."""
    if path.suffix.lower().removeprefix(".") not in suffixes:
        raise InputError(f"{option} {printable(path)}: end the name in .{' or .'.join(suffixes)}.")
    if os.path.isdir(path) or not os.path.isdir(path.parent):  # noqa: PTH112 (pathlib's raises on a bad name)
        raise InputError(f"{option} {printable(path)}: name a file in a folder that exists.")


def save(path: Path, content: bytes) -> None:
    """An earlier file is replaced only by a whole new one."""
    draft = path.with_name(f".raptor-gw-{os.getpid()}.part")
    try:
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise GatewayError(
            f"cannot write {printable(path)}: {error.strerror}. Choose another place."
        ) from None


def print_table(table: Table) -> None:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print(table.title)
    for row in rows:
        cells = [
            cell.ljust(width) if place < table.labels else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        print(f"  {'  '.join(cells)}".rstrip())
    print(f"  {table.note}\n" if table.note else "")


def print_list(title: str, lines: Iterable[str]) -> None:
    width = min(max(shutil.get_terminal_size().columns, 40), 110)
    print(title)
    for line in lines:
        print(
            textwrap.fill(
                line, width, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False
            )
        )
    print()
