"""Reads `--terminal` files. A link that they leave out takes a typical data sheet."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from gateway.errors import InputError
from gateway.plan.settings import Model, validated
from gateway.plan.sheets import DataSheets, LaserSheet, Origin, RadioSheet
from gateway.textfile import printable, read_toml

TYPICAL = {path.stem: path for path in sorted(Path(__file__).with_name("terminals").glob("*.toml"))}

_USUAL = Path("laser-1g"), Path("radio-5.8ghz")
_TABLE_NAMES = "fso", "rf", "rf2", "uav"


@dataclass(frozen=True)
class Entry:
    """One table of a file."""

    table: str
    settings: object  # as they were written, or already a model
    origin: Origin

    def read(self, model: type[Model]) -> Model:
        """Raises InputError."""
        if isinstance(self.settings, model):
            return self.settings
        return validated(model, self.settings, self.origin.given, self.table)


def read_entries(paths: Sequence[Path] | None) -> dict[str, Entry]:
    """By link. Each file may describe some of them. Raises InputError."""
    entries: dict[str, Entry] = {}
    for entry in (each for path in paths or () for each in _entries_in(path)):
        link = "rf2" if entry.table == "rf" and "rf" in entries else entry.table
        if link in entries:
            most = "two radios" if link == "rf2" else f"one [{link}]"
            raise InputError(f"{entry.origin.given}: [{entry.table}] is one too many. Give at most {most}.")
        entries[link] = entry
    if "rf2" in entries and "rf" not in entries:
        raise InputError(
            f"{entries['rf2'].origin.given}: [rf2] is a second radio, but there is no [rf]: rename it."
        )
    return entries


def data_sheets(given: Mapping[str, Entry]) -> DataSheets:
    """Raises InputError."""
    entries = {**read_entries(_USUAL), **given}
    radios = {link: entries[link].read(RadioSheet) for link in sorted(entries.keys() - {"fso"})}
    origins = {link: entries[link].origin for link in ("fso", *radios)}
    return DataSheets(entries["fso"].read(LaserSheet), radios, origins)


def _entries_in(path: Path) -> Iterator[Entry]:
    """[[rf]] may stand for [rf] and [rf2]."""
    is_typical = str(path) in TYPICAL
    if not (is_typical or os.path.lexists(path)):
        raise InputError(
            f"{printable(path)} does not exist: check the path, or name one of {', '.join(TYPICAL)}."
        )
    origin = Origin(printable(path), "typical" if is_typical else "data sheet")
    tables = read_toml(TYPICAL.get(str(path), path))
    if not tables and path.is_file() and not path.stat().st_size:
        raise InputError(f"{printable(path)} is empty: save it again.")
    for name, value in sorted(tables.items()):
        if name not in _TABLE_NAMES:
            raise InputError(
                f"{printable(path)}: {printable(name)} is not a setting. "
                f"Use one of {', '.join(f'[{known}]' for known in _TABLE_NAMES)}."
            )
        for table in value if isinstance(value, list) and value else [value]:
            yield Entry(name, table, origin)
