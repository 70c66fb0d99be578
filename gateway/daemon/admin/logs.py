"""Logs on stderr: text for people and the journal, JSON for the rest, and never a flood."""

import contextlib
import logging
import os
import queue
import sys
import threading
import time
import warnings

import structlog
from structlog.processors import JSONRenderer, TimeStamper, add_log_level
from structlog.typing import EventDict, Processor

from gateway.config import Transport
from gateway.textfile import printable

BURST = 10  # of one event on one link; after that, one each REFILL_S
REFILL_S = 6
REMEMBERED_KINDS = 10_000
WAITING_LINES = 100
FLUSH_S = 1

_SYSLOG_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3}


class RateLimit:
    """A processor that drops the excess of each kind of event, and counts it in the next that passes."""

    def __init__(self) -> None:
        self._buckets: dict[tuple[object, ...], tuple[float, float, int]] = {}  # tokens, when, dropped

    def __call__(self, _: object, level: str, event: EventDict) -> EventDict:
        if "file" in event:  # each is its own news, and may be the only record of that file's fate
            return event
        kind, now = (event["event"], event.get("site"), event.get("link")), time.monotonic()
        tokens, then, dropped = self._buckets.pop(kind, (BURST, now, 0))
        if len(self._buckets) >= REMEMBERED_KINDS:  # a site can make up names for its links without end
            del self._buckets[next(iter(self._buckets))]
        tokens = min(BURST, tokens + (now - then) / REFILL_S)
        if tokens < 1:
            self._buckets[kind] = tokens, now, dropped + 1
            raise structlog.DropEvent
        self._buckets[kind] = tokens - 1, now, 0
        return {**event, "suppressed": dropped} if dropped else event


class _Stderr:
    """A thread does the writing, so that a stalled reader holds nothing up. What cannot wait is dropped."""

    def __init__(self) -> None:
        self.dropped = 0
        self._lines: queue.Queue[str | threading.Event] = queue.Queue(WAITING_LINES)
        self._thread = threading.Thread(target=self._write_all, name="log", daemon=True)

    def write(self, line: str) -> None:
        if not self._thread.ident:
            self._thread.start()
        try:
            self._lines.put_nowait(line)
        except queue.Full:
            self.dropped += 1

    debug = info = warning = error = write

    def flush(self) -> None:
        if self._thread.ident:
            with contextlib.suppress(queue.Full):
                self._lines.put(written := threading.Event(), timeout=FLUSH_S)
                written.wait(FLUSH_S)

    def _write_all(self) -> None:
        while True:
            if isinstance(line := self._lines.get(), threading.Event):
                line.set()
            elif sys.stderr:  # without it, descriptor 2 may be a socket of ours
                try:
                    # Not through sys.stderr, whose lock a stalled write would hold at the exit.
                    os.write(2, f"{line}\n".encode(sys.stderr.encoding, "backslashreplace"))
                except OSError:
                    self.dropped += 1


_stderr = _Stderr()


def dropped_lines() -> int:
    return _stderr.dropped


def flush() -> None:
    """Gives the waiting lines a moment to be written."""
    _stderr.flush()


def configure(config: Transport) -> None:
    text = structlog.dev.ConsoleRenderer(0, colors=False, sort_keys=False)
    render: list[Processor]
    if config.log_format != "json" and _is_journal():
        render = [lambda logger, level, event: f"<{_SYSLOG_PRIORITIES[level]}>{text(logger, level, event)}"]
    elif config.log_format == "text" or (config.log_format == "auto" and os.isatty(2)):
        render = [add_log_level, TimeStamper("%H:%M:%S", utc=False), text]
    else:
        render = [add_log_level, TimeStamper("iso", key="time"), JSONRenderer()]
    structlog.configure(
        processors=[RateLimit(), _printable, *render],
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelName(config.log_level.upper())),
        logger_factory=lambda: _stderr,
    )
    warnings.showwarning = lambda message, *_, **__: structlog.get_logger().warning(
        "warning", detail=str(message)
    )


def _is_journal() -> bool:
    stream = sys.stderr and os.fstat(2)
    return bool(stream and os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}")


def _printable(_: object, level: str, event: EventDict) -> EventDict:
    return {
        key: value if isinstance(value, int | float | None) else printable(value, 1000)
        for key, value in event.items()
    }
