"""Sends without feedback. One thread reads and codes the next segment while another transmits this one."""

import queue
import secrets
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import structlog

from gateway.config import Transport
from gateway.datapath import BASE_DATAGRAM_BYTES, IPV4_FRAMING_BYTES, MAX_DATAGRAM_BYTES
from gateway.errors import GatewayError
from gateway.files.folders import scratch_folder
from gateway.files.fountain.catalogue import Catalogue
from gateway.files.fountain.messages import (
    BLOCK_NUMBERS,
    FIRST_BLOCK,
    HEADER_BYTES,
    SEAL_BYTES,
    Notice,
)
from gateway.files.fountain.pages import Packed, Packer
from gateway.files.fountain.passes import Budget, Pass
from gateway.files.fountain.transmitter import Transmitter, span_bytes
from gateway.files.line import WAKE_S, Line, helper_thread
from gateway.files.records import Begin, BeginFolder, End, Failed, Record, Skipped
from gateway.files.sending.outbox import Batch, Outbox
from gateway.files.sending.source import Source
from gateway.files.tally import Tally
from gateway.host.linux.interfaces import find_interface
from gateway.textfile import printable

LEAD_IN_S = 0.3  # for a first-release receiver that was started at the same moment, and needs the start
SEGMENT_BYTES = 256_000_000
LIVE_SEGMENT_SPANS = (
    4  # what comes from a pipe or a watched folder is cut sooner, since somebody waits for it
)
LEAST_SEGMENT_BYTES = 1_000_000
BLOCK_SYMBOLS = 4096
IPV4_HEADER_BYTES, IPV6_HEADER_BYTES = 28, 48  # with UDP's
GATHER_S = 0.1  # how long a pipe's first bytes wait for more

log = structlog.get_logger()


