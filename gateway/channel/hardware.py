"""Reads `--terminal` files, which hold either data sheets or the papers' physical figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gateway.channel.sheets.figures import LaserSheet, RadioSheet
from gateway.channel.terminal import Flight, Laser, Radio, Table, Terminal, validated
from gateway.errors import InputError
from gateway.textfile import printable, read_toml

_TABLES: dict[str, type[Table]] = {"fso": Laser, "rf": Radio, "rf2": Radio, "uav": Flight}
_ONLY_IN_SHEETS = {*LaserSheet.model_fields, *RadioSheet.model_fields} - {
    name for table in (Laser, Radio) for name in table.model_fields
}


@dataclass(frozen=True)
class DataSheets:
    fso: LaserSheet
    radios: dict[str, RadioSheet]  # rf, and perhaps rf2
    restated: tuple[str, ...] = ()  # links that had no data sheet, and so take the papers' figures

    def model_dump(self) -> dict[str, Any]:
        return {name: sheet.model_dump() for name, sheet in ({"fso": self.fso} | self.radios).items()}


def load_hardware(paths: Sequence[Path] | None) -> Terminal | DataSheets:
    """Each file may describe some of the links. Raises InputError."""
    tables: dict[str, tuple[object, str]] = {}
    for path in paths or ():
        for name, table in _tables_in(path):
            place = "rf2" if name == "rf" and name in tables else name
            if place in tables:
                most = "two radios" if place == "rf2" else f"one [{name}]"
                raise InputError(f"{printable(path)}: [{name}] is one too many. Give at most {most}.")
            tables[place] = table, printable(path)
    sheets = {name for name, (table, _) in tables.items() if name != "uav" and _is_sheet(table)}
    if "rf2" in tables and "rf" not in tables:
        raise InputError(f"{tables['rf2'][1]}: [rf2] is a second radio, but there is no [rf]: rename it.")

    def read(name: str, sheet: type[Any] | None = None) -> Any:
        table, origin = tables.get(name, ({}, ""))
        if sheet and name in sheets:
            return validated(sheet, table, origin, name)
        physical = validated(_TABLES[name], table, origin, name)
        return sheet.restating(physical) if sheet else physical

    flight = read("uav")
    if not sheets and "rf2" not in tables:
        return Terminal(fso=read("fso"), rf=read("rf"), uav=flight)
    radios = {name: read(name, RadioSheet) for name in ["rf", *tables.keys() & {"rf2"}]}
    restated = tuple(name for name in ("fso", *radios) if name not in sheets)
    return DataSheets(read("fso", LaserSheet), radios, restated)


def load_terminal(path: Path | None) -> Terminal:
    """For the papers' experiments, which vary the physical figures. Raises InputError."""
    if isinstance(hardware := load_hardware([path] if path else None), DataSheets):
        raise InputError(
            f"{printable(path)} holds a data sheet or a second radio, but the papers' experiments need their "
            "physical figures, such as noise_variance_a2. Give this file to `raptor-gw plan`."
        )
    return hardware


def _tables_in(path: Path) -> list[tuple[str, object]]:
    """[[rf]] may stand for [rf] and [rf2]."""
    found = read_toml(path)
    for name in found.keys() - _TABLES.keys():
        raise InputError(
            f"{printable(path)}: {printable(name)} is not a setting. "
            f"Use one of {', '.join(f'[{known}]' for known in _TABLES)}."
        )
    return [
        (name, table)
        for name, value in sorted(found.items())
        for table in (value if isinstance(value, list) and value else [value])
    ]


def _is_sheet(table: object) -> bool:
    return isinstance(table, dict) and not _ONLY_IN_SHEETS.isdisjoint(table)
