"""What both ends need of the file system: paths that stay inside a tree, and a place for scratch files."""

import fnmatch
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STANDARD_STREAM = "-"
MAX_NAME_BYTES = 255
MAX_PATH_BYTES = 4096
FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
FILE_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # a FIFO that took the file's place must not block


def scratch_folder() -> str:
    """Not /tmp, which is often memory."""
    return os.environ.get("TMPDIR") or "/var/tmp"


@contextmanager
def opened(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def is_plain_name(name: str) -> bool:
    """Whether it names an entry of a folder, and is safe to list on a terminal."""
    has_controls = not name.isprintable() and any(c < " " or "\x7f" <= c <= "\x9f" for c in name)
    return not has_controls and name not in ("", ".", "..") and len(os.fsencode(name)) <= MAX_NAME_BYTES


def is_kept_name(name: str) -> bool:
    """Whether it is a receiver's own folder, which is neither sent nor written into."""
    return name.startswith(".") and fnmatch.fnmatchcase(name.lower(), ".raptor-gw-*.part")


class Root:
    """Opens the folders below a path one name at a time, so that no link is ever followed.

    The last folder stays open until `close`, since neighbours come together.
    """

    def __init__(self, path: str | os.PathLike[str], flags: int = os.O_RDONLY) -> None:
        self._path, self._flags = path, flags | os.O_DIRECTORY
        self._last: tuple[str, int] | None = None

    def close(self) -> None:
        """It may be used again, and then sees what has been moved or mounted since."""
        if self._last:
            os.close(self._last[1])
            self._last = None

    def folder(self, path: str, make: Callable[[int, str], None] | None = None) -> int:
        """A descriptor that lasts until the next call. `make` gets each absent folder's parent and name."""
        if self._last and self._last[0] == path:
            return self._last[1]
        self.close()
        folder = os.open(self._path, self._flags)
        for name in filter(None, path.split("/")):
            with opened(folder) as parent:
                if make and not os.access(name, os.F_OK, dir_fd=parent, follow_symlinks=False):
                    make(parent, name)
                folder = os.open(name, FOLDER_FLAGS, dir_fd=parent)
        self._last = path, folder
        return folder

    def lstat(self, path: str) -> os.stat_result:
        parent, _, name = path.rpartition("/")
        return os.lstat(name, dir_fd=self.folder(parent))

    def open(self, path: str) -> int:
        parent, _, name = path.rpartition("/")
        return os.open(name, FILE_FLAGS, dir_fd=self.folder(parent))

    def holds_link(self, path: str, target: str) -> bool:
        """Whether a link at `path` stays inside. Each `..` must leave a real folder, and not another link."""
        names = path.split("/")[:-1]
        for name in target.split("/"):
            if name == "..":
                try:
                    self.folder("/".join(names))
                    names.pop()
                except (OSError, IndexError):
                    return False
            elif name not in ("", "."):
                names.append(name)
        return not target.startswith("/")
