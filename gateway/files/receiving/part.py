"""The content of one entry as it arrives: in a kept file, or in a pipe."""

import hashlib
import json
import os
import select
from collections.abc import Callable
from contextlib import suppress

from gateway.files.extents import Extents
from gateway.files.receiving.kept import NOTE_SUFFIX, PART_SUFFIX, SCRATCH_SUFFIX, Kept
from gateway.files.records import Bytes, Data, Entry, Hole

NOTE_FORMAT = 2
CHECKPOINT_BYTES = 8 << 20
READ_BYTES = 1 << 18


class OutOfTurnError(Exception):
    """A pipe cannot take this before what precedes it."""


def key_of(entry: Entry) -> str:
    """The same for the same content in the same place, from any sender."""
    if entry.sha256:
        return hashlib.sha256(entry.sha256 + os.fsencode(entry.path)).hexdigest()[:32]
    return _key_by_looks(entry)


def _key_by_looks(entry: Entry) -> str:
    """Only a guess at the content. A part whose note has no format is kept under this key."""
    return hashlib.sha256(json.dumps((entry.path, entry.size, entry.mtime_ns)).encode()).hexdigest()[:32]


def read_note(kept: Kept, entry: Entry) -> tuple[str, Extents]:
    """The key of the entry's part, and what that holds: nothing, if the note is damaged or outlived it."""
    for key in (key_of(entry), _key_by_looks(entry)) if kept.notes else ():
        if key in kept.notes:
            with suppress(OSError, ValueError, LookupError, TypeError, OverflowError, RecursionError):
                with open(kept.open(key + NOTE_SUFFIX, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:  # noqa: PTH123
                    note = json.load(file)
                edges = [int(edge) for edge in note["edges"]]
                status = os.lstat(key + PART_SUFFIX, dir_fd=kept.descriptor)
                is_ours = note.get("format", 1) <= NOTE_FORMAT and status.st_nlink == 1
                is_in_order = edges == sorted(set(edges)) and len(edges) % 2 == 0
                if (
                    is_ours
                    and is_in_order
                    and edges[0] >= 0
                    and edges[-1] <= min(status.st_size, entry.size or 0)
                ):
                    return key, Extents(edges)
    return "", Extents()


def remove_part(kept: Kept, key: str) -> None:
    kept.notes.discard(key)
    kept.remove(key + NOTE_SUFFIX)
    kept.remove(key + PART_SUFFIX)


class Part:
    """A sparse file, and beside it a note of which of its bytes are there.

    Bytes from before it was opened are trusted last: what comes is written over them, and they are forgotten
    if the hash does not match.
    """

    def __init__(self, kept: Kept, entry: Entry) -> None:
        self._kept, self.key, self._is_resumable = kept, key_of(entry), entry.size is not None
        self.name = self.key + (PART_SUFFIX if self._is_resumable else SCRATCH_SUFFIX)
        self._fresh = Extents()
        self._digest, self._hashed, self._unnoted = hashlib.sha256(), 0, 0
        noted_key, self.extents = read_note(kept, entry)
        if noted_key and noted_key != self.key:
            kept.rename(noted_key + PART_SUFFIX, self.name)
            remove_part(kept, noted_key)
        self.descriptor = kept.open(self.name) if noted_key else kept.create(self.name)

    def add(self, piece: Data | Hole) -> None:
        if (start := piece.offset) < self._hashed:  # it has come twice, and what is hashed must not change
            start = min(self._hashed, piece.stop)
        if isinstance(piece, Data):
            self._write(
                piece.content[start - piece.offset :] if start > piece.offset else piece.content, start
            )
        elif piece.stop > os.fstat(self.descriptor).st_size:
            os.ftruncate(self.descriptor, piece.stop)
        self.extents.add(start, piece.stop)
        self._fresh.add(start, piece.stop)
        if self._unnoted >= CHECKPOINT_BYTES:
            self._unnoted = 0
            # Starts writing the new pages, so that the final fsync is short, and frees the older ones.
            os.posix_fadvise(self.descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            self._write_note()

    def matches(self, size: int, sha256: bytes, check: Callable[[], None]) -> bool:
        """Of a complete part. If not, it is still complete only if nothing older can be to blame."""
        if self.extents.edges != self._fresh.edges or self.extents.prefix > size:
            os.ftruncate(self.descriptor, size)
        while self._hashed < size and (chunk := os.pread(self.descriptor, READ_BYTES, self._hashed)):
            check()
            self._digest.update(chunk)
            self._hashed += len(chunk)
        if (
            self._digest.digest() == sha256
            and self.extents.edges[-1:] in ([], [size])
            and self._hashed == size
        ):
            if self.key in self._kept.notes:  # a part that may get its name must never be opened again
                self._kept.notes.discard(self.key)
                self._kept.remove(self.key + NOTE_SUFFIX)
            return True
        self.extents.edges = self._fresh.edges.copy()
        self._digest, self._hashed = hashlib.sha256(), 0
        return False

    def set_aside(self) -> None:
        """Closes it, and keeps what a later pass or run could use."""
        if not (self._is_resumable and self.extents.edges):
            return self.discard()
        with suppress(OSError):  # on a full disk, the last note stands
            self._write_note()
        return os.close(self.descriptor)

    def discard(self) -> None:
        os.close(self.descriptor)
        remove_part(self._kept, self.key)
        self._kept.remove(self.name)

    def _write(self, content: Bytes, offset: int) -> None:
        done = os.pwrite(self.descriptor, content, offset)
        while done < len(content):
            done += os.pwrite(self.descriptor, content[done:], offset + done)
        self._unnoted += done
        if offset == self._hashed:
            self._digest.update(content)
            self._hashed += done

    def _write_note(self) -> None:
        if self._is_resumable:
            with open(self._kept.create(new := f"note{SCRATCH_SUFFIX}"), "w") as file:  # noqa: PTH123
                file.write(json.dumps({"format": NOTE_FORMAT, "edges": self.extents.edges}))
            self._kept.rename(new, self.key + NOTE_SUFFIX)
            self._kept.notes.add(self.key)


class Piped:
    """Standard output, a FIFO or a device. Nothing can be taken back."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.key = ""  # of the entry that it has begun
        self.extents = Extents()
        self._digest = hashlib.sha256()

    def add(self, piece: Data | Hole) -> None:
        if piece.offset > (written := self.extents.prefix):
            raise OutOfTurnError
        done = written - piece.offset
        rest = (
            Data(written, piece.content[done:])
            if isinstance(piece, Data)
            else Hole(written, piece.length - done)
        )
        for chunk in rest.chunks():
            self._digest.update(chunk)
            self._write(chunk)
        self.extents.add(0, piece.stop)

    def matches(self, size: int, sha256: bytes, check: Callable[[], None]) -> bool:
        return self._digest.digest() == sha256

    def _write(self, content: Bytes) -> None:
        while content:
            try:
                content = content[os.write(self._descriptor, content) :]
            except BlockingIOError:  # someone made the pipe non-blocking
                select.select([], [self._descriptor], [])
