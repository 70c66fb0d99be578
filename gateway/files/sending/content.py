"""Reads a file so that a torn read never passes for it: twice, unless nobody can have written to it."""

import errno
import hashlib
import os
import select
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from gateway.errors import GatewayError
from gateway.files.records import DATA_BYTES, Data, End, Entry, Hole
from gateway.files.sending.changes import watching_for_writers

BLOCK_BYTES = 512  # of st_blocks
HASH_BYTES = 1 << 18
PAST_END_BYTES = 4096
MAX_HOLE_BYTES = 64 << 20  # in one record, which takes a moment to hash


class ChangedError(GatewayError):
    def __init__(self) -> None:
        super().__init__("it changed while it was read: send it again once it is complete.")


@dataclass
class Pause:
    """A pipe has nothing more for now."""

    descriptor: int


def identify(descriptor: int, serial: int, path: str, check: Callable[[], None], start: int = 0) -> Entry:
    """The size is what was read, since files in /proc misstate theirs."""
    status, digest, size, hole_bytes = os.fstat(descriptor), hashlib.sha256(), 0, 0
    for piece in _pieces(descriptor, status, start, 0, HASH_BYTES):
        check()
        size = piece.stop
        for chunk in piece.chunks():
            digest.update(chunk)
        hole_bytes += piece.length if isinstance(piece, Hole) else 0
        if size > status.st_size and os.fstat(descriptor).st_size != status.st_size:
            raise ChangedError
    return Entry(serial, path, size, status.st_mtime_ns, status.st_mode, digest.digest(), hole_bytes)


def read_file(
    descriptor: int, entry: Entry, offset: int, *, hashing: bool, start: int = 0
) -> Iterator[Data | Hole]:
    """Raises ChangedError in place of the last piece, so that no receiver completes a file that has changed.

    Without `hashing`, a change that leaves the file's times alone is left for the receiver to find.
    """
    status, digest, last = os.fstat(descriptor), hashlib.sha256(), None
    for piece in _pieces(descriptor, status, start, offset, DATA_BYTES):
        if piece.stop > (entry.size or 0):
            raise ChangedError
        if last:
            yield last
        last, offset = piece, piece.stop
        for chunk in piece.chunks() if hashing else ():
            digest.update(chunk)
    if offset != entry.size or (hashing and digest.digest() != entry.sha256):
        raise ChangedError
    # A rename or a chmod moves the time as well, so the content decides.
    was_touched = os.fstat(descriptor).st_ctime_ns != status.st_ctime_ns
    if was_touched and _hash_now(descriptor, start) != entry.sha256:
        raise ChangedError
    if last:
        yield last


def read_and_hash(descriptor: int, entry: Entry, offset: int, start: int) -> Iterator[Data | Hole | End]:
    """For an entry whose hash comes last. Raises ChangedError in place of the End."""
    with watching_for_writers(descriptor) as may_have_changed:
        status, digest, size = os.fstat(descriptor), hashlib.sha256(), 0
        for piece in _pieces(descriptor, status, start, 0, DATA_BYTES):
            if (size := piece.stop) > (entry.size or 0) or status.st_mtime_ns != entry.mtime_ns:
                raise ChangedError
            for chunk in piece.chunks():
                digest.update(chunk)
            if size > offset:
                yield piece
        if size != entry.size or (may_have_changed() and _hash_now(descriptor, start) != digest.digest()):
            raise ChangedError
    yield End(size, digest.digest())


def is_sparse(status: os.stat_result) -> bool:
    return status.st_blocks * BLOCK_BYTES < status.st_size


def read_pipe(descriptor: int) -> Iterator[Data | End | Pause]:
    digest, offset, poll = hashlib.sha256(), 0, select.poll()
    poll.register(descriptor, select.POLLIN)
    while True:
        if not poll.poll(0):
            yield Pause(descriptor)
        elif chunk := os.read(descriptor, DATA_BYTES):
            digest.update(chunk)
            yield Data(offset, chunk)
            offset += len(chunk)
        else:
            yield End(offset, digest.digest())
            return


def _hash_now(descriptor: int, start: int) -> bytes:
    return identify(descriptor, 0, "", lambda: None, start).sha256


def _pieces(
    descriptor: int, status: os.stat_result, start: int, offset: int, most: int
) -> Iterator[Data | Hole]:
    """From `offset` to the end, for content that begins `start` bytes into the file."""
    while True:
        at = start + offset
        length = min(most, status.st_size - at) if at < status.st_size else PAST_END_BYTES
        if is_sparse(status) and at < status.st_size:
            if (hole := min(_seek(descriptor, at, os.SEEK_DATA) - at, MAX_HOLE_BYTES)) > 0:
                yield Hole(offset, hole)
                offset += hole
                continue
            length = min(most, max(_seek(descriptor, at, os.SEEK_HOLE) - at, 1))
        if not (chunk := os.pread(descriptor, length, at)):
            return
        yield Data(offset, chunk)
        offset += len(chunk)


def _seek(descriptor: int, at: int, whence: int) -> int:
    try:
        return os.lseek(descriptor, at, whence)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
        return os.fstat(descriptor).st_size
