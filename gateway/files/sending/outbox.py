"""A folder that is watched: which of its files are complete, and which of those have gone.

An event or a scan makes a path due for a look. A look finds it unchanged, puts it off, or takes it into a
batch, which is confirmed once it has gone.
"""

import math
import stat
import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

import structlog

from gateway.files.folders import Root, opened
from gateway.files.line import Line
from gateway.files.records import Entry
from gateway.files.sending.changes import Changes, has_writer
from gateway.files.sending.sent_list import SentList
from gateway.files.sending.source import Folder
from gateway.files.sending.tree import TOP, Found, Tree, log_skipped, look_at
from gateway.files.tally import Tally

QUIET_S = 2  # a file that has not changed for this long, and has no writer, is complete
WRITER_QUIET_S = 60  # the same, if it was written and not closed, and Linux will not say who has it open
GATHER_S = 0.05  # events that come close together are read together
RETRY_S = 60
SCAN_S = 300  # for what gives no event: a change through a hard link, or a mount
BLIND_SCAN_S = 0.5  # where inotify does not see all
SCAN_SHARE = 0.1  # of the time, at most
BATCH_FILES = 10_000
UNFINISHED_SUFFIXES = (".part", ".partial", ".filepart", ".tmp", ".crdownload")

log = structlog.get_logger()


class Outbox:
    """One thread may take batches while another confirms them."""

    def __init__(self, tree: Tree, state: Path | None, tally: Tally) -> None:
        self._tree, self._tally = tree, tally
        self.sent_list = SentList(tree.path, state)
        self._changes = Changes(tree.path)
        self._next_serial = self.sent_list.next_serial
        self._stamps = self.sent_list.stamps  # by path: the version that was last dealt with
        self._due: dict[str, float] = {}
        self._retries: deque[tuple[float, Found]] = deque()
        self._skipped: set[str] = set()
        self._scan_at = -math.inf

    def close(self) -> None:
        self._changes.close()
        self.sent_list.close()

    def batches(self, line: Line, most_bytes: int) -> Iterator[Folder]:
        """For ever."""
        self._line = line
        while True:
            self._take_news()
            if found := self._take_due(most_bytes):
                yield Folder(self._tree, found, self._next_serial, as_found=True)
                self._next_serial += len(found)
            else:
                retry_at = self._retries[0][0] if self._retries else math.inf
                deadline = min(self._scan_at, retry_at, *self._due.values())
                line.wait(deadline - time.monotonic(), self._changes.fileno())
                line.sleep(GATHER_S)

    def confirm(self, batch: Folder, entries: list[Entry]) -> None:
        stamps: dict[str, str | None] = {}
        for found, entry in zip(batch.found, entries, strict=True):
            stamps[found.path] = None if entry.problem else found.stamp
            if entry.problem and not found.problem:  # the others stay as they are until they change
                self._retries.append((time.monotonic() + RETRY_S, found))
        self.sent_list.save(stamps, entries)
        self._line.wake()

    def _take_news(self) -> None:
        now = time.monotonic()
        for path, is_new_folder in self._changes.read():
            self._due.setdefault(path, now + QUIET_S)
            if is_new_folder:
                self._scan(path)
        while self._retries and self._retries[0][0] <= now:
            if self._stamps.get((found := self._retries.popleft()[1]).path) == found.stamp:
                del self._stamps[found.path]
                self._due[found.path] = now
        if self._changes.has_lost_events or now >= self._scan_at:
            self._changes.start_over()
            if TOP not in (present := self._scan("")):  # else the folder itself is away, and may come back
                self._due |= dict.fromkeys(self._stamps.keys() - present, now)
            interval = SCAN_S if self._changes.sees_all else BLIND_SCAN_S
            self._scan_at = now + max(interval, (time.monotonic() - now) / SCAN_SHARE)

    def _scan(self, top: str) -> set[str]:
        """Returns the paths that are there."""

        def enter(folder: str) -> bool:
            if is_wanted := not _is_unfinished(folder):
                self._changes.watch(folder)
            return is_wanted

        present = set()
        for found in self._tree.walk(self._line.check, top, enter, self._skip):
            present.add(found.path)
            if found.path == TOP:
                log.warning("cannot watch the folder", detail=found.problem)
            elif self._stamps.get(found.path) != found.stamp:
                self._due.setdefault(found.path, -math.inf)
        return present

    def _take_due(self, most_bytes: int) -> list[Found]:
        """In the order of their paths, which puts a folder before what is in it."""
        now, batch, total = time.monotonic(), list[Found](), 0
        gone: dict[str, str | None] = {}
        with closing(Root(self._tree.path)) as root:
            for path in sorted(path for path, due in self._due.items() if due <= now):
                if total >= most_bytes or len(batch) >= BATCH_FILES:
                    break
                del self._due[path]
                if not (found := look_at(root, path, self._skip)):
                    self._changes.closed.discard(path)
                    if self._stamps.pop(path, None):
                        gone[path] = None
                elif self._is_ready(root, found):
                    self._stamps[path] = found.stamp
                    if _is_unfinished(path):
                        self._tally.fail("not sent", path, "its name marks it as unfinished: rename it.")
                    else:
                        batch.append(found)
                        total += found.content_bytes
        if gone:
            self.sent_list.save(gone)
        return batch

    def _is_ready(self, root: Root, found: Found) -> bool:
        """Whether it is a new version, and complete. If only time is lacking, it is made due again."""
        path, is_open = found.path, None
        if stat.S_ISREG(found.mode) and (is_open := _has_writer(root, path)):
            return False  # closing it will be an event
        # Writes through a mapping may leave the stamp as it was, but they end with a close.
        if is_open is None and path in self._changes.closed:
            self._stamps.pop(path, None)
        self._changes.closed.discard(path)
        if self._stamps.get(path) == found.stamp:
            return False
        if stat.S_ISDIR(found.mode) and path not in self._stamps and not _is_unfinished(path):
            return True  # its mode must arrive before its files
        quiet_s = WRITER_QUIET_S if is_open is None and path in self._changes.written else QUIET_S
        if (left_s := quiet_s - abs(time.time() - found.ctime_ns / 1e9)) > 0:
            self._due[path] = time.monotonic() + min(left_s, QUIET_S)
        return left_s <= 0

    def _skip(self, path: str, reason: str) -> None:
        if path not in self._skipped:
            self._skipped.add(path)
            log_skipped(path, reason)


def _is_unfinished(path: str) -> bool:
    name = path.rpartition("/")[2]
    return name.startswith(".") or name.lower().endswith(UNFINISHED_SUFFIXES)


def _has_writer(root: Root, path: str) -> bool | None:
    with suppress(OSError), opened(root.open(path)) as descriptor:
        return has_writer(descriptor)
    return None
