"""Sends a source to a receiver that answers: what it holds already, what it refuses, and that it is done."""

import secrets
from collections.abc import Callable
from functools import partial

from gateway.errors import GatewayError
from gateway.files.line import WAKE_S, FarEnd, FarEndError, FarEndGoneError, Line
from gateway.files.records import (
    Ask,
    Begin,
    BeginFolder,
    Data,
    Done,
    End,
    Entry,
    Failed,
    Finish,
    Have,
    Record,
    Skipped,
    Start,
    in_lists,
)
from gateway.files.sending.source import Source
from gateway.files.tally import Tally
from gateway.textfile import printable

ASK_BYTES = 60_000
LINGER_S = 0.1  # for the report that tells the receiver that its answer arrived


class _RestartedError(FarEndError):
    pass


def send(line: Line, source: Source, tally: Tally, timeout: float | None) -> set[int]:
    """Returns the serials that did not arrive. A lone file raises GatewayError instead."""
    line.wait_for_keys()
    with line.telling_of_failure():
        while True:
            attempt = _Attempt(line, source, tally, FarEnd(line, "receiver", timeout))
            try:
                if attempt.run():
                    return attempt.report()
            except _RestartedError:
                if source.is_pipe:
                    raise FarEndError("the receiver was restarted: run both ends again.") from None
            except FarEndGoneError as error:
                raise FarEndError(f"{error} before it confirmed the transfer: run both ends again.") from None


class _Attempt:
    def __init__(self, line: Line, source: Source, tally: Tally, receiver: FarEnd) -> None:
        self._line, self._source, self._tally, self._receiver = line, source, tally, receiver
        self._stream, self._instance = secrets.randbits(64), receiver.instance
        self._held: dict[int, int] | None = None
        self._is_answered = False  # until then, what comes may be meant for an earlier attempt
        self._failures: dict[int, str] = {}
        self._ends: list[tuple[Entry, End]] = []  # of the files that get a line in the log
        self._done: Done | None = None

    def run(self) -> bool:
        """False if the receiver wants another attempt."""
        self._tally.progress_bytes, self._tally.expected_bytes = 0, self._source.total_bytes
        self._put(Start(self._stream, self._source.is_folder))
        if self._source.is_folder:
            self._put(BeginFolder())
        for entries in in_lists(self._source.entries(), ASK_BYTES):
            self._held = None
            if not self._source.is_folder:
                self._put(Begin(entries[0].path, entries[0].size))
            self._put(Ask(entries))
            # A lone file does not wait, since a receiver of the first release never answers.
            self._wait(lambda: self._held is not None or not self._source.is_folder)
            for entry in entries:
                if entry.serial not in self._failures:
                    self._send(entry)
        self._put(Finish())
        self._wait(lambda: self._done is not None)
        self._line.sleep(LINGER_S)
        return not (self._done and self._done.again)

    def report(self) -> set[int]:
        """Counts and logs, now that the receiver has confirmed."""
        tally, failures = self._tally, self._failures
        ends = dict(self._ends)
        for entry in self._source.entries():
            if entry.serial in failures:
                tally.fail("not sent", entry.path, failures[entry.serial])
            elif entry in ends:
                tally.count("sent", entry, ends[entry])
            elif not entry.is_folder:
                tally.files += 1
                tally.file_bytes += entry.size or 0
        return set(failures)

    def _send(self, entry: Entry) -> None:
        before = self._tally.progress_bytes
        for record in self._source.records(entry, partial(self._held_of, entry)):
            if record:
                self._put(record)
            else:
                self._listen(0)
            match record:
                case Data(offset, content):
                    self._tally.progress_bytes = before + offset + len(content)
                case End(size=size):
                    self._tally.progress_bytes = before + size
                    if self._tally.is_logged(entry):
                        self._ends.append((entry, record))
                case Skipped(_, reason) if not self._source.is_folder:
                    raise GatewayError(f"{printable(entry.path)} was not sent: {reason}")
                case Skipped(serial, reason):
                    self._failures[serial] = reason
            if entry.serial in self._failures:
                return

    def _held_of(self, entry: Entry) -> int:
        return self._held.get(entry.serial, 0) if self._held else 0

    def _put(self, record: Record) -> None:
        self._listen(0)
        while not self._line.try_put(record):
            self._listen(0)

    def _wait(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._listen(WAKE_S)

    def _listen(self, within_s: float) -> None:
        while answer := self._line.get(within_s):
            within_s = 0
            match answer:
                case Have(self._stream, held):
                    self._held = held
                case Skipped(serial, reason) if self._is_answered:
                    self._failures[serial] = f"the receiver refused it: {reason}"
                case Start(self._stream):
                    self._is_answered = True
                case Done(self._stream | None):
                    self._done = answer
                case Failed(reason):
                    self._line.sleep(LINGER_S)
                    raise FarEndError(f"the receiver failed: {printable(reason, 500)}")
        if not self._done:
            self._receiver.check()
            if self._receiver.instance != self._instance:
                raise _RestartedError
