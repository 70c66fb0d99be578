"""Months, the ledger's file, and when a meter stops its link."""

import contextlib
import random
import sqlite3
from datetime import date, timedelta

import pytest

from gateway.config import Link
from gateway.tunnel.control_message import Metering, QuotaReport
from gateway.tunnel.metering import meter as meter_module
from gateway.tunnel.metering.far_meter import FarMeter
from gateway.tunnel.metering.ledger import FILE_NAME, Ledger
from gateway.tunnel.metering.meter import NOTICE_S, Meter
from gateway.tunnel.metering.month import Month

FORMAT_1 = """
CREATE TABLE usage (
    role TEXT, link TEXT, interface TEXT, day TEXT, bytes INTEGER NOT NULL,
    PRIMARY KEY (role, link, interface, day)
) WITHOUT ROWID;
INSERT INTO usage VALUES ('tx', 'lte', 'wwan0', '2027-03-09', 700), ('tx', 'lte', 'wwan0', '2027-03-10', 50),
    ('tx', 'lte', 'wwan1', '2027-03-10', 9);
PRAGMA user_version = 1;
"""


@pytest.fixture
def set_day(monkeypatch):
    def set_day(text):
        monkeypatch.setattr(meter_module, "_today", lambda: date.fromisoformat(text))

    set_day("2027-03-20")
    return set_day


def new_meter(folder, **settings):
    return Meter(Ledger(folder, "tx", "lte", "wwan0"), Link(interface="wwan0", **{"quota": "1MB"} | settings))


def write(folder, script):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME)) as db:
        db.executescript(script)


def test_months_follow_one_another_and_start_on_the_day_or_the_last_before_it():
    rng = random.Random(1)
    for _ in range(2000):
        today, day = date(2026, 1, 1) + timedelta(rng.randrange(1500)), rng.randint(1, 31)
        start, renewal = Month.around(today, day)
        assert start <= today < renewal
        assert 28 <= (renewal - start).days <= 31
        assert start.day == day or (start.day < day and (start + timedelta(1)).day == 1)
        assert Month.around(renewal, day).start == renewal


@pytest.mark.parametrize(("day", "used"), [(1, 750), (10, 50), (11, 0), (21, 750)])
def test_format_1_is_read_for_any_billing_day(tmp_path, set_day, day, used):
    write(tmp_path, FORMAT_1)
    assert new_meter(tmp_path, quota_day=day).report().used_bytes == used


async def test_a_spent_link_gives_notice_stops_and_returns_on_its_day(tmp_path, set_day):
    meter = new_meter(tmp_path, quota_day=25)
    meter.add(1_000_000)
    meter.update(100)
    assert meter.spent
    assert meter.stops_at == 100 + NOTICE_S
    await meter.save()
    assert new_meter(tmp_path, quota_day=25).stops_at < 0
    for today, spent in ("1970-01-01", False), ("2027-03-24", True), ("2027-03-25", False):
        set_day(today)
        meter.update(200)
        assert (meter.spent, meter.report().used_bytes) == (spent, spent * 1_000_000)


async def test_gateways_on_one_link_keep_one_count(tmp_path):
    meters = new_meter(tmp_path), new_meter(tmp_path)
    for meter in meters * 2:
        meter.add(10)
        await meter.save()
    assert meters[1].report().used_bytes == 40


@pytest.mark.parametrize(
    ("spoil", "told"),
    [
        (lambda folder: (folder / FILE_NAME).write_text("junk" * 100), "damaged"),
        (lambda folder: write(folder, FORMAT_1.replace("2027-03-09", "spring")), "damaged"),
        (lambda folder: write(folder, "PRAGMA user_version = 2"), "later release"),
    ],
)
async def test_a_file_that_cannot_be_used_is_left_alone_and_nothing_is_lost(tmp_path, spoil, told):
    spoil(tmp_path)
    before, meter = (tmp_path / FILE_NAME).read_bytes(), new_meter(tmp_path)
    meter.add(123)
    await meter.save()
    assert told in meter.storage_error.reason
    assert (tmp_path / FILE_NAME).read_bytes() == before
    (tmp_path / FILE_NAME).unlink()
    await meter.save()
    assert (meter.storage_error, new_meter(tmp_path).report().used_bytes) == (None, 123)


def test_the_far_ends_stop_holds_without_news_until_its_new_month_or_until_it_sends():
    meter = FarMeter()
    meter.hear(Metering(quota=QuotaReport(limit_bytes=5, used_bytes=5, renews_in_s=1000)), 0)
    for heard_at, now, stopped in (NOTICE_S, 999, True), (NOTICE_S, 1000, False), (500, 500, False):
        meter.update(heard_at, now)
        assert meter.spent == stopped


async def test_a_link_without_a_quota_writes_nothing(tmp_path):
    meter = new_meter(tmp_path, quota=None)
    meter.add(123)
    await meter.save()
    assert not list(tmp_path.iterdir())
