"""`raptor-gw plan`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from gateway.channel.drawing import require_lab_extra
from gateway.channel.plan import Goal, Site, assumptions, make_plan
from gateway.channel.report import describe_weather, page, place_name, tables
from gateway.channel.schemes import PUBLISHED_OVERHEAD, Coding
from gateway.channel.terminal import load_terminal
from gateway.channel.weather import read_weather
from gateway.cli import lab_io
from gateway.cli.arguments import Json, parse_option
from gateway.cli.lab_io import Ranges, ReadingOptions, TerminalFile
from gateway.errors import InputError
from gateway.textfile import printable
from gateway.units import parse_rate, parse_share


def plan(
    weather: Annotated[list[Path], Parameter(negative=(), json_list=False)],
    /,
    *,
    ranges: Ranges = None,
    rate: Annotated[str, Parameter(metavar="RATE")] = "100M",
    availability: Annotated[str, Parameter(metavar="PERCENT")] = "99%",
    terminal: TerminalFile = None,
    code: Literal["short", "raptorq"] = "short",
    block: int = 1024,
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
        Files or folders: Environment Canada, NOAA LCD, ASOS, Open-Meteo, or any table of time and visibility.
    rate
        The wanted rate in bit/s, for which the longest range is found.
    availability
        The share of the hours in which that rate must be met.
    code
        `short` is the papers' code and packet. `raptorq` is the gateway's, in full Ethernet frames.
    block
        The short code's k, in symbols.
    overhead
        The code's overhead, such as 26%.
    report
        Write a page with plots to this HTML file.
    """
    distances, goal, coding = (
        lab_io.ranges_m(ranges),
        _goal(rate, availability),
        _coding(code, block, overhead),
    )
    if report:
        lab_io.check_output("--report", report, ("html", "htm"))
        require_lab_extra("matplotlib", "--report")
    hardware = load_terminal(terminal)
    site = Site(read_weather(weather, reading), hardware, coding)
    result = make_plan(site, distances, goal)
    if report:
        lab_io.save(report, page(result).encode())
        print(f"Wrote {printable(report)}.", file=sys.stderr)
    if as_json:
        print(json.dumps(result.as_json(), indent=2))
        return
    lab_io.print_list(f"Weather of {place_name(site.weather)}", describe_weather(site.weather))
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


def _coding(code: str, block: int, overhead: str | None) -> Coding:
    share = None if overhead is None else parse_option("--overhead", parse_share, overhead)
    if code == "raptorq":
        return Coding.of_gateway(share or 0)
    if not 16 <= block <= 1024:
        raise InputError(f"--block {block} is outside the papers' codes: give 16 to 1024.")
    if share is None and block not in PUBLISHED_OVERHEAD:
        raise InputError(
            f"no overhead is published for --block {block}: "
            "measure it with `raptor-gw simulate codes`, and give it with --overhead."
        )
    return Coding.of_papers(block, PUBLISHED_OVERHEAD[block] if share is None else share)
