"""`raptor-gw demo`."""

import json
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

from cyclopts import Parameter
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from gateway.cli.arguments import Json, check_seed, check_within, parse_option
from gateway.config.values import page_url, parse_host_port
from gateway.errors import GatewayError
from gateway.lab.demo import Moment, Outcome, run
from gateway.lab.demo.messages import MESSAGE_BYTES
from gateway.lab.demo.story import LINKS
from gateway.lab.skies import TOUR_RANGE_M

LEAST_S, MOST_S = 1, 3600

_TITLE = (
    f"Two gateways on this host, and between them an emulated {TOUR_RANGE_M / 1000:g} km of air: "
    f"a {LINKS['fso'].mbps:g} Mbit/s laser and a {LINKS['rf'].mbps:g} Mbit/s radio."
)
_LABELS = {"fso": "laser", "rf": "radio"}
_WIDTH_OF_FIGURES = 36


def demo(
    *,
    seconds: float = 12,
    seed: int = 1,
    metrics: Annotated[str | None, Parameter(metavar="HOST:PORT", show_default="off")] = None,
    as_json: Json = False,
) -> None:
    """Watch two gateways ride through turbulence and fog. It needs no root.

    Parameters
    ----------
    seconds
        How long the messages flow.
    seed
        The same seed gives the same fades.
    metrics
        Serve the sending gateway's status page here.
    """
    check_within("--seconds", seconds, LEAST_S, MOST_S)
    check_seed(seed)
    address = None if metrics is None else parse_option("--metrics", parse_host_port, metrics)
    console = Console(quiet=as_json, highlight=False)
    console.print(_TITLE, end="\n\n")
    if address:
        console.print(Text(f"Its status page: {page_url(address)}"), end="\n\n")
    with _view(console) as show:
        outcome = run(seconds, seed, show, address)
    if as_json:
        print(json.dumps(_as_json(outcome), indent=2))
    console.print(_summary(outcome))
    if outcome.whole.corrupt or not outcome.whole.delivered:
        raise GatewayError("the tunnel did not deliver its messages intact: please report this as a bug.")


@contextmanager
def _view(console: Console) -> Iterator[Callable[[Moment], None]]:
    """A live picture on a terminal, and elsewhere a line each second."""
    history: deque[Moment] = deque(maxlen=max(console.width - _WIDTH_OF_FIGURES, 2))

    with Live(console=console, auto_refresh=False) as live:

        def show(moment: Moment) -> None:
            history.append(moment)
            if console.is_terminal:
                live.update(_picture(history, console), refresh=True)
            elif len(history) > 1 and int(moment.elapsed_s) > int(history[-2].elapsed_s):
                links = "".join(f"  {_LABELS[name]} {link.mbit:4.0f}" for name, link in moment.links.items())
                console.print(
                    f"{moment.elapsed_s:3.0f} s  {moment.phase:12}{links}  goodput {moment.mbit:4.0f} Mbit/s"
                )

        yield show


def _picture(history: deque[Moment], console: Console) -> Group:
    now = history[-1]
    levels = " .:-=+*#@" if console.options.ascii_only else " ▁▂▃▄▅▆▇█"

    def graph(rates: list[float], most: float, colour: str) -> Text:
        heights = (min(-int(-8 * rate // most), 8) if rate >= 1 else 0 for rate in rates)
        return Text("".join(levels[height] for height in heights), colour)

    rows = Table.grid(padding=(0, 2))
    for (name, link), colour in zip(now.links.items(), ("red", "blue"), strict=True):
        past = graph([each.links[name].mbit for each in history], LINKS[name].mbps, colour)
        rows.add_row(_LABELS[name], f"{link.lit:4.0%} open", f"{link.mbit:4.0f} Mbit/s", past)
    past = graph([each.mbit for each in history], sum(link.mbps for link in LINKS.values()), "green")
    rows.add_row("goodput", "", f"{now.mbit:4.0f} Mbit/s", past, style="bold")
    counts = (
        f"delivered {now.delivered:,}   corrupt {now.corrupt:,}   laser alone lost {now.laser_alone_lost:,}"
    )
    return Group(Text(f"{now.elapsed_s:4.1f} s  {now.phase}", "bold"), rows, counts)


def _summary(outcome: Outcome) -> Group:
    phases = Table("weather", box=None, pad_edge=False)
    for name in "laser open", "laser", "radio", "goodput, Mbit/s":
        phases.add_column(name, justify="right")
    for each in *outcome.phases, outcome.whole:
        rates = (f"{rate:.0f}" for rate in (*(link.mbit for link in each.links.values()), each.mbit))
        phases.add_row(each.phase, f"{each.links['fso'].lit:.0%}", *rates)
    whole = outcome.whole
    return Group(
        "",
        phases,
        "",
        f"Sent {whole.sent:,} messages of {MESSAGE_BYTES:,} bytes: "
        f"[bold]{whole.delivered:,} delivered, {whole.corrupt:,} corrupt.[/]",
        f"The laser alone lost {whole.laser_alone_lost:,} of the same messages "
        f"({whole.laser_alone_lost / max(whole.sent, 1):.0%}).",
    )


def _as_json(outcome: Outcome) -> dict[str, object]:
    whole = outcome.whole
    return {
        "sent": whole.sent,
        "delivered": whole.delivered,
        "corrupt": whole.corrupt,
        "mbit": round(whole.mbit, 1),
        "message_bytes": MESSAGE_BYTES,
        "fso_only_lost": whole.laser_alone_lost,
        "phases": [
            {
                "weather": each.phase,
                "mbit": round(each.mbit, 1),
                "fso_spared": round(each.links["fso"].lit, 3),
            }
            for each in outcome.phases
        ],
    }
