"""What the user gave `receive`: a folder, a file's path, or a pipe."""

import errno
import os
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path

from gateway.errors import GatewayError, InputError
from gateway.files.folders import closing, scratch_folder
from gateway.files.receiving.inbox import Inbox
from gateway.files.receiving.partial import Piped
from gateway.textfile import printable

STANDARD_STREAM = "-"


class Target:
    """A path that does not exist becomes a file or a folder, whichever is sent."""

    def __init__(self, path: str, *, overwrite: bool = False, forever: bool = False) -> None:
        self._overwrite, self._stack = overwrite, ExitStack()
        self._inboxes: dict[Path, Inbox] = {}
        self.path = Path("stdout" if path == STANDARD_STREAM else os.path.realpath(path))
        self._lock = threading.Lock()
        self.pipe: Piped | None = None
        try:
            if forever and path == STANDARD_STREAM:
                raise NotADirectoryError(errno.ENOTDIR, "--forever needs a folder")
            if forever:
                self.path.mkdir(exist_ok=True)
            if path == STANDARD_STREAM:
                self.pipe = Piped(1)
            elif not path.endswith("/") and _is_special(path):
                descriptor = self._stack.enter_context(closing(os.open(path, os.O_WRONLY)))
                self.path, self.pipe = Path(path), Piped(descriptor)
            else:
                folder = self.path if path.endswith("/") or self.path.is_dir() else self.path.parent
                tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(
                f"cannot write to {printable(path)} ({error.strerror}): check the folder and its owner."
            ) from None

    def close(self) -> None:
        self._stack.close()

    def inbox(self, *, for_folder: bool) -> Inbox:
        """For a pipe, only a place to keep symbols in while this runs."""
        with self._lock:
            return self._inbox(for_folder)

    def _inbox(self, for_folder: bool) -> Inbox:
        if for_folder and (self.pipe or self.path.is_file()):
            raise GatewayError(
                f"the sender has a folder, and {printable(self.path)} is none: give receive a folder."
            )
        try:
            if for_folder:
                self.path.mkdir(exist_ok=True)
            is_folder = not self.pipe and self.path.is_dir()
            if (key := self.path if is_folder else self.path.parent) not in self._inboxes:
                folder = self._scratch() if self.pipe else key
                self._inboxes[key] = Inbox(
                    folder, overwrite=self._overwrite, only_name=None if is_folder else self.path.name
                )
                self._stack.callback(self._inboxes[key].close)
        except OSError as error:
            raise GatewayError(
                f"cannot write to {printable(self.path)} ({error.strerror}): check it."
            ) from None
        return self._inboxes[key]

    def _scratch(self) -> Path:
        return Path(self._stack.enter_context(tempfile.TemporaryDirectory(dir=scratch_folder())))


def _is_special(path: str) -> bool:
    named = Path(path)
    return named.exists() and not named.is_file() and not named.is_dir()
