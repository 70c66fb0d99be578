"""The history's tables, in a file or in memory. Every method may raise sqlite3.Error.

Samples lie in rings, one for each step, as in RRDtool. So the space is bounded whatever the clock does, and a
clock that jumps erases only the places that it writes to. A site's series are named SITE/ and SITE/LINK. At a
large hub they are thinned: they use only one slot in so many, whose sample stands for all of those.
"""

import math
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from gateway.status.history.samples import TUNNEL, Sample
from gateway.status.past import KEPT_S, MAJOR_KINDS, Event, Past, Series

FORMAT = 1
MAX_EVENTS = 10_000  # of the major kinds, and as many of the others
FORGET_EVERY = 100  # events
# By step, in seconds: how long its ring reaches back.
RINGS = {1: 3600, 60: 2 * 86400, 1800: KEPT_S}

SCHEMA = f"""
CREATE TABLE samples (
    step INTEGER, slot INTEGER, link TEXT, time INTEGER,
    {", ".join(f"{name} REAL" for name in Sample._fields)},
    PRIMARY KEY (step, slot, link)
) WITHOUT ROWID;
CREATE TABLE events (
    time INTEGER, link TEXT, kind TEXT, message TEXT, seconds REAL, UNIQUE (time, link, kind)
)
"""
_PUT_SAMPLE = f"REPLACE INTO samples VALUES (?, ?, ?, ?{', ?' * len(Sample._fields)})"
_MEANS = f"""
SELECT link, time / :width * :width AS start, {", ".join(f"round(avg({name}), 4)" for name in Sample._fields)}
FROM samples WHERE step = :step AND slot IN ({{slots}}) AND time BETWEEN :since AND :until AND {{whose}}
GROUP BY link, start ORDER BY link, start
"""
_PUT_EVENT = """
INSERT INTO events VALUES (?, ?, ?, ?, ?)
ON CONFLICT (time, link, kind) DO UPDATE SET message = excluded.message, seconds = excluded.seconds
"""
_EVENTS = f"""
FROM events WHERE time + seconds >= :since AND (kind IN {MAJOR_KINDS}) = :major
AND (:site = '' OR kind IN ('away', 'start', 'stop') OR instr(link || '/', :site || '/') = 1)
"""
_FORGET_EVENTS = f"""
DELETE FROM events WHERE rowid IN
(SELECT rowid FROM events WHERE (kind IN {MAJOR_KINDS}) = ? ORDER BY rowid DESC LIMIT -1 OFFSET {MAX_EVENTS})
"""

Place = tuple[int, int]  # a ring's step, and a slot in it


class SampleRow(NamedTuple):
    step: int
    link: str
    time: int
    figures: Sequence[float | None]

    @property
    def place(self) -> Place:
        return self.step, _slot(self.step, self.time)


