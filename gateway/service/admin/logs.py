"""Logs on stderr: text for people and the journal, JSON for the rest, and never a flood."""

import contextlib
import json
import logging
import os
import sys
import time
from datetime import UTC, datetime

import structlog
from structlog.typing import EventDict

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
    if config.log_format != "json" and _is_journal():
        render = _for_journal
    elif config.log_format == "text" or (config.log_format == "auto" and sys.stderr.isatty()):
        render = _for_terminal
    else:
        render = _as_json
    structlog.configure(
        processors=[RateLimit(), render],
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelName(config.log_level.upper())),
        logger_factory=_Stderr,
    )


def _is_journal() -> bool:
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def _as_json(_: object, level: str, event: EventDict) -> str:
    plain = {
        key: value if isinstance(value, int | float | None) else str(value) for key, value in event.items()
    }
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    return json.dumps({"time": now, "level": level, "event": plain["event"]} | plain)


def _as_text(event: EventDict) -> str:
    fields = [
        f"{key}={value}"
        for key, value in event.items()
        if key not in ("event", "detail") and value is not None
    ]
    detail = [f"- {event['detail']}"] if "detail" in event else []
    return printable(" ".join([event["event"], *fields, *detail]), 1000)


def _for_terminal(_: object, level: str, event: EventDict) -> str:
    return f"{time.strftime('%H:%M:%S')} {level:7} {_as_text(event)}"


def _for_journal(_: object, level: str, event: EventDict) -> str:
    return f"<{_SYSLOG_PRIORITIES[level]}>{_as_text(event)}"
