"""Months, the ledger's file, and when a meter stops its link."""

import contextlib
import random
import sqlite3
from datetime import date, datetime, timedelta

import pytest
import trio

from gateway.config import Link
from gateway.tunnel.control_message import Metering, QuotaReport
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


class Clock:
    def __init__(self):
        self.wall = self.steady = 0

    def set(self, day):
        self.wall = datetime.fromisoformat(f"{day} 12:00").timestamp()

    def run_until(self, day):
        before = self.wall
        self.set(day)
        self.steady += self.wall - before


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = Clock()
    clock.set("2027-03-20")
    monkeypatch.setattr("gateway.tunnel.metering.clock.clocks", lambda: (clock.wall, clock.steady))
    return clock


def used(meter):
    meter.update(0)
    return meter.report().used_bytes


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


@pytest.mark.parametrize(("day", "count"), [(1, 750), (10, 50), (11, 0), (21, 750)])
def test_format_1_is_read_for_any_billing_day(tmp_path, day, count):
    write(tmp_path, FORMAT_1)
    assert used(new_meter(tmp_path, quota_day=day)) == count


async def test_a_spent_link_gives_notice_stops_and_returns_on_its_day(tmp_path, clock):
    meter = new_meter(tmp_path, quota_day=25)
    meter.add(1_000_000)
    meter.update(100)
    assert meter.spent
    assert meter.stops_at == 100 + NOTICE_S
    await meter.save()
    assert new_meter(tmp_path, quota_day=25).stops_at < 0
    for today, spent in ("2027-03-24", True), ("2027-03-25", False):
        clock.run_until(today)
        meter.update(200)
        assert (meter.spent, meter.report().used_bytes) == (spent, spent * 1_000_000)


async def test_a_boot_in_the_past_opens_no_spent_link_and_forgets_nothing(tmp_path, clock):
    write(tmp_path, FORMAT_1)
    clock.set("2027-02-08")
    meter = new_meter(tmp_path)
    meter.add(1000)
    assert (used(meter), meter.problem.cause) == (1750, "quota-clock")
    await meter.save()
    clock.set("2027-03-20")
    assert (used(meter), meter.problem, used(new_meter(tmp_path))) == (1750, None, 1750)


@pytest.mark.parametrize("wrong", ["1970-01-02", "2027-02-08", "2027-04-29", "2090-01-01"])
async def test_what_was_used_under_a_wrong_clock_counts_once_it_is_set(tmp_path, clock, wrong):
    clock.set(wrong)
    meter = new_meter(tmp_path)
    meter.add(1_000_000)
    await meter.save()
    clock.set("2027-03-20")
    assert (used(meter), meter.spent) == (1_000_000, True)
    await meter.save()
    assert new_meter(tmp_path).spent
    clock.run_until("2027-04-01")
    assert (used(meter), used(new_meter(tmp_path))) == (0, 0)


@pytest.mark.parametrize("seed", range(4))
async def test_crashes_give_no_byte_back_and_a_stop_keeps_none(tmp_path, autojump_clock, monkeypatch, seed):
    async def at_once(function, *arguments):
        return function(*arguments)

    monkeypatch.setattr("trio.to_thread.run_sync", at_once)
    rng, passed = random.Random(seed), 0
    for _ in range(8):
        meter = new_meter(tmp_path, quota="80MB")
        before, bytes_per_s = used(meter), 10 ** rng.uniform(4, 6.5)
        assert passed <= before <= passed + 8 * 1_600_000
        async with trio.open_nursery() as tasks:
            tasks.start_soon(meter.keep_saving)
            for _ in range(rng.randrange(2, 20)):
                await trio.sleep((count := meter.bytes_to_next_look) / bytes_per_s)
                meter.add(count)
                passed += count
            tasks.cancel_scope.cancel()
    await meter.save()
    assert used(new_meter(tmp_path, quota="80MB")) == used(meter)


async def test_an_emptied_file_is_told_of_for_the_month_and_refilled_by_whoever_knows(tmp_path, clock):
    write(tmp_path, FORMAT_1)
    running = new_meter(tmp_path)
    (tmp_path / FILE_NAME).write_bytes(b"")
    assert [new_meter(tmp_path).problem.cause for _ in range(2)] == ["quota-lost"] * 2
    running.add(1)
    await running.save()
    assert used(new_meter(tmp_path)) == 751
    clock.run_until("2027-04-01")
    assert new_meter(tmp_path).problem is None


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
    assert told in meter.problem.detail
    assert (tmp_path / FILE_NAME).read_bytes() == before
    (tmp_path / FILE_NAME).unlink()
    await meter.save()
    assert (meter.problem, new_meter(tmp_path).report().used_bytes) == (None, 123)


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
