"""Runs one side of a transfer, in a thread beside the gateway."""

import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import structlog
import trio

from gateway.config import Config, Transport
from gateway.datapath import Pump
from gateway.errors import GatewayError
from gateway.files.fountain.receiver import Receiver
from gateway.files.fountain.sender import Sender
from gateway.files.line import LAST_WORD_S, FarEndError, Line, open_records
from gateway.files.receiving import conversation
from gateway.files.receiving.target import Target
from gateway.files.sending import two_way
from gateway.files.sending.folder import Folder, Tree
from gateway.files.sending.outbox import Outbox
from gateway.files.sending.source import STANDARD_STREAM, LoneFile, Source
from gateway.files.tally import Tally
from gateway.host.endpoint import Endpoint
from gateway.textfile import printable

BATCH_BYTES = 256_000_000  # with feedback, a watched folder's files are confirmed at least this often
RETRY_S = 2

log = structlog.get_logger()


@dataclass(frozen=True)
class Side:
    """`run` blocks, and raises GatewayError unless all went well, as far as it can know."""

    tally: Tally
    run: Callable[[Line], None]


@contextmanager
def sending(config: Transport, path: str, *, passes: int, timeout: float) -> Iterator[Side]:
    tally = Tally()

    def send(source: Source, line: Line) -> None:
        if config.one_way:
            Sender(line, tally, passes).send(source)
        else:
            two_way.send(line, source, tally, timeout)
        if tally.failed:
            raise GatewayError(f"{tally.failed:,} files were not sent: the log names each, with its cause.")

    def send_tree(tree: Tree, line: Line) -> None:
        with closing(Folder(tree, tally, line.check)) as folder:
            send(folder, line)
        log.info("sent", files=tally.files, bytes=tally.file_bytes)

    if path != STANDARD_STREAM and Path(path).is_dir():
        yield Side(tally, partial(send_tree, Tree(path)))
    else:
        with closing(LoneFile(path)) as file:
            yield Side(tally, partial(send, file))


@contextmanager
def watching(config: Transport, path: str, *, passes: int, state: Path | None) -> Iterator[Side]:
    tally = Tally(standing=True)

    def watch(line: Line) -> None:
        if config.one_way:
            return Sender(line, tally, passes).watch(outbox)
        for batch in outbox.batches(BATCH_BYTES, line.sleep):
            while True:
                try:
                    outbox.confirm(batch, two_way.send(line, batch, tally, None))
                    break
                except FarEndError as error:
                    log.warning("will try again", detail=str(error))
                    line.sleep(RETRY_S)
        return None

    with closing(Outbox(Tree(path), state, tally)) as outbox:
        yield Side(tally, watch)


@contextmanager
def receiving(config: Transport, path: str, *, overwrite: bool, timeout: float | None) -> Iterator[Side]:
    """Without a timeout, it goes on for ever."""
    tally = Tally(standing=timeout is None)

    def receive(line: Line) -> None:
        if config.one_way:
            Receiver(line, target, tally).run(timeout)
        else:
            conversation.receive(line, target, tally, timeout)
        if tally.files != tally.logged_files or not tally.files:
            log.info("received", files=tally.files, bytes=tally.file_bytes)

    with closing(Target(path, overwrite=overwrite, forever=tally.standing)) as target:
        yield Side(tally, receive)


@contextmanager
def open_side(side: Side) -> Iterator[Endpoint]:
    """Its `serve` returns when the side has finished."""

    async def serve(pump: Pump, config: Callable[[], Transport]) -> None:
        line, ended = Line(records, pump, config), threading.Event()

        def run() -> None:
            try:
                side.run(line)
            except OSError as error:
                raise GatewayError(f"{printable(error, 400)}: check this host's disks and limits.") from None
            finally:
                ended.set()

        try:
            await trio.to_thread.run_sync(run, abandon_on_cancel=True)
        finally:
            # Time to note what it has and to tell the far end; but a pipe may block it for ever.
            line.stop()
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(ended.wait, 2 * LAST_WORD_S)
            line.release_pump()

    with open_records() as (endpoint, records):
        yield replace(endpoint, serve=serve, describe=lambda: {"files": side.tally.status()})


@asynccontextmanager
async def open_service(config: Config) -> AsyncIterator[Endpoint]:
    """A config's `send` or `receive`."""
    opening = (
        watching(config, str(config.send), passes=config.repeat, state=config.state_dir)
        if config.send
        else receiving(config, str(config.receive), overwrite=config.overwrite, timeout=None)
    )
    with opening as side, open_side(side) as endpoint:
        yield endpoint
