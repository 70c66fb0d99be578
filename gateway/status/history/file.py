"""Where the history is kept, and what becomes of a file that cannot be used."""

import contextlib
import hashlib
import os
import threading
from collections.abc import Iterable
from pathlib import Path

import structlog

from gateway.config import Config
from gateway.host.database import StorageError, explained, open_database
from gateway.host.linux.state_folder import default_state_folder
from gateway.status.history.store import FORMAT, SCHEMA, SampleRow, Store
from gateway.status.past import Event
from gateway.textfile import printable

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
                with explained(self._path):
                    copy, self.error = self._open().in_memory(), None
                if copy:
                    return copy
                self._fail(StorageError(self._path, "it is damaged", "delete it", is_damaged=True))
            except StorageError as error:
                self._fail(error)
            return Store()

    def save(self, samples: Iterable[SampleRow], events: Iterable[Event]) -> bool:
        with self._one_thread:
            try:
                with explained(self._path):
                    self._open().write(samples, events)
            except StorageError as error:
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
            # The lock keeps a second gateway out, and spares the log its file of shared memory.
            database = open_database(self._path, SCHEMA, FORMAT, pragmas=["locking_mode = EXCLUSIVE"])
            self._store = Store(database)
            database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 250; PRAGMA cache_size = 64"
            )
        return self._store

    def _fail(self, error: StorageError) -> None:
        self.close()
        if error.is_damaged:
            with contextlib.suppress(OSError):
                damaged = self._path.replace(self._path.with_suffix(".damaged"))
                log.warning("the history's file was damaged, so a new one begins", old=str(damaged))
                self.error = None
                return
        message = f"cannot save to {printable(self._path)} ({error.reason}): {error.cure}."
        if message != self.error:
            log.warning("history is kept only in memory", detail=message)
        self.error = message
