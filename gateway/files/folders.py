"""What both ends need of the file system: paths that follow no link, and room for scratch files."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

KEPT_PATTERN = ".raptor-gw-*.part"  # a receiver's own folders, which are neither sent nor written into
FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
FILE_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # a FIFO that took the file's place must not block


def scratch_folder() -> str:
    """Not /tmp, which is often memory."""
    return os.environ.get("TMPDIR") or "/var/tmp"


@contextmanager
def closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def below(root: int, names: Iterable[str], make: Callable[[int, str], None] | None = None) -> Iterator[int]:
    """A folder under `root`, opened a step at a time, so that no link leads out, whenever it was put there.

    `make` is given the parent and the name of a folder that is not there.
    """
    folder = root
    try:
        for name in names:
            parent = folder
            try:
                folder = os.open(name, FOLDER_FLAGS, dir_fd=parent)
            except FileNotFoundError:
                if not make:
                    raise
                make(parent, name)
                folder = os.open(name, FOLDER_FLAGS, dir_fd=parent)
            if parent != root:
                os.close(parent)
        yield folder
    finally:
        if folder != root:
            os.close(folder)
