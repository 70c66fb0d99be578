"""The history's file: through crashes, full disks, damage, wrong clocks and later releases."""

import random
import sqlite3
import threading
import time
from contextlib import closing
from datetime import UTC, datetime

import pytest
import trio

from gateway.config import Config, from_flags
from gateway.status.history.file import HistoryFile, history_path
from gateway.status.history.samples import Sample
from gateway.status.history.store import FORGET_EVERY, MAX_EVENTS, RINGS, SampleRow, Store
from gateway.status.history.watch import MOST_NAMES
from gateway.status.past import Event
from tests.status.history.story import Story

FORMAT_1 = """
CREATE TABLE samples (
    step INTEGER, slot INTEGER, link TEXT, time INTEGER, up REAL, out_mbit REAL, in_mbit REAL,
    out_rate_mbit REAL, in_rate_mbit REAL, out_loss REAL, in_loss REAL,
    rtt_ms REAL, out_dbm REAL, in_dbm REAL, PRIMARY KEY (step, slot, link)
) WITHOUT ROWID;
CREATE TABLE events (
    time INTEGER, link TEXT, kind TEXT, message TEXT, seconds REAL, UNIQUE (time, link, kind)
);
INSERT INTO samples VALUES (1, 0, 'fso', 7200, 1, 2, 3, 4, 5, 0.6, 0.7, 8, -9, -10);
INSERT INTO events VALUES (7200, 'fso', 'dark', 'fso faded out for 2 s.', 2);
PRAGMA user_version = 1;
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "history.sqlite3"


@pytest.fixture
def quick_threads(monkeypatch):
    """The mock clock would jump ahead of a real one."""

    async def run_sync(function, *arguments, **_):
        await trio.lowlevel.checkpoint()
        return function(*arguments)

    monkeypatch.setattr("trio.to_thread.run_sync", run_sync)


def write_by_hand(path, script):
    with closing(sqlite3.connect(path)) as file:
        file.executescript(script)


def event_at(time, kind="dark"):
    return Event(time=datetime.fromtimestamp(time, UTC), link="fso", kind=kind, message="fso faded out.")


def test_a_file_of_the_first_format_opens(path):
    write_by_hand(path, FORMAT_1)
    past = HistoryFile(path).load().read(60, 7210)
    assert [event.message for event in past.events] == ["fso faded out for 2 s."]
    assert [value for (value,) in past.links["fso"].values()] == [7200, 1, 2, 3, 4, 5, 0.6, 0.7, 8, -9, -10]


def test_a_later_release_s_file_is_left_alone(path):
    write_by_hand(path, "CREATE TABLE other (a); PRAGMA user_version = 2;")
    before, file = path.read_bytes(), HistoryFile(path)
    file.load()
    assert not file.save([], [event_at(1)])
    assert "a later release" in file.error
    assert path.read_bytes() == before


def test_each_gateway_of_a_host_has_a_file_of_its_own(state_directory):
    differences = [
        {},
        {"device": "rgw1"},
        {"udp_listen": ":5000"},
        {"send": "/a"},
        {"send": "/b"},
        {"control": "/c"},
    ]
    paths = [history_path(from_flags(Config, "tx", {"fso": "lo"} | each)) for each in differences]
    assert len(set(paths)) == len(differences)
    assert paths[0] == state_directory / "history-tx-rgw0.sqlite3"


def test_a_second_gateway_is_kept_out(path):
    first, second = HistoryFile(path), HistoryFile(path)
    first.load()
    second.load()
    assert (first.save([], [event_at(1)]), second.save([], [event_at(2)])) == (True, False)
    assert "--state-dir" in second.error


def test_no_damage_stops_the_history(path):
    write_by_hand(path, FORMAT_1)
    sound, draw = path.read_bytes(), random.Random(1)
    places = [place for place, byte in enumerate(sound) if byte and not 60 <= place < 64]  # not the format
    for turn in range(150):
        damaged = bytearray(sound)
        damaged[draw.choice(places)] = draw.randrange(256)
        (copy := path.with_stem(str(turn))).write_bytes(damaged[: draw.choice([len(sound)] * 9 + [5000])])
        file = HistoryFile(copy)
        store = file.load()
        store.write(rows := [SampleRow(1, "fso", 7230, Sample(1, 2, 3))], [event_at(7300)])
        assert list(store.means_at(7230, "", 1))
        assert store.read(3600, 7310).model_dump_json()
        file.save(rows, [event_at(7300)])
        assert file.save(rows, [event_at(7300)]) or "cannot save" in file.error
        file.close()
    assert list(path.parent.glob("*.damaged"))


def test_space_is_bounded_whatever_the_clock_and_the_names_do():
    store, draw = Store(), random.Random(1)
    times = (draw.randrange(2**31) for _ in range(3 * RINGS[1]))
    store.write(SampleRow(1, f"link{time}", time, Sample(1, 2, 3)) for time in times)
    assert len(store.samples((1, slot) for slot in range(3 * RINGS[1]))) <= RINGS[1]


def test_the_oldest_fades_are_forgotten_and_an_older_outage_is_not():
    store, count = Store(), MAX_EVENTS + 2 * FORGET_EVERY
    store.write(events=[event_at(0, "outage"), *map(event_at, range(1, count))])
    outage, *fades = store.read(86400, 86400, count).events
    assert (outage.kind, len(fades), fades[-1].time.timestamp()) == ("outage", MAX_EVENTS, count - 1)


async def test_what_a_failed_disk_missed_is_saved_when_it_is_back(autojump_clock, tmp_path, quick_threads):
    (folder := tmp_path / "state").write_text("in the way")
    async with Story(folder / "history").recorded() as story:
        await story.play(300)
        await story.play(4, fso={"loss": 0.4})
        assert "cannot save" in story.recorder.read(3600).storage_error
        folder.unlink()
        await story.play(10)
        kept = story.recorder.read(3600)
    saved = HistoryFile(folder / "history").load().read(3600, time.time())
    assert (saved.events[:-1], saved.links, kept.storage_error) == (kept.events, kept.links, None)
    assert len(saved.links["fso"]["time"]) == 314


async def test_a_flapping_link_does_not_wear_the_disk(autojump_clock, path, quick_threads, monkeypatch):
    saves = []
    monkeypatch.setattr(HistoryFile, "save", lambda *_: saves.append(trio.current_time()) or True)
    monkeypatch.setattr("gateway.status.history.recorder.PROMPT_SAVES", 30)
    async with Story(path).recorded() as story:
        for _ in range(200):
            await story.play(1, fso={"up": False})
            await story.play(1)
    assert saves[10] - saves[1] < 11  # news is saved at once
    assert len(saves) <= 30 + 400 / 30 + 400 / 8 + 2  # a burst, what is earned, and the routine


async def test_a_stuck_disk_holds_up_neither_the_history_nor_a_stop(mock_clock, path, monkeypatch):
    stuck, released = threading.Event(), threading.Event()
    monkeypatch.setattr(HistoryFile, "save", lambda *_: stuck.set() or released.wait())
    async with Story(path).recorded() as story:
        await trio.to_thread.run_sync(stuck.wait)
        mock_clock.autojump_threshold = 0
        await story.play(4, fso={"loss": 0.4})
        assert story.messages() == ["fso had 40% loss outbound, for at least 4 s."]
    released.set()


@pytest.mark.parametrize(("sites", "step_s"), [(12, 1), (13, 10), (121, 60)])
async def test_a_larger_hub_s_sites_have_longer_steps_and_true_means(autojump_clock, sites, step_s):
    story = Story(ago_s=int(time.time()) % 3600 + 3600, sites=[f"van{number}" for number in range(sites)])
    async with story.recorded():
        await story.play(step_s, fso={"loss": 0.4})
        await story.play(3 * step_s)
        hour, day = (story.recorder.read(since_s, site="van1") for since_s in (3600, 86400))
    assert (hour.step_s, day.step_s, list(hour.links)) == (step_s, 60 * step_s, ["fso", "rf"])
    assert len(hour.tunnel["time"]) == 4
    assert day.links["fso"]["out_loss"] == [0.1]


async def test_a_site_that_keeps_renaming_its_links_fills_no_chart(autojump_clock):
    class Renaming(Story):
        def status(self, site=""):
            status = super().status(site)
            return status.model_copy(update={"links": {str(status.uptime_s // 3): status.links["fso"]}})

    async with Renaming(sites=["van"]).recorded() as story:
        await story.play(200)
        assert len(story.recorder.read(3600, site="van").links) == MOST_NAMES
