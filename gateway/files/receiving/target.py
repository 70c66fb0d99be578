"""What the user gave `receive`: a folder, a file's path, or a pipe."""

import errno
import os
import tempfile
import threading
from contextlib import ExitStack, closing
from pathlib import Path

from gateway.errors import GatewayError, InputError
from gateway.files.folders import STANDARD_STREAM, opened, scratch_folder
from gateway.files.receiving.inbox import Inbox
from gateway.files.receiving.part import Piped
from gateway.textfile import printable


class Target:
    """A path that does not exist becomes a file or a folder, whichever is sent."""

    def __init__(self, path: str, *, overwrite: bool = False, forever: bool = False) -> None:
        self._overwrite, self._stack = overwrite, ExitStack()
        self._inbox: Inbox | None = None
        self._lock = threading.Lock()  # one way, two threads may ask for the inbox at once
        self.path = Path("stdout" if path == STANDARD_STREAM else os.path.realpath(path))
        self.pipe: Piped | None = None
        try:
            if forever and path == STANDARD_STREAM:
                raise NotADirectoryError(errno.ENOTDIR, "--forever needs a folder")
            if forever:
                self.path.mkdir(exist_ok=True)
            if path == STANDARD_STREAM:
                self.pipe = Piped(1)
            elif not path.endswith("/") and _is_special(path):
                descriptor = self._stack.enter_context(opened(os.open(path, os.O_WRONLY)))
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
        """The first call decides what the path becomes. A pipe's inbox is only for symbols."""
        if for_folder and (self.pipe or self.path.is_file() or (self._inbox and self._inbox.only_name)):
            raise GatewayError(
                f"the sender has a folder, and {printable(self.path)} is none: give receive a folder."
            )
        try:
            with self._lock:
                self._inbox = self._inbox or self._stack.enter_context(closing(self._open_inbox(for_folder)))
        except OSError as error:
            raise GatewayError(
                f"cannot write to {printable(self.path)} ({error.strerror}): check it."
            ) from None
        return self._inbox

    def _open_inbox(self, for_folder: bool) -> Inbox:
        if self.pipe:
            scratch = self._stack.enter_context(tempfile.TemporaryDirectory(dir=scratch_folder()))
            return Inbox(Path(scratch), overwrite=True, only_name=self.path.name)
        if for_folder or self.path.is_dir():
            self.path.mkdir(exist_ok=True)
            return Inbox(self.path, overwrite=self._overwrite)
        return Inbox(self.path.parent, overwrite=True, only_name=self.path.name)


def _is_special(path: str) -> bool:
    named = Path(path)
    return named.exists() and not named.is_file() and not named.is_dir()
