"""The bytes that each link with a quota has used, by day, in one file for the host.

Writers only add, so gateways that follow one another on a link, or share it, keep one count. And since days
are kept, a changed billing day or a clock that was wrong for a while destroys nothing.
"""

import contextlib
import sqlite3
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from gateway.errors import GatewayError
from gateway.textfile import printable

FILE_NAME = "quotas.sqlite3"
FORMAT = 1
LOCK_WAIT_S = 1

_CREATE = """CREATE TABLE usage (
    role TEXT, link TEXT, interface TEXT, day TEXT, bytes INTEGER NOT NULL,
    PRIMARY KEY (role, link, interface, day)
) WITHOUT ROWID"""
_ADD = """INSERT INTO usage VALUES (?, ?, ?, ?, ?)
    ON CONFLICT (role, link, interface, day) DO UPDATE SET bytes = bytes + excluded.bytes"""
_READ = "SELECT day, bytes FROM usage WHERE role = ? AND link = ? AND interface = ?"


class LedgerError(GatewayError):
    """Names the cause and the cure."""


@dataclass(frozen=True)
class Ledger:
    """One link's part of the file."""

    folder: Path
    role: str
    link: str
    interface: str

    def add(self, usage: Mapping[date, int]) -> Counter[date]:
        """Waits for the disk, and returns all that the file then holds. An error adds nothing."""
        path = self.folder / FILE_NAME
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with contextlib.closing(sqlite3.connect(path, LOCK_WAIT_S)) as db, db:
                db.execute("BEGIN IMMEDIATE")
                if (found := db.execute("PRAGMA user_version").fetchone()[0]) <= FORMAT:
                    return self._add(db, usage, is_new=not found)
            cause, cure = f"a later release wrote it, in format {found}", "install that release, or delete it"
        except (OSError, sqlite3.OperationalError) as error:
            cause = str(error.strerror if isinstance(error, OSError) else error)
            cure = "make room on its disk, or name a folder that can be written with --state-dir"
        except (sqlite3.Error, ValueError, TypeError):
            cause, cure = "it is damaged", "delete it"
        raise LedgerError(f"cannot keep its usage in {printable(path)} ({printable(cause)}): {cure}.")

    def _add(self, db: sqlite3.Connection, usage: Mapping[date, int], *, is_new: bool) -> Counter[date]:
        if is_new:
            db.execute(_CREATE)
            db.execute(f"PRAGMA user_version = {FORMAT}")
        key = self.role, self.link, self.interface
        db.executemany(_ADD, [(*key, day.isoformat(), used) for day, used in usage.items()])
        return Counter({date.fromisoformat(day): int(used) for day, used in db.execute(_READ, key)})
