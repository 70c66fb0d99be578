"""The papers' hardware, in physical figures. The defaults are theirs, and a TOML file may override each."""

import math
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from gateway.plan.settings import Divergence, Gain, Milliseconds, Rate, Settings, validated

Threshold = Literal["fixed", "adaptive"]

_Power = Annotated[float, Field(ge=1e-6, le=1e6)]


class Laser(Settings):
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


class Radio(Settings):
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


class Flight(Settings):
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


class Terminal(Settings):
    fso: Laser = Laser()
    rf: Radio = Radio()
    uav: Flight = Flight()

    def changed(self, table: Literal["fso", "rf", "uav"], **settings: object) -> "Terminal":
        """A copy with some settings of one table replaced. Raises InputError."""
        old = getattr(self, table)
        new = validated(type(old), old.model_dump() | settings, "the terminal", table)
        return self.model_copy(update={table: new})
