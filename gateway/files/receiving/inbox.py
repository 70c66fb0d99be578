"""The folder that files are put into. Whatever a path says, nothing is written outside it."""

import fnmatch
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gateway.errors import GatewayError
from gateway.files.folders import FILE_FLAGS, KEPT_PATTERN, below, closing
from gateway.files.receiving.kept import Kept
from gateway.files.records import MAX_PATH_BYTES, Entry, is_plain_name
from gateway.textfile import printable

PERMISSIONS = 0o777  # never set-user-ID or set-group-ID
OWNER_MAY_LIST = 0o500
ACL = "system.posix_acl_access"


class RefusedError(GatewayError):
    """Costs one entry."""


class Inbox:
    """With `only_name`, the user has named the file, and the sender's name for it does not count."""

    def __init__(self, path: Path, *, overwrite: bool, only_name: str | None = None) -> None:
        self._path, self._only_name = path, only_name
        self.may_replace = overwrite or only_name is not None
        self._root = os.open(path, os.O_PATH | os.O_DIRECTORY)  # a drop box need not be readable
        self.kept = Kept(path)

    def close(self) -> None:
        self.kept.close()
        os.close(self._root)

    def shown(self, entry: Entry) -> str:
        return f"{self._path}/{self._only_name or entry.path}"

    def look(self, entry: Entry) -> os.stat_result | None:
        """What is in the entry's place."""
        *names, name = self._names(entry)
        with suppress(FileNotFoundError), self._explaining(), below(self._root, names) as folder:
            return os.lstat(name, dir_fd=folder)
        return None

    def open_existing(self, entry: Entry) -> int:
        *names, name = self._names(entry)
        with below(self._root, names) as folder:
            return os.open(name, FILE_FLAGS, dir_fd=folder)

    def make_folder(self, entry: Entry) -> None:
        with self._explaining(), below(self._root, self._names(entry), self._make) as folder:
            status = os.fstat(folder)
            if status.st_uid == os.geteuid():
                with suppress(PermissionError):  # a file system without modes
                    os.fchmod(
                        folder, entry.mode & PERMISSIONS | OWNER_MAY_LIST | status.st_mode & stat.S_ISGID
                    )
                _set_time(folder, entry)

    def place(self, entry: Entry, kept_name: str, *, sync: bool) -> None:
        """Gives a verified file its mode, its time and at last its name."""
        *names, name = self._names(entry)
        with (
            self._explaining(),
            below(self._root, names, self._make) as folder,
            closing(self.kept.open(kept_name, os.O_RDONLY)) as file,
            self._changing(folder),
        ):
            _set_time(file, entry)
            if not (self.may_replace and _inherit(file, folder, name)) and entry.mode:
                with suppress(PermissionError):
                    os.fchmod(file, entry.mode & PERMISSIONS)
            if sync:
                os.fsync(file)
            self._move(kept_name, folder, name, entry)
            if sync:
                with suppress(OSError), closing(os.open(".", os.O_RDONLY, dir_fd=folder)) as opened:
                    os.fsync(opened)  # not every folder can be opened or synced

    def exists(self, entry: Entry) -> RefusedError:
        return RefusedError(f"{printable(self.shown(entry))} exists: move it, or give receive --overwrite.")

    def _names(self, entry: Entry) -> list[str]:
        if self._only_name:
            return [self._only_name]
        names = entry.path.split("/") if entry.mode else [entry.path]
        if not all(map(is_plain_name, names)) or len(entry.path) > MAX_PATH_BYTES:
            raise RefusedError(
                f"the sender's name for the file, {printable(entry.path)}, is not a plain one: "
                "rename it, or give receive a file's path in place of a folder."
            )
        if any(name[0] == "." and fnmatch.fnmatchcase(name.lower(), KEPT_PATTERN) for name in names):
            raise RefusedError(f"{printable(entry.path)} is a name that receive keeps for itself: rename it.")
        return names

    def _move(self, kept_name: str, folder: int, name: str, entry: Entry) -> None:
        source = self.kept.descriptor
        if not self.may_replace:
            try:  # unlike a rename, a link fails if the name was taken during the transfer
                os.link(kept_name, name, src_dir_fd=source, dst_dir_fd=folder)
                return self.kept.remove(kept_name)
            except FileExistsError:
                raise self.exists(entry) from None
            except OSError:  # a file system without links
                if os.access(name, os.F_OK, dir_fd=folder, follow_symlinks=False):
                    raise self.exists(entry) from None
        return os.rename(kept_name, name, src_dir_fd=source, dst_dir_fd=folder)

    def _make(self, parent: int, name: str) -> None:
        with self._changing(parent), suppress(FileExistsError):
            os.mkdir(name, dir_fd=parent)

    @contextmanager
    def _changing(self, folder: int) -> Iterator[None]:
        """A folder keeps the sender's time and mode, though its files come later and it may be read-only."""
        if folder == self._root or (status := os.fstat(folder)).st_uid != os.geteuid():
            yield
            return
        if is_read_only := not status.st_mode & stat.S_IWUSR:
            os.fchmod(folder, status.st_mode | stat.S_IWUSR)
        try:
            yield
        finally:
            if is_read_only:
                os.fchmod(folder, status.st_mode)
            os.utime(folder, ns=(status.st_atime_ns, status.st_mtime_ns))

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except NotADirectoryError:
            raise RefusedError("a link or a file stands where its folder would be: move that.") from None
        except IsADirectoryError:
            raise RefusedError("a folder has its name: move that.") from None


def _set_time(descriptor: int, entry: Entry) -> None:
    if entry.mode and entry.mtime_ns is not None:
        with suppress(PermissionError):
            os.utime(descriptor, ns=(entry.mtime_ns, entry.mtime_ns))


def _inherit(new: int, folder: int, name: str) -> bool:
    """What replaces a file gets its owner, group, mode and ACL, as far as we may. False if there is none."""
    try:
        old = os.lstat(name, dir_fd=folder)
    except FileNotFoundError:
        return False
    if not stat.S_ISREG(old.st_mode):
        return False
    with suppress(OSError), closing(os.open(name, FILE_FLAGS, dir_fd=folder)) as descriptor:
        os.setxattr(new, ACL, os.getxattr(descriptor, ACL))
    with suppress(OSError):
        os.fchown(new, -1, old.st_gid)
    # The old group's rights must not pass to ours.
    withheld = stat.S_IRWXG * (os.fstat(new).st_gid != old.st_gid)
    with suppress(PermissionError):
        os.fchmod(new, old.st_mode & PERMISSIONS & ~withheld)
    with suppress(OSError):
        os.fchown(new, old.st_uid, -1)
    return True
