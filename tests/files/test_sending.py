"""What a sender reads, what it leaves out, and when a watched file is complete."""

import fcntl
import hashlib
import mmap
import os
from contextlib import closing, suppress

import pytest
from structlog.testing import capture_logs

from gateway.errors import InputError
from gateway.files.records import Data, End, Skipped
from gateway.files.sending import changes
from gateway.files.sending import outbox as outbox_module
from gateway.files.sending import source as source_module
from gateway.files.sending.outbox import Outbox
from gateway.files.sending.source import LoneFile
from gateway.files.sending.tree import Tree
from gateway.files.tally import Tally
from tests.files.tape import Tape, folder
from tests.files.trees import make_files


def overwrite(path):
    """At both ends, and with its time put back, as `cp -p` would."""
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:
        with path.open("r+b") as file:
            file.write(b"y" * before.st_size)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def append(path):
    with path.open("ab") as file:
        file.write(b"more")


CHANGES = {
    "truncated": (lambda path: os.truncate(path, 100_000), Skipped),
    "rewritten": (overwrite, Skipped),
    "grown": (append, Skipped),
    "renamed": (lambda path: path.rename(path.with_name("rotated")), Data),
}


@pytest.mark.parametrize("hashing", [False, True])
@pytest.mark.parametrize(("change", "outcome"), CHANGES.values(), ids=CHANGES)
def test_a_file_that_changes_while_it_is_read_is_never_completed(tmp_path, change, outcome, hashing):
    (path := tmp_path / "file").write_bytes(b"x" * 300_000)
    with closing(LoneFile(str(path))) as source:
        records = source.records(*source.entries(int), hashing=hashing)
        while not isinstance(next(records), Data):
            pass
        change(path)
        *data, last = records
    assert type(last) is outcome
    assert all(each.stop < 300_000 for each in data)


def test_a_change_through_a_mapping_is_seen_though_no_time_moves(tmp_path):
    (path := tmp_path / "file").write_bytes(b"x" * 300_000)
    with (
        path.open("r+b") as file,
        mmap.mmap(file.fileno(), 0) as mapped,
        closing(LoneFile(str(path))) as source,
    ):
        mapped[:] = b"y" * 300_000  # only a page's first write moves the times
        records = source.records(*source.entries(int), hashing=True)
        next(records), next(records)
        mapped[:] = b"z" * 300_000
        assert type(list(records)[-1]) is Skipped


def map_and_write(path):
    """It reads first, so that on tmpfs no time moves."""
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:] = mapped[:].upper()


@pytest.mark.parametrize(("change", "outcome"), [*CHANGES.values(), (map_and_write, Skipped), (str, Data)])
def test_a_hash_that_comes_last_is_never_of_a_torn_read(tmp_path, monkeypatch, change, outcome):
    monkeypatch.setattr(source_module, "HASH_LAST_BYTES", 0)
    (path := tmp_path / "file").write_bytes(content := b"x" * 300_000)
    with closing(LoneFile(str(path))) as source:
        records = source.records(*source.entries_at_once(int), 70_000, hashing=False)
        assert not next(records).sha256
        assert 0 < next(records).offset <= 70_000
        change(path)
        *_, last = records
    whole = End(300_000, hashlib.sha256(content).digest())
    assert type(last) is Skipped if outcome is Skipped else last == whole


def test_a_hash_that_comes_last_sees_a_writer_that_was_there_before(tmp_path, monkeypatch):
    monkeypatch.setattr(source_module, "HASH_LAST_BYTES", 0)
    (path := tmp_path / "file").write_bytes(b"x" * 300_000)
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:] = b"y" * 300_000
        with closing(LoneFile(str(path))) as source:
            records = source.records(*source.entries_at_once(int), hashing=False)
            next(records), next(records)
            mapped[:] = b"z" * 300_000
            assert type(list(records)[-1]) is Skipped


def test_a_file_that_misstates_its_size_is_sent_whole():
    with closing(LoneFile("/proc/version")) as source:
        entry, data = source.records(*source.entries(int), hashing=True)
    assert entry.size == len(data.content) > source.start.total_bytes


