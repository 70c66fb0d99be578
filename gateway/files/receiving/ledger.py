"""What a receiver knows that it lacks. It is stored only while there is something to tell or to remember."""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from gateway.errors import GatewayError
from gateway.files.receiving.extents import Extents
from gateway.files.receiving.kept import LEDGER_STEM, NAME
from gateway.files.records import Entry
from gateway.textfile import printable

FILE_NAME = f"{LEDGER_STEM}.db"
MAX_MISSING = 1_000_000
MAX_STREAMS = 100

_SCHEMA = """
    CREATE TABLE IF NOT EXISTS missing (path BLOB PRIMARY KEY, size INTEGER, reason TEXT);
    CREATE TABLE IF NOT EXISTS streams (id TEXT PRIMARY KEY, got TEXT, known TEXT, unnamed INTEGER);
"""


@dataclass
class Stream:
    """One run of a sender; or all runs of one that watches a folder one way."""

    id: int
    is_folder: bool
    got: Extents = field(default_factory=Extents)  # by serial
    known: Extents = field(default_factory=Extents)  # got, or written down as missing
    settled: int = 0  # the sender has finished with the serials below this

    @property
    def unnamed(self) -> int:
        return self.settled - self.known.count_below(self.settled)


@dataclass(frozen=True)
class Missing:
    path: str
    bytes: int | None
    reason: str


class Ledger:
    """Changes last once they are committed."""

    def __init__(self, kept: Path) -> None:
        self._path = kept / FILE_NAME
        self._database: sqlite3.Connection | None = None
        self.count = 0
        if self._path.exists():
            with self._using() as database:
                self.count = database.execute("SELECT count(*) FROM missing").fetchone()[0]

    def add(self, entry: Entry, reason: str) -> None:
        self.remove(entry)
        with self._using() as database:
            row = os.fsencode(entry.path), entry.size, printable(reason, 500)
            database.execute("INSERT INTO missing VALUES (?, ?, ?)", row)
            self.count += 1
            if self.count > MAX_MISSING:
                database.execute("DELETE FROM missing WHERE rowid = (SELECT min(rowid) FROM missing)")
                self.count -= 1

    def remove(self, entry: Entry) -> None:
        if self.count:
            with self._using() as database:
                self.count -= database.execute(
                    "DELETE FROM missing WHERE path = ?", [os.fsencode(entry.path)]
                ).rowcount

    def recall(self, stream: Stream) -> None:
        if self._database:
            with self._using() as database:
                for got, known in database.execute(
                    "SELECT got, known FROM streams WHERE id = ?", [str(stream.id)]
                ):
                    stream.got, stream.known = Extents(json.loads(got)), Extents(json.loads(known))

    def remember(self, stream: Stream) -> None:
        row = str(stream.id), json.dumps(stream.got.edges), json.dumps(stream.known.edges), stream.unnamed
        with self._using() as database:
            database.execute("REPLACE INTO streams VALUES (?, ?, ?, ?)", row)
            database.execute(
                "DELETE FROM streams WHERE rowid NOT IN "
                "(SELECT rowid FROM streams ORDER BY rowid DESC LIMIT ?)",
                [MAX_STREAMS],
            )

    def commit(self) -> None:
        if self._database:
            with self._using() as database:
                database.commit()

    def close(self) -> None:
        if self._database:
            with self._using() as database, closing(database):
                database.commit()
                is_empty = not self.count and not database.execute("SELECT 1 FROM streams").fetchone()
            if is_empty:
                self._path.unlink(missing_ok=True)

    @contextmanager
    def _using(self) -> Iterator[sqlite3.Connection]:
        with _explaining(self._path):
            if not self._database:
                self._database = sqlite3.connect(self._path, check_same_thread=False)
                self._database.executescript(_SCHEMA)
            yield self._database


def read_missing(folder: Path) -> tuple[list[Missing], int]:
    """What the receivers into this folder lack, and how many more of the last sender's none can name."""
    missing, unnamed = [], 0
    for kept in sorted(folder.glob(NAME.format("*"))):
        if FILE_NAME in os.listdir(kept):  # noqa: PTH208
            path = kept / FILE_NAME
            with _explaining(path), closing(sqlite3.connect(path)) as database:
                rows = database.execute("SELECT * FROM missing ORDER BY path").fetchall()
                last = database.execute("SELECT unnamed FROM streams ORDER BY rowid DESC").fetchone()
            missing += [Missing(os.fsdecode(name), size, reason) for name, size, reason in rows]
            unnamed += last[0] if last else 0
    return missing, unnamed


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise GatewayError(
            f"cannot use the list of missing files {printable(path)} ({error}): check its disk, or remove it."
        ) from None
