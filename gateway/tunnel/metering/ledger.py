"""The bytes that each link with a quota has used, by day, in one file for the host.

Writers only add, so gateways that follow one another on a link, or share it, keep one count. And since days
are kept, a changed billing day or a clock that was wrong for a while destroys nothing.
"""

import contextlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from gateway.host.database import StorageError, explained, open_database

FILE_NAME = "quotas.sqlite3"
FORMAT = 1
LOCK_WAIT_S = 1

_CREATE = """CREATE TABLE IF NOT EXISTS usage (
    role TEXT, link TEXT, interface TEXT, day TEXT, bytes INTEGER NOT NULL,
    PRIMARY KEY (role, link, interface, day)
) WITHOUT ROWID"""
_ADD = """INSERT INTO usage VALUES (?, ?, ?, ?, ?)
    ON CONFLICT (role, link, interface, day) DO UPDATE SET bytes = bytes + excluded.bytes"""
_READ = "SELECT day, bytes FROM usage WHERE role = ? AND link = ? AND interface = ?"


@dataclass(frozen=True)
class Ledger:
    """One link's part of the file."""

    folder: Path
    role: str
    link: str
    interface: str

    def add(self, usage: Mapping[date, int]) -> Counter[date]:
        """Waits for the disk, and returns all that the file then holds. A StorageError adds nothing."""
        path, key = self.folder / FILE_NAME, (self.role, self.link, self.interface)
        database = open_database(path, _CREATE, FORMAT, lock_wait_s=LOCK_WAIT_S)
        with explained(path), contextlib.closing(database), database:
            database.executemany(_ADD, [(*key, day.isoformat(), used) for day, used in usage.items()])
            try:
                return Counter(
                    {date.fromisoformat(day): int(used) for day, used in database.execute(_READ, key)}
                )
            except (ValueError, TypeError):
                raise StorageError(path, "it is damaged", "delete it", is_damaged=True) from None
