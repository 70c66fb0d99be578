"""What Linux tells of changes: which paths of a tree have changed, and whether a file has a writer."""

import fcntl
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from inotify_simple import INotify, flags

from gateway.errors import GatewayError

_NEW = flags.CREATE | flags.MOVED_TO
_ROOT_GONE = flags.DELETE_SELF | flags.MOVE_SELF | flags.UNMOUNT
_EVENTS = (
    _NEW | _ROOT_GONE | flags.MODIFY | flags.ATTRIB | flags.CLOSE_WRITE | flags.DELETE | flags.MOVED_FROM
)
# Elsewhere, as on NFS, another host may write without this kernel's knowing.
_LOCAL_FILE_SYSTEMS = {
    "bcachefs",
    "btrfs",
    "exfat",
    "ext2",
    "ext3",
    "ext4",
    "f2fs",
    "tmpfs",
    "vfat",
    "xfs",
    "zfs",
}
# These refuse a lease whenever their server has granted none, with or without a writer.
_LEASED_FILE_SYSTEMS = {"cifs", "nfs4", "smb3"}


class Changes:
    def __init__(self, root: str) -> None:
        self._root = root
        try:
            self._inotify = INotify()
        except OSError as error:
            cure = "raise fs.inotify.max_user_instances"
            raise GatewayError(f"cannot watch a folder ({error.strerror}): {cure}.") from None
        self._folders: dict[int, str] = {}  # by watch
        self.sees_all = True  # else only a scan finds every change
        self.has_lost_events = False
        self.written: set[str] = set()  # and not closed since
        self.closed: set[str] = set()  # by a writer

    def close(self) -> None:
        self._inotify.close()

    def fileno(self) -> int:
        return int(self._inotify.fileno())

    def start_over(self) -> None:
        """Before a scan, which is to `watch` every folder."""
        self.has_lost_events, self.sees_all = False, _file_system(self._root) in _LOCAL_FILE_SYSTEMS

    def watch(self, folder: str) -> None:
        try:
            mask = _EVENTS | flags.ONLYDIR | (flags.DONT_FOLLOW if folder else 0)
            self._folders[self._inotify.add_watch(Path(self._root, folder), mask)] = folder
        except OSError:
            self.sees_all = False

    def read(self) -> Iterator[tuple[str, bool]]:
        """Each path that has changed, and whether it is a folder whose content is news too. Never blocks."""
        for event in self._inotify.read(timeout=0):
            folder = self._folders.get(event.wd)
            if event.mask & flags.Q_OVERFLOW or (folder == "" and event.mask & _ROOT_GONE):
                self.has_lost_events = True
            elif event.mask & flags.IGNORED:
                self._folders.pop(event.wd, None)
            elif folder is not None and event.name:
                path = f"{folder}/{event.name}" if folder else event.name
                if event.mask & flags.MODIFY:
                    self.written.add(path)
                elif not event.mask & flags.ATTRIB:
                    self.written.discard(path)
                if event.mask & flags.CLOSE_WRITE:
                    self.closed.add(path)
                yield path, bool(event.mask & flags.ISDIR and event.mask & (_NEW | flags.ATTRIB))
                if folder:
                    yield folder, False  # its time has moved


def has_writer(descriptor: int) -> bool | None:
    """No read lease is given while a writer has the file open. None unless we own it or hold CAP_LEASE."""
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # a writer who comes now would send SIGIO
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return None if _file_system(descriptor) in _LEASED_FILE_SYSTEMS else True
    except OSError:
        return None
    return False


@contextmanager
def watching_for_writers(descriptor: int) -> Iterator[Callable[[], bool]]:
    """Tells whether the file may have changed since. Its times cannot: a mapping may leave them alone."""
    is_unwritten = False
    with ExitStack() as stack:
        with suppress(OSError):
            inotify = stack.enter_context(INotify())
            inotify.add_watch(f"/proc/self/fd/{descriptor}", flags.OPEN | flags.MODIFY)
            is_unwritten = has_writer(descriptor) is False and _file_system(descriptor) in _LOCAL_FILE_SYSTEMS
        yield lambda: not is_unwritten or bool(inotify.read(timeout=0))


def _file_system(file: str | int) -> str | None:
    with suppress(OSError):
        device = os.stat(file).st_dev  # noqa: PTH116
        for fields in map(bytes.split, Path("/proc/self/mountinfo").read_bytes().splitlines()):
            if fields[2] == b"%d:%d" % (os.major(device), os.minor(device)):
                return fields[fields.index(b"-") + 1].decode()
    return None
