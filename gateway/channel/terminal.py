"""The papers' hardware, in physical figures. The defaults are theirs, and a TOML file may override each."""

import math
import unicodedata
from typing import Annotated, ClassVar, Literal, Self, TypeVar, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from gateway.errors import InputError
from gateway.textfile import printable

Threshold = Literal["fixed", "adaptive"]

Rate = Annotated[float, Field(ge=0.001, le=1e6)]
_Power = Annotated[float, Field(ge=1e-6, le=1e6)]
Divergence = Annotated[float, Field(ge=0.001, le=1000)]
Gain = Annotated[float, Field(ge=-50, le=100)]
Milliseconds = Annotated[int, Field(ge=1, le=10_000)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    other_settings: ClassVar[str] = ""  # for the message on a misspelt one

    @field_validator("*", mode="before")
    @classmethod
    def _as_typed(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, bool) and cls.model_fields[info.field_name or ""].annotation is not bool:
            raise ValueError("true and false do not suit it")
        if not isinstance(value, str):
            return value
        text = unicodedata.normalize("NFKC", value).strip().lower().replace("\u2212", "-")
        return int(text) if text.isdecimal() and len(text) < 10 else text


class Laser(Table):
    """The optical link: on-off keying into a receiver with Gaussian noise."""

    other_settings = "; or from a data sheet, power_dbm and sensitivity_dbm or link_margin_db"

    wavelength_nm: float = Field(1550, ge=300, le=12_000)
    rate_mbit: Rate = 1000
    power_mw: _Power = 320  # the mean: a one is sent at twice this
    responsivity_a_per_w: float = Field(0.5, ge=1e-3, le=1e4)
    noise_variance_a2: float = Field(1e-14, ge=1e-24, le=1)
    divergence_mrad: Divergence = 2
    aperture_diameter_m: float = Field(0.2, ge=1e-4, le=10)
    threshold: Threshold = "fixed"
    coherence_ms: Milliseconds = 10
    cn2: float | None = Field(None, ge=1e-19, le=1e-11)  # in m^(-2/3); unset, it follows the visibility
    switch_ber: float = Field(1e-9, ge=1e-15, le=1e-2)  # hard switching takes the laser when it meets this
    switch_margin_db: float = Field(3, ge=0, le=60)  # with this much power to spare


class Radio(Table):
    """The radio link: square QAM in Gaussian noise."""

    other_settings = "; or from a data sheet, power_dbm and modes"

    frequency_ghz: float = Field(5.8, ge=0.01, le=1000)
    rate_mbit: Rate = 96
    power_mw: _Power = 16
    bandwidth_mhz: float = Field(20, gt=0, le=1e6)
    noise_mw: float = Field(1e-10, ge=1e-20, le=1)
    tx_gain_dbi: Gain = 16
    rx_gain_dbi: Gain = 30.4
    qam: Literal[4, 16, 64, 256, 1024, 4096] = 64

    @model_validator(mode="after")
    def _rate_fits_the_band(self) -> Self:
        if self.rate_mbit > (most := self.bandwidth_mhz * math.log2(self.qam)):
            raise ValueError(
                f"{self.qam}-QAM in {self.bandwidth_mhz:g} MHz carries at most {most:g} Mbit/s, "
                "so lower rate_mbit, or raise bandwidth_mhz or qam"
            )
        return self


class Flight(Table):
    """The UAV's orbit and tracker. Its laser is the `fso` one, but for the first three settings."""

    power_mw: _Power = 100
    divergence_mrad: Divergence = 2.5
    threshold: Threshold = "adaptive"
    height_m: float = Field(1000, ge=1, le=30_000)
    orbit_radius_m: float = Field(1000 * math.sqrt(2), ge=0, le=100_000)
    speed_m_per_s: float = Field(100, ge=0, le=1000)
    extinction_per_km: float = Field(0.673, ge=0, le=1000)
    wind_m_per_s: float = Field(30, ge=0, le=200)
    ground_cn2: float = Field(1.7e-13, ge=0, le=1e-11)
    pointing_sigma_m: float = Field(3.3, ge=0, le=1000)
    pointing_period_ms: Milliseconds = 50
    aim_ahead: bool = False  # aim at the middle of the coming period, not at its start
    radio_gain_dbi: Gain = 0  # of the aircraft's antenna, which takes the place of the transmitting one
    rician_k_db: float = Field(10, ge=-30, le=40)  # the radio's direct ray over its reflections


class Terminal(Table):
    fso: Laser = Laser()
    rf: Radio = Radio()
    uav: Flight = Flight()

    def changed(self, table: Literal["fso", "rf", "uav"], **settings: object) -> "Terminal":
        """A copy with some settings of one table replaced. Raises InputError."""
        old = getattr(self, table)
        new = validated(type(old), old.model_dump() | settings, "the terminal", table)
        return self.model_copy(update={table: new})


Model = TypeVar("Model", bound=Table)


def validated(model: type[Model], settings: object, origin: str, table: str) -> Model:
    """Raises InputError, which names the file, the table and the setting."""
    try:
        return model.model_validate(settings)
    except ValidationError as error:
        faults = error.errors()
    fault = next((each for each in faults if each["type"] == "extra_forbidden"), faults[0])  # a misspelling

    def named(path: tuple[int | str, ...]) -> str:
        parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path)
        return printable(table + "".join(parts))

    place, kind = named(fault["loc"]), fault["type"]
    if kind == "extra_forbidden":
        outer, *inner = fault["loc"]
        owner = get_args(model.model_fields[str(outer)].annotation)[0] if inner else model
        names = ", ".join(owner.model_fields) + owner.other_settings
        raise InputError(f"{origin}: {place} is not a setting. Use one of {names}.")
    if kind == "missing":
        missing = ", ".join(named(each["loc"]) for each in faults[:8] if each["type"] == "missing")
        raise InputError(f"{origin}: missing {missing}. Take each from the data sheet.")
    if kind == "value_error":
        raise InputError(f"{origin}: {place}: {fault['ctx']['error']}.")
    cure = (
        f"write it as a table, under [{table}]" if kind == "model_type" and not fault["loc"] else fault["msg"]
    )
    raise InputError(
        f"{origin}: {place} is {printable(repr(fault['input']), 40)}: {cure[0].lower()}{cure[1:]}."
    )
