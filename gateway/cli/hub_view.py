"""A hub's status, drawn for a terminal: a line for each site, the worst first."""

from collections import Counter

from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from gateway.status.snapshot import Health, Status
from gateway.textfile import printable
from gateway.units import span

_STATES: dict[Health, Text] = {
    "down": Text("DOWN", "bold red"),
    "degraded": Text("degraded", "yellow"),
    "up": Text("up", "green"),
}


def render_sites(sites: dict[str, Status]) -> RenderableType:
    numbers = (
        Column(text, justify="right", no_wrap=True) for text in ("for", "links", "rtt ms", "out", "in")
    )
    table = Table(
        Column("site", overflow="fold"),
        Column("state", no_wrap=True),
        *numbers,
        Column("trouble", overflow="fold"),
        box=None,
        pad_edge=False,
        header_style="dim",
    )
    for name, site in sites.items():
        working = [link for link in site.links.values() if link.up]
        rtt_ms = min((link.rtt_ms for link in working if link.rtt_ms), default=None)
        table.add_row(
            Text(printable(name)),
            _STATES[site.health],
            span(site.state_s),
            f"{len(working)}/{len(site.links)}" if site.links else "-",
            f"{rtt_ms:.1f}" if rtt_ms else "-",
            f"{site.sending_mbit:.1f}",
            f"{site.receiving_mbit:.1f}",
            Text(printable(_trouble(site))),
        )
    counts = Counter(site.health for site in sites.values())
    tally = ", ".join(f"{counts[state]} {state}" for state in _STATES if counts[state])
    return Group(table, Text(), Text(f"{tally}; rates in Mbit/s. `raptor-gw status NAME` shows one site."))


def _trouble(site: Status) -> str:
    """The cause alone, so that it fits the line."""
    if site.problem:
        return site.problem.cause
    problems = {name: link.problem for name, link in site.links.items() if link.problem}
    problems = (site.far.problems if site.far else {}) | problems
    return ", ".join(f"{name} {problem.cause}" for name, problem in problems.items())
