"""The folder that entries are put into. Whatever a path says, nothing is written outside it."""

import ctypes
import errno
import hashlib
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import structlog

from gateway.errors import GatewayError
from gateway.files.folders import FOLDER_FLAGS, MAX_PATH_BYTES, Root, is_kept_name, is_plain_name, opened
from gateway.files.receiving.kept import Kept
from gateway.files.receiving.part import READ_BYTES
from gateway.files.records import Entry
from gateway.textfile import printable

PERMISSIONS = 0o777  # never set-user-ID or set-group-ID
OWNER_MAY_LIST = 0o500
ACL = "system.posix_acl_access"
GIVEN_MODE = "user.raptor-gw.mode"  # while a file still has this mode, it is the sender's to change
RENAME_NOREPLACE = 1

_libc = ctypes.CDLL(None, use_errno=True)
log = structlog.get_logger()


class RefusedError(GatewayError):
    """Costs one entry."""


class Inbox:
    """With `only_name`, the user has named the file, and the sender's name for it does not count."""

    def __init__(self, path: Path, *, overwrite: bool, only_name: str | None = None) -> None:
        self.path, self.only_name, self._may_replace = path, only_name, overwrite
        self.root = Root(path, os.O_PATH)  # a drop box need not be readable
        self.kept = Kept(path)

    def close(self) -> None:
        self.kept.close()
        self.root.close()

    def path_of(self, entry: Entry) -> str:
        return self.only_name or entry.path

    def shown(self, entry: Entry) -> str:
        return printable(f"{self.path}/{self.path_of(entry)}", 500)

    def check_name(self, entry: Entry) -> None:
        if self.only_name and entry.has_content:
            return
        names = entry.path.split("/")
        if self.only_name or not all(map(is_plain_name, names)) or len(entry.path) > MAX_PATH_BYTES:
            raise RefusedError(
                f"the sender's name for the file, {printable(entry.path)}, is not a plain one: "
                "rename it, or give receive a file's path in place of a folder."
            )
        if any(map(is_kept_name, names)):
            raise RefusedError(f"{printable(entry.path)} is a name that receive keeps for itself: rename it.")

    def may_have(self, entry: Entry) -> bool:
        with suppress(OSError, RefusedError):
            self.check_name(entry)
            return self.root.lstat(self.path_of(entry)).st_size == entry.size
        return False

    def has(self, entry: Entry, check: Callable[[], None]) -> bool:
        """Whether the very content is in its place. Raises RefusedError if something else must stay there."""
        if not (status := self._look(path := self.path_of(entry))):
            return False
        if stat.S_ISLNK(status.st_mode):
            parent, _, name = path.rpartition("/")
            if os.readlink(name, dir_fd=self.root.folder(parent)) == entry.link:
                return True
        elif (
            stat.S_ISREG(status.st_mode) and status.st_size == entry.size and entry.sha256 and not entry.link
        ):
            with suppress(PermissionError), opened(self.root.open(path)) as file:
                digest = hashlib.sha256()
                while chunk := os.read(file, READ_BYTES):
                    check()
                    digest.update(chunk)
                if digest.digest() == entry.sha256:
                    if (status.st_mode, status.st_mtime_ns) != (entry.mode, entry.mtime_ns):
                        self._update(file, entry, status.st_mode, is_ours=_has_given_mode(file))
                    return True
        if not self._may_replace:
            raise self._exists(entry)
        return False

    def make_folder(self, entry: Entry) -> None:
        is_new = not self._look(entry.path)
        status = os.fstat(folder := self.root.folder(entry.path, _make))
        self._update(folder, entry, status.st_mode, is_ours=is_new or _has_given_mode(folder))

    def dress(self, file: int, entry: Entry) -> None:
        """Gives a verified file its mode and time, and the owners and the ACL of one that it will replace."""
        old = self._look(path := self.path_of(entry)) if self._may_replace else None
        if not old or not stat.S_ISREG(old.st_mode):
            _set_mode_and_time(
                file, entry, (entry.mode or os.fstat(file).st_mode) & PERMISSIONS, is_ours=True
            )
            return
        is_ours = False
        with suppress(OSError), opened(self.root.open(path)) as descriptor:
            is_ours = _has_given_mode(descriptor)
            os.setxattr(file, ACL, os.getxattr(descriptor, ACL))
        with suppress(OSError):
            os.fchown(file, -1, old.st_gid)
        withheld = stat.S_IRWXG * (os.fstat(file).st_gid != old.st_gid)  # the old group's rights are not ours
        self._update(file, entry, old.st_mode & ~withheld, is_ours=is_ours and not withheld)
        with suppress(OSError):
            os.fchown(file, old.st_uid, -1)

    @contextmanager
    def placing(self, parent: str, *, sync: bool) -> Iterator[int]:
        """The folder to `move` into."""
        with opened(os.dup(self.root.folder(parent, _make))) as folder, _changing(folder):
            yield folder
            if sync:
                with suppress(OSError), opened(os.open(".", os.O_RDONLY, dir_fd=folder)) as readable:
                    os.fsync(readable)  # not every folder can be opened or synced

    def move(self, kept_name: str, folder: int, entry: Entry) -> None:
        """In one step, so that a crash never leaves it with both names."""
        source, name = self.kept.descriptor, self.path_of(entry).rpartition("/")[2]
        if entry.link and not self.root.holds_link(entry.path, entry.link):
            raise RefusedError("it is a symbolic link that leads out of the folder: put a copy there.")
        if not self._may_replace:
            if not _libc.renameat2(source, kept_name.encode(), folder, os.fsencode(name), RENAME_NOREPLACE):
                return
            if os.access(name, os.F_OK, dir_fd=folder, follow_symlinks=False):  # NFS knows no such flag
                raise self._exists(entry)
        os.rename(kept_name, name, src_dir_fd=source, dst_dir_fd=folder)

    def sync(self) -> None:
        """Everything on the file system, which for many files is quicker than each alone."""
        if _libc.syncfs(self.kept.descriptor):
            raise OSError(number := ctypes.get_errno(), os.strerror(number))

    def explain(self, entry: Entry, error: OSError) -> str:
        if error.errno in (errno.ENOTDIR, errno.ELOOP):
            return "a link or a file stands where its folder would be: move that."
        if error.errno == errno.EISDIR:
            return "a folder has its name: move that."
        if error.errno == errno.EPIPE:
            return f"cannot write {self.only_name} ({error.strerror}): check its reader."
        cure = "make room on its disk" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "mend that"
        return f"cannot write {self.shown(entry)} ({error.strerror}): {cure}, and send it again."

    def _update(self, descriptor: int, entry: Entry, old_mode: int, *, is_ours: bool) -> None:
        """If the user chose the old mode, the group and others gain only to run what they may read."""
        mode = wanted = (entry.mode or old_mode) & PERMISSIONS
        if not is_ours:
            mode &= stat.S_IRWXU | old_mode | (old_mode & 0o044) >> 2
        if stat.S_ISDIR(old_mode):
            mode |= OWNER_MAY_LIST | old_mode & (stat.S_ISGID | stat.S_ISVTX)
        if is_ours:
            with suppress(PermissionError):
                os.fchmod(descriptor, mode | stat.S_IWUSR)  # or the mark could not be written
        _set_mode_and_time(descriptor, entry, mode, is_ours=is_ours)
        if (got := os.fstat(descriptor).st_mode & PERMISSIONS) != wanted:
            detail = f"it is {got:o} here and {wanted:o} at the sender: chmod it if you want that."
            log.warning("mode not applied", file=self.shown(entry), detail=detail)

    def _look(self, path: str) -> os.stat_result | None:
        try:
            return self.root.lstat(path)
        except FileNotFoundError:
            return None

    def _exists(self, entry: Entry) -> RefusedError:
        return RefusedError(f"{self.shown(entry)} exists: move it, or give receive --overwrite.")