def test_what_a_folder_leaves_out_is_named(tmp_path):
    for name, target in {
        "absolute": tmp_path,
        "here": ".",
        "inside": "good",
        "up": "..",
        "via": "here/..",
    }.items():
        (tmp_path / name).symlink_to(target)
    os.mkfifo(tmp_path / "fifo")
    for name in "two\nlines", "good", "swapped":
        (tmp_path / name).touch()
    with capture_logs() as lines:
        source = folder(tmp_path)
        (tmp_path / "swapped").unlink()
        (tmp_path / "swapped").symlink_to("good")
        source.conclude(entries := list(source.entries(int)), tally := Tally())
    assert [entry.path for entry in entries if not entry.problem] == ["good", "here", "inside"]
    assert [line["file"] for line in lines] == ["fifo", "absolute", "swapped", "two?lines", "up", "via"]
    assert tally.failed == 5


class IdleError(Exception):
    pass


def take(outbox, confirm=True):
    """The serials of what is due, by path."""

    def wait(*_):
        raise IdleError

    found, line = {}, Tape()
    line.wait = wait
    with suppress(IdleError):
        for batch in outbox.batches(line, 10**9):
            entries = list(batch.entries(int))
            found |= {entry.path: entry.serial for entry in entries}
            if confirm:
                outbox.confirm(batch, entries)
    return found


@pytest.fixture
def watch(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    monkeypatch.setattr(outbox_module, "QUIET_S", 0)
    return lambda: closing(Outbox(Tree(str(tmp_path / "out")), tmp_path / "state", Tally()))


def test_a_watched_file_goes_once_when_it_is_complete_even_across_restarts(tmp_path, watch, monkeypatch):
    folder = tmp_path / "out"
    for name in "a", "b.part", ".env":
        (folder / name).write_bytes(b"x")
    with monkeypatch.context() as patch, watch() as outbox:
        patch.setattr(outbox_module, "QUIET_S", 3600)
        assert take(outbox) == {}
    with watch() as outbox, (folder / "open").open("wb"), capture_logs() as lines:
        assert take(outbox) == {"a": 0}
        assert [(line["event"], line["file"]) for line in lines] == [
            ("not sent", ".env"),
            ("not sent", "b.part"),
        ]
        (folder / "b.part").rename(folder / "b")
        assert take(outbox, confirm=False) == {"b": 1}
        with pytest.raises(InputError, match="another sender watches"):
            watch()
    with watch() as again:
        assert take(again) == {"b": 1, "open": 2}
        append(folder / "a")
        assert take(again) == {"a": 3}
        assert [entry.path for entry in again.sent_list.entries()] == ["b", "open", "a"]


def test_another_users_writer_may_pause(tmp_path, watch, monkeypatch):
    monkeypatch.setattr(outbox_module, "_has_writer", lambda *_: None)  # as without CAP_LEASE
    with watch() as outbox:
        take(outbox)
        with (tmp_path / "out/slow").open("wb", buffering=0) as file:
            file.write(b"half")
            outbox._take_news()
            assert outbox._take_due(10**9) == []
        assert take(outbox) == {"slow": 0}


@pytest.mark.parametrize(("file_system", "taken"), [("ext4", {}), ("nfs4", {"a": 0})])
def test_a_refused_lease_means_a_writer_only_on_a_local_disk(
    tmp_path, watch, monkeypatch, file_system, taken
):
    def refuse(*_):
        raise BlockingIOError

    (tmp_path / "out/a").touch()
    monkeypatch.setattr(changes, "_file_system", lambda _: file_system)
    monkeypatch.setattr(fcntl, "fcntl", refuse)
    with watch() as outbox:
        assert take(outbox) == taken


def test_one_more_file_costs_no_look_at_the_others(tmp_path, watch, monkeypatch):
    make_files(tmp_path / "out", 50, 1)
    with watch() as outbox:
        assert len(take(outbox)) == 51
        monkeypatch.setattr(outbox._changes, "sees_all", True)
        outbox._scan_at, looked, lstat = float("inf"), [], os.lstat
        monkeypatch.setattr(os, "lstat", lambda name, **at: (looked.append(str(name)), lstat(name, **at))[1])
        (tmp_path / "out/000/new").mkdir()
        (tmp_path / "out/000/new/file").touch()
        assert set(take(outbox)) == {"000", "000/new", "000/new/file"}
    assert "000001" not in looked


def test_a_damaged_sent_list_starts_anew(tmp_path, watch):
    (tmp_path / "out/a").touch()
    with watch() as outbox:
        take(outbox)
    next(tmp_path.glob("state/*.db")).write_bytes(b"nonsense" * 999)
    with watch() as outbox:
        assert take(outbox) == {"a": 0}
