"""A tree to send: its files, folders and links, and nothing that a link points to."""

import hashlib
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import NamedTuple

import structlog

from gateway.errors import InputError
from gateway.files.folders import MAX_PATH_BYTES, Root, is_kept_name, is_plain_name
from gateway.textfile import printable

TOP = "."  # is found only if the tree itself cannot be listed

log = structlog.get_logger()


class Found(NamedTuple):
    """A path, as it was when it was looked at."""

    path: str
    mode: int = 0
    size: int = 0
    mtime_ns: int = 0
    ctime_ns: int = 0
    link: str = ""
    problem: str = ""  # why it cannot be sent

    @property
    def stamp(self) -> str:
        """It changes when the content may have. Only a hash tells whether it has."""
        return f"{self.size} {self.mtime_ns} {self.ctime_ns}"

    @property
    def content_bytes(self) -> int:
        return self.size if stat.S_ISREG(self.mode) else 0


def origin_of(path: str) -> int:
    """A number that is the same whenever this path is sent."""
    return int.from_bytes(hashlib.sha256(os.fsencode(os.path.realpath(path))).digest()[:8])


def log_skipped(path: str, reason: str) -> None:
    log.warning("skipped", file=printable(path, 500), detail=reason)


class Tree:
    def __init__(self, path: str) -> None:
        self.path = path
        try:
            with closing(Root(path)) as root:
                root.folder("")
        except OSError as error:
            raise InputError(
                f"cannot read the folder {printable(path)} ({error.strerror}): check it."
            ) from None

    def walk(
        self,
        check: Callable[[], None],
        top: str = "",
        enter: Callable[[str], bool] = lambda path: True,
        skip: Callable[[str, str], None] = log_skipped,
    ) -> Iterator[Found]:
        """What is below `top`, each folder before what is in it. `enter` is asked before one is listed."""
        waiting = [top]
        with closing(Root(self.path)) as root:
            while waiting:
                check()
                folder, inner = waiting.pop(), []
                try:
                    for name in sorted(os.listdir(root.folder(folder))) if enter(folder) else ():  # noqa: PTH208
                        if found := look_at(root, f"{folder}/{name}" if folder else name, skip):
                            yield found
                            if stat.S_ISDIR(found.mode) and not found.problem:
                                inner.append(found.path)
                except OSError as error:
                    yield Found(folder or TOP, problem=f"it cannot be listed ({error.strerror}).")
                waiting += reversed(inner)


def look_at(root: Root, path: str, skip: Callable[[str, str], None]) -> Found | None:
    """None if it has gone, or has no content to send. `skip` is told of the latter."""
    parent, _, name = path.rpartition("/")
    try:
        status = root.lstat(path)
        link = os.readlink(name, dir_fd=root.folder(parent)) if stat.S_ISLNK(status.st_mode) else ""
        if stat.S_ISDIR(status.st_mode) and not is_kept_name(name):
            root.folder(path)  # it must be readable
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        return Found(path, problem=f"it cannot be read ({error.strerror}).")
    problem = ""
    if not (link or stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
        skip(path, "it is a device, a FIFO or a socket.")
        return None
    if is_kept_name(name):
        skip(path, "it is a receiver's unfinished work.")
        return None
    if not is_plain_name(name):
        problem = "its name has a control character: rename it."
    elif len(os.fsencode(path)) > MAX_PATH_BYTES:
        problem = f"its path is over {MAX_PATH_BYTES} bytes: shorten it."
    elif link and not root.holds_link(path, link):
        problem = "it is a symbolic link that is absolute, or leads out of the folder: put a copy there."
    return Found(path, status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns, link, problem)
