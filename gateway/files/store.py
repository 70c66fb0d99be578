"""A SQLite file that a service can lose, or fail to write, and go on."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

import structlog

from gateway.host.database import StorageError, explained, open_database

LOCK_WAIT_S = 5  # for a reader

Result = TypeVar("Result")

log = structlog.get_logger()


class Store:
    """It is opened for each use, so one that is removed is made again."""

    def __init__(self, path: Path, schema: str, version: int) -> None:
        self.path, self._schema, self._version = path, schema, version

    def use(self, work: Callable[[sqlite3.Connection], Result]) -> Result:
        """In one transaction. A damaged file is set aside, and begun anew. Raises StorageError."""
        try:
            return self._use(work)
        except StorageError as error:
            if not error.is_damaged:
                raise
        log.warning("a list is damaged, and starts anew", file=str(self.path))
        with explained(self.path):
            self.path.replace(self.path.with_suffix(".damaged"))
        return self._use(work)

    def rows(self, query: str, *values: object) -> list[Any]:
        return self.use(lambda database: database.execute(query, values).fetchall())

    def _use(self, work: Callable[[sqlite3.Connection], Result]) -> Result:
        database = open_database(self.path, self._schema, self._version, lock_wait_s=LOCK_WAIT_S)
        with explained(self.path), closing(database), database:
            return work(database)
