"""`raptor-gw reload`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from gateway.cli.arguments import Control, Time, parse_option
from gateway.config import from_file
from gateway.daemon.admin import control as daemon
from gateway.errors import GatewayError
from gateway.textfile import printable
from gateway.units import parse_duration


def reload(
    *,
    confirm: Annotated[Time | None, Parameter(show_default="off")] = None,
    config: Annotated[
        Path | None, Parameter(metavar="FILE", show_default="the one gateway that runs")
    ] = None,
    control: Control = None,
) -> None:
    """Have a running gateway read its config and its keys again. It takes all of the change, or none.

    Parameters
    ----------
    confirm
        Go back to the old settings and keys, unless the far end is reached under the new ones in this time.
    config
        Choose the gateway that runs from this file.
    """
    seconds = parse_option("--confirm", parse_duration, confirm) if confirm is not None else None
    if config and not control:
        # The file may name a socket that is in none of the usual places.
        running = daemon.gateway_of(config, None) or daemon.gateway_of(config, from_file(config).control)
        if not running:
            raise GatewayError(f"no gateway runs from {printable(config)}: start one, or use sudo.")
        control = running[0]
    daemon.reload(control, seconds)
    print(
        "The gateway has reloaded, and has reached the far end." if seconds else "The gateway has reloaded."
    )
