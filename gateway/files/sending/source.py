"""What `send` reads: one file or pipe, or the entries of a folder."""

import hashlib
import os
import select
import stat
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from gateway.errors import GatewayError, InputError
from gateway.files.records import DATA_BYTES, Content, Data, End, Entry, Skipped
from gateway.textfile import printable

STANDARD_STREAM = "-"
STALL_S = 0.05

# How many bytes from the start of an entry the receiver is known to hold.
Held = Callable[[], int]


class UnreadableError(GatewayError):
    """Costs one entry."""


class Source(ABC):
    """Something to send, as often as it is asked for unless it is a pipe."""

    is_folder = False
    is_pipe = False
    total_bytes: int | None = None
    count = 1  # one more than its highest serial

    @abstractmethod
    def entries(self) -> Iterable[Entry]: ...

    def records(self, entry: Entry, held: Held = int) -> Iterator[Content | None]:
        """The entry's records, which end in Skipped if it cannot be read. None stands for a pause."""
        begun = False
        try:
            for record in self._records(entry, held):
                begun = True
                yield record
        except (OSError, UnreadableError) as error:
            if not begun:
                yield entry
            reason = f"it cannot be read ({error.strerror})." if isinstance(error, OSError) else str(error)
            yield Skipped(entry.serial, reason)

    @abstractmethod
    def _records(self, entry: Entry, held: Held) -> Iterator[Content | None]: ...


class LoneFile(Source):
    """A file, a device or a pipe."""

    def __init__(self, path: str) -> None:
        piped = path == STANDARD_STREAM
        try:
            self._file = open(0 if piped else path, "rb", buffering=0, closefd=not piped)  # noqa: SIM115
        except OSError as error:
            name, cure = ("standard input", "pipe something in") if piped else (path, "check the path")
            raise InputError(f"cannot read {printable(name)} ({error.strerror}): {cure}.") from None
        self._status = status = os.fstat(self._file.fileno())
        self.is_pipe = not stat.S_ISREG(status.st_mode)
        self._start = 0 if self.is_pipe else self._file.tell()
        self.total_bytes = None if self.is_pipe else max(0, status.st_size - self._start)
        name = "stdin" if piped else Path(path).name
        self.entry = Entry(0, name, self.total_bytes, None if self.is_pipe else status.st_mtime_ns)

    def close(self) -> None:
        self._file.close()

    def entries(self) -> Iterable[Entry]:
        return [self.entry]

    def _records(self, entry: Entry, held: Held) -> Iterator[Content | None]:
        yield entry
        if self.is_pipe:
            yield from _read_pipe(self._file.fileno())
        else:
            yield from read_file(self._file.fileno(), self._status, held, self._start)


def read_file(
    descriptor: int, status: os.stat_result, held: Held, start: int = 0
) -> Iterator[Content | None]:
    """Raises UnreadableError, in place of the End, unless what was read is what the file then holds."""
    digest, offset = hashlib.sha256(), 0
    for chunk in _chunks(descriptor, status, start):
        digest.update(chunk)
        yield Data(offset, chunk) if offset + len(chunk) > held() else None
        offset += len(chunk)
    # A rename or a chmod moves the times as well, so the content decides.
    if (now := os.fstat(descriptor)).st_ctime_ns != status.st_ctime_ns:
        again = hashlib.sha256()
        for chunk in _chunks(descriptor, status, start):
            again.update(chunk)
            yield None
        if again.digest() != digest.digest() or os.fstat(descriptor).st_ctime_ns != now.st_ctime_ns:
            raise _changed()
    yield End(offset, digest.digest())


def _chunks(descriptor: int, status: os.stat_result, offset: int) -> Iterator[bytes]:
    while True:
        chunk = os.pread(descriptor, DATA_BYTES, offset)
        if os.fstat(descriptor).st_size != status.st_size:
            raise _changed()
        if not chunk:
            return
        yield chunk
        offset += len(chunk)


def _changed() -> UnreadableError:
    return UnreadableError("it changed while it was read: send it again once it is complete.")


def _read_pipe(descriptor: int) -> Iterator[Content | None]:
    digest, offset, poll = hashlib.sha256(), 0, select.poll()
    poll.register(descriptor, select.POLLIN)
    while True:
        if not poll.poll(STALL_S * 1000):
            yield None
        elif chunk := os.read(descriptor, DATA_BYTES):
            digest.update(chunk)
            yield Data(offset, chunk)
            offset += len(chunk)
        else:
            yield End(offset, digest.digest())
            return
