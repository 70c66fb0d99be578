"""The hidden folder in which a receiver keeps what is not whole yet, on the disk where it will end up."""

import fcntl
import itertools
import os
import shutil
import tempfile
import time
from collections.abc import Collection
from contextlib import ExitStack, suppress
from pathlib import Path

from gateway.files.folders import FOLDER_FLAGS

FORMAT = 1
NAME = f".raptor-gw-v{FORMAT}-{{}}.part"
KEPT_DAYS = 7
LEDGER_STEM = "missing"
PARTIAL_SUFFIX = ".bytes"
SCRATCH_SUFFIX = ".scratch"  # of no use to a later run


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
        for path in self.path.glob(f"*{SCRATCH_SUFFIX}"):
            path.unlink()

    def close(self) -> None:
        with suppress(OSError):
            self.path.rmdir()  # if it is empty
        os.close(self.descriptor)

    def open(self, name: str, flags: int = os.O_RDWR | os.O_CREAT) -> int:
        return os.open(name, flags | os.O_NOFOLLOW, 0o666, dir_fd=self.descriptor)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self.descriptor)

    def free_bytes(self) -> int | None:
        disk = shutil.disk_usage(self.path)
        return disk.total - disk.used if disk.total else None

    def prune(self, in_use: Collection[str]) -> int:
        """Drops what is old, and then the oldest until no more is kept than is free. Returns what remains.

        The newest partial file may be as large as the disk allows. `in_use` has names without their suffix.
        """
        found = []
        for path in self.path.iterdir():
            with suppress(FileNotFoundError):
                found.append(((status := path.lstat()).st_mtime, status.st_blocks * 512, path))
        found.sort()
        newest = [path.stem for _, _, path in found if path.suffix == PARTIAL_SUFFIX][-1:]
        total, free = sum(size for _, size, _ in found), self.free_bytes()
        for changed_at, size, path in found:
            is_old = time.time() - changed_at > KEPT_DAYS * 86400
            is_in_the_way = free is not None and total > free and path.stem not in newest
            if (is_old or is_in_the_way) and path.stem not in in_use and path.stem != LEDGER_STEM:
                self.remove(path.name)
                total, free = total - size, free and free + size
        return total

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