class Store:
    """One thread at a time may use it."""

    def __init__(self, database: sqlite3.Connection | None = None) -> None:
        self._db = database or sqlite3.connect(":memory:", check_same_thread=False)
        if not database:
            self._db.executescript(SCHEMA)
        self._db.execute("PRAGMA temp_store = MEMORY")

    def close(self) -> None:
        self._db.close()

    def in_memory(self) -> "Store | None":
        """None if it is damaged."""
        copy = Store()
        self._db.backup(copy._db)
        try:
            (verdict,) = copy._db.execute("PRAGMA integrity_check(1)").fetchone()
            # SQLite has no checksums, so see that what the rows hold can be read.
            for (link,) in copy._db.execute("SELECT DISTINCT link FROM samples"):
                str.encode(link)
            copy._events(-math.inf, 2 * MAX_EVENTS)
            copy.last_run(0)
            return copy if verdict == "ok" and copy._layout() == Store()._layout() else None
        except (sqlite3.Error, ValueError, TypeError, OverflowError, OSError):
            return None

    def write(self, samples: Iterable[SampleRow] = (), events: Iterable[Event] = ()) -> None:
        """All or nothing. An event replaces the one of the same time, link and kind."""
        with self._db:
            for (place, time), rows in groupby(samples, lambda row: (row.place, row.time)):
                held = self._db.execute("SELECT time FROM samples WHERE step = ? AND slot = ? LIMIT 1", place)
                if held.fetchall() not in ([], [(time,)]):
                    self._db.execute("DELETE FROM samples WHERE step = ? AND slot = ?", place)
                self._db.executemany(_PUT_SAMPLE, ((*place, row.link, time, *row.figures) for row in rows))
            for event in events:
                key = int(event.time.timestamp()), event.link or TUNNEL, event.kind
                last = self._db.execute("SELECT last_insert_rowid()").fetchone()[0]
                rowid = self._db.execute(_PUT_EVENT, (*key, event.message, event.seconds)).lastrowid or 0
                if rowid != last and rowid > MAX_EVENTS and rowid % FORGET_EVERY == 0:
                    self._db.executemany(_FORGET_EVENTS, [(False,), (True,)])

    def means_at(self, time: int, site: str, thinning: int) -> Iterator[list[SampleRow]]:
        """Each coarser ring's rows that cover this time. Write each list before asking for the next."""
        for fine, coarse in pairwise(RINGS):
            start = time - time % (width := coarse * thinning)
            means = self._means(site, fine, width, range(start, start + width, fine * thinning))
            yield [SampleRow(coarse, link, start, figures) for link, _, *figures in means]

    def samples(self, places: Iterable[Place]) -> list[SampleRow]:
        query = "SELECT * FROM samples WHERE step = ? AND slot = ?"
        rows = (row for place in places for row in self._db.execute(query, place))
        return [SampleRow(step, link, time, figures) for step, _, link, time, *figures in rows]

    def last_run(self, now: float) -> tuple[int, bool] | None:
        """When the gateway was last known to run, and whether it was stopped then."""
        query = "SELECT kind, time FROM events WHERE kind IN ('start', 'stop') ORDER BY rowid DESC LIMIT 1"
        for kind, time in self._db.execute(query).fetchall():
            query = "SELECT max(time) + 1 FROM samples WHERE step = 1 AND link = '' AND time BETWEEN ? AND ?"
            (sampled,) = self._db.execute(query, (time, now)).fetchone()
            return int(time if kind == "stop" else sampled or time), kind == "stop"
        return None

    def read(
        self, seconds: float, now: float, most: int = MAX_EVENTS, site: str = "", thinning: int = 1
    ) -> Past:
        """The last `seconds`, with about `most` values in a series at most, and events of each rank."""
        seconds = min(seconds, KEPT_S)
        step = next(step for step, reach in RINGS.items() if seconds <= reach)
        width = step * thinning * max(math.ceil(seconds / step / thinning / most), 1)
        since = int(now - seconds)
        series: dict[str, Series] = {}
        means = self._means(site, step, width, range(since // width * width, int(now) + 1, step))
        for link, rows in groupby(means, lambda row: row[0]):
            _, *columns = map(list, zip(*rows, strict=True))
            series[link.removeprefix(f"{site}/")] = dict(zip(("time", *Sample._fields), columns, strict=True))
        tunnel, (events, omitted) = series.pop(TUNNEL, {}), self._events(since, most, site)
        return Past(
            since=datetime.fromtimestamp(since, UTC),
            until=datetime.fromtimestamp(int(now), UTC),
            step_s=width,
            events=events,
            omitted_events=omitted,
            tunnel={name: tunnel.get(name, []) for name in ("time", "up", "out_mbit", "in_mbit")},
            links=series,
        )

    def _means(self, site: str, step: int, width: int, times: range) -> list[Any]:
        whose = (
            "link >= :site || '/' AND link < :site || '0'" if site else "instr(link, '/') = 0"
        )  # 0 follows /
        query = _MEANS.format(slots=",".join(str(_slot(step, time)) for time in times), whose=whose)
        bounds = {"since": times.start, "until": times.stop - 1}
        return self._db.execute(query, {"step": step, "width": width, "site": site} | bounds).fetchall()

    def _events(self, since: float, most: int, site: str = "") -> tuple[list[Event], int]:
        """And how many were left out."""
        rows: list[Any] = []
        count = 0
        for major in False, True:
            terms = {"since": since, "most": most, "site": site, "major": major}
            rows += self._db.execute(
                f"SELECT rowid, * {_EVENTS} ORDER BY time + seconds DESC LIMIT :most", terms
            )
            count += self._db.execute(f"SELECT count(*) {_EVENTS}", terms).fetchone()[0]
        return [
            Event(
                time=datetime.fromtimestamp(time, UTC),
                link=link or None,
                kind=kind,
                message=text,
                seconds=length,
            )
            for _, time, link, kind, text, length in sorted(rows, key=lambda row: (row[1], row[0]))
        ], count - len(rows)

    def _layout(self) -> list[Any]:
        query = "SELECT tbl_name, c.name, c.pk FROM sqlite_schema s LEFT JOIN pragma_table_info(s.name) c"
        return self._db.execute(query).fetchall()


def _slot(step: int, time: int) -> int:
    return time % RINGS[step] // step
