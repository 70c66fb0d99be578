"""Sends without feedback. One thread reads and codes the next pass while another transmits this one."""

import itertools
import math
import secrets
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial

import structlog

from gateway.config import Transport
from gateway.datapath import BASE_DATAGRAM_BYTES, MAX_DATAGRAM_BYTES
from gateway.files.line import Line
from gateway.files.records import Entry, Start
from gateway.files.sending.content import Pause
from gateway.files.sending.outbox import Outbox
from gateway.files.sending.sent_list import NAMED_SERIALS
from gateway.files.sending.source import Folder, Source
from gateway.files.striped.departures import NotSentError
from gateway.files.striped.messages import HEADER_BYTES, SEAL_BYTES, Notice, pack_listings
from gateway.files.striped.pages import Packed, Packer
from gateway.files.striped.passes import Pass
from gateway.files.striped.transmitter import Transmitter, span_bytes
from gateway.files.tally import Tally
from gateway.host.linux.interfaces import find_interface

SEGMENT_BYTES = 256_000_000
LIVE_SEGMENT_SPANS = 4  # a pipe or a watched folder is cut sooner, since somebody waits for it
LEAST_SEGMENT_BYTES = 1_000_000
LISTING_TURNS = 4  # how often the names go round in a pass, wherever their content is
ENTRY_BYTES = 100  # about what an entry takes of a page, besides its content
IPV4_HEADER_BYTES, IPV6_HEADER_BYTES = 28, 48  # with UDP's
GATHER_S = 0.1  # how long a pipe's first bytes wait for more
IDLE_S = 0.1  # between notices, while there is nothing to send
RETRY_S = 2

log = structlog.get_logger()


@dataclass
class _Job:
    start: Start
    coded: Pass
    listings: list[bytes]
    afterwards: list[Callable[[], None]]


