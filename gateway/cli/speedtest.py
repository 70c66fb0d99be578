"""`raptor-gw speedtest`."""

import contextlib
import time
from pathlib import Path

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from gateway.cli.arguments import Control, Json, SiteName, Switch, check_within
from gateway.daemon.admin.control import ask_speedtest, find_socket
from gateway.errors import GatewayError
from gateway.status.speedtest import MAX_SECONDS, Result
from gateway.textfile import printable
from gateway.units import rounded

POLL_S = 0.2
_DOING = {"asking": "Asking the far end", "outbound": "Sending", "inbound": "Receiving"}


def speedtest(
    site: SiteName = "",
    *,
    seconds: float = 5,
    metered: Switch = False,
    control: Control = None,
    as_json: Json = False,
) -> None:
    """Measure what one TCP flow gets through the tunnel each way, and each link's part in it.

    Parameters
    ----------
    seconds
        How long each direction is tested.
    metered
        Let the test use the links that may cost money: those that are not active, or have a quota.
    """
    check_within("--seconds", seconds, 1, MAX_SECONDS)
    result = _run(control or find_socket(), site, seconds, metered)
    if as_json:
        print(result.model_dump_json(indent=2))
    else:
        Console(highlight=False).print(_table(result))


def _run(control: Path, site: str, seconds: float, metered: bool) -> Result:
    progress = ask_speedtest("speedtest-start", control, site, seconds=seconds, metered=metered)
    try:
        with Console(stderr=True).status("") as spinner:
            while progress.phase != "over":
                spinner.update(_DOING[progress.phase])
                time.sleep(POLL_S)
                progress = ask_speedtest("speedtest", control, site)
    except KeyboardInterrupt:
        with contextlib.suppress(GatewayError):
            ask_speedtest("speedtest-stop", control, site)
        raise
    if progress.result is None:
        raise GatewayError(printable(progress.error or "the gateway was restarted: run the test again.", 400))
    return progress.result


def _table(result: Result) -> Table:
    numbers = (Column(text, justify="right") for text in ("out, Mbit/s", "loss", "in, Mbit/s", "loss"))
    table = Table(Column(overflow="fold"), *numbers, "", box=None, pad_edge=False, header_style="dim")
    table.add_row("TCP", rounded(result.outbound_mbit), "", rounded(result.inbound_mbit), style="bold")
    for name, link in result.links.items():
        table.add_row(
            Text(printable(name)),
            rounded(link.outbound_mbit),
            f"{link.outbound_loss:.1%}",
            rounded(link.inbound_mbit),
            f"{link.inbound_loss:.1%}",
            "spared: --metered allows it" if link.spared else "",
        )
    return table
