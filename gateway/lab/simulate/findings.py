"""What every study returns, and how it shows its progress."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import track

from gateway.plan.exhibits import Chart, Table

Item = TypeVar("Item")
Row = dict[str, Any]


@dataclass
class Findings:
    """The same figures for a program (`data`) and for a reader."""

    data: dict[str, Any] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def progress(items: Sequence[Item], description: str) -> Iterable[Item]:
    """Draws a bar while the items are worked through, if someone is watching."""
    if not sys.stderr.isatty():
        return items
    return track(items, description, console=Console(stderr=True), transient=True)


def figure(value: float | None, style: str = ".0f") -> str:
    return "-" if value is None else format(value, style)


def difference(found: float, published: float | None) -> str:
    return figure(published and found / published - 1, "+.1%")
