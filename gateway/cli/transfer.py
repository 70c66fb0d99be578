"""Runs one side of a file's transfer, with a progress bar on a terminal."""

import sys
from collections.abc import Awaitable, Callable

import structlog
import trio

from gateway.config import Transport
from gateway.errors import GatewayError
from gateway.service.admin import logs
from gateway.service.daemon import run_until_signal
from gateway.service.endpoints.files.line import Line, open_records
from gateway.service.endpoints.files.records import Tally
from gateway.service.endpoints.files.storage import Source, Target
from gateway.service.endpoints.files.transfer import Transfer
from gateway.service.gateway import open_gateway
from gateway.service.status.snapshot import Carried
from gateway.textfile import printable

REDRAW_S = 0.2

log = structlog.get_logger()


def send(config: Transport, source: Source, timeout: float) -> None:
    tally = _run(config, "send", timeout, lambda transfer: transfer.send(source))
    log.info("sent", file=printable(source.name), bytes=tally.bytes, sha256=tally.sha256.hex())


def receive(config: Transport, target: Target, timeout: float) -> None:
    tally = _run(config, "receive", timeout, lambda transfer: transfer.receive(target))
    log.info("received", file=printable(target.path), bytes=tally.bytes, sha256=tally.sha256.hex())


def _run(
    config: Transport, verb: Carried, timeout: float, side: Callable[[Transfer], Awaitable[None]]
) -> Tally:
    tally = Tally()

    async def run() -> None:
        with open_records() as (endpoint, records):
            async with (
                open_gateway(config, endpoint, carries=verb) as gateway,
                trio.open_nursery() as nursery,
            ):
                if sys.stderr.isatty():
                    nursery.start_soon(_show_progress, tally)
                line = Line(records, gateway.pump)
                await side(
                    Transfer(
                        line=line,
                        one_way=config.one_way,
                        overhead=config.overhead,
                        timeout=timeout,
                        tally=tally,
                    )
                )
                nursery.cancel_scope.cancel()

    logs.configure(config)
    if not run_until_signal(run):
        raise GatewayError(f"stopped after {tally.bytes:,} bytes: the transfer is not complete.")
    return tally


async def _show_progress(tally: Tally) -> None:
    from rich import progress
    from rich.console import Console

    while not tally.reached:  # until then the log says what is going on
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
        task = bar.add_task("", total=tally.size)
        try:
            while True:
                bar.update(task, completed=tally.bytes, refresh=True)
                await trio.sleep(REDRAW_S)
        finally:
            bar.update(task, completed=tally.bytes)
