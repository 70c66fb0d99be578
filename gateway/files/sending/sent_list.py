"""What a watching sender has sent, so that a restart sends nothing twice and can still name it all."""

import fcntl
import os
import secrets
import sqlite3
import threading
from collections.abc import Iterable
from pathlib import Path

import structlog

from gateway.errors import InputError
from gateway.files.records import Entry, pack_entry, salvage_entries
from gateway.files.sending.tree import origin_of
from gateway.files.store import Store
from gateway.host.database import StorageError, explained
from gateway.host.linux.state_folder import default_state_folder
from gateway.textfile import printable

FORMAT = 2
NAMED_SERIALS = 300_000  # how far back the entries reach
_LISTING_HEAD_BYTES = 25  # in format 1, which kept whole datagrams in `listings`
_SCHEMA = """
    CREATE TABLE IF NOT EXISTS stream (id BLOB, next_serial INTEGER);
    CREATE TABLE IF NOT EXISTS files (path BLOB PRIMARY KEY, stamp TEXT, serial INTEGER, sent INTEGER);
    CREATE TABLE IF NOT EXISTS listings (message BLOB);
    CREATE TABLE IF NOT EXISTS entries (serial INTEGER PRIMARY KEY, path BLOB UNIQUE, entry BLOB)
"""

log = structlog.get_logger()


class SentList:
    """What cannot be written now is written with the next change. Two threads may use it."""

    def __init__(self, folder: str, state: Path | None) -> None:
        path = (state or default_state_folder()) / f"sent-{origin_of(folder):016x}.db"
        if path.resolve().is_relative_to(os.path.realpath(folder)):
            raise InputError(
                f"the state, {printable(path)}, would be sent too: give --state-dir another folder."
            )
        self._store, self._lock = Store(path, _SCHEMA, FORMAT), threading.Lock()
        self._unsaved_stamps: dict[str, str | None] = {}
        self._unsaved_entries: list[Entry] = []
        self.origin, self.next_serial = secrets.randbits(64), 0
        self.stamps: dict[str, str] = {}  # by path, as at the start
        try:
            with explained(path):
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._claim = _claim(path.with_suffix(".lock"))
            self._store.use(self._load)
        except StorageError as error:
            raise InputError(str(error)) from None

    def close(self) -> None:
        os.close(self._claim)

    def entries(self) -> list[Entry]:
        """The newest version of each path, in the order of their serials."""
        rows = self._store.rows("SELECT entry FROM entries ORDER BY serial")
        return [entry for (packed,) in rows for entry in salvage_entries(packed)]

    def save(self, stamps: dict[str, str | None], entries: Iterable[Entry] = ()) -> None:
        """A stamp of None is for a path that has gone, or is still to be sent."""
        with self._lock:
            self._unsaved_stamps |= stamps
            self._unsaved_entries += entries
            try:
                self._store.use(self._write)
            except StorageError as error:
                log.warning("a restart may send files twice", detail=str(error))
            else:
                self._unsaved_stamps, self._unsaved_entries = {}, []

    def _load(self, database: sqlite3.Connection) -> None:
        for origin, self.next_serial in database.execute("SELECT * FROM stream"):
            self.origin = int.from_bytes(origin)
        rows = database.execute("SELECT path, stamp FROM files WHERE sent")
        self.stamps = {os.fsdecode(path): stamp for path, stamp in rows}
        if listings := database.execute("SELECT * FROM listings ORDER BY rowid").fetchall():
            for (listing,) in listings:
                _put_entries(database, salvage_entries(listing[_LISTING_HEAD_BYTES:]))
            database.execute("DELETE FROM listings")

    def _write(self, database: sqlite3.Connection) -> None:
        for path, stamp in self._unsaved_stamps.items():
            if stamp:
                database.execute("REPLACE INTO files VALUES (?, ?, NULL, 1)", [os.fsencode(path), stamp])
            else:
                database.execute("DELETE FROM files WHERE path = ?", [os.fsencode(path)])
        _put_entries(database, self._unsaved_entries)
        self.next_serial = max([self.next_serial, *(entry.serial + 1 for entry in self._unsaved_entries)])
        database.execute("DELETE FROM entries WHERE serial < ?", [self.next_serial - NAMED_SERIALS])
        database.execute("DELETE FROM stream")
        database.execute("INSERT INTO stream VALUES (?, ?)", [self.origin.to_bytes(8), self.next_serial])


def _put_entries(database: sqlite3.Connection, entries: Iterable[Entry]) -> None:
    rows = ((entry.serial, os.fsencode(entry.path), pack_entry(entry)) for entry in entries)
    database.executemany("REPLACE INTO entries VALUES (?, ?, ?)", rows)


def _claim(path: Path) -> int:
    descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(
            "another sender watches this folder: stop it, or give each its own --state-dir."
        ) from None
    return descriptor
