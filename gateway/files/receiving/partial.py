"""The content of one entry as it arrives: in a kept file, in a pipe, or in a file that is there already."""

import hashlib
import json
import os
import select
from abc import ABC, abstractmethod
from contextlib import suppress

from gateway.files.receiving.extents import Extents
from gateway.files.receiving.kept import PARTIAL_SUFFIX, SCRATCH_SUFFIX, Kept
from gateway.files.records import Data, End, Entry

CHECKPOINT_BYTES = 8 << 20
READ_BYTES = 1 << 20


class OutOfTurnError(Exception):
    """A pipe cannot take this before what precedes it."""


def key_of(stream: int, entry: Entry) -> str:
    """The same for the same file in any stream. Should that prove wrong, the content's hash tells."""
    identity = (stream, entry.serial) if entry.mtime_ns is None else (entry.path, entry.size, entry.mtime_ns)
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:32]


class Arriving(ABC):
    def __init__(self) -> None:
        self.extents = Extents()
        self.end: End | None = None
        self._digest, self._hashed = hashlib.sha256(), 0

    @property
    def is_complete(self) -> bool:
        return self.end is not None and self.extents.covers(0, self.end.size)

    def add(self, data: Data) -> None:
        stop = data.offset + len(data.content)
        if self.extents.covers(data.offset, stop):
            return
        if data.offset < (prefix := self.extents.prefix):
            data = Data(prefix, data.content[prefix - data.offset :])
        self._write(data)
        self.extents.add(data.offset, stop)
        if data.offset == self._hashed:
            self._digest.update(data.content)
            self._hashed = stop

    def matches(self, end: End) -> bool:
        """Of complete content."""
        while self._hashed < end.size and (chunk := self._read(self._hashed)):
            self._digest.update(chunk)
            self._hashed += len(chunk)
        return self._digest.digest() == end.sha256 and self.extents.edges[-1:] in ([], [end.size])

    @abstractmethod
    def _write(self, data: Data) -> None: ...

    @abstractmethod
    def _read(self, offset: int) -> bytes: ...

    @abstractmethod
    def set_aside(self) -> None:
        """Closes it, and keeps what a later pass or run could use."""

    def discard(self) -> None:
        self.set_aside()


class Partial(Arriving):
    """A sparse file, and beside it a note of which of its bytes are there."""

    def __init__(self, kept: Kept, key: str, *, resumable: bool) -> None:
        super().__init__()
        self._kept, self._key, self._resumable = kept, key, resumable
        self.name = key + (PARTIAL_SUFFIX if resumable else SCRATCH_SUFFIX)
        self._unnoted = 0
        noted = self.read_note(kept, key)
        self._has_note = noted is not None
        if noted:
            self.extents, self.end = noted
        self._descriptor: int | None = kept.open(self.name, os.O_RDWR | os.O_CREAT | os.O_TRUNC * (not noted))

    @staticmethod
    def read_note(kept: Kept, key: str) -> tuple[Extents, End | None] | None:
        """None as well if a crash has spoilt the note, or it has outlived its file."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            with open(kept.open(f"{key}.json", os.O_RDONLY), "rb") as file:  # noqa: PTH123
                note = json.load(file)
            edges = sorted(map(int, note["edges"]))
            end = note["sha256"] and End(int(note["size"]), bytes.fromhex(note["sha256"]))
            size = os.lstat(key + PARTIAL_SUFFIX, dir_fd=kept.descriptor).st_size
            if len(edges) % 2 == 0 and size >= max(edges, default=0):
                return Extents(edges), end
        return None

    @staticmethod
    def remove(kept: Kept, key: str) -> None:
        for suffix in ".json", PARTIAL_SUFFIX, SCRATCH_SUFFIX:
            kept.remove(key + suffix)

    def finish(self) -> None:
        """Leaves only the file, for the caller to move."""
        self._close()
        if self._has_note:
            self._kept.remove(f"{self._key}.json")

    def set_aside(self) -> None:
        if self._resumable and (self.extents.edges or self.end):
            with suppress(OSError):  # on a full disk, the last note stands
                self._write_note()
            self._close()
        else:
            self.discard()

    def discard(self) -> None:
        self._close()
        self.remove(self._kept, self._key)

    def _write(self, data: Data) -> None:
        assert self._descriptor is not None
        if self._unnoted >= CHECKPOINT_BYTES:
            self._unnoted = 0
            # Starts writing the new pages, so that the final fsync is short, and frees the older ones.
            os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            if self._resumable:
                self._write_note()
        done = 0
        while done < len(data.content):
            done += os.pwrite(self._descriptor, data.content[done:], data.offset + done)
        self._unnoted += done

    def _read(self, offset: int) -> bytes:
        assert self._descriptor is not None
        return os.pread(self._descriptor, READ_BYTES, offset)

    def _write_note(self) -> None:
        end, folder, new = self.end, self._kept.descriptor, f"note{SCRATCH_SUFFIX}"
        note = {"edges": self.extents.edges, "size": end and end.size, "sha256": end and end.sha256.hex()}
        with open(self._kept.open(new, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), "w") as file:  # noqa: PTH123
            file.write(json.dumps(note))
        os.rename(new, f"{self._key}.json", src_dir_fd=folder, dst_dir_fd=folder)
        self._has_note = True

    def _close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


class Existing(Arriving):
    """A file in the target that may be the very one: only the sender's hash is needed to tell."""

    def __init__(self, descriptor: int, size: int) -> None:
        super().__init__()
        self._descriptor = descriptor
        self.extents.add(0, size)

    def set_aside(self) -> None:
        os.close(self._descriptor)

    def _write(self, data: Data) -> None:
        """It lies beyond the end, so the hash will not match."""

    def _read(self, offset: int) -> bytes:
        return os.pread(self._descriptor, READ_BYTES, offset)


class Piped(Arriving):
    """Standard output, a FIFO or a device."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor = descriptor

    def set_aside(self) -> None:
        """Nothing can be taken back."""

    def _write(self, data: Data) -> None:
        if data.offset != self.extents.prefix:
            raise OutOfTurnError
        content = data.content
        while content:
            try:
                content = content[os.write(self._descriptor, content) :]
            except BlockingIOError:  # someone made the pipe non-blocking
                select.select([], [self._descriptor], [])

    def _read(self, offset: int) -> bytes:
        return b""
