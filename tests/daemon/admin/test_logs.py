import json
import os

import pytest
import structlog

from gateway.config import HostPort, Transport, from_flags
from gateway.daemon.admin import logs


@pytest.fixture
def logger():
    def configured(**flags):
        logs.configure(from_flags(Transport, "rx", {"fso": "eth1", **flags}))
        return structlog.get_logger()

    yield configured
    structlog.reset_defaults()


def test_a_flood_of_one_event_is_cut_and_counted(logger, capfd, monkeypatch):
    log, now = logger(), 0
    monkeypatch.setattr(logs.time, "monotonic", lambda: now)
    for _ in range(1000):
        log.warning("link down", link="fso")
    log.warning("link down", link="rf", peer=HostPort("::1", 7))
    now += logs.REFILL_S
    log.warning("link down", link="fso")
    logs.flush()
    *burst, other, later = map(json.loads, capfd.readouterr().err.splitlines())
    assert len(burst) == logs.BURST
    assert other["peer"] == "[::1]:7"
    assert later["suppressed"] == 1000 - logs.BURST


def test_the_journal_gets_a_priority_and_one_clean_line(logger, capfd, monkeypatch):
    monkeypatch.setenv("JOURNAL_STREAM", f"{os.fstat(2).st_dev}:{os.fstat(2).st_ino}")
    log = logger(log_level="warning")
    log.info("link up")
    log.warning("link down", detail="check\n<0>\x1b[2J", link="fso")
    logs.flush()
    assert capfd.readouterr().err == "<4>link down detail=check?<0>?[2J link=fso\n"


def test_lines_that_a_stalled_reader_leaves_are_dropped_and_counted(logger, capfd):
    log, before, real = logger(), logs.dropped_lines(), os.dup(2)
    reading, writing = os.pipe()
    with open(reading, "rb") as reader:  # noqa: PTH123
        os.dup2(writing, 2)
        os.close(writing)
        try:
            for number in range(2000):
                log.warning(f"event {number}")
            dropped = logs.dropped_lines() - before
            assert 0 < dropped < 2000
            lines = [json.loads(reader.readline())["event"] for _ in range(2000 - dropped)]
            assert (lines[0], len(set(lines))) == ("event 0", 2000 - dropped)
        finally:
            os.dup2(real, 2)
            os.close(real)
