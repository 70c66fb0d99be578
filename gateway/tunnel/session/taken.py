"""What a one-way receiver has taken from each run of a sender, kept on disk for its next start."""

import functools
import json
import sqlite3
from pathlib import Path
from typing import NamedTuple

import structlog

from gateway.host.database import StorageError, explained, open_database

REMEMBERED_RUNS = 4096
_FORMAT = 1
_SCHEMA = "CREATE TABLE IF NOT EXISTS runs (run TEXT UNIQUE, serial INTEGER, count INTEGER, opened TEXT)"
# No write waits for the disk, since traffic waits for the write.
_PRAGMAS = "journal_mode = WAL", "synchronous = NORMAL"
_LOCK_WAIT_S = 1  # the receivers of one host share the file

log = structlog.get_logger()


class Taken(NamedTuple):
    serial: int  # of the newest salt
    announcements: int  # none with a higher count has been seen
    opened: tuple[int, ...]  # as the datapath's statistics give them


class TakenRuns:
    """If the file cannot be used, the log says so once, and traffic goes on."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "one-way.db"
        self._has_failed = False

    def read(self, run: int) -> Taken | None:
        rows = self._execute(("SELECT serial, count, opened FROM runs WHERE run = ?", str(run)))
        return next((Taken(serial, count, tuple(json.loads(opened))) for serial, count, opened in rows), None)

    def write(self, run: int, taken: Taken) -> None:
        self._execute(
            (
                "REPLACE INTO runs VALUES (?, ?, ?, ?)",
                str(run),
                taken.serial,
                taken.announcements,
                json.dumps(taken.opened),
            ),
            (
                "DELETE FROM runs WHERE rowid NOT IN (SELECT rowid FROM runs ORDER BY rowid DESC LIMIT ?)",
                REMEMBERED_RUNS,
            ),
        )

    def _execute(self, *statements: tuple[str, *tuple[object, ...]]) -> list[sqlite3.Row]:
        try:
            with explained(self._path), self._database as database:
                return [row for sql, *values in statements for row in database.execute(sql, values)]
        except StorageError as error:
            if not self._has_failed:
                log.warning("after a restart, a recording could be delivered again", detail=str(error))
            self._has_failed = True
            return []

    @functools.cached_property
    def _database(self) -> sqlite3.Connection:
        return open_database(self._path, _SCHEMA, _FORMAT, pragmas=_PRAGMAS, lock_wait_s=_LOCK_WAIT_S)
