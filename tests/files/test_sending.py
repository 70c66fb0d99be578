"""What a sender reads, what it leaves out, and when a watched file is complete."""

import os
from contextlib import closing

import pytest
from structlog.testing import capture_logs

from gateway.errors import InputError
from gateway.files.records import Data, End, Skipped
from gateway.files.sending import outbox as outbox_module
from gateway.files.sending.folder import Folder, Tree
from gateway.files.sending.outbox import Outbox
from gateway.files.sending.source import LoneFile
from gateway.files.tally import Tally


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
    "renamed": (lambda path: path.rename(path.with_name("rotated")), End),
}


@pytest.mark.parametrize(("change", "outcome"), CHANGES.values(), ids=CHANGES)
def test_a_file_that_changes_while_it_is_read_gets_no_end(tmp_path, change, outcome):
    (path := tmp_path / "file").write_bytes(b"x" * 300_000)
    with closing(LoneFile(str(path))) as source:
        records = source.records(source.entry)
        while not isinstance(next(records), Data):
            pass
        change(path)
        assert type(list(records)[-1]) is outcome


def test_a_file_that_misstates_its_size_is_sent_whole():
    with closing(LoneFile("/proc/version")) as source:
        _, data, end = source.records(source.entry)
    assert end.size == len(data.content) > source.total_bytes


def test_what_a_folder_leaves_out_is_named(tmp_path):
    (tmp_path / "link").symlink_to("/etc")
    os.mkfifo(tmp_path / "fifo")
    for name in "two\nlines", "good", "swapped":
        (tmp_path / name).touch()
    with capture_logs() as lines, closing(Folder(Tree(str(tmp_path)), tally := Tally(), int)) as folder:
        (tmp_path / "swapped").unlink()
        (tmp_path / "swapped").symlink_to("good")
        ends = {entry.path: type(list(folder.records(entry))[-1]) for entry in folder.entries()}
    assert ends == {"good": End, "swapped": Skipped}
    assert ([line["file"] for line in lines], tally.failed) == (["fifo", "link", "two?lines"], 1)


class IdleError(Exception):
    pass


def scan(outbox, confirm=True):
    """The serials of what is due, by path."""

    def sleep(seconds):
        if seconds:
            raise IdleError

    found = {}
    with pytest.raises(IdleError):  # noqa: PT012
        for batch in outbox.batches(10**9, sleep):
            found |= {entry.path: entry.serial for entry in batch.entries()}
            if confirm:
                outbox.confirm(batch, ())
    return found


def test_a_watched_file_goes_once_when_it_is_complete_even_across_restarts(tmp_path, monkeypatch):
    (folder := tmp_path / "out").mkdir()

    def start():
        return closing(Outbox(Tree(str(folder)), tmp_path / "state", Tally()))

    for name in "a", "b.part", ".c":
        (folder / name).write_bytes(b"x")
    with start() as outbox, (folder / "open").open("wb"):
        monkeypatch.setattr(outbox_module, "QUIET_S", 3600)
        assert scan(outbox) == {}
        monkeypatch.setattr(outbox_module, "QUIET_S", 0)
        assert scan(outbox) == {"a": 0}
        (folder / "b.part").rename(folder / "b")
        assert scan(outbox, confirm=False) == {"b": 1}
        with pytest.raises(InputError, match="another sender watches"):
            start()
    with start() as again:
        assert (again.stream, again.settled) == (outbox.stream, 1)
        assert scan(again) == {"b": 1, "open": 2}
        append(folder / "a")
        assert scan(again) == {"a": 3}
