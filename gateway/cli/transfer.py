"""Runs one side of a transfer, with a progress bar on a terminal."""

import sys

import trio

from gateway.config import Transport
from gateway.daemon.admin import logs
from gateway.daemon.gateway import open_gateway
from gateway.daemon.process import run_until_signal
from gateway.errors import GatewayError
from gateway.files.tally import Tally
from gateway.files.transfer import Side, open_side
from gateway.host.endpoint import Carried

REDRAW_S = 0.2


def run(config: Transport, verb: Carried, side: Side) -> None:
    tally = side.tally

    async def main() -> None:
        with open_side(side) as endpoint:
            async with (
                open_gateway(config, endpoint, carries=verb) as gateway,
                trio.open_nursery() as nursery,
            ):
                if sys.stderr.isatty() and not tally.standing:
                    nursery.start_soon(_show_progress, tally)
                await endpoint.serve(gateway.pump, lambda: config)
                nursery.cancel_scope.cancel()

    logs.configure(config)
    if not run_until_signal(main) and not tally.standing:
        raise GatewayError(f"stopped after {tally.progress_bytes:,} bytes: the transfer is not complete.")


async def _show_progress(tally: Tally) -> None:
    from rich import progress
    from rich.console import Console

    while not tally.progress_bytes:  # until then the log says what is going on
        await trio.sleep(REDRAW_S)
    columns = (
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), auto_refresh=False, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=None)
        try:
            while True:
                bar.update(task, completed=tally.progress_bytes, total=tally.expected_bytes, refresh=True)
                await trio.sleep(REDRAW_S)
        finally:
            bar.update(task, completed=tally.progress_bytes, total=tally.expected_bytes)
