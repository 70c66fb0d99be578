import json
import os

import pytest
import structlog

from gateway.config import HostPort, Transport, from_flags
from gateway.service.admin import logs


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
    *burst, other, later = map(json.loads, capfd.readouterr().err.splitlines())
    assert len(burst) == logs.BURST
    assert other["peer"] == "[::1]:7"
    assert later["suppressed"] == 1000 - logs.BURST


def test_the_journal_gets_a_priority_and_one_clean_line(logger, capfd, monkeypatch):
    monkeypatch.setenv("JOURNAL_STREAM", f"{os.fstat(2).st_dev}:{os.fstat(2).st_ino}")
    log = logger(log_level="warning")
    log.info("link up")
    log.warning("link down", detail="check\n<0>\x1b[2J", link="fso")
    assert capfd.readouterr().err == "<4>link down detail=check?<0>?[2J link=fso\n"
