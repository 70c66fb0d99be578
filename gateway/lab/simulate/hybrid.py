"""A laser and a radio together to a circling aircraft, which Zhang's thesis leaves as future work."""

from collections.abc import Iterator

import numpy as np

from gateway.lab.papers import uav
from gateway.lab.papers.schemes import SCHEMES, papers_coding
from gateway.lab.papers.terminal import Terminal
from gateway.lab.simulate.findings import Findings, figure
from gateway.lab.simulate.overhead import PAPERS_CODE, run_trials
from gateway.lab.simulate.sweep import Sweep
from gateway.plan.coding import Coding
from gateway.plan.exhibits import Table

_K = 64  # as in the papers' flights
_FLIGHT_MS = 100_000
_WINDOW_MS = 10
_STALLED = 0.1  # of the radio's rate: a window that carries less counts as a stall
_SPEEDS_M_PER_S = (0, 25, 50, 100, 150, 200, 300)
_EXTINCTIONS_PER_KM = (0.1, 0.5, 1, 2, 3, 4, 5, 6)
_DIVERGENCES_MRAD = (0.5, 1, 2, 2.5, 4, 6, 10)
_POWERS_DBM = (0, 5, 10, 15, 20, 25)


def study_hybrid(terminal: Terminal, *, trials: int, seed: int) -> Findings:
    coding = papers_coding(_K, run_trials(PAPERS_CODE, _K, trials, seed).overhead)
    rates, stalls, flight = (
        _rates_mbit(terminal, coding),
        _stalled_shares(terminal, coding, seed),
        terminal.uav,
    )
    cells = [[label, figure(rates[key]), figure(stalls.get(key), ".2%")] for key, label in SCHEMES.items()]
    findings = Findings(
        data={"mbit": rates, "stalled_share": stalls, "measured_overhead": coding.overhead},
        tables=[Table("A laser and a radio to the aircraft", ["Scheme", "Mbit/s", "Time stalled"], cells)],
        notes=[
            "The papers give no figures for this link. It joins their laser to the aircraft and their radio "
            f"between roofs, with their code at k = {_K} and its measured overhead of {coding.overhead:.2f}.",
            f"The aircraft's antenna has {flight.radio_gain_dbi:g} dBi, and the radio fades with a Rician K "
            f"of {flight.rician_k_db:g} dB. Hard switching is ideal: it knows the laser's state at once.",
            f"A stall is {_WINDOW_MS} ms that carry under {_STALLED:.0%} of the radio's rate, in a flight of "
            f"{_FLIGHT_MS // 1000} s.",
        ],
    )
    for sweep in _sweeps(terminal, coding):
        sweep.add_to(findings)
    return findings


def _rates_mbit(terminal: Terminal, coding: Coding) -> dict[str, float]:
    full, on_laser = terminal.fso.rate_mbit, uav.share_fit_to_switch(terminal)
    laser = full * uav.packet_survival(terminal, coding.packet_bits)
    radio = terminal.rf.rate_mbit * uav.radio_survival(terminal, coding.packet_bits)
    return {
        "soft": (laser + radio) * coding.efficiency,
        "hard": full * on_laser + radio * (1 - on_laser),
        "fso_only": laser * coding.efficiency,
        "rf_only": radio,
    }


def _stalled_shares(terminal: Terminal, coding: Coding, seed: int) -> dict[str, float]:
    laser, radio = (
        link.rate_mbit * (1 - series(terminal, milliseconds=_FLIGHT_MS, seed=seed)) ** coding.packet_bits
        for link, series in ((terminal.fso, uav.bit_error_series), (terminal.rf, uav.radio_error_series))
    )
    return {
        scheme: float(np.mean(mbit.reshape(-1, _WINDOW_MS).mean(axis=1) < _STALLED * terminal.rf.rate_mbit))
        for scheme, mbit in (("soft", laser + radio), ("fso_only", laser), ("rf_only", radio))
    }


def _sweeps(terminal: Terminal, coding: Coding) -> Iterator[Sweep]:
    def rates(**flight: object) -> dict[str, float]:
        return _rates_mbit(terminal.changed("uav", **flight), coding)

    yield Sweep(
        key="speed_m_per_s",
        label="Speed (m/s)",
        title="Rate by speed",
        values=_SPEEDS_M_PER_S,
        rates_mbit=lambda speed: rates(speed_m_per_s=speed),
        series=SCHEMES,
    )
    yield Sweep(
        key="extinction_per_km",
        label="Extinction (1/km)",
        title="Rate from clear air into cloud",
        values=_EXTINCTIONS_PER_KM,
        rates_mbit=lambda extinction: rates(extinction_per_km=extinction),
        series=SCHEMES,
    )
    yield Sweep(
        key="divergence_mrad",
        label="Divergence (mrad)",
        title="Rate by divergence",
        values=_DIVERGENCES_MRAD,
        rates_mbit=lambda mrad: rates(divergence_mrad=mrad),
        series=SCHEMES,
    )
    yield Sweep(
        key="power_dbm",
        label="Power (dBm)",
        title="Rate by the laser's power",
        values=_POWERS_DBM,
        rates_mbit=lambda dbm: rates(power_mw=10 ** (dbm / 10)),
        series=SCHEMES,
    )
