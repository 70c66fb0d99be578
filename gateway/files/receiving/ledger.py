"""What a receiver lacks, and for a standing one also what it got: the newest news of each path."""

import json
import os
import sqlite3
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import structlog

from gateway.files.extents import Extents
from gateway.files.receiving.kept import NAME, RESERVE, Kept
from gateway.files.records import Entry, Start
from gateway.files.store import Store
from gateway.host.database import StorageError, explained
from gateway.textfile import printable

FILE_NAME, FORMAT = "missing.db", 2
KEPT_ARRIVALS = 1_000_000  # more than a sender goes on naming
KEPT_ORIGINS = 1000

# A file without a format has the first two tables, and counts only its last stream's unnamed files.
_SCHEMA = """
    CREATE TABLE IF NOT EXISTS missing (path BLOB PRIMARY KEY, size INTEGER, reason TEXT);
    CREATE TABLE IF NOT EXISTS streams (id TEXT PRIMARY KEY, got TEXT, known TEXT, unnamed INTEGER);
    CREATE TABLE IF NOT EXISTS versions (path BLOB PRIMARY KEY, version TEXT, stream TEXT, serial INTEGER);
    ALTER TABLE streams ADD COLUMN stream TEXT;
    UPDATE streams SET stream = id, unnamed = unnamed * (rowid = (SELECT max(rowid) FROM streams))
"""
_STREAM = "SELECT stream, got, known FROM streams WHERE id = ?"
_ANYTHING = "SELECT 1 FROM missing UNION ALL SELECT 1 FROM streams UNION ALL SELECT 1 FROM versions LIMIT 1"
_COUNT = "SELECT (SELECT count(*) FROM missing) + total(unnamed) FROM streams"
_IS_ACCOUNTED = """
    SELECT 1 FROM versions WHERE path = ?1 AND CASE WHEN stream = ?2 THEN serial >= ?3
    ELSE version = ?4 AND NOT EXISTS (SELECT 1 FROM missing WHERE path = ?1) END
"""

log = structlog.get_logger()


@dataclass
class Stream:
    """What has become of a stream's serials."""

    start: Start
    got: Extents = field(default_factory=Extents)
    known: Extents = field(default_factory=Extents)  # got or listed, also from the origin's earlier streams
    settled: int = 0  # the sender has finished with those below this

    @property
    def unnamed(self) -> int:
        return self.settled - self.known.count_below(self.settled)


class Missing(NamedTuple):
    path: str
    bytes: int | None
    reason: str


