"""Soft against hard switching between two roofs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from gateway.lab.papers.schemes import PUBLISHED_OVERHEAD, papers_coding
from gateway.lab.papers.site import hourly_mbit, met_mbit
from gateway.lab.papers.terminal import Terminal
from gateway.lab.simulate.findings import Findings, Row, difference, figure
from gateway.lab.simulate.overhead import PAPERS_BLOCKS, PAPERS_CODE, measure_overheads
from gateway.lab.simulate.published import CITY_NAMES, TERRESTRIAL_MBIT, City
from gateway.lab.simulate.sweep import Sweep
from gateway.plan.exhibits import Table, distance_text
from gateway.plan.outcome import AVAILABILITIES
from gateway.plan.weather import Weather

# In the order of the published tables: the label, the scheme, and the k of its packets.
_SCHEMES = {
    "soft_1024": ("Soft, k=1024", "soft", 1024),
    "soft_16": ("Soft, k=16", "soft", 16),
    "hard": ("Hard", "hard", 1024),
}
_LABELS = {key: label for key, (label, _, _) in _SCHEMES.items()}
_ALONE = {"fso_only": "FSO, k=1024", "rf_only": "Radio"}
_RANGES_KM = (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 5)
_POWERS_MW = (1, 3, 10, 32, 100, 320, 1000)
_DIVERGENCES_MRAD = (0.5, 1, 2, 4, 8, 16, 32)


@dataclass(frozen=True)
class _Study:
    weather: Weather
    terminal: Terminal
    city: City
    overheads: Mapping[str, Mapping[int, float]]  # measured, by code and k

    def mean_mbit(self, range_m: float, k: int, overhead: float, scheme: str, **laser: object) -> float:
        terminal, coding = self.terminal.changed("fso", **laser), papers_coding(k, overhead)
        return float(hourly_mbit(self.weather, terminal, coding, range_m, scheme).mean())

    def by_scheme(self, range_m: float, **laser: object) -> dict[str, float]:
        return {
            key: self.mean_mbit(range_m, k, PUBLISHED_OVERHEAD[k], scheme, **laser)
            for key, (_, scheme, k) in _SCHEMES.items()
        }

    def rows(self, range_m: float) -> Iterator[Row]:
        printed = TERRESTRIAL_MBIT[self.city].get(range_m)
        for place, (key, (_, scheme, k)) in enumerate(_SCHEMES.items()):
            overhead, measured = PUBLISHED_OVERHEAD[k], self.overheads[PAPERS_CODE][k]
            hourly = hourly_mbit(self.weather, self.terminal, papers_coding(k, overhead), range_m, scheme)
            mean, *met = printed[place] if printed else [None] * 4
            yield {
                "range_m": range_m,
                "scheme": key,
                "mean_mbit": float(hourly.mean()),
                "published_mean_mbit": mean,
                "met_mbit": met_mbit(hourly),
                "published_met_mbit": dict(zip(AVAILABILITIES, met, strict=True)),
                "measured_overhead_mbit": self.mean_mbit(range_m, k, measured, scheme),
                "adaptive_threshold_mbit": self.mean_mbit(range_m, k, overhead, scheme, threshold="adaptive"),
            }

    def alone(self, range_m: float) -> Row:
        means = {link: self.mean_mbit(range_m, 1024, PUBLISHED_OVERHEAD[1024], link) for link in _ALONE}
        return {"range_m": range_m, "mean_mbit": means}

    def sweeps(self, range_m: float) -> Iterator[Sweep]:
        at = f"at {distance_text(range_m)}"
        yield Sweep(
            key="range_km",
            label="Range (km)",
            title="Mean rate by range",
            values=_RANGES_KM,
            rates_mbit=lambda km: self.by_scheme(km * 1000),
            series=_LABELS,
            published={
                key: {metres / 1000: cells[place][0] for metres, cells in TERRESTRIAL_MBIT[self.city].items()}
                for place, key in enumerate(_SCHEMES)
            },
        )
        yield Sweep(
            key="power_mw",
            label="Power (mW)",
            title=f"Mean rate by power {at}",
            values=_POWERS_MW,
            rates_mbit=lambda mw: self.by_scheme(range_m, power_mw=mw),
            series=_LABELS,
            scale="log",
        )
        yield Sweep(
            key="divergence_mrad",
            label="Divergence (mrad)",
            title=f"Mean rate by divergence {at}",
            values=_DIVERGENCES_MRAD,
            rates_mbit=lambda mrad: self.by_scheme(range_m, divergence_mrad=mrad),
            series=_LABELS,
            scale="log2",
        )
        yield Sweep(
            key="k",
            label="k",
            title=f"Soft switching {at} with measured overheads",
            values=PAPERS_BLOCKS,
            rates_mbit=lambda k: {
                code: self.mean_mbit(range_m, int(k), measured[int(k)], "soft")
                for code, measured in self.overheads.items()
            },
            series={code: code for code in self.overheads},
            scale="log2",
        )


def study_terrestrial(
    weather: Weather, terminal: Terminal, ranges_m: Sequence[float], city: City, *, trials: int, seed: int
) -> Findings:
    overheads = {
        code: measure_overheads(code, PAPERS_BLOCKS, trials, seed) for code in (PAPERS_CODE, "short")
    }
    study = _Study(weather, terminal, city, overheads)
    rows = [row for range_m in ranges_m for row in study.rows(range_m)]
    alone = list(map(study.alone, ranges_m))
    measured = " and ".join(f"{overheads[PAPERS_CODE][k]:.3f}" for k in PUBLISHED_OVERHEAD)
    findings = Findings(
        data={"published_city": city, "rates": rows, "alone": alone, "measured_overhead": overheads},
        tables=[_means_table(rows), _rates_met_table(rows), _alone_table(alone)],
        notes=[
            f"The published figures are for the papers' terminal in {CITY_NAMES[city]}, over all of 2007.",
            f"The model has a {terminal.fso.threshold} receiver threshold and the papers' overheads, "
            f"{' and '.join(map(str, PUBLISHED_OVERHEAD.values()))} for k = 16 and 1024. 'Real code' has the "
            f"measured ones, {measured}. 'Adaptive' has a threshold that follows each fade.",
        ],
    )
    for sweep in study.sweeps(max(ranges_m)):
        sweep.add_to(findings)
    return findings


def _labels(row: Row) -> list[str]:
    return [distance_text(row["range_m"]), _LABELS[row["scheme"]]]


def _means_table(rows: Sequence[Row]) -> Table:
    cells = [
        [
            *_labels(row),
            figure(row["published_mean_mbit"]),
            figure(row["mean_mbit"]),
            difference(row["mean_mbit"], row["published_mean_mbit"]),
            figure(row["measured_overhead_mbit"]),
            figure(row["adaptive_threshold_mbit"]),
        ]
        for row in rows
    ]
    header = ["Range", "Switching", "Published", "Model", "Off by", "Real code", "Adaptive"]
    return Table("Mean rate, in Mbit/s", header, cells, labels=2)


def _rates_met_table(rows: Sequence[Row]) -> Table:
    cells = [
        _labels(row)
        + [" / ".join(map(figure, row[key].values())) for key in ("published_met_mbit", "met_mbit")]
        for row in rows
    ]
    title = f"Rates met {' / '.join(AVAILABILITIES)}% of the time, in Mbit/s"
    return Table(title, ["Range", "Switching", "Published", "Model"], cells, labels=2)


def _alone_table(rows: Sequence[Row]) -> Table:
    cells = [[distance_text(row["range_m"]), *map(figure, row["mean_mbit"].values())] for row in rows]
    return Table("Mean rate of each link alone, in Mbit/s", ["Range", *_ALONE.values()], cells)
