"""Where the history is kept, and what becomes of a file that cannot be used."""

import hashlib
import os
import sqlite3
import threading
from collections.abc import Iterable
from pathlib import Path

import structlog

from gateway.config import Config
from gateway.host.linux.state_folder import default_state_folder
from gateway.status.history.store import DamagedError, LaterFormatError, SampleRow, Store
from gateway.status.past import Event
from gateway.textfile import printable

_FAILURES = OSError, sqlite3.Error, UnicodeDecodeError  # the last, when SQLite quotes a damaged schema
_DAMAGED = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR

log = structlog.get_logger()


def history_path(config: Config) -> Path:
    """Named for what tells a host's gateways apart, and stays the same through a restart."""
    service = config.udp_listen or config.udp_forward
    parts = [config.role, f"udp{service.port}" if service else config.device_name or config.wire or "files"]
    # Gateways in different network namespaces may differ in nothing but the control socket.
    for path in filter(None, (config.folder, config.control)):
        parts.append(hashlib.sha256(os.fsencode(path.absolute())).hexdigest()[:8])
    name = "-".join(parts)
    return (config.state_dir or default_state_folder()) / f"history-{name}.sqlite3"


class HistoryFile:
    """Its methods wait for the disk. A failure only shows in `error`, and the next call tries again."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._store: Store | None = None
        self._one_thread = threading.Lock()
        self.error: str | None = f"{printable(path)} is still being read: ask again in a moment."

    def load(self) -> Store:
        """A copy in memory, which is empty if the file cannot be read."""
        with self._one_thread:
            try:
                copy, self.error = self._open().in_memory(), None
            except _FAILURES as error:
                self._fail(error)
                return Store()
            return copy

    def save(self, samples: Iterable[SampleRow], events: Iterable[Event]) -> bool:
        with self._one_thread:
            try:
                self._open().write(samples, events)
            except _FAILURES as error:
                self._fail(error)
                return False
            if self.error:
                log.info("history is saved again", file=str(self._path))
            self.error = None
            return True

    def close(self) -> None:
        if self._store:
            self._store.close()
        self._store = None

    def _open(self) -> Store:
        if self._store is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._store = Store(self._path)
        return self._store

    def _fail(self, error: Exception) -> None:
        self.close()
        cause = error.strerror if isinstance(error, OSError) else str(error)
        cure = "make room on its disk, or name a folder that can be written with --state-dir"
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_BUSY:
            cause, cure = "another program has it open", "give each gateway its own --state-dir"
        elif isinstance(error, LaterFormatError):
            cure = "install that release, or delete the file"
        elif (isinstance(error, DamagedError | UnicodeDecodeError) or code in _DAMAGED) and self._set_aside():
            self.error = None
            return
        message = f"cannot save to {printable(self._path)} ({printable(cause)}): {cure}."
        if message != self.error:
            log.warning("history is kept only in memory", detail=message)
        self.error = message

    def _set_aside(self) -> bool:
        damaged = self._path.with_suffix(".damaged")
        try:
            self._path.replace(damaged)
        except OSError:
            return False
        log.warning("the history's file was damaged, so a new one begins", old=str(damaged))
        return True
