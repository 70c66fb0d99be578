"""`raptor-gw simulate`."""

import json
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from cyclopts import App, Parameter

from gateway.cli import lab_io
from gateway.cli.arguments import Json, Switch, check_seed, check_within
from gateway.cli.lab_io import Ranges, ReadingOptions, TerminalFile
from gateway.codes import CODES, ShortCode
from gateway.errors import InputError
from gateway.lab.papers.hardware import load_terminal
from gateway.lab.papers.terminal import Terminal
from gateway.lab.simulate.codes import study_codes
from gateway.lab.simulate.cost import study_cost
from gateway.lab.simulate.design import study_design
from gateway.lab.simulate.findings import Findings
from gateway.lab.simulate.hybrid import study_hybrid
from gateway.lab.simulate.lt import LT
from gateway.lab.simulate.overhead import PAPERS_BLOCKS, PAPERS_CODE
from gateway.lab.simulate.packets import study_packets
from gateway.lab.simulate.product import Experiment, check_speed
from gateway.lab.simulate.published import CITY_NAMES, City
from gateway.lab.simulate.terrestrial import study_terrestrial
from gateway.lab.simulate.uav import study_uav
from gateway.plan.air import Precipitation
from gateway.plan.drawing import IMAGE_FORMATS, draw, require_lab_extra
from gateway.plan.plan import summarise
from gateway.plan.report import describe_weather, place_name
from gateway.plan.weather import Reading, Weather, read_weather
from gateway.textfile import printable

CLEAR_AIR_KM = 24.1  # 15 miles, the most that many airports report

app = App(name="simulate", help="Reproduce the papers' figures.")

Repeated = Parameter(negative=(), json_list=False)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Run:
    seed: int = 1
    """The same seed gives the same figures."""
    trials: int = 1000
    """Blocks decoded for each figure of a code."""
    plot: Annotated[Path | None, Parameter(show_default="none")] = None
    """Draw the charts in this PNG, SVG or PDF file."""
    as_json: Json = False

    def check(self) -> None:
        check_seed(self.seed)
        check_within("--trials", self.trials, 10, 1_000_000)
        if self.plot:
            lab_io.check_output("--plot", self.plot, IMAGE_FORMATS)
            require_lab_extra("matplotlib", "--plot")

    def show(self, findings: Findings) -> None:
        try:
            self._print(findings)
        finally:  # a closed pipe must not cost the plot
            if self.plot:
                lab_io.save(self.plot, draw(findings.charts, self.plot.suffix[1:].lower()))
                print(f"Wrote {printable(self.plot)}.", file=sys.stderr)

    def _print(self, findings: Findings) -> None:
        if self.as_json:
            whole = {"seed": self.seed, "trials": self.trials, **findings.data, "notes": findings.notes}
            print(json.dumps(whole, indent=2))
            return
        for table in findings.tables:
            lab_io.print_table(table)
        lab_io.print_list("Notes", findings.notes)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Product:
    datapath: Switch = False
    """Also run the gateway's own datapath over the same channel, on a virtual clock."""
    seconds: float = 10
    """How long each of those runs lasts on that clock."""

    def experiment(self, terminal: Terminal, seed: int) -> Experiment | None:
        check_within("--seconds", self.seconds, 0.1, 1000)
        if not self.datapath:
            return None
        check_speed(terminal)
        return Experiment(round(self.seconds * 1000), seed)


_USUAL, _MODEL_ONLY = Run(), Product()


@app.command(sort_key=0)
def codes(
    *,
    code: Annotated[list[str] | None, Repeated, Parameter(show_default="all but lt")] = None,
    block: Annotated[list[str] | None, Repeated, Parameter(show_default="the powers of two")] = None,
    degrees: Annotated[str | None, Parameter(show_default="the code's own")] = None,
    check_degree: Annotated[int | None, Parameter(show_default="the published one")] = None,
    design: Switch = False,
    run: Run = _USUAL,
) -> None:
    """Measure the codes' overhead and failures, or design a degree distribution.

    Parameters
    ----------
    code
        raptorq, r10, short, short-published or lt. Repeat it, or list several with commas.
    block
        The k to try, from 16 to 1024 symbols. Repeat it, or list several with commas.
    degrees
        Another distribution for the short codes, such as '1:0.2 2:0.5 4:0.3'.
    check_degree
        Another D for the papers' precode.
    design
        Design a distribution for one --block, 64 by default, by the papers' procedure.
    """
    run.check()
    blocks = sorted({_block(text) for text in _listed(block)})
    if not design:
        blocks = blocks or list(PAPERS_BLOCKS)
        chosen = _codes(_listed(code), degrees, check_degree, blocks)
        run.show(study_codes(chosen, blocks, run.trials, run.seed))
    elif len(blocks) > 1 or code or degrees is not None or check_degree is not None:
        raise InputError(
            "--design makes one code: give one --block, and no --code, --degrees or --check-degree."
        )
    else:
        require_lab_extra("scipy", "--design")
        run.show(study_design(blocks[0] if blocks else 64, run.trials, run.seed))


