"""`raptor-gw plan`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from gateway.cli import lab_io
from gateway.cli.arguments import Json, Time, parse_option
from gateway.cli.lab_io import Ranges, ReadingOptions, TerminalFiles
from gateway.errors import InputError
from gateway.lab.papers.hardware import restated
from gateway.lab.papers.schemes import PUBLISHED_OVERHEAD, papers_coding
from gateway.plan.caveats import assumptions, warnings
from gateway.plan.coding import Coding
from gateway.plan.drawing import require_lab_extra
from gateway.plan.outcome import Goal
from gateway.plan.page import page
from gateway.plan.plan import make_plan
from gateway.plan.report import answer, describe_hardware, describe_weather, place_name
from gateway.plan.site import Site
from gateway.plan.tables import tables
from gateway.plan.terminal_files import data_sheets, read_entries
from gateway.plan.weather import read_weather
from gateway.textfile import printable
from gateway.units import parse_duration, parse_rate, parse_share

_USUAL_BLOCK = 1024
_LONGEST_FAILOVER_S = 600


def plan(
    weather: Annotated[list[Path], Parameter(negative=(), json_list=False)],
    /,
    *,
    ranges: Ranges = None,
    rate: Annotated[str, Parameter(metavar="RATE")] = "100M",
    availability: Annotated[str, Parameter(metavar="PERCENT")] = "99%",
    terminal: Annotated[TerminalFiles, Parameter(show_default="laser-1g and radio-5.8ghz")] = None,
    failover: Time = "3s",
    code: Annotated[
        Literal["short", "raptorq"] | None, Parameter(show_default="raptorq, or short with --block")
    ] = None,
    block: Annotated[int | None, Parameter(show_default=str(_USUAL_BLOCK))] = None,
    overhead: Annotated[
        str | None, Parameter(metavar="PERCENT", show_default="the published one, or none for raptorq")
    ] = None,
    report: Annotated[Path | None, Parameter(show_default="none")] = None,
    as_json: Json = False,
    reading: ReadingOptions = None,
) -> None:
    """Work out what a site will carry, from its weather.

    Parameters
    ----------
    weather
        Files or folders: NOAA, Environment Canada, KNMI, DWD, TMY3, EPW, or any table of time and visibility.
    rate
        The wanted rate in bit/s, for which the longest range is found.
    availability
        The share of the time for which that rate must be met.
    failover
        How long the fail-over takes that soft switching is compared with.
    code
        `short` is the papers' code and packet. `raptorq` is the gateway's, in full Ethernet frames.
    block
        The short code's k, in symbols.
    overhead
        The code's overhead, such as 26%.
    report
        Write a page with plots to this HTML file.
    """
    distances, goal = lab_io.ranges_m(ranges), _goal(rate, availability)
    sheets = data_sheets(restated(read_entries(terminal)))
    coding, failover_s = _coding(code, block, overhead), _failover_s(failover)
    if report:
        lab_io.check_output("--report", report, ("html", "htm"))
        require_lab_extra("matplotlib", "--report")
    site = Site(read_weather(weather, reading), sheets, coding, failover_s)
    result = make_plan(site, distances, goal)
    if report:
        lab_io.save(report, page(result).encode())
        print(f"Wrote {printable(report)}.", file=sys.stderr)
    if as_json:
        print(json.dumps(result.as_json(), indent=2))
        return
    print(describe_hardware(sheets), end="\n\n")
    lab_io.print_list(f"Weather of {place_name(site.weather)}", describe_weather(site.weather))
    lab_io.print_list("In short", answer(result))
    if cautions := warnings(site, goal):
        lab_io.print_list("Take care", cautions)
    for table in tables(result):
        lab_io.print_table(table)
    lab_io.print_list("Assumptions", assumptions(site))


def _goal(rate: str, availability: str) -> Goal:
    goal = Goal(
        parse_option("--rate", parse_rate, rate) / 1e6,
        round(parse_option("--availability", parse_share, availability), 12),
    )
    if goal.rate_mbit <= 0:
        raise InputError("--rate is zero: give the wanted rate, such as 100M.")
    if not 0 < goal.availability <= 1:
        raise InputError(
            f"--availability {printable(availability)} is not above 0% and at most 100%: try 99.9%."
        )
    return goal


def _failover_s(text: str) -> float:
    seconds = parse_option("--failover", parse_duration, text)
    if seconds > _LONGEST_FAILOVER_S:
        raise InputError(f"--failover {printable(text)} is too long: give at most {_LONGEST_FAILOVER_S}s.")
    return seconds


def _coding(code: str | None, block: int | None, overhead: str | None) -> Coding:
    share = None if overhead is None else parse_option("--overhead", parse_share, overhead)
    if code == "raptorq" or (code is None and block is None):
        return Coding.of_gateway(share or 0)
    block = _USUAL_BLOCK if block is None else block
    if not 16 <= block <= 1024:
        raise InputError(f"--block {block} is outside the papers' codes: give 16 to 1024.")
    if share is None and block not in PUBLISHED_OVERHEAD:
        raise InputError(
            f"no overhead is published for --block {block}: "
            "measure it with `raptor-gw simulate codes`, and give it with --overhead."
        )
    return papers_coding(block, PUBLISHED_OVERHEAD[block] if share is None else share)