class StripedSender:
    def __init__(self, line: Line, tally: Tally, passes: int) -> None:
        self._line, self._tally, self._passes = line, tally, passes
        self._is_idle = False
        if (code := line.config().code) != "raptorq":
            log.warning("one way, files are always coded with raptorq", ignored=f"--code {code}")

    def send(self, source: Source) -> None:
        start, entries = source.new_stream(), list(source.entries(self._line.check))

        def jobs() -> Iterator[_Job]:
            """A pass that finds other content than the last one begins another stream."""
            nonlocal start, entries
            yield from self._code(source, start, entries, is_repeat=False)
            for _ in range(0 if start.is_pipe else self._passes - 1):
                earlier, entries = entries, list(source.entries(self._line.check))
                if not (is_repeat := entries == earlier):
                    start = source.new_stream()
                yield from self._code(source, start, entries, is_repeat=is_repeat)

        self._tally.expected_bytes = start.total_bytes and start.total_bytes * self._passes
        self._transmitter = Transmitter(self._line, Notice(start), self._tally)
        try:
            self._transmit(jobs())
        finally:
            self._transmitter.finish()
        source.conclude(entries, self._tally)

    def watch(self, outbox: Outbox) -> None:
        sent_list, first = outbox.sent_list, outbox.sent_list.next_serial
        start = Start(sent_list.origin, secrets.randbits(64), is_folder=True, first=first)

        def jobs() -> Iterator[_Job]:
            for batch in outbox.batches(self._line, self._live_bytes()):
                entries = list(batch.entries(self._line.check))
                for number in range(self._passes):
                    then = partial(confirm, batch, entries) if number == self._passes - 1 else None
                    yield from self._code(batch, start, entries, is_repeat=number > 0, then=then)

        def confirm(batch: Folder, entries: list[Entry]) -> None:
            batch.conclude(entries, self._tally)
            outbox.confirm(batch, entries)
            transmitter.remind_of(pack_listings(start.stream, entries, serials := _serials(batch)))
            transmitter.notice = replace(transmitter.notice, settled=serials.stop)

        self._transmitter = transmitter = Transmitter(self._line, Notice(start, settled=first), self._tally)
        named = range(max(0, first - NAMED_SERIALS), first)
        transmitter.remind_of(pack_listings(start.stream, sent_list.entries(), named))
        self._transmit(jobs())

    def _transmit(self, jobs: Iterator[_Job]) -> None:
        self._line.wait_for_keys()
        with ThreadPoolExecutor(1) as thread:
            try:
                coming = thread.submit(next, jobs, None)
                while True:
                    self._is_idle = True
                    self._line.wake()
                    while not wait([coming], IDLE_S).done:
                        self._transmitter.idle()
                    if not (job := coming.result()):
                        return
                    self._is_idle, coming = False, thread.submit(next, jobs, None)
                    self._do(job)
            finally:
                self._line.stop()

    def _do(self, job: _Job) -> None:
        while True:
            overhead = self._line.config().overhead
            self._transmitter.notice = replace(self._transmitter.notice, start=job.start, overhead=overhead)
            try:
                self._transmitter.send(job.coded, job.listings)
                break
            except NotSentError as error:
                if not self._tally.standing:
                    raise
                log.warning("will try again", detail=str(error))
                self._line.sleep(RETRY_S)
        job.coded.close()
        for step in job.afterwards:
            step()

    def _code(
        self,
        source: Source,
        start: Start,
        entries: list[Entry],
        *,
        is_repeat: bool,
        then: Callable[[], None] | None = None,
    ) -> Iterator[_Job]:
        """One pass. A pipe cannot be read twice, so each of its segments gets all its passes at once."""
        listings = list(pack_listings(start.stream, entries, _serials(source)))
        turning = itertools.cycle(listings)
        total = sum((entry.size or 0) - entry.hole_bytes + ENTRY_BYTES for entry in entries)
        for packed, is_last in self._pack(source, entries):
            share = min(1, (packed.content_bytes + ENTRY_BYTES * packed.entries) / total)
            for later in reversed(range(passes := self._passes if start.is_pipe else 1)):
                with_source = not is_repeat and later == passes - 1
                coded = Pass(packed, self._line.config().overhead, self._line.check, with_source=with_source)
                its_listings = list(
                    itertools.islice(turning, math.ceil(share * LISTING_TURNS * len(listings)))
                )
                afterwards = [] if later else [packed.source.close, *([then] if then and is_last else [])]
                yield _Job(start, coded, its_listings, afterwards)

    def _pack(self, source: Source, entries: list[Entry]) -> Iterator[tuple[Packed, bool]]:
        """Each segment, and whether it is the last."""
        symbol_bytes = _datagram_bytes(self._line.config()) - SEAL_BYTES - HEADER_BYTES
        packer = Packer(symbol_bytes, self._live_bytes() if source.start.is_pipe else SEGMENT_BYTES)
        cut_at = time.monotonic() + GATHER_S
        for record in (record for entry in entries for record in source.records(entry, hashing=True)):
            self._line.check()
            if packer.is_empty:
                cut_at = time.monotonic() + GATHER_S
            elif source.start.is_pipe and self._is_idle and time.monotonic() >= cut_at:
                yield packer.cut(), False
            if isinstance(record, Pause):
                is_awaited = self._is_idle and not packer.is_empty
                self._line.wait(cut_at - time.monotonic() if is_awaited else math.inf, record.descriptor)
                continue
            yield from ((packed, False) for packed in packer.add(record))
        if not packer.is_empty:
            yield packer.cut(), True

    def _live_bytes(self) -> int:
        wanted = LIVE_SEGMENT_SPANS * span_bytes(self._line.config())
        return round(min(max(wanted, LEAST_SEGMENT_BYTES), SEGMENT_BYTES))


def _serials(source: Source) -> range:
    return range(source.start.first, source.start.stop or 0)


def _datagram_bytes(config: Transport) -> int:
    """What every link takes. It must not depend on which are up, or the next pass would not fit this one."""
    sizes = []
    for link in config.links.values():
        if interface := find_interface(link.interface):
            over_ipv4 = link.peer and link.peer.host.replace(".", "").isdecimal()
            headers = IPV4_HEADER_BYTES if over_ipv4 else IPV6_HEADER_BYTES
            sizes.append(min(link.mtu or interface.mtu, interface.mtu) - headers)
    return min(max(min(sizes, default=0), BASE_DATAGRAM_BYTES), MAX_DATAGRAM_BYTES)
