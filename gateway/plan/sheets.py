"""What a data sheet says of a laser or a radio."""

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import PurePath
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from gateway.plan.propagation import LIGHT_M_PER_S, Polarization
from gateway.plan.settings import Divergence, Gain, Milliseconds, Rate, Settings

_PLANCK_J_S = 6.626e-34
_THERMAL_DBM_PER_HZ = -174

_Power = Annotated[float, Field(ge=-60, le=60)]
_Sensitivity = Annotated[float, Field(ge=-200, le=0)]
_Loss = Annotated[float, Field(ge=0, le=100)]


def dbm(milliwatts: float) -> float:
    return 10 * math.log10(milliwatts)


class _Sheet(Settings):
    @model_validator(mode="before")
    @classmethod
    def _in_usual_terms(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = dict(given)
        if "power_mw" in given:
            if "power_dbm" in given:
                raise ValueError("power_mw and power_dbm both give the power: keep one")
            milliwatts = given.pop("power_mw")
            if type(milliwatts) not in (int, float) or not milliwatts > 0:
                raise ValueError("power_mw is not a number above zero")
            given["power_dbm"] = dbm(milliwatts)
        if given.get("threshold") == "adaptive":  # as a data sheet's receiver is
            del given["threshold"]
        return given


class LaserSheet(_Sheet):
    """The receiver follows each fade, and works whenever the light is above its sensitivity."""

    rate_mbit: Rate
    power_dbm: _Power | None = None
    sensitivity_dbm: _Sensitivity | None = None
    link_margin_db: float | None = Field(None, ge=0, le=100)  # in clear air
    margin_at_km: float | None = Field(None, ge=0.01, le=100)
    divergence_mrad: Divergence  # the full angle
    aperture_diameter_m: float = Field(ge=1e-4, le=2)
    wavelength_nm: float = Field(1550, ge=300, le=12_000)
    loss_db: _Loss = 0  # windows and aim
    coherence_ms: Milliseconds = 10
    cn2: float | None = Field(None, ge=1e-19, le=1e-11)
    switch_margin_db: float = Field(3, ge=0, le=60)

    @model_validator(mode="after")
    def _tells_the_margin_in_one_way(self) -> Self:
        if self.sensitivity_dbm is None:
            if self.link_margin_db is None:
                raise ValueError("sensitivity_dbm is missing: give it, or link_margin_db with margin_at_km")
            if self.margin_at_km is None:
                raise ValueError("margin_at_km is missing: give the range at which link_margin_db holds")
            return self
        for name in ("link_margin_db", "margin_at_km"):
            if getattr(self, name) is not None:
                raise ValueError(f"sensitivity_dbm and {name} both set the margin: keep one")
        if self.power_dbm is None:
            raise ValueError("power_dbm is missing: give the transmitters' total power")
        photon_j = _PLANCK_J_S * LIGHT_M_PER_S / (self.wavelength_nm * 1e-9)
        if self.sensitivity_dbm < dbm(photon_j * self.rate_mbit * 1e9):
            raise ValueError("sensitivity_dbm is less than one photon a bit at this rate_mbit: check both")
        if self.sensitivity_dbm >= self.power_dbm:
            raise ValueError("sensitivity_dbm is not below power_dbm: check both")
        return self


class Mode(Settings):
    rate_mbit: Rate
    sensitivity_dbm: _Sensitivity
    power_dbm: _Power | None = None  # where the radio backs off for this modulation

    @model_validator(mode="after")
    def _is_above_the_noise(self) -> Self:
        if self.sensitivity_dbm < _THERMAL_DBM_PER_HZ + dbm(self.rate_mbit * 1e6 * math.log(2)):
            raise ValueError("sensitivity_dbm is below Shannon's limit for this rate_mbit: check both")
        return self


class RadioSheet(_Sheet):
    """It takes the fastest mode whose sensitivity the signal reaches."""

    frequency_ghz: float = Field(ge=0.1, le=1000)
    power_dbm: _Power
    tx_gain_dbi: Gain
    rx_gain_dbi: Gain
    modes: list[Mode] = Field(min_length=1, max_length=64)
    polarization: Polarization = "vertical"
    loss_db: _Loss = 0  # cables, radomes and aim

    @model_validator(mode="before")
    @classmethod
    def _one_mode_needs_no_list(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if not (mode := {name: given[name] for name in ("rate_mbit", "sensitivity_dbm") if name in given}):
            return given
        if "modes" in given:
            raise ValueError(f"{next(iter(mode))} and modes contradict each other: put it in a mode")
        return {name: value for name, value in given.items() if name not in mode} | {"modes": [mode]}

    @model_validator(mode="after")
    def _faster_modes_need_more(self) -> Self:
        for fast, slow in pairwise(self.fastest_first):
            if fast.rate_mbit == slow.rate_mbit:
                raise ValueError(f"two modes have rate_mbit = {fast.rate_mbit:g}: keep one")
            if self.needed_dbm(fast) < self.needed_dbm(slow):
                raise ValueError(
                    f"of the modes, {fast.rate_mbit:g} Mbit/s needs less signal than {slow.rate_mbit:g}: "
                    "check each sensitivity_dbm"
                )
        return self

    @property
    def fastest_first(self) -> list[Mode]:
        return sorted(self.modes, key=lambda mode: -mode.rate_mbit)

    @property
    def rate_mbit(self) -> float:
        return self.fastest_first[0].rate_mbit

    def needed_dbm(self, mode: Mode) -> float:
        """The level that the radio's usual power must arrive at."""
        return mode.sensitivity_dbm + (0 if mode.power_dbm is None else self.power_dbm - mode.power_dbm)


@dataclass(frozen=True)
class Origin:
    """Where a link's figures come from."""

    given: str  # the file's path, or the typical sheet's name
    kind: Literal["typical", "data sheet", "papers"]  # the last: physical figures, restated as a sheet

    @property
    def name(self) -> str:
        return PurePath(self.given).name


@dataclass(frozen=True)
class DataSheets:
    fso: LaserSheet
    radios: dict[str, RadioSheet]  # rf, and perhaps rf2
    origins: dict[str, Origin]  # by link

    def model_dump(self) -> dict[str, Any]:
        return {name: sheet.model_dump() for name, sheet in ({"fso": self.fso} | self.radios).items()}
