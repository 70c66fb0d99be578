"""Tables and charts as plain data, for the terminal, a page or an image to show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # leading columns that name a row; the others hold figures
    total: int | None = None  # the row that sums those above it
    note: str = ""


@dataclass(frozen=True)
class Curve:
    label: str
    x: ArrayLike
    y: ArrayLike
    # Dots and dashes take the colour of the line before them, which they are to be compared with.
    style: Literal["line", "dashes", "dots"] = "line"


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    # `nines` takes the percentage that falls short, and labels it with the availability.
    x_scale: Literal["linear", "log", "log2", "nines"] = "linear"
    y_scale: Literal["linear", "log"] = "linear"
    may_coincide: bool = False  # so each curve is drawn thinner than the one beneath it


def distance_text(metres: float) -> str:
    return f"{metres / 1000:.4g} km" if metres >= 1000 else f"{metres:.4g} m"


def rate_text(mbit: float) -> str:
    return f"{mbit / 1000:.4g} Gbit/s" if mbit >= 1000 else f"{mbit:.4g} Mbit/s"


def percent_text(share: float) -> str:
    """Without the sign, and with as many nines as it has."""
    return f"{100 * share:.12g}"


def minutes_text(minutes: float) -> str:
    return f"{minutes:,.0f}" if minutes >= 10 or minutes < 0.05 else f"{minutes:.1f}"
