"""A folder that is watched: which of its files are complete, and which of those have gone.

It is scanned, which works on every file system and misses nothing that came while the sender was down.
"""

import fcntl
import hashlib
import os
import secrets
import signal
import sqlite3
import stat
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import structlog

from gateway.errors import GatewayError, InputError
from gateway.files.records import Content, Entry
from gateway.files.sending.folder import Tree, entry_of
from gateway.files.sending.source import Held, Source, UnreadableError, read_file
from gateway.files.tally import Tally
from gateway.host.linux.state_folder import default_state_folder
from gateway.textfile import printable

FORMAT = 1
QUIET_S = 2  # a file that has not changed for this long, and has no writer, is complete
SCAN_INTERVAL_S = 0.5
SCAN_SHARE = 0.1  # of the time, at most, while nothing is found
RETRY_S = 60
BATCH_FILES = 10_000
KEPT_LISTINGS = 10_000
UNFINISHED_SUFFIXES = (".part", ".partial", ".filepart", ".tmp", ".crdownload")

_SCHEMA = f"""
    CREATE TABLE IF NOT EXISTS stream (id BLOB, next_serial INTEGER);
    CREATE TABLE IF NOT EXISTS files (path BLOB PRIMARY KEY, stamp TEXT, serial INTEGER, sent INTEGER);
    CREATE TABLE IF NOT EXISTS listings (message BLOB);
    PRAGMA user_version = {FORMAT};
"""

log = structlog.get_logger()


def _stamp(status: os.stat_result) -> str:
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


class Batch(Source):
    is_folder = True

    def __init__(self, tree: Tree, stamps: dict[Entry, str], count: int) -> None:
        self._tree, self.stamps, self.count = tree, stamps, count
        self.total_bytes = sum(entry.size or 0 for entry in stamps)

    def entries(self) -> Iterable[Entry]:
        return self.stamps

    def _records(self, entry: Entry, held: Held) -> Iterator[Content | None]:
        yield entry
        if not entry.is_folder:
            with self._tree.open(entry.path) as (descriptor, status):
                if _stamp(status) != self.stamps[entry]:
                    raise UnreadableError("it changed, and will go once it is complete.")
                yield from read_file(descriptor, status, held)


