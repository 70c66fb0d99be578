"""The gateway itself on the papers' channels: the real datapath, on its virtual clock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gateway.datapath import Settings, Switching
from gateway.errors import GatewayError, InputError
from gateway.lab import skies
from gateway.lab.pair import DeliveryError, SimulatedPair
from gateway.lab.papers import terrestrial, uav
from gateway.lab.papers.schemes import rates_mbit
from gateway.lab.papers.terminal import Terminal
from gateway.lab.simulate.findings import Findings, Row, figure, progress
from gateway.lab.traces import from_bit_errors
from gateway.lab.wire import RADIO, Conditions
from gateway.plan.air import Precipitation
from gateway.plan.coding import Coding
from gateway.plan.exhibits import Table, distance_text
from gateway.plan.turbulence import Floats
from gateway.plan.weather import Weather

FASTEST_MBIT = 10_000  # every datagram is really coded and sealed, so a faster link would take very long

_WARM_UP_MS = 500  # for the ends to find the links' rates
_SLICE_MS = 100
_OVERLOAD = 1.1


@dataclass(frozen=True)
class Experiment:
    milliseconds: int
    seed: int

    def add_terrestrial(
        self, findings: Findings, weather: Weather, terminal: Terminal, ranges_m: Sequence[float]
    ) -> None:
        rows = []
        for range_m in progress(ranges_m, "Running the gateway"):
            links = skies.links(terminal, range_m, self._digest(weather, terminal, range_m))
            rows.append(self._row(range_m, links, Switching.HARD))
        self._report(findings, rows, Switching.HARD)
        findings.notes.append(
            f"Its weather is {self._slices} slices of {_SLICE_MS} ms, drawn evenly from the best hour to the "
            f"worst. Its radio adds a delay of {RADIO.delay_ms:g} ms."
        )

    def add_uav(self, findings: Findings, terminal: Terminal) -> None:
        range_m = uav.slant_range_m(terminal.uav)
        errors = uav.bit_error_series(terminal, milliseconds=_WARM_UP_MS + self.milliseconds, seed=self.seed)
        row = self._row(range_m, {"fso": skies.links(terminal, range_m, errors)["fso"]}, Switching.ARQ)
        self._report(findings, [row], Switching.ARQ)

    def add_hybrid(self, findings: Findings, terminal: Terminal) -> None:
        range_m, milliseconds = uav.slant_range_m(terminal.uav), _WARM_UP_MS + self.milliseconds
        laser = uav.bit_error_series(terminal, milliseconds=milliseconds, seed=self.seed)
        radio = uav.radio_error_series(terminal, milliseconds=milliseconds, seed=self.seed)
        links = skies.links(terminal, range_m, laser)
        links["rf"] = links["rf"].but(ber=0, weather=from_bit_errors(radio))
        self._report(findings, [self._row(range_m, links, Switching.HARD)], Switching.HARD)

    @property
    def _slices(self) -> int:
        return -(-self.milliseconds // _SLICE_MS)

    def _digest(self, weather: Weather, terminal: Terminal, range_m: float) -> Floats:
        """The bit error rate in each millisecond of a run that has the record's mix of weather."""
        air = weather.air
        rates = rates_mbit(terminal, Coding.of_gateway(0), range_m, air.visibility_km, air.precipitation)
        best_first = np.argsort(-rates["fso_only"], kind="stable")
        middles = (np.arange(self._slices) + 0.5) / self._slices
        states = best_first[np.searchsorted(np.cumsum(weather.shares[best_first]), middles)]
        stretches = [(states[0], _WARM_UP_MS), *((state, _SLICE_MS) for state in states)]
        seeds = np.random.default_rng(self.seed).integers(2**63, size=len(stretches))
        return np.concatenate(
            [
                terrestrial.bit_error_series(
                    terminal.fso,
                    range_m,
                    air.visibility_km[state],
                    Precipitation(air.precipitation[state]),
                    milliseconds=milliseconds,
                    seed=seed,
                )
                for (state, milliseconds), seed in zip(stretches, seeds, strict=True)
            ]
        )

    def _row(self, range_m: float, links: Mapping[str, Conditions], baseline: Switching) -> Row:
        soft_mbit, limit_mbit = self._carry(links, Switching.SOFT)
        mbit = {"soft": soft_mbit, baseline.value: self._carry(links, baseline)[0]}
        return {"range_m": range_m, "limit_mbit": limit_mbit, "mbit": mbit}

    def _carry(self, links: Mapping[str, Conditions], switching: Switching) -> tuple[float, float]:
        """The rate of the packets delivered under overload, and of the frames that the weather spares."""
        net = SimulatedPair(self.seed, links, Settings(switching=switching))
        flow = net.a.offer(mbps=_OVERLOAD * sum(link.mbps for link in links.values()))
        try:
            net.run(_WARM_UP_MS)
            net.start_measuring()
            net.run(self.milliseconds)
        except DeliveryError as error:
            raise GatewayError(f"the datapath failed ({error}): report this, with the command.") from None
        return flow.mbps, net.capacity_mbps()

    def _report(self, findings: Findings, rows: Sequence[Row], baseline: Switching) -> None:
        cells = [
            [
                distance_text(row["range_m"]),
                figure(row["limit_mbit"]),
                figure(row["mbit"]["soft"]),
                figure(row["mbit"]["soft"] / row["limit_mbit"] if row["limit_mbit"] else None, ".0%"),
                figure(row["mbit"][baseline.value]),
            ]
            for row in rows
        ]
        header = ["Range", "Limit", "Gateway", "Of the limit", f"With --switching {baseline.value}"]
        findings.data["datapath"] = rows
        findings.tables.insert(1, Table("The gateway on the same channel, in Mbit/s", header, cells))
        findings.notes.append(
            f"The gateway ran for {self.milliseconds / 1000:g} s with its default settings, offered more "
            "1500-byte packets than the links carry. Its feedback fades too. The limit is the rate of the "
            "full-size frames that the same fades spare, framing included."
        )


def check_speed(terminal: Terminal) -> None:
    if max(terminal.fso.rate_mbit, terminal.rf.rate_mbit) > FASTEST_MBIT:
        raise InputError(
            f"--datapath runs links of up to {FASTEST_MBIT} Mbit/s: lower rate_mbit in --terminal."
        )