class Ledger:
    """`commit` writes the changes. Unless it is standing, it is stored only while something is missing."""

    def __init__(self, kept: Kept, *, standing: bool) -> None:
        self._kept, self._is_standing = kept, standing
        self._store = Store(kept.path / FILE_NAME, _SCHEMA, FORMAT)
        self._news: dict[str, tuple[Entry, str, int]] = {}  # by path: the entry, its problem and its stream
        self.count = 0  # of missing files, named or not
        self.is_behind = False  # the last commit failed

    def put(self, path: str, entry: Entry, problem: str, stream: Stream) -> None:
        self._news[path] = entry, problem, stream.start.stream

    def recall(self, start: Start) -> Stream:
        """A sender whose state went back in time uses serials again, so only those below `first` hold."""
        with suppress(StorageError, ValueError, TypeError):
            # Only a standing receiver believes what an earlier run got, since its user takes files away.
            for stream, *serials in self._store.rows(_STREAM, str(start.origin)) if self._is_standing else ():
                got, known = (Extents(map(int, json.loads(text))) for text in serials)
                if stream == str(start.stream):
                    return Stream(start, got, known)
                return Stream(start, known=known.below(start.first))
        return Stream(start)

    def is_superseded(self, start: Start) -> bool:
        with suppress(StorageError):
            return any(row[0] != str(start.stream) for row in self._store.rows(_STREAM, str(start.origin)))
        return False

    def unaccounted(self, entries: list[Entry], stream: Stream) -> list[Entry]:
        """Leaves out those that have arrived before, and those of which it has later news."""
        number = stream.start.stream

        def is_accounted(database: sqlite3.Connection, entry: Entry) -> bool:
            if news := self._news.get(entry.path):
                return news[2] == number and news[0].serial >= entry.serial
            asked = os.fsencode(entry.path), str(number), entry.serial, _version(entry)
            return bool(database.execute(_IS_ACCOUNTED, asked).fetchone())

        with suppress(StorageError):
            return self._store.use(lambda db: [each for each in entries if not is_accounted(db, each)])
        return entries

    def commit(self, stream: Stream | None) -> None:
        has_loss = any(problem for _, problem, _ in self._news.values()) or (stream and stream.unnamed)
        if not (self._is_standing or has_loss or self._store.path.exists()):
            self._news.clear()
            return
        for _ in range(2):
            try:
                self.count = self._store.use(lambda database: self._write(database, stream))
                break
            except StorageError as error:
                self._kept.remove(RESERVE)
                reason = f"{printable(self._store.path)} ({error.reason})"
        else:
            if not self.is_behind:
                log.warning(
                    "the list of missing files is behind", detail=f"cannot write {reason}: check its disk."
                )
            self.is_behind = True
            return
        self._news.clear()
        self.is_behind = False
        if self._is_standing:
            self._kept.hold_reserve()

    def close(self) -> None:
        if not self._is_standing and not self.count and self._store.path.exists():
            with suppress(StorageError):
                if not self._store.rows(_ANYTHING):
                    self._kept.remove(FILE_NAME)

    def _write(self, database: sqlite3.Connection, stream: Stream | None) -> int:
        for path, (entry, problem, number) in self._news.items():
            name = os.fsencode(path)
            if problem:
                database.execute("REPLACE INTO missing VALUES (?, ?, ?)", (name, entry.size, problem))
            else:
                database.execute("DELETE FROM missing WHERE path = ?", [name])
            if self._is_standing:
                row = name, _version(entry), str(number), entry.serial
                database.execute("REPLACE INTO versions VALUES (?, ?, ?, ?)", row)
        if stream:
            origin, got, known = str(stream.start.origin), stream.got.edges, stream.known.edges
            fields = origin, json.dumps(got), json.dumps(known), stream.unnamed, str(stream.start.stream)
            if not (self._is_standing or stream.unnamed):
                database.execute("DELETE FROM streams WHERE id = ?", [origin])
            elif database.execute("SELECT * FROM streams WHERE id = ?", [origin]).fetchone() != fields:
                database.execute("REPLACE INTO streams VALUES (?, ?, ?, ?, ?)", fields)
        database.execute(
            "DELETE FROM versions WHERE rowid <= (SELECT max(rowid) FROM versions) - ?", [KEPT_ARRIVALS]
        )
        newest = "SELECT rowid FROM streams ORDER BY rowid DESC LIMIT ?"
        database.execute(f"DELETE FROM streams WHERE rowid NOT IN ({newest})", [KEPT_ORIGINS])
        return int(database.execute(_COUNT).fetchone()[0])


def read_missing(folder: Path) -> tuple[list[Missing], int]:
    """What the receivers into this folder lack, and how many more files none of them can name."""
    missing, unnamed = [], 0
    for kept in sorted(folder.glob(NAME.format("*"))):
        with explained(path := kept / FILE_NAME):
            if FILE_NAME not in os.listdir(kept) or not path.stat().st_size:  # noqa: PTH208
                continue
            with closing(sqlite3.connect(path)) as database:
                rows = database.execute("SELECT * FROM missing ORDER BY path").fetchall()
                counts = [
                    count for (count,) in database.execute("SELECT unnamed FROM streams ORDER BY rowid")
                ]
                (version,) = database.execute("PRAGMA user_version").fetchone()
        missing += [Missing(os.fsdecode(name), size, reason) for name, size, reason in rows]
        unnamed += sum(counts if version else counts[-1:])
    return missing, unnamed


def _version(entry: Entry) -> str:
    return f"{entry.sha256[:16].hex()} {entry.mode:o} {entry.mtime_ns}"
