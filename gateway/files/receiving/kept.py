"""The hidden folder in which a receiver keeps what is not whole yet, on the disk where it will end up."""

import fcntl
import itertools
import math
import os
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from gateway.files.folders import FOLDER_FLAGS, opened

NAME = ".raptor-gw-v1-{}.part"
KEPT_DAYS = 7
PART_SUFFIX, NOTE_SUFFIX, SYMBOLS_SUFFIX = ".bytes", ".json", ".symbols"
SCRATCH_SUFFIX = ".scratch"  # of no use to a later run
RESERVE, RESERVE_BYTES = f"reserve{SCRATCH_SUFFIX}", 1 << 20


class Kept:
    """Receivers that share a folder each take the first such folder that is theirs and is not in use."""

    def __init__(self, parent: Path) -> None:
        for slot in itertools.count():
            self.path = parent / NAME.format(slot)
            try:
                self.path.mkdir(mode=0o700)
            except FileExistsError:
                with suppress(OSError):
                    if self._claim():
                        break
            else:
                if self._claim():
                    break
        self._remove_scratch()
        self.notes = {path.stem for path in self.path.glob(f"*{NOTE_SUFFIX}")}  # saves a look for each file

    def close(self) -> None:
        with suppress(OSError):
            self._remove_scratch()
            self.path.rmdir()  # if it is empty
        os.close(self.descriptor)

    def open(self, name: str, flags: int = os.O_RDWR | os.O_CREAT) -> int:
        return os.open(name, flags | os.O_NOFOLLOW, 0o666, dir_fd=self.descriptor)

    def create(self, name: str) -> int:
        """A file that has this name already may have another in the user's hands, so it is never reused."""
        try:
            return self.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL)
        except FileExistsError:
            self.remove(name)
        except FileNotFoundError:  # somebody has emptied the target folder
            self.path.mkdir(parents=True, exist_ok=True)
            self.path.chmod(0o700)
            with opened(self.descriptor):
                self._claim()
        return self.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL)

    def rename(self, old: str, new: str) -> None:
        os.rename(old, new, src_dir_fd=self.descriptor, dst_dir_fd=self.descriptor)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self.descriptor)

    def free_bytes(self) -> float:
        disk = os.fstatvfs(self.descriptor)
        return (
            (disk.f_bavail if os.geteuid() else disk.f_bfree) * disk.f_frsize if disk.f_blocks else math.inf
        )

    def hold_reserve(self) -> None:
        """Room that is given up when the disk is full, so that the list of missing files can say so."""
        if not os.access(RESERVE, os.F_OK, dir_fd=self.descriptor) and self.free_bytes() > 8 * RESERVE_BYTES:
            with suppress(OSError), opened(self.create(RESERVE)) as descriptor:
                os.posix_fallocate(descriptor, 0, RESERVE_BYTES)

    def prune(self, in_use: str = "", wanted_bytes: int = 0) -> int:
        """Drops what is old, and then the oldest until no more is kept than is free. Returns what remains.

        The newest part may be as large as the disk allows, unless it stands in the way of `wanted_bytes`.
        """
        found = []
        for path in (
            path for suffix in (PART_SUFFIX, SYMBOLS_SUFFIX) for path in self.path.glob(f"*{suffix}")
        ):
            with suppress(FileNotFoundError):
                found.append(((status := path.lstat()).st_mtime, status.st_blocks * 512, path))
        found.sort()
        newest = [path for _, _, path in found if path.suffix == PART_SUFFIX][-1:]
        total, free = sum(size for _, size, _ in found), self.free_bytes()
        for changed_at, size, path in found:
            is_old = time.time() - changed_at > KEPT_DAYS * 86400
            is_in_the_way = (total > free and path not in newest) or free < wanted_bytes <= free + total
            if (is_old or is_in_the_way) and path.stem != in_use:
                self.remove(path.stem + NOTE_SUFFIX)
                self.remove(path.name)
                total, free = total - size, free + size
        return total

    def _remove_scratch(self) -> None:
        for path in self.path.glob(f"*{SCRATCH_SUFFIX}"):
            self.remove(path.name)

    def _claim(self) -> bool:
        with ExitStack() as unless_claimed:
            self.descriptor = os.open(self.path, FOLDER_FLAGS)
            unless_claimed.callback(os.close, self.descriptor)
            try:
                fcntl.flock(self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            # Our files need not be our user's: FAT has one owner, and NFS may give root's to nobody.
            with tempfile.TemporaryFile(dir=self.path) as ours:
                if os.fstat(self.descriptor).st_uid != os.fstat(ours.fileno()).st_uid:
                    return False
            unless_claimed.pop_all()
            return True
