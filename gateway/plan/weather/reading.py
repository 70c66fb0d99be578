"""The options for reading weather files."""

from dataclasses import dataclass
from typing import Literal

Unit = Literal["km", "m", "mi", "ft", "wmo"]
RainUnit = Literal["mm", "0.1mm", "cm", "in", "unknown"]
DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True)
class Reading:
    """What the user may have to say about files that do not tell."""

    station: str | None = None
    """The station to use where several are mixed: its identifier or name, or `all` to pool them."""
    visibility_unit: Unit | None = None
    """The unit of visibility. `wmo` is the code of WMO table 4377."""
    rain_unit: RainUnit | None = None
    """The unit of the amounts of rain. `unknown` leaves out those that have none."""
    date_order: DateOrder | None = None
    """How to read a date such as 01/02/2024: day, month or year first."""
    time_column: str | None = None
    """The name of the column of times, if it is an unusual one."""
    visibility_column: str | None = None
    """The same for the visibilities."""
    rain_column: str | None = None
    """The same for the amounts of rain."""
    station_column: str | None = None
    """The same for the stations."""
