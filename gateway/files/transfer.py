"""Puts one side of a transfer together, and runs it in a thread beside the gateway."""

import math
import socket
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import structlog
import trio

from gateway.config import Config, Transport
from gateway.datapath import Framing, Port, Pump
from gateway.errors import GatewayError
from gateway.files.folders import STANDARD_STREAM
from gateway.files.line import LAST_WORD_S, FarEndError, Line
from gateway.files.ordered.receiver import OrderedReceiver
from gateway.files.ordered.sender import send_in_order
from gateway.files.receiving.reception import Reception
from gateway.files.receiving.target import Target
from gateway.files.sending.outbox import Outbox
from gateway.files.sending.source import Folder, LoneFile, Source
from gateway.files.sending.tree import Tree
from gateway.files.striped.receiver import StripedReceiver
from gateway.files.striped.sender import StripedSender
from gateway.files.tally import Tally
from gateway.host.endpoint import Endpoint
from gateway.status.snapshot import Files
from gateway.textfile import printable

BUFFER_BYTES = 2 << 20
SO_SNDBUFFORCE = 32
BATCH_BYTES = 256_000_000  # with feedback, a watched folder's files are confirmed at least this often
RETRY_S = 2
STANDING_TIMEOUT_S = 20  # after which a standing receiver lists what a silent sender left unfinished

log = structlog.get_logger()


@dataclass(frozen=True)
class Side:
    """`run` blocks, and raises GatewayError unless all went well, as far as it can know."""

    tally: Tally
    run: Callable[[Line], None]


@contextmanager
def sending(config: Transport, path: str, *, passes: int, timeout: float) -> Iterator[Side]:
    tally = Tally()

    def send(line: Line, source: Source) -> None:
        if config.one_way:
            StripedSender(line, tally, passes).send(source)
        else:
            send_in_order(line, source, tally, timeout)

    def send_tree(line: Line, tree: Tree) -> None:
        send(line, Folder(tree, list(tree.walk(line.check))))
        if tally.failed:
            raise GatewayError(f"{tally.failed:,} files were not sent: the log names each, with its cause.")
        log.info("sent", files=tally.files, bytes=tally.file_bytes)

    if path != STANDARD_STREAM and Path(path).is_dir():
        tree = Tree(path)
        yield Side(tally, lambda line: send_tree(line, tree))
    else:
        with closing(LoneFile(path)) as file:
            yield Side(tally, lambda line: send(line, file))


@contextmanager
def watching(config: Transport, path: str, *, passes: int, state: Path | None) -> Iterator[Side]:
    tally = Tally(standing=True)

    def watch(line: Line) -> None:
        if config.one_way:
            StripedSender(line, tally, passes).watch(outbox)
            return
        for batch in outbox.batches(line, BATCH_BYTES):
            while True:
                try:
                    outbox.confirm(batch, send_in_order(line, batch, tally, math.inf))
                    break
                except FarEndError as error:
                    log.warning("will try again", detail=str(error))
                    line.sleep(RETRY_S)

    with closing(Outbox(Tree(path), state, tally)) as outbox:
        yield Side(tally, watch)


@contextmanager
def receiving(config: Transport, path: str, *, overwrite: bool, timeout: float | None) -> Iterator[Side]:
    """Without a timeout, it goes on for ever."""
    tally = Tally(standing=timeout is None)

    def receive(line: Line) -> None:
        transport = StripedReceiver if config.one_way else OrderedReceiver
        with closing(Reception(target, tally, line.check, one_way=config.one_way)) as reception:
            transport(line, reception, timeout or STANDING_TIMEOUT_S).run()
        if reception.start.is_folder:
            log.info("received", files=tally.files, bytes=tally.file_bytes)

    with closing(Target(path, overwrite=overwrite, forever=tally.standing)) as target:
        yield Side(tally, receive)


class _SideEndpoint(Endpoint):
    """Its `serve` returns when the side has finished."""

    def __init__(self, side: Side, ours: socket.socket, pumps: socket.socket) -> None:
        super().__init__(
            framing=Framing.STREAM,
            port=Port.RECORDS,
            descriptor=pumps.fileno(),
            serve=self._serve,
            describe=self._describe,
        )
        self._side, self._records = side, ours
        self._line: Line | None = None

    def tunnel_changed(self) -> None:
        if self._line:
            self._line.wake()

    def _describe(self) -> dict[str, object]:
        tally = self._side.tally
        files = Files(
            done=tally.files,
            bytes=tally.file_bytes,
            failed=tally.failed,
            missing=tally.missing,
            kept_bytes=tally.kept_bytes,
        )
        return {"files": files}

    async def _serve(self, pump: Pump, config: Callable[[], Transport]) -> None:
        self._line = line = Line(self._records, pump, config)
        ended = threading.Event()

        def run() -> None:
            try:
                self._side.run(line)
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


@contextmanager
def open_side(side: Side) -> Iterator[Endpoint]:
    ours, pumps = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with ours, pumps:
        for each in ours, pumps:
            try:
                each.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, BUFFER_BYTES)
            except PermissionError:
                each.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, BUFFER_BYTES)
        yield _SideEndpoint(side, ours, pumps)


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
