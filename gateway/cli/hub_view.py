"""A hub's status, drawn for a terminal: a line for each site, the worst first."""

from collections import Counter

from rich.console import Group, RenderableType
from rich.text import Text

from gateway.cli.drawing import figure, table_of
from gateway.status.findings import site_line
from gateway.status.snapshot import Health, Status
from gateway.textfile import printable
from gateway.units import span

_STATES: dict[Health, Text] = {
    "down": Text("DOWN", "bold red"),
    "degraded": Text("degraded", "yellow"),
    "up": Text("up", "green"),
}


def render_sites(sites: dict[str, Status]) -> RenderableType:
    table = table_of("site", "state", "for", "links", "rtt ms", "out", "in", last="trouble")
    for line in (site_line(*each) for each in sites.items()):
        state = _STATES[line.health], span(line.state_s), line.links
        figures = (figure(each, ".1f") for each in (line.rtt_ms, line.sending_mbit, line.receiving_mbit))
        table.add_row(Text(printable(line.name)), *state, *figures, Text(printable(line.trouble, 200)))
    counts = Counter(site.health for site in sites.values())
    tally = ", ".join(f"{counts[state]} {state}" for state in _STATES if counts[state])
    return Group(table, Text(), Text(f"{tally}; rates in Mbit/s. `raptor-gw status NAME` shows one site."))
