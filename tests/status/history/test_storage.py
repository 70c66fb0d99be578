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
from gateway.status.history.recorder import Recorder
from gateway.status.history.samples import Sample
from gateway.status.history.store import MAX_EVENTS, RINGS, SampleRow, Store
from gateway.status.past import Event
from tests.ops.tools import gateway_status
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


def write_by_hand(path, script):
    with closing(sqlite3.connect(path)) as file:
        file.executescript(script)


def event_at(time):
    return Event(time=datetime.fromtimestamp(time, UTC), link="fso", kind="dark", message="fso faded out.")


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
        store.add({7230: {"fso": Sample(1, 2, 3)}})
        store.write(events=[event_at(7300)])
        assert store.read(3600, 7310).model_dump_json()
        file.save(store.samples(7230, 7230), [event_at(7300)])
        assert file.save(store.samples(7230, 7230), [event_at(7300)]) or "cannot save" in file.error
        file.close()
    assert list(path.parent.glob("*.damaged"))


def test_space_is_bounded_whatever_the_clock_and_the_names_do():
    store, draw = Store(), random.Random(1)
    times = (draw.randrange(2**31) for _ in range(3 * RINGS[1]))
    store.write(SampleRow(1, f"link{time}", time, Sample(1, 2, 3)) for time in times)
    store.write(events=map(event_at, range(MAX_EVENTS + 5)))
    assert len(store.samples(0, 2**31)) <= RINGS[1]
    events = store.read(86400, 86400, 2 * MAX_EVENTS).events
    assert (len(events), events[0].time.timestamp()) == (MAX_EVENTS, 5)


async def test_what_a_failed_disk_missed_is_saved_when_it_is_back(tmp_path):
    (folder := tmp_path / "state").write_text("in the way")
    story = Story(Recorder(folder / "history"))
    story.play(5)
    story.play(4, fso={"loss": 0.4})
    await story.recorder.save()
    assert "cannot save" in story.recorder.read(3600).storage_error
    folder.unlink()
    story.play(3)
    await story.recorder.save()
    kept = story.recorder.read(3600)
    story.recorder._file.close()
    saved = HistoryFile(folder / "history").load().read(3600, time.time())
    assert (saved.events, saved.links, kept.storage_error) == (kept.events, kept.links, None)
    assert len(saved.links["fso"]["time"]) == 11


async def test_a_flapping_link_does_not_wear_the_disk(autojump_clock, nursery, monkeypatch):
    saves = []

    async def save(_):
        saves.append(trio.current_time())

    monkeypatch.setattr(Recorder, "save", save)
    monkeypatch.setattr(Recorder, "record", lambda *_: None)
    recorder = Recorder(None)
    nursery.start_soon(recorder.run, gateway_status)
    for second in range(1800):
        recorder._tell(event_at(second), is_news=True)
        await trio.sleep(1)
    assert saves[10] - saves[0] < 11  # news is saved at once
    assert len(saves) <= 70  # a burst, and then about one a minute


async def test_a_stuck_disk_holds_up_neither_the_history_nor_a_stop(path, monkeypatch):
    stuck, released = threading.Event(), threading.Event()
    monkeypatch.setattr(HistoryFile, "save", lambda *_: stuck.set() or released.wait())
    monkeypatch.setattr("gateway.status.history.recorder.LAST_SAVE_WITHIN_S", 0.01)
    story = Story(Recorder(path))
    story.play(1)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(story.recorder.run, lambda: story.status)
        await trio.to_thread.run_sync(stuck.wait)
        story.play(4, fso={"loss": 0.4})
        assert "fso had 40% loss outbound, for 4 s." in story.messages()
        nursery.cancel_scope.cancel()
    released.set()


def test_a_quiet_spell_s_sample_stands_for_all_its_seconds():
    recorder, began = Recorder(None), int(time.time()) - 40
    for uptime_s in 0, 8, 16, 19, 20:
        recorder.record(gateway_status(uptime_s=uptime_s), began + uptime_s)
    assert recorder.read(600).tunnel["time"] == list(range(began, began + 20))
