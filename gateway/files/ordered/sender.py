"""Sends a source to a receiver that answers: what it wants, what it refuses, and that it is done."""

import select
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait

from gateway.files.line import LOOK_S, FarEnd, FarEndError, Line
from gateway.files.records import (
    DATA_BYTES,
    FORMAT,
    Ask,
    Data,
    Done,
    Entry,
    Failed,
    Finish,
    Hole,
    Mismatch,
    Page,
    Record,
    Skipped,
    Start,
    Want,
    describe_mismatch,
    for_page,
    in_lists,
)
from gateway.files.sending.content import Pause
from gateway.files.sending.source import Source
from gateway.files.tally import Tally
from gateway.textfile import printable

BATCH_FILES, BATCH_BYTES = 4000, 64_000_000  # a batch costs a round trip
LARGE_FILE_BYTES = 100_000
ATTEMPTS = 4
LINGER_S = 0.1  # for the report that tells the receiver that its answer arrived


class _RestartedError(FarEndError):
    pass


def send_in_order(line: Line, source: Source, tally: Tally, timeout: float) -> list[Entry]:
    line.wait_for_keys()
    with line.telling_of_failure():
        attempts = 0
        while attempts < ATTEMPTS:
            attempt = _Attempt(line, source, tally, FarEnd(line, "receiver", timeout))
            try:
                if attempt.run((source.entries if attempts else source.entries_at_once)(line.check)):
                    break
                attempts += 1
            except _RestartedError:
                if source.start.is_pipe:
                    raise FarEndError("the receiver was restarted: run both ends again.") from None
        else:
            raise FarEndError("what the receiver stores does not stay as it was sent: check its disk.")
    source.conclude(attempt.entries.values(), tally)
    return list(attempt.entries.values())


class _Attempt:
    def __init__(self, line: Line, source: Source, tally: Tally, receiver: FarEnd) -> None:
        self._line, self._source, self._tally, self._receiver = line, source, tally, receiver
        self._start, self._instance = source.new_stream(), line.statistics().peer
        self.entries: dict[int, Entry] = {}  # by serial
        self._is_answered = False  # until then, what comes was meant for an earlier attempt
        self._open_asks = 0
        self._wanted: dict[int, int] = {}
        self._done: Done | None = None
        self._page = bytearray()
        self._looked_at = time.monotonic()

    def run(self, entries: Iterator[Entry]) -> bool:
        """False if the receiver wants another attempt."""
        self._tally.progress_bytes, self._tally.expected_bytes = 0, self._start.total_bytes
        self._put(self._start)
        for batch in _batches(entries):
            self.entries |= {entry.serial: entry for entry in batch}
            for some in in_lists(batch, DATA_BYTES):
                self._open_asks += 1
                self._put(Ask(some))
            self._wait_until(lambda: not self._open_asks)
            for entry in batch:
                before = self._tally.progress_bytes
                if entry.serial in self._wanted and not entry.problem:
                    self._send(entry, self._wanted.pop(entry.serial), before)
                self._tally.progress_bytes = before + (entry.size or 0)
            self._end_page()
        self._put(Finish())
        self._wait_until(lambda: self._done is not None)
        self._line.sleep(LINGER_S)
        return self._done == Done(again=False)

    def _send(self, entry: Entry, offset: int, progress_bytes: int) -> None:
        for record in self._source.records(entry, offset, hashing=False):
            if isinstance(record, Pause):
                self._end_page()
                self._wait(select.POLLIN, record.descriptor)
            else:
                self._add_to_page(record)
            if isinstance(record, Data | Hole):
                self._tally.progress_bytes = progress_bytes + record.stop
            if entry.problem:
                return

    def _add_to_page(self, record: Record) -> None:
        packed = for_page(record)
        if len(self._page) + len(packed) > DATA_BYTES:
            self._end_page()
        self._page += packed

    def _end_page(self) -> None:
        if self._page:
            self._put(Page(self._page))
            self._page = bytearray()

    def _put(self, record: Record) -> None:
        self._listen()
        while not self._line.try_put(record):
            self._wait(select.POLLIN | select.POLLOUT)

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._wait(select.POLLIN)

    def _wait(self, events: int, readable: int | None = None) -> None:
        self._line.wait(LOOK_S, readable, events=events)
        self._listen()

    def _listen(self) -> None:
        while answer := self._line.try_get():
            match answer:
                case Start():
                    self._is_answered = answer == self._start
                case Mismatch():  # a later release words its own, and knows which end is behind
                    is_worded = answer.reason == describe_mismatch(FORMAT - 1)
                    self._give_up(answer.reason if is_worded else describe_mismatch(FORMAT + 1))
                case Failed(reason):
                    self._give_up(f"the receiver failed: {printable(reason, 500)}")
                case _ if not self._is_answered:
                    pass
                case Want(offsets):
                    self._wanted |= offsets
                    self._open_asks -= 1
                case Skipped(serial, reason) if (entry := self.entries.get(serial)) and not entry.problem:
                    entry.problem = f"the receiver refused it: {reason}"
                case Done():
                    self._done = answer
        if not self._done and time.monotonic() - self._looked_at >= LOOK_S / 2:
            self._looked_at = time.monotonic()
            if self._line.statistics().peer != self._instance:
                raise _RestartedError
            if cause := self._receiver.why_gone():
                raise FarEndError(f"{cause} before it confirmed the transfer: run both ends again.")

    def _give_up(self, reason: str) -> None:
        self._line.sleep(LINGER_S)
        raise FarEndError(reason)


def _batches(entries: Iterator[Entry]) -> Iterator[list[Entry]]:
    """Each is hashed in a thread while the one before is sent."""
    is_wanted = True

    def gather() -> list[Entry]:
        batch, total = list[Entry](), 0
        while (
            is_wanted and len(batch) < BATCH_FILES and total < BATCH_BYTES and (entry := next(entries, None))
        ):
            batch.append(entry)
            total += entry.size or 0
        return batch

    with ThreadPoolExecutor(1) as thread:
        try:
            coming = thread.submit(gather)
            while batch := coming.result():
                coming = thread.submit(gather)
                if sum(entry.size or 0 for entry in batch) < len(batch) * LARGE_FILE_BYTES:
                    wait([coming])  # over small files, two threads only fight for the interpreter
                yield batch
        finally:
            is_wanted = False