@app.command(sort_key=1)
def terrestrial(
    weather: Annotated[list[Path] | None, Repeated, Parameter(show_default="clear air")] = None,
    /,
    *,
    ranges: Ranges = None,
    city: Annotated[
        City | None, Parameter(show_default="that in the station's name, or else toronto")
    ] = None,
    terminal: TerminalFile = None,
    product: Product = _MODEL_ONLY,
    run: Run = _USUAL,
    reading: ReadingOptions = None,
) -> None:
    """Compare soft and hard switching between two roofs.

    Parameters
    ----------
    weather
        Weather files or folders, as for `plan`.
    city
        Whose published figures to show.
    """
    run.check()
    distances, hardware = lab_io.ranges_m(ranges), load_terminal(terminal)
    experiment = product.experiment(hardware, run.seed)
    record = (
        _read(weather, reading or Reading()) if weather else Weather.steady(CLEAR_AIR_KM, Precipitation.DRY)
    )
    findings = study_terrestrial(
        record, hardware, distances, city or _city(record), trials=run.trials, seed=run.seed
    )
    if experiment:
        experiment.add_terrestrial(findings, record, hardware, distances)
    findings.data["weather"] = summarise(record) if weather else None
    if weather:
        findings.notes += [f"The weather is that of {place_name(record)}.", *describe_weather(record)]
    else:
        findings.notes.append(
            f"No weather file was given, so the visibility is always {CLEAR_AIR_KM} km. Fog and snow "
            "lower the means and set the rates met: give the city's files to compare like with like."
        )
    run.show(findings)


@app.command(sort_key=2)
def uav(*, terminal: TerminalFile = None, product: Product = _MODEL_ONLY, run: Run = _USUAL) -> None:
    """Compare Raptor and ARQ from the ground to an aircraft."""
    run.check()
    hardware = load_terminal(terminal)
    experiment = product.experiment(hardware, run.seed)
    findings = study_uav(hardware, trials=run.trials, seed=run.seed)
    if experiment:
        experiment.add_uav(findings, hardware)
    run.show(findings)


@app.command(sort_key=3)
def packets(*, terminal: TerminalFile = None, run: Run = _USUAL) -> None:
    """Find Lu's best packet size, and the failures of R10 and RaptorQ with one try."""
    run.check()
    run.show(study_packets(load_terminal(terminal).fso, trials=run.trials, seed=run.seed))


@app.command(sort_key=4)
def cost(
    *,
    block: Annotated[list[str] | None, Repeated, Parameter(show_default="the powers of two")] = None,
    run: Run = _USUAL,
) -> None:
    """Compare LT with Raptor, and measure the cost of decoding against k.

    Parameters
    ----------
    block
        The k to try, from 16 to 1024 symbols. Repeat it, or list several with commas.
    """
    run.check()
    blocks = sorted({_block(text) for text in _listed(block)}) or list(PAPERS_BLOCKS)
    run.show(study_cost(blocks, run.trials, run.seed))


@app.command(sort_key=5)
def hybrid(*, terminal: TerminalFile = None, product: Product = _MODEL_ONLY, run: Run = _USUAL) -> None:
    """Compare soft and hard switching of a laser and a radio, from the ground to an aircraft."""
    run.check()
    hardware = load_terminal(terminal)
    experiment = product.experiment(hardware, run.seed)
    findings = study_hybrid(hardware, trials=run.trials, seed=run.seed)
    if experiment:
        experiment.add_hybrid(findings, hardware)
    run.show(findings)


def _read(paths: Sequence[Path], reading: Reading) -> Weather:
    """The papers' models use no amounts of rain, so there is no need to ask for their unit."""
    return read_weather(paths, replace(reading, rain_unit=reading.rain_unit or "unknown"))


def _listed(texts: Sequence[str] | None) -> list[str]:
    return [part.strip().lower() for text in texts or () for part in text.split(",")]


def _block(text: str) -> int:
    if not re.fullmatch(r"\d{1,9}", text):
        raise InputError(f"--block {printable(text, 40)!r} is not a number of symbols: write it like 64.")
    check_within("--block", int(text), PAPERS_BLOCKS[0], PAPERS_BLOCKS[-1])
    return int(text)


def _codes(
    names: Sequence[str], degrees: str | None, check_degree: int | None, blocks: Sequence[int]
) -> dict[str, str | ShortCode]:
    if unknown := [name for name in names if name not in (*CODES, LT)]:
        raise InputError(
            f"--code {printable(unknown[0], 40)!r} is not a code: use {', '.join(CODES)} or {LT}."
        )
    if degrees is None and check_degree is None:
        return {name: name for name in names or CODES}
    try:
        own = ShortCode(degrees=None if degrees is None else _degrees(degrees), check_degree=check_degree)
        for k in blocks:
            own.for_length(k)
    except ValueError as error:
        raise InputError(f"--degrees or --check-degree: {printable(error)}.") from None
    variants = {"short": own, PAPERS_CODE: replace(own, published_precode=True, peeling_only=True)}
    return {name: variants.get(name, name) for name in names or variants}


def _degrees(text: str) -> dict[int, float]:
    pairs = [re.fullmatch(r"(\d+):(\d*\.?\d+)", pair) for pair in re.split(r"[\s,;]+", text.strip())]
    degrees = {int(pair[1]): float(pair[2]) for pair in pairs if pair}
    if len(degrees) != len(pairs):
        raise ValueError("write each degree once, with its probability, like '1:0.2 2:0.5 4:0.3'")
    return degrees


def _city(weather: Weather) -> City:
    stations = re.sub("[^a-z]", "", "".join(weather.stations).lower())
    return next((city for city in CITY_NAMES if city.replace("-", "") in stations), "toronto")
