"""What is sent as one stream: the entries of a folder, or a lone file or pipe as a folder of one."""

import hashlib
import os
import secrets
import stat
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from gateway.errors import GatewayError, InputError
from gateway.files.folders import STANDARD_STREAM, Root, opened
from gateway.files.records import Content, End, Entry, Skipped, Start
from gateway.files.sending.content import (
    ChangedError,
    Pause,
    identify,
    is_sparse,
    read_and_hash,
    read_file,
    read_pipe,
)
from gateway.files.sending.tree import Found, Tree, origin_of
from gateway.files.tally import Tally
from gateway.textfile import printable

HASH_LAST_BYTES = 16_000_000  # a smaller file is hashed before anybody notices


class Source(ABC):
    """It can be read again and again, unless it is a pipe."""

    start: Start

    def new_stream(self) -> Start:
        return replace(self.start, stream=secrets.randbits(64))

    @abstractmethod
    def entries(self, check: Callable[[], None]) -> Iterator[Entry]:
        """Hashes each as it is now. `check` may raise to stop that."""

    def entries_at_once(self, check: Callable[[], None]) -> Iterator[Entry]:
        """The same, but a hash that would keep the links waiting may be left for an End."""
        return self.entries(check)

    @abstractmethod
    def _read(self, entry: Entry, offset: int, hashing: bool) -> Iterator[Content | Pause]: ...

    def records(self, entry: Entry, offset: int = 0, *, hashing: bool) -> Iterator[Content | Pause]:
        """The entry and its content, or at last Skipped if that fails. The entry then has the problem."""
        yield entry
        try:
            if entry.has_content:
                yield from self._read(entry, offset, hashing)
        except (OSError, ChangedError) as error:
            entry.problem = _explain(error)
            yield Skipped(entry.serial, entry.problem)

    def conclude(self, entries: Iterable[Entry], tally: Tally) -> None:
        """Counts and logs a stream that has gone. A lone file's failure raises GatewayError instead."""
        for entry in entries:
            if not entry.problem:
                tally.count("sent", entry, entry.path, is_alone=not self.start.is_folder)
            elif self.start.is_folder:
                tally.fail("not sent", entry.path, entry.problem)
            else:
                raise GatewayError(f"{printable(entry.path)} was not sent: {printable(entry.problem, 500)}")


class Folder(Source):
    """With `as_found`, a file that has changed since it was found is left out. Else it goes as it is."""

    def __init__(self, tree: Tree, found: list[Found], first: int = 0, *, as_found: bool = False) -> None:
        self.found, self._tree, self._as_found = found, tree, as_found
        total = sum(each.content_bytes for each in found)
        self.start = Start(origin_of(tree.path), 0, True, first, first + len(found), total)
        self._root = Root(tree.path)

    def conclude(self, entries: Iterable[Entry], tally: Tally) -> None:
        self._root.close()
        super().conclude(entries, tally)

    def entries(self, check: Callable[[], None]) -> Iterator[Entry]:
        with closing(Root(self._tree.path)) as root:
            for serial, found in enumerate(self.found, self.start.first):
                try:
                    yield self._identify(root, serial, found, check)
                except (OSError, ChangedError) as error:
                    yield _left_out(serial, found.path, _explain(error))

    def _identify(self, root: Root, serial: int, found: Found, check: Callable[[], None]) -> Entry:
        if found.problem:
            return _left_out(serial, found.path, found.problem)
        if not stat.S_ISREG(found.mode):
            sha256 = hashlib.sha256(os.fsencode(found.link)).digest()
            return Entry(serial, found.path, 0, found.mtime_ns, found.mode, sha256, link=found.link)
        with opened(root.open(found.path)) as descriptor:
            if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                raise ChangedError
            entry = identify(descriptor, serial, found.path, check)
            if self._as_found and os.fstat(descriptor).st_ctime_ns != found.ctime_ns:
                raise ChangedError
        return entry

    def _read(self, entry: Entry, offset: int, hashing: bool) -> Iterator[Content | Pause]:
        with opened(self._root.open(entry.path)) as descriptor:
            yield from read_file(descriptor, entry, offset, hashing=hashing)


class LoneFile(Source):
    """A file, a device or a pipe."""

    def __init__(self, path: str) -> None:
        is_standard = path == STANDARD_STREAM
        try:
            self._file = open(0 if is_standard else path, "rb", 0, closefd=not is_standard)  # noqa: SIM115
        except OSError as error:
            name, cure = ("standard input", "pipe something in") if is_standard else (path, "check the path")
            raise InputError(f"cannot read {printable(name)} ({error.strerror}): {cure}.") from None
        self._name, total = "stdin" if is_standard else Path(path).name, None
        self._skipped_bytes = 0
        if stat.S_ISREG((status := os.fstat(self._file.fileno())).st_mode):
            self._skipped_bytes = self._file.tell()
            total = max(0, status.st_size - self._skipped_bytes)
        self.start = Start(origin_of(path), 0, False, 0, 1, total)

    def close(self) -> None:
        self._file.close()

    def entries(self, check: Callable[[], None]) -> Iterator[Entry]:
        try:
            if self.start.is_pipe:
                yield Entry(0, self._name, None, time.time_ns())  # the time tells one pipe from another
            else:
                yield identify(self._file.fileno(), 0, self._name, check, self._skipped_bytes)
        except (OSError, ChangedError) as error:
            yield _left_out(0, self._name, _explain(error))

    def entries_at_once(self, check: Callable[[], None]) -> Iterator[Entry]:
        status = os.fstat(self._file.fileno())
        if (size := status.st_size - self._skipped_bytes) < HASH_LAST_BYTES or is_sparse(status):
            return self.entries(check)
        return iter([Entry(0, self._name, size, status.st_mtime_ns, status.st_mode)])

    def _read(self, entry: Entry, offset: int, hashing: bool) -> Iterator[Content | Pause]:
        file, start = self._file.fileno(), self._skipped_bytes
        if entry.sha256:
            yield from read_file(file, entry, offset, hashing=hashing, start=start)
            return
        for record in read_pipe(file) if self.start.is_pipe else read_and_hash(file, entry, offset, start):
            yield record
            if isinstance(record, End):  # for the log
                entry.size, entry.sha256 = record.size, record.sha256


def _left_out(serial: int, path: str, problem: str) -> Entry:
    """It is sent all the same, so that the receiver can list it."""
    return Entry(serial, path, None, 0, sha256=bytes(32), problem=problem)


def _explain(error: OSError | ChangedError) -> str:
    return f"it cannot be read ({error.strerror})." if isinstance(error, OSError) else str(error)