class Sender:
    def __init__(self, line: Line, tally: Tally, passes: int) -> None:
        self._line, self._tally, self._passes = line, tally, passes
        self._jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._turn = threading.Semaphore()  # held from when a job is handed over until it is done
        self._next_block = FIRST_BLOCK
        if (code := line.config().code) != "raptorq":
            log.warning("one way, files are always coded with raptorq", ignored=f"--code {code}")

    def send(self, source: Source) -> None:
        notice = Notice(
            stream=secrets.randbits(64),
            is_folder=source.is_folder,
            is_pipe=source.is_pipe,
            count=source.count,
            total_bytes=source.total_bytes,
        )
        self._tally.expected_bytes = source.total_bytes and source.total_bytes * self._passes
        self._run(notice, lambda: self._produce(source, Catalogue(notice.stream, source)))

    def watch(self, outbox: Outbox) -> None:
        def produce() -> None:
            for batch in outbox.batches(self._live_bytes(), self._line.sleep):
                catalogue = Catalogue(outbox.stream, batch)
                outbox.keep_listings(catalogue.listings)
                self._hand_over(partial(confirm, batch, catalogue, self._produce(batch, catalogue)))

        def confirm(batch: Batch, catalogue: Catalogue, failed: set[int]) -> None:
            outbox.confirm(batch, failed)
            self._transmitter.remind_of(catalogue.listings)
            self._transmitter.notice = replace(self._transmitter.notice, settled=batch.count)

        notice = Notice(stream=outbox.stream, is_folder=True, settled=outbox.settled)
        self._run(notice, produce, outbox.listings())

    def _run(self, notice: Notice, produce: Callable[[], object], listings: Iterable[bytes] = ()) -> None:
        notice = replace(notice, overhead=self._line.config().overhead)
        self._transmitter = transmitter = Transmitter(self._line, notice, self._tally)
        transmitter.remind_of(listings)
        try:
            with helper_thread(self._line, produce) as producer:
                self._line.wait_for_keys()
                self._line.sleep(0 if notice.is_folder else LEAD_IN_S)
                while not (producer.done() and self._jobs.empty()):
                    try:
                        job = self._jobs.get(timeout=WAKE_S)
                    except queue.Empty:
                        transmitter.idle()
                    else:
                        job()
                        self._turn.release()
                producer.result()
        except OSError as error:
            raise GatewayError(
                f"cannot use scratch files in {printable(scratch_folder())} ({error.strerror}): "
                "make room there, or set TMPDIR."
            ) from None
        finally:
            if notice.count is not None:
                transmitter.finish()

    def _produce(self, source: Source, catalogue: Catalogue) -> set[int]:
        """Returns the serials that could not be read. A lone file raises GatewayError instead."""
        failed: set[int] = set()
        packer = Packer(
            _datagram_bytes(self._line.config()) - SEAL_BYTES - HEADER_BYTES,
            max(self._line.config().block or 0, BLOCK_SYMBOLS),
            self._live_bytes() if source.is_pipe else SEGMENT_BYTES,
        )
        # A pipe cannot be read twice, so there each segment gets all its passes at once.
        every = range(self._passes)
        for passes in [every] if source.is_pipe else (range(number, number + 1) for number in every):
            self._pack(source, catalogue, packer, passes, failed)
        return failed

    def _pack(
        self, source: Source, catalogue: Catalogue, packer: Packer, passes: range, failed: set[int]
    ) -> None:
        def add(record: Record) -> None:
            for packed in packer.add(record):
                self._code(packed, passes, source, catalogue.next_for(packed))

        def cut() -> None:
            for packed in packer.cut():
                self._code(packed, passes, source, catalogue.next_for(packed))

        ends: list[Callable[[], None]] = []
        for number, entry in enumerate(source.entries()):
            if not number:
                add(BeginFolder() if source.is_folder else Begin(entry.path, entry.size))
            empty_at = time.monotonic()
            for record in source.records(entry):
                self._line.check()
                if packer.is_empty:
                    empty_at = time.monotonic()
                if record:
                    add(record)
                if isinstance(record, End) and not passes.start:
                    count = partial(self._tally.count, "sent", entry, record)
                    if self._tally.is_logged(entry):
                        ends.append(count)  # for when it has gone
                    else:
                        count()
                elif isinstance(record, Skipped) and not source.is_folder:
                    add(Failed(record.reason))
                    cut()
                    raise GatewayError(f"{printable(entry.path)} was not sent: {record.reason}")
                elif isinstance(record, Skipped) and entry.serial not in failed:
                    failed.add(entry.serial)
                    self._tally.fail("not sent", entry.path, record.reason)
                elif source.is_pipe and time.monotonic() - empty_at > GATHER_S and self._is_idle():
                    cut()
        cut()
        for each in ends:
            self._hand_over(each)

    def _code(self, packed: Packed, passes: range, source: Source, listings: list[bytes]) -> None:
        first_block = self._next_block
        self._next_block = (first_block + packed.segment.blocks) % BLOCK_NUMBERS

        def transmit(coded: Pass, number: int) -> None:
            self._transmitter.send(coded, first_block, listings, packed.content_bytes)
            coded.close()
            if number == passes[-1]:
                packed.source.close()

        for number in passes:
            coded = Pass(packed, self._budget(packed, number, source), self._line.check)
            self._hand_over(partial(transmit, coded, number))

    def _budget(self, packed: Packed, pass_number: int, source: Source) -> Budget:
        overhead, segment = self._line.config().overhead, packed.segment
        if pass_number:
            return Budget(with_source=False, stripe_repair=1 + overhead)
        if source.is_folder:
            return Budget(with_source=True, stripe_repair=overhead)
        # A lone file may meet a receiver of the first release, which needs the overhead in its blocks.
        # The stripes then add the overhead of one span's symbols, which is what the longest fade needs.
        frame_bytes = segment.symbol_bytes + HEADER_BYTES + SEAL_BYTES + IPV4_FRAMING_BYTES
        spans = segment.symbols * (1 + overhead) * frame_bytes / span_bytes(self._line.config())
        return Budget(with_source=True, stripe_repair=overhead / max(spans, 1), block_repair=overhead)

    def _live_bytes(self) -> int:
        wanted = LIVE_SEGMENT_SPANS * span_bytes(self._line.config())
        return round(min(max(wanted, LEAST_SEGMENT_BYTES), SEGMENT_BYTES))

    def _is_idle(self) -> bool:
        if is_idle := self._turn.acquire(blocking=False):
            self._turn.release()
        return is_idle

    def _hand_over(self, job: Callable[[], None]) -> None:
        while not self._turn.acquire(timeout=WAKE_S):
            self._line.check()
        self._jobs.put(job)


def _datagram_bytes(config: Transport) -> int:
    """What every link takes. It must not depend on which are up, or the next pass would not fit this one."""
    sizes = []
    for link in config.links.values():
        if interface := find_interface(link.interface):
            over_ipv4 = link.peer and link.peer.host.replace(".", "").isdecimal()
            headers = IPV4_HEADER_BYTES if over_ipv4 else IPV6_HEADER_BYTES
            sizes.append(min(link.mtu or interface.mtu, interface.mtu) - headers)
    return min(max(min(sizes, default=0), BASE_DATAGRAM_BYTES), MAX_DATAGRAM_BYTES)