class Outbox:
    """One thread may take batches while another confirms them."""

    def __init__(self, tree: Tree, state: Path | None, tally: Tally) -> None:
        self._tree, self._tally = tree, tally
        self._lock = threading.Lock()
        self._under_way: set[str] = set()
        self._retry_at: dict[str, float] = {}
        self._named: set[str] = set()  # what this scan has left out
        self._named_before: set[str] = set()  # and the last one, which need not be named again
        folder = os.fsencode(os.path.realpath(tree.path))
        self._path = (state or default_state_folder()) / f"sent-{hashlib.sha256(folder).hexdigest()[:16]}.db"
        if self._path.resolve().is_relative_to(os.fsdecode(folder)):
            raise InputError(
                f"the state, {printable(self._path)}, would be sent too: give --state-dir another folder."
            )
        self._database = _open_database(self._path)
        with self._transaction() as database:
            if not database.execute("SELECT 1 FROM stream").fetchone():
                database.execute("INSERT INTO stream VALUES (?, 0)", [secrets.token_bytes(8)])
            stream, self.count = database.execute("SELECT * FROM stream").fetchone()
            unsent = database.execute("SELECT min(serial) FROM files WHERE NOT sent").fetchone()[0]
        self.stream = int.from_bytes(stream)
        self.settled: int = self.count if unsent is None else unsent  # all serials below it have gone

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def batches(self, most_bytes: int, sleep: Callable[[float], None]) -> Iterator[Batch]:
        """For ever. A batch's files are not offered again before it is confirmed."""
        while True:
            began = time.monotonic()
            found: dict[str, os.stat_result] = {}
            total, idle = 0, True
            for path, status in self._scan():
                sleep(0)
                if self._is_due(path, status):
                    found[path], idle = status, False
                    total += status.st_size
                if total >= most_bytes or len(found) >= BATCH_FILES:
                    yield self._enrol(found)
                    found, total = {}, 0
            if found:
                yield self._enrol(found)
            if idle:
                sleep(max(SCAN_INTERVAL_S, (time.monotonic() - began) / SCAN_SHARE))

    def confirm(self, batch: Batch, failed: Collection[int]) -> None:
        """`failed` has the serials that are to be tried again."""
        with self._transaction() as database:
            gone = [(os.fsencode(entry.path),) for entry in batch.stamps if entry.serial not in failed]
            database.executemany("UPDATE files SET sent = 1 WHERE path = ?", gone)
        for entry in batch.stamps:
            if entry.serial in failed:
                self._retry_at[f"{batch.stamps[entry]} {entry.path}"] = time.monotonic() + RETRY_S
            self._under_way.discard(entry.path)

    def listings(self) -> list[bytes]:
        with self._transaction() as database:
            return [message for (message,) in database.execute("SELECT * FROM listings ORDER BY rowid")]

    def keep_listings(self, messages: Iterable[bytes]) -> None:
        with self._transaction() as database:
            database.executemany("INSERT INTO listings VALUES (?)", ([each] for each in messages))
            database.execute(
                "DELETE FROM listings WHERE rowid <= (SELECT max(rowid) FROM listings) - ?", [KEPT_LISTINGS]
            )

    def _scan(self) -> Iterator[tuple[str, os.stat_result]]:
        self._named_before, self._named = self._named, set()
        present, is_whole = set(), True

        def skip(path: str, reason: str, is_failure: bool) -> None:
            nonlocal is_whole
            is_whole &= not reason.startswith("it cannot be listed")
            self._name(path, reason, is_failure)

        def wanted(path: str) -> bool:
            name = path.rpartition("/")[2]
            if is_unfinished := name.startswith(".") or name.lower().endswith(UNFINISHED_SUFFIXES):
                self._name(path, "its name marks it as unfinished: rename it to send it.", False)
            return not is_unfinished

        for path, status in self._tree.walk(skip, wanted):
            present.add(hash(os.fsencode(path)))
            yield path, status
        now = time.monotonic()
        for key, due in self._retry_at.copy().items():
            if due < now:
                del self._retry_at[key]
        if is_whole:
            with self._transaction() as database:
                removed = [
                    row for row in database.execute("SELECT path FROM files") if hash(row[0]) not in present
                ]
                database.executemany("DELETE FROM files WHERE path = ?", removed)

    def _name(self, path: str, reason: str, is_failure: bool) -> None:
        self._named.add(path)
        if path in self._named_before:
            return
        if is_failure:
            self._tally.fail("not sent", path, reason)
        else:
            log.info("skipped", file=printable(path, 500), detail=reason)

    def _is_due(self, path: str, status: os.stat_result) -> bool:
        if path in self._under_way or f"{_stamp(status)} {path}" in self._retry_at:
            return False
        with self._transaction() as database:
            known = database.execute(
                "SELECT stamp, sent FROM files WHERE path = ?", [os.fsencode(path)]
            ).fetchone()
        is_quiet = abs(time.time() - status.st_ctime) >= QUIET_S
        if known == (_stamp(status), 1):
            return False
        if stat.S_ISDIR(status.st_mode):
            return is_quiet or not known
        try:
            with self._tree.open(path) as (descriptor, _):
                return is_quiet and not _has_writer(descriptor)
        except (FileNotFoundError, UnreadableError):
            return False
        except OSError as error:
            self._name(path, f"it cannot be read ({error.strerror}).", True)
            return False

    def _enrol(self, found: dict[str, os.stat_result]) -> Batch:
        """A file that was enrolled and never confirmed keeps its serial, so the receiver misses none."""
        stamps = {}
        with self._transaction() as database:
            for path, status in found.items():
                name, stamp = os.fsencode(path), _stamp(status)
                known = database.execute(
                    "SELECT serial FROM files WHERE path = ? AND stamp = ?", [name, stamp]
                )
                serial = (known.fetchone() or [self.count])[0]
                self.count = max(self.count, serial + 1)
                database.execute("REPLACE INTO files VALUES (?, ?, ?, 0)", [name, stamp, serial])
                stamps[entry_of(serial, path, status)] = stamp
            database.execute("UPDATE stream SET next_serial = ?", [self.count])
        self._under_way.update(found)
        return Batch(self._tree, stamps, self.count)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._database:
                yield self._database
        except sqlite3.Error as error:
            raise GatewayError(f"cannot use {printable(self._path)} ({error}): check its disk.") from None


def _open_database(path: Path) -> sqlite3.Connection:
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        database = sqlite3.connect(path, timeout=0, check_same_thread=False)
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        if (found := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            raise InputError(f"{printable(path)} has format {found}, of a later release: upgrade this end.")
        database.executescript(_SCHEMA)
    except (OSError, sqlite3.Error) as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise InputError(
                "another sender watches this folder: stop it, or give each its own --state-dir."
            ) from None
        raise InputError(
            f"cannot keep the state in {printable(path)} ({error}): give --state-dir another folder, "
            "or remove that file to send everything again."
        ) from None
    return database


def _has_writer(descriptor: int) -> bool:
    """No read lease is given while a writer has the file open. Asking takes its owner or CAP_LEASE."""
    fcntl.fcntl(
        descriptor, fcntl.F_SETSIG, signal.SIGURG
    )  # a writer who comes now must not kill us with SIGIO
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False  # the lease ends with the descriptor
