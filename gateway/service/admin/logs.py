"""Logs on stderr: text for people and the journal, JSON for the rest, and never a flood."""

import contextlib
import logging
import os
import sys
import time

import structlog
from structlog.processors import JSONRenderer, TimeStamper, add_log_level
from structlog.typing import EventDict, Processor

from gateway.config import Transport
from gateway.textfile import printable

BURST = 10  # of one event on one link; after that, one each REFILL_S
REFILL_S = 6

_SYSLOG_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3}


class RateLimit:
    """A processor that drops the excess of each kind of event, and counts it in the next that passes."""

    def __init__(self) -> None:
        self._buckets: dict[tuple[object, ...], tuple[float, float, int]] = {}  # tokens, when, dropped

    def __call__(self, _: object, level: str, event: EventDict) -> EventDict:
        if "file" in event:  # each is its own news, and may be the only record of that file's fate
            return event
        kind, now = (event["event"], event.get("link")), time.monotonic()
        tokens, then, dropped = self._buckets.get(kind, (BURST, now, 0))
        tokens = min(BURST, tokens + (now - then) / REFILL_S)
        if tokens < 1:
            self._buckets[kind] = tokens, now, dropped + 1
            raise structlog.DropEvent
        self._buckets[kind] = tokens - 1, now, 0
        return {**event, "suppressed": dropped} if dropped else event


class _Stderr:
    """A log that cannot be written must not stop the tunnel."""

    def write(self, line: str) -> None:
        with contextlib.suppress(OSError):
            print(line, file=sys.stderr, flush=True)

    debug = info = warning = error = write


def configure(config: Transport) -> None:
    text = structlog.dev.ConsoleRenderer(0, colors=False, sort_keys=False)
    render: list[Processor]
    if config.log_format != "json" and _is_journal():
        render = [lambda logger, level, event: f"<{_SYSLOG_PRIORITIES[level]}>{text(logger, level, event)}"]
    elif config.log_format == "text" or (config.log_format == "auto" and sys.stderr.isatty()):
        render = [add_log_level, TimeStamper("%H:%M:%S", utc=False), text]
    else:
        render = [add_log_level, TimeStamper("iso", key="time"), JSONRenderer()]
    structlog.configure(
        processors=[RateLimit(), _printable, *render],
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelName(config.log_level.upper())),
        logger_factory=_Stderr,
    )


def _is_journal() -> bool:
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def _printable(_: object, level: str, event: EventDict) -> EventDict:
    return {
        key: value if isinstance(value, int | float | None) else printable(value, 1000)
        for key, value in event.items()
    }
