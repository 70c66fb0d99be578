"""The bytes that each link with a quota has used, by day, in one file for the host.

Writers only add to a day or take back their own, so gateways that follow one another on a link, or share it,
keep one count. And since days are kept, a changed billing day destroys nothing.
"""

import contextlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import NamedTuple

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
_LOSSES = "", "", ""  # the key of the days on which the file was found empty


class Entries(NamedTuple):
    usage: Counter[date]
    emptied_on: date | None  # the last day on which every link's count was found lost


@dataclass(frozen=True)
class Ledger:
    """One link's part of the file."""

    folder: Path
    role: str
    link: str
    interface: str

    @property
    def path(self) -> Path:
        return self.folder / FILE_NAME

    def add(self, usage: Mapping[date, int], today: date, *, afresh: Mapping[date, int]) -> Entries:
        """Waits for the disk, and returns all that the file then holds. A StorageError adds nothing.

        If the file has lost this link's entries, it is given `afresh` in place of `usage`.
        """
        key = self.role, self.link, self.interface
        with explained(self.path):
            was_emptied = self.path.exists() and not self.path.stat().st_size
        database = open_database(self.path, _CREATE, FORMAT, lock_wait_s=LOCK_WAIT_S)

        def read(key: tuple[str, str, str]) -> Counter[date]:
            try:
                rows = database.execute(_READ, key)
                return Counter({date.fromisoformat(day): int(used) for day, used in rows})
            except (ValueError, TypeError):
                raise StorageError(self.path, "it is damaged", "delete it", is_damaged=True) from None

        with explained(self.path), contextlib.closing(database), database:
            if was_emptied:
                database.execute(_ADD, (*_LOSSES, today.isoformat(), 0))
            added = usage if read(key) else afresh
            database.executemany(_ADD, [(*key, day.isoformat(), used) for day, used in added.items() if used])
            return Entries(+read(key), max(read(_LOSSES), default=None))
