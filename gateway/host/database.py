"""Opens the SQLite files that the gateway keeps, and says why one cannot be used."""

import contextlib
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path

from gateway.errors import GatewayError
from gateway.textfile import printable

_DAMAGED = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR


class StorageError(GatewayError):
    def __init__(self, path: Path, reason: str, cure: str, *, is_damaged: bool = False) -> None:
        self.path, self.reason = printable(path), printable(reason)
        self.cure, self.is_damaged = cure, is_damaged
        super().__init__(f"cannot use {self.path} ({self.reason}): {cure}.")


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns each failure of the file into a StorageError."""
    try:
        yield
    except (OSError, sqlite3.Error, UnicodeDecodeError) as error:  # the last, from a damaged schema
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_BUSY:
            raise StorageError(path, "another program has it open", "give each its own --state-dir") from None
        if code in _DAMAGED or isinstance(error, UnicodeDecodeError):
            raise StorageError(path, "it is damaged", "delete it", is_damaged=True) from None
        cure = "make room on its disk, or name a folder that can be written with --state-dir"
        raise StorageError(path, getattr(error, "strerror", None) or str(error), cure) from None


def open_database(
    path: Path, schema: str, version: int, *, pragmas: Iterable[str] = (), lock_wait_s: float = 0
) -> sqlite3.Connection:
    """Makes the file and its folder if need be. One thread at a time may use it. Raises StorageError.

    `schema` is run on a file of an earlier version, or of none. Two processes may both find it so: write
    `IF NOT EXISTS`.
    """
    with explained(path), contextlib.ExitStack() as on_failure:
        path.parent.mkdir(parents=True, exist_ok=True)
        database = sqlite3.connect(path, lock_wait_s, check_same_thread=False)
        on_failure.callback(database.close)
        for pragma in pragmas:
            database.execute(f"PRAGMA {pragma}")
        (found,) = database.execute("PRAGMA user_version").fetchone()
        if found > version:
            reason = f"a later release wrote it, in format {found}"
            raise StorageError(path, reason, "install that release, or delete the file")
        if found < version:
            database.executescript(f"BEGIN IMMEDIATE; {schema}; PRAGMA user_version = {version}; COMMIT;")
        on_failure.pop_all()
        return database
