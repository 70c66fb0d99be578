"""A tree to send: its files and folders, and nothing that a link points to."""

import fnmatch
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import structlog

from gateway.errors import InputError
from gateway.files.folders import FILE_FLAGS, KEPT_PATTERN, below, closing, scratch_folder
from gateway.files.records import (
    MAX_PATH_BYTES,
    Content,
    Entry,
    is_plain_name,
    pack_entry,
    unpack_entries,
)
from gateway.files.sending.source import Held, Source, UnreadableError, read_file
from gateway.files.tally import Tally
from gateway.textfile import printable

# Is told a path that is left out, why, and whether that is a failure.
Skip = Callable[[str, str, bool], None]

log = structlog.get_logger()


class Tree:
    def __init__(self, path: str) -> None:
        self.path = path
        try:
            os.close(self._open_root())
        except OSError as error:
            raise InputError(
                f"cannot read the folder {printable(path)} ({error.strerror}): check it."
            ) from None

    def walk(self, skip: Skip, wanted: Callable[[str], bool] = bool) -> Iterator[tuple[str, os.stat_result]]:
        """In the order of their names, and each folder before what is in it."""
        waiting: list[tuple[str, ...]] = [()]
        while waiting:
            names, inner = waiting.pop(), []
            try:
                with closing(self._open_root()) as root, below(root, names) as folder:
                    for name in sorted(os.listdir(folder)):  # noqa: PTH208
                        path = "/".join((*names, name))
                        if wanted(path) and (status := _examine(folder, name, path, skip)):
                            yield path, status
                            if stat.S_ISDIR(status.st_mode):
                                inner.append((*names, name))
            except OSError as error:
                skip("/".join(names) or ".", f"it cannot be listed ({error.strerror}).", True)
            waiting += reversed(inner)

    @contextmanager
    def open(self, path: str) -> Iterator[tuple[int, os.stat_result]]:
        *names, name = path.split("/")
        with closing(self._open_root()) as root, below(root, names) as folder:
            descriptor = os.open(name, FILE_FLAGS, dir_fd=folder)
        with closing(descriptor):
            if not stat.S_ISREG((status := os.fstat(descriptor)).st_mode):
                raise UnreadableError("it is no longer a file.")
            yield descriptor, status

    def _open_root(self) -> int:
        """Anew each time, since a watched folder may be replaced or mounted over."""
        return os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)


def entry_of(serial: int, path: str, status: os.stat_result) -> Entry:
    return Entry(
        serial, path, status.st_size * stat.S_ISREG(status.st_mode), status.st_mtime_ns, status.st_mode
    )


def _examine(folder: int, name: str, path: str, skip: Skip) -> os.stat_result | None:
    try:
        status = os.lstat(name, dir_fd=folder)
    except FileNotFoundError:
        return None
    if stat.S_ISLNK(status.st_mode):
        skip(path, "it is a symbolic link.", False)
    elif not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
        skip(path, "it is a device, a FIFO or a socket.", False)
    elif fnmatch.fnmatchcase(name, KEPT_PATTERN):
        skip(path, "it is a receiver's unfinished work.", False)
    elif not is_plain_name(name):
        skip(path, "its name has a control character: rename it.", True)
    elif len(os.fsencode(path)) > MAX_PATH_BYTES:
        skip(path, f"its path is over {MAX_PATH_BYTES} bytes: shorten it.", True)
    else:
        return status
    return None


class Folder(Source):
    """The tree is listed once, on the disk, so that each pass gives an entry the same serial."""

    is_folder = True

    def __init__(self, tree: Tree, tally: Tally, check: Callable[[], None]) -> None:
        def skip(path: str, reason: str, is_failure: bool) -> None:
            if is_failure:
                tally.fail("not sent", path, reason)
            else:
                log.warning("skipped", file=printable(path, 500), detail=reason)

        self._tree = tree
        self._list = tempfile.TemporaryFile(dir=scratch_folder())  # noqa: SIM115
        self.count = total = 0
        for path, status in tree.walk(skip):
            check()
            self._list.write(pack_entry(entry := entry_of(self.count, path, status)))
            self.count += 1
            total += entry.size or 0
        self.total_bytes = total

    def close(self) -> None:
        self._list.close()

    def entries(self) -> Iterator[Entry]:
        self._list.seek(0)
        while length := self._list.read(2):
            yield from unpack_entries(length + self._list.read(int.from_bytes(length, "little")))

    def _records(self, entry: Entry, held: Held) -> Iterator[Content | None]:
        if entry.is_folder:
            yield entry
            return
        with self._tree.open(entry.path) as (descriptor, status):
            # One that has changed since it was listed goes as it is now.
            yield (current := entry_of(entry.serial, entry.path, status))
            yield from read_file(descriptor, status, held if current == entry else int)
