"""The history's tables, in a file or in memory. Every method may raise sqlite3.Error.

Samples lie in rings, one for each step, as in RRDtool. So the space is bounded whatever the clock does, and a
clock that jumps erases only the places that it writes to.
"""

import math
import sqlite3
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from gateway.status.history.samples import TUNNEL, Sample
from gateway.status.past import KEPT_S, Event, Past, Series

FORMAT = 1
MAX_EVENTS = 10_000
# By step, in seconds: how long its ring reaches back.
RINGS = {1: 3600, 60: 2 * 86400, 1800: KEPT_S}

_SCHEMA = f"""
BEGIN;
CREATE TABLE samples (
    step INTEGER, slot INTEGER, link TEXT, time INTEGER,
    {", ".join(f"{name} REAL" for name in Sample._fields)},
    PRIMARY KEY (step, slot, link)
) WITHOUT ROWID;
CREATE TABLE events (
    time INTEGER, link TEXT, kind TEXT, message TEXT, seconds REAL, UNIQUE (time, link, kind)
);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_MEANS = f"""
SELECT link, time / :width * :width AS start, {", ".join(f"round(avg({name}), 4)" for name in Sample._fields)}
FROM samples WHERE step = :step AND time BETWEEN :since AND :until GROUP BY link, start ORDER BY link, start
"""
_PUT_EVENT = """
INSERT INTO events VALUES (?, ?, ?, ?, ?)
ON CONFLICT (time, link, kind) DO UPDATE SET message = excluded.message, seconds = excluded.seconds
"""
_EVENTS = """
SELECT * FROM events WHERE time + seconds >= :since
AND (:site = '' OR kind IN ('start', 'stop') OR instr(link || '/', :site || '/') = 1)
ORDER BY time DESC, rowid DESC LIMIT :most
"""
_FORGET_EVENTS = f"DELETE FROM events WHERE rowid <= (SELECT max(rowid) FROM events) - {MAX_EVENTS}"


class SampleRow(NamedTuple):
    step: int
    link: str
    time: int
    figures: Iterable[float | None]


class LaterFormatError(sqlite3.DatabaseError):
    pass


class DamagedError(sqlite3.DatabaseError):
    pass


class Store:
    """One thread at a time may use it."""

    def __init__(self, path: Path | None = None) -> None:
        self._db = sqlite3.connect(path or ":memory:", timeout=0, check_same_thread=False)
        try:
            # The lock keeps a second gateway out, and spares the log its file of shared memory.
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            self._db.execute("PRAGMA temp_store = MEMORY")
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version > FORMAT:
                raise LaterFormatError(f"a later release wrote it, in format {version}")
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA wal_autocheckpoint = 250")
            if not version:
                self._db.executescript(_SCHEMA)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    def in_memory(self) -> "Store":
        copy = Store()
        self._db.backup(copy._db)
        try:
            (verdict,) = copy._db.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok" or copy._layout() != Store()._layout():
                raise ValueError(verdict)
            # SQLite has no checksums, so see that what the rows hold can be read.
            for (link,) in copy._db.execute("SELECT DISTINCT link FROM samples"):
                str.encode(link)
            copy._events(-math.inf, MAX_EVENTS)
        except (sqlite3.Error, ValueError, TypeError, OverflowError, OSError) as error:
            raise DamagedError("it is damaged") from error
        return copy

    def write(self, samples: Iterable[SampleRow] = (), events: Iterable[Event] = ()) -> None:
        """All or nothing. An event replaces the one of the same time, link and kind."""
        with self._db:
            for step, link, time, figures in samples:
                slot = time % RINGS[step] // step
                self._db.execute(
                    "DELETE FROM samples WHERE step = ? AND slot = ? AND time != ?", (step, slot, time)
                )
                row = step, slot, link, time, *figures
                self._db.execute(f"REPLACE INTO samples VALUES ({', '.join('?' * len(row))})", row)
            for event in events:
                key = int(event.time.timestamp()), event.link or TUNNEL, event.kind
                self._db.execute(_PUT_EVENT, (*key, event.message, event.seconds))
                self._db.execute(_FORGET_EVENTS)

    def add(self, seconds: Mapping[int, Mapping[str, Sample]]) -> None:
        """Takes samples by time and link, and brings the coarser rings up to date with them."""
        self.write(
            SampleRow(1, link, time, sample) for time in seconds for link, sample in seconds[time].items()
        )
        since, until = min(seconds), max(seconds)
        for fine, coarse in pairwise(RINGS):
            means = self._means(fine, coarse, since // coarse * coarse, until)
            self.write(SampleRow(coarse, link, time, figures) for link, time, *figures in means)

    def samples(self, since: float, until: float) -> list[SampleRow]:
        """Of every ring, those that overlap this time."""
        rows = self._db.execute("SELECT * FROM samples WHERE time + step > ? AND time <= ?", (since, until))
        return [SampleRow(step, link, time, figures) for step, _, link, time, *figures in rows]

    def ends_without_a_stop(self) -> bool:
        query = "SELECT kind FROM events WHERE kind IN ('start', 'stop') ORDER BY rowid DESC LIMIT 1"
        return self._db.execute(query).fetchall() == [("start",)]

    def read(self, seconds: float, now: float, most: int = MAX_EVENTS, site: str = "") -> Past:
        """The last `seconds`, with at most about `most` values in a series, and as many events."""
        seconds = min(seconds, KEPT_S)
        step = next(step for step, reach in RINGS.items() if seconds <= reach)
        width = step * max(math.ceil(seconds / step / most), 1)
        since = int(now - seconds)
        series: dict[str, Series] = {}
        means = [] if site else self._means(step, width, since // width * width, int(now))
        for link, rows in groupby(means, lambda row: row[0]):
            _, *columns = map(list, zip(*rows, strict=True))
            series[link] = dict(zip(("time", *Sample._fields), columns, strict=True))
        tunnel = series.pop(TUNNEL, {})
        return Past(
            since=datetime.fromtimestamp(since, UTC),
            until=datetime.fromtimestamp(int(now), UTC),
            step_s=width,
            events=self._events(since, most, site),
            tunnel={name: tunnel.get(name, []) for name in ("time", "up", "out_mbit", "in_mbit")},
            links=series,
        )

    def _means(self, step: int, width: int, since: int, until: int) -> list[Any]:
        return self._db.execute(
            _MEANS, {"step": step, "width": width, "since": since, "until": until}
        ).fetchall()

    def _events(self, since: float, most: int, site: str = "") -> list[Event]:
        return [
            Event(
                time=datetime.fromtimestamp(time, UTC),
                link=link or None,
                kind=kind,
                message=message,
                seconds=length,
            )
            for time, link, kind, message, length in self._db.execute(
                _EVENTS, {"since": since, "most": most, "site": site}
            )
        ][::-1]

    def _layout(self) -> list[Any]:
        query = "SELECT tbl_name, c.name, c.pk FROM sqlite_schema s LEFT JOIN pragma_table_info(s.name) c"
        return self._db.execute(query).fetchall()
