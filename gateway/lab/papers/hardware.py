"""Terminal files in the papers' physical figures: as they stand, or restated as data sheets for a plan."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist

from gateway.errors import InputError
from gateway.lab.papers import optics
from gateway.lab.papers.terminal import Flight, Laser, Radio, Terminal
from gateway.plan.settings import Settings
from gateway.plan.sheets import DataSheets, LaserSheet, Mode, RadioSheet, dbm
from gateway.plan.terminal_files import Entry, data_sheets, read_entries
from gateway.textfile import printable

_MODELS: dict[str, type[Settings]] = {"fso": Laser, "rf": Radio, "uav": Flight}
_PHYSICAL = {*Laser.model_fields, *Radio.model_fields}
_ONLY_IN_SHEETS = {*LaserSheet.model_fields, *RadioSheet.model_fields} - _PHYSICAL
_WORKING_MARGIN = -NormalDist().inv_cdf(1e-9)  # in deviations of the noise: one wrong bit in a billion


def load_hardware(paths: Sequence[Path] | None) -> Terminal | DataSheets:
    """The papers' terminal, unless a file has a data sheet or a second radio. Raises InputError."""
    entries = read_entries(paths)
    if "rf2" in entries or any(map(_is_sheet, entries.values())):
        return data_sheets(restated(entries))
    return Terminal.model_validate({link: entry.read(_MODELS[link]) for link, entry in entries.items()})


def load_terminal(path: Path | None) -> Terminal:
    """For the papers' experiments, which vary the physical figures. Raises InputError."""
    if isinstance(hardware := load_hardware([path] if path else None), DataSheets):
        raise InputError(
            f"{printable(path)} holds a data sheet or a second radio, but the papers' experiments need their "
            "physical figures, such as noise_variance_a2. Give this file to `raptor-gw plan`."
        )
    return hardware


def restated(entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """With a data sheet in the place of each link's physical figures. Raises InputError."""
    found = dict(entries)
    if flight := found.pop("uav", None):
        flight.read(Flight)
    for link, entry in found.items():
        if not _is_sheet(entry):
            sheet = _laser_sheet(entry.read(Laser)) if link == "fso" else _radio_sheet(entry.read(Radio))
            found[link] = replace(entry, settings=sheet, origin=replace(entry.origin, kind="papers"))
    return found


def _is_sheet(entry: Entry) -> bool:
    is_link = entry.table != "uav"
    return is_link and isinstance(entry.settings, dict) and not _ONLY_IN_SHEETS.isdisjoint(entry.settings)


def _laser_sheet(laser: Laser) -> LaserSheet:
    return LaserSheet.model_construct(
        **laser.model_dump(include=LaserSheet.model_fields.keys() - {"divergence_mrad"}),
        power_dbm=dbm(laser.power_mw),
        sensitivity_dbm=dbm(laser.power_mw * _WORKING_MARGIN / optics.lossless_amplitude(laser)),
        divergence_mrad=math.sqrt(2) * laser.divergence_mrad,  # an even beam as bright as their Gaussian
    )


def _radio_sheet(radio: Radio) -> RadioSheet:
    snr = _WORKING_MARGIN**2 * (radio.qam - 1) / 3
    mode = Mode.model_construct(rate_mbit=radio.rate_mbit, sensitivity_dbm=dbm(radio.noise_mw * snr))
    shared = radio.model_dump(include=set(RadioSheet.model_fields))
    return RadioSheet.model_construct(**shared, power_dbm=dbm(radio.power_mw), modes=[mode])
