"""Raptor against stop-and-wait ARQ, from the ground to a circling aircraft."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

from gateway.lab.papers import uav
from gateway.lab.papers.schemes import papers_coding
from gateway.lab.papers.terminal import Terminal
from gateway.lab.simulate.findings import Findings, Row, difference, figure
from gateway.lab.simulate.overhead import PAPERS_BLOCKS, PAPERS_CODE, measure_overheads
from gateway.lab.simulate.published import TRACKING_GAIN, UAV_MBIT
from gateway.lab.simulate.sweep import Sweep
from gateway.plan.exhibits import Table
from gateway.plan.propagation import LIGHT_M_PER_S

_ARQ_PAYLOAD_BITS, _ARQ_PACKET_BITS = 1024, 1024 + 32
_SERIES = {"raptor_16": "k=16", "raptor_64": "k=64", "raptor_256": "k=256", "arq": "ARQ"}
_PUBLISHED_SERIES = {"raptor": "raptor_64", "arq": "arq"}
_PUBLISHED_DBM = 20
_POWERS_DBM = (10, 15, 20, 25)
_DIVERGENCES_MRAD = (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)
_RANGES_KM = (1, 1.5, 2, 2.5, 3, 4, 5)


def _round_trip_us(terminal: Terminal) -> float:
    return 2e6 * uav.slant_range_m(terminal.uav) / LIGHT_M_PER_S


def arq_mbit(terminal: Terminal) -> float:
    """Each packet waits for its acknowledgement."""
    cycle_us = _ARQ_PACKET_BITS / terminal.fso.rate_mbit + _round_trip_us(terminal)
    return uav.packet_survival(terminal, _ARQ_PACKET_BITS) * _ARQ_PAYLOAD_BITS / cycle_us


def raptor_mbit(terminal: Terminal, k: int, overhead: float) -> float:
    """The sender learns at once that a block is decoded."""
    coding = papers_coding(k, overhead)
    return terminal.fso.rate_mbit * uav.packet_survival(terminal, coding.packet_bits) * coding.efficiency


def _after_waiting(terminal: Terminal, k: int, mbit: float) -> float:
    """The rate if each block waits a round trip for its acknowledgement."""
    block_bits = k * papers_coding(k, 0).payload_bits
    return mbit * block_bits / (block_bits + mbit * _round_trip_us(terminal))


@dataclass(frozen=True)
class _Study:
    terminal: Terminal
    overheads: Mapping[int, float]

    def rates(self, **flight: object) -> dict[str, float]:
        terminal = self.terminal.changed("uav", **flight)
        coded = {f"raptor_{k}": raptor_mbit(terminal, k, self.overheads[k]) for k in (16, 64, 256)}
        return coded | {"arq": arq_mbit(terminal)}

    def rates_at_range(self, km: float) -> dict[str, float]:
        """The aircraft keeps its elevation, seen from the ground."""
        flight = self.terminal.uav
        scale = km * 1000 / uav.slant_range_m(flight)
        height_m = min(max(flight.height_m * scale, 1), km * 1000)
        return self.rates(height_m=height_m, orbit_radius_m=math.sqrt((km * 1000) ** 2 - height_m**2))

    def rates_by_block(self, k: float) -> dict[str, float]:
        prompt = raptor_mbit(self.terminal, int(k), self.overheads[int(k)])
        waiting = _after_waiting(self.terminal, int(k), prompt)
        return {"raptor": prompt, "raptor_waiting": waiting, "arq": arq_mbit(self.terminal)}

    def sweeps(self) -> Iterator[Sweep]:
        flight = self.terminal.uav
        beam, power = f"{flight.divergence_mrad:g} mrad", f"{10 * math.log10(flight.power_mw):.3g} dBm"
        yield Sweep(
            key="power_dbm",
            label="Power (dBm)",
            title=f"Rate by power at {beam}",
            values=[10 + 2.5 * step for step in range(7)],
            rates_mbit=lambda dbm: self.rates(power_mw=10 ** (dbm / 10)),
            series=_SERIES,
            published={
                key: {_PUBLISHED_DBM: UAV_MBIT["paper"][name]} for name, key in _PUBLISHED_SERIES.items()
            },
        )
        yield Sweep(
            key="divergence_mrad",
            label="Divergence (mrad)",
            title=f"Rate by divergence at {power}",
            values=_DIVERGENCES_MRAD,
            rates_mbit=lambda mrad: self.rates(divergence_mrad=mrad),
            series=_SERIES,
        )
        yield Sweep(
            key="range_km",
            label="Slant range (km)",
            title=f"Rate by range at {power} and {beam}",
            values=_RANGES_KM,
            rates_mbit=self.rates_at_range,
            series=_SERIES,
        )
        yield Sweep(
            key="k",
            label="k",
            title=f"Rate by k at {power} and {beam}",
            values=PAPERS_BLOCKS,
            rates_mbit=self.rates_by_block,
            series={"raptor": "Raptor", "raptor_waiting": "With a round trip per block", "arq": "ARQ"},
            scale="log2",
        )


def study_uav(terminal: Terminal, *, trials: int, seed: int) -> Findings:
    study = _Study(terminal, measure_overheads(PAPERS_CODE, PAPERS_BLOCKS, trials, seed))
    own, ahead = study.rates(), study.rates(aim_ahead=True)
    grid: list[Row] = [
        {
            "power_dbm": dbm,
            "divergence_mrad": mrad,
            "mbit": study.rates(power_mw=10 ** (dbm / 10), divergence_mrad=mrad),
        }
        for mrad, dbm in product(TRACKING_GAIN, _POWERS_DBM)
    ]
    tracking = [_tracking_row(terminal, mrad) for mrad in TRACKING_GAIN]
    findings = Findings(
        data={
            "mbit": own,
            "aiming_ahead_mbit": ahead,
            "published_mbit": UAV_MBIT,
            "rates": grid,
            "tracking_gain": tracking,
            "measured_overhead": {PAPERS_CODE: study.overheads},
        },
        tables=[_headline_table(own, ahead), _grid_table(grid), _tracking_table(tracking)],
        notes=[
            f"The published rates are at {_PUBLISHED_DBM} dBm. The thesis states 2.5 mrad; the paper, no "
            "divergence. Raptor rates here use the measured overhead of the papers' code.",
            "'Aiming ahead' centres the drift on each tracking period. The papers describe no such tracker.",
        ],
    )
    for sweep in study.sweeps():
        sweep.add_to(findings)
    return findings


def _tracking_row(terminal: Terminal, mrad: float) -> Row:
    gains, shares = uav.tracking_distribution(terminal.changed("uav", divergence_mrad=mrad))
    mean = float(shares @ gains)
    return {
        "divergence_mrad": mrad,
        "mean": mean,
        "relative_deviation": math.sqrt(shares @ (gains - mean) ** 2) / mean if mean else None,
        "published_mean": TRACKING_GAIN[mrad][0],
        "published_relative_deviation": TRACKING_GAIN[mrad][1],
    }


def _headline_table(own: Mapping[str, float], ahead: Mapping[str, float]) -> Table:
    cells = [
        [
            label,
            *(figure(source[name]) for source in UAV_MBIT.values()),
            figure(own[key]),
            difference(own[key], UAV_MBIT["paper"][name]),
            figure(ahead[key]),
        ]
        for label, (name, key) in zip(("Raptor, k=64", "ARQ"), _PUBLISHED_SERIES.items(), strict=True)
    ]
    return Table(
        "Rate, in Mbit/s", ["", "Paper", "Thesis", "Model", "Off the paper by", "Aiming ahead"], cells
    )


def _grid_table(grid: list[Row]) -> Table:
    cells = [
        [f"{row['divergence_mrad']:g} mrad", f"{row['power_dbm']} dBm", *map(figure, row["mbit"].values())]
        for row in grid
    ]
    return Table("Rate by beam and power, in Mbit/s", ["Beam", "Power", *_SERIES.values()], cells, labels=2)


def _tracking_table(rows: list[Row]) -> Table:
    cells = [
        [
            f"{row['divergence_mrad']:g} mrad",
            *(figure(row[key], ".1e") for key in ("mean", "published_mean")),
            *(figure(row[key], ".2f") for key in ("relative_deviation", "published_relative_deviation")),
        ]
        for row in rows
    ]
    return Table("Tracking gain", ["Beam", "Mean", "Published", "Deviation / mean", "Published"], cells)
