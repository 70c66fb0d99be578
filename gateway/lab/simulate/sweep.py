"""Rates against one setting, as data, a table and a chart."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from gateway.lab.simulate.findings import Findings, figure
from gateway.plan.exhibits import Chart, Curve, Table


@dataclass(frozen=True)
class Sweep:
    key: str  # of the setting, in the data
    label: str
    title: str
    values: Sequence[float]
    rates_mbit: Callable[[float], Mapping[str, float]]  # by the keys of `series`
    series: Mapping[str, str]  # key and label
    scale: Literal["linear", "log", "log2"] = "linear"
    published: Mapping[str, Mapping[float, float]] = field(default_factory=dict)  # by series, then setting

    def add_to(self, findings: Findings) -> None:
        rates = [self.rates_mbit(value) for value in self.values]
        rows = [
            {self.key: value, "mbit": {name: each[name] for name in self.series}}
            for value, each in zip(self.values, rates, strict=True)
        ]
        findings.data.setdefault("sweeps", {})[self.key] = rows
        cells = [
            [f"{value:g}", *(figure(each[name]) for name in self.series)]
            for value, each in zip(self.values, rates, strict=True)
        ]
        findings.tables.append(Table(f"{self.title}, in Mbit/s", [self.label, *self.series.values()], cells))
        curves = []
        for name, label in self.series.items():
            curves.append(Curve(label, self.values, [each[name] for each in rates]))
            if points := self.published.get(name):
                curves.append(Curve("as published", list(points), list(points.values()), "dots"))
        findings.charts.append(Chart(self.title, self.label, "Mbit/s", curves, self.scale))