def _has_given_mode(descriptor: int) -> bool:
    with suppress(OSError):
        return os.getxattr(descriptor, GIVEN_MODE) == b"%o" % (os.fstat(descriptor).st_mode & PERMISSIONS)
    return False


def _mark(descriptor: int, mode: int) -> None:
    with suppress(OSError):  # without extended attributes, every mode counts as the user's
        os.setxattr(descriptor, GIVEN_MODE, b"%o" % (mode & PERMISSIONS))


def _set_mode_and_time(descriptor: int, entry: Entry, mode: int, *, is_ours: bool) -> None:
    if is_ours:
        _mark(descriptor, mode)
    with suppress(PermissionError):  # a file system without modes, or another user's file
        if entry.mode:
            os.utime(descriptor, ns=(entry.mtime_ns, entry.mtime_ns))
        os.fchmod(descriptor, mode)


def _make(parent: int, name: str) -> None:
    with _changing(parent), suppress(FileExistsError):
        os.mkdir(name, dir_fd=parent)
        with opened(os.open(name, FOLDER_FLAGS, dir_fd=parent)) as folder:
            _mark(folder, os.fstat(folder).st_mode)


@contextmanager
def _changing(folder: int) -> Iterator[None]:
    """A folder keeps the sender's time and mode, though its files come later and it may be read-only.

    Neither can be set through the root's descriptor, which is only a path: the root is the user's own.
    """
    status = os.fstat(folder)
    if is_read_only := not status.st_mode & stat.S_IWUSR:
        with suppress(OSError):
            os.fchmod(folder, status.st_mode | stat.S_IWUSR)
    try:
        yield
    finally:
        with suppress(OSError):
            if is_read_only:
                os.fchmod(folder, status.st_mode)
            os.utime(folder, ns=(status.st_atime_ns, status.st_mtime_ns))
