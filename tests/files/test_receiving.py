"""The receiver's care with files, whatever the sender says."""

import hashlib
import os
import random
import time
from contextlib import closing, contextmanager, suppress

import pytest

from gateway.errors import GatewayError, InputError
from gateway.files.receiving.assembler import Assembler
from gateway.files.receiving.extents import Extents
from gateway.files.receiving.kept import Kept
from gateway.files.receiving.ledger import read_missing
from gateway.files.receiving.target import Target
from gateway.files.records import Data, End, Entry, decode, encode
from gateway.files.sending.source import LoneFile
from gateway.files.tally import Tally
from tests.files.trees import describe

FILE, FOLDER = 0o100644, 0o40755
NOBODY = 65534


@contextmanager
def receiver(path, is_folder=False, **options):
    with (
        closing(Target(str(path), **options)) as target,
        closing(Assembler(target, Tally(), can_ask_again=False)) as assembler,
    ):
        stream = assembler.open_stream(1, is_folder=is_folder)
        yield lambda *records: [assembler.take(stream, record) for record in records]


def file(name="name", content=b"new", mode=0, serial=0):
    return (
        Entry(serial, name, len(content), 5, mode),
        Data(0, content),
        End(len(content), hashlib.sha256(content).digest()),
    )


def receive(path, *records, **options):
    with receiver(path, **options) as take:
        take(*records or file())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_extents_act_as_a_set():
    rng, extents, model = random.Random(1), Extents(), set()
    for _ in range(300):
        start = rng.randrange(400)
        extents.add(start, stop := start + rng.randrange(5))
        model |= set(range(start, stop))
        assert extents.edges == [n for n in range(410) if (n in model) != (n - 1 in model)]
        assert extents.covers(start - 3, stop) == (set(range(start - 3, stop)) <= model)
        assert extents.count_below(start) == sum(n < start for n in model)


def test_a_mangled_stream_never_leaves_other_content(tmp_path):
    rng, (entry, _, end), outcomes = random.Random(1), file(content=b"firstsecond"), set()
    for trial in range(300):
        wires = [bytearray(b"".join(encode(each))) for each in (Data(0, b"first"), Data(5, b"second"), end)]
        victim = rng.choice(wires)
        match rng.randrange(4):
            case 0:
                victim[rng.randrange(len(victim))] = rng.randrange(256)
            case 1:
                del victim[rng.randrange(len(victim)) :]
            case 2:
                wires.insert(rng.randrange(len(wires)), victim)
            case 3:
                wires.remove(victim)
        (folder := tmp_path / str(trial)).mkdir()
        with suppress(GatewayError):
            receive(folder, entry, *(each for each in map(decode, wires) if isinstance(each, Data | End)))
        outcomes.add((folder / "name").read_bytes() if describe(folder) else None)
    assert outcomes == {b"firstsecond", None}


@pytest.mark.parametrize(
    "name", ["", ".", "..", "../up", "/abs", "a/b", "nul\0", "\x1b[2J", "two\nlines", "x" * 256]
)
def test_a_name_that_is_not_plain_is_refused(tmp_path, name):
    (tmp_path / "in").mkdir()
    with pytest.raises(GatewayError, match="not a plain one"):
        receive(tmp_path / "in", *file(name))
    assert list(tmp_path.rglob("*")) == [tmp_path / "in"]


@pytest.mark.parametrize("name", ["x" * 255, "-rf", "naïve file.txt", "\udcff", "a\\b"])
def test_an_odd_name_is_kept(tmp_path, name):
    receive(tmp_path, *file(name))
    assert contents(tmp_path) == {name: b"new"}


@pytest.mark.parametrize("mode", [FILE, FOLDER])
def test_no_path_leads_out_of_the_target_and_each_refusal_is_listed(tmp_path, mode):
    inbox, outside = tmp_path / "in", tmp_path / "outside"
    for folder in inbox / "a", outside:
        folder.mkdir(parents=True, mode=0o700)
    (inbox / "a/link").symlink_to(outside)
    before = describe(outside), outside.stat().st_mode
    paths = [
        "../outside/x",
        f"{outside}/x",
        "a/../../outside/x",
        "a/link/x",
        "a//x",
        ".raptor-gw-v1-0.part/x",
    ]
    paths += ["a/link"] * (mode == FOLDER)
    with receiver(inbox, is_folder=True, overwrite=True) as take:
        for serial, path in enumerate(paths):
            take(*file(path, mode=mode, serial=serial))
        take(*file("good", mode=FILE | 0o6000, serial=len(paths)))
    assert (describe(outside), outside.stat().st_mode) == before
    assert set(describe(inbox)) == {"a", "a/link", "good"}
    assert (inbox / "good").stat().st_mode == FILE
    assert [each.path for each in read_missing(inbox)[0]] == sorted(paths)


def test_a_link_that_is_put_there_during_the_transfer_is_not_followed(tmp_path):
    (tmp_path / "outside").mkdir()
    entry, *rest = file("a/x", mode=FILE)
    with receiver(tmp_path / "in", is_folder=True) as take:
        take(entry)
        (tmp_path / "in/a").symlink_to(tmp_path / "outside")
        take(*rest)
    assert describe(tmp_path / "outside") == {}


def test_the_far_end_overwrites_only_when_that_is_asked(tmp_path):
    (tmp_path / "name").write_bytes(b"old")
    receive(tmp_path, *file(content=b"old"))
    for content in b"new", b"longer":
        with pytest.raises(GatewayError, match="--overwrite"):
            receive(tmp_path, *file(content=content))
    assert contents(tmp_path) == {"name": b"old"}
    receive(tmp_path, overwrite=True)
    assert contents(tmp_path) == {"name": b"new"}


def test_a_name_taken_during_the_transfer_is_not_overwritten(tmp_path):
    entry, *rest = file()
    with pytest.raises(GatewayError, match="exists"), receiver(tmp_path) as take:
        take(entry), (tmp_path / "name").write_bytes(b"old"), take(*rest)
    assert contents(tmp_path) == {"name": b"old"}


def test_the_far_end_cannot_write_through_a_link(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/name").symlink_to(tmp_path / "outside")
    with pytest.raises(GatewayError, match="exists"):
        receive(tmp_path / "in")
    receive(tmp_path / "in", overwrite=True)
    assert not (tmp_path / "outside").exists()


@pytest.mark.parametrize("mode", [0, FILE], ids=["a typed path", "in a folder"])
def test_a_file_that_is_replaced_keeps_its_owner_and_mode(tmp_path, mode):
    (path := tmp_path / "name").write_bytes(b"old")
    path.chmod(0o600)
    owner = (NOBODY, NOBODY) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown(path, *owner)
    target, records = (tmp_path, file(mode=mode)) if mode else (path, file("../ignored"))
    receive(target, *records[:2], is_folder=bool(mode), overwrite=True)
    assert path.read_bytes() == b"old"
    assert [each.stat().st_mode & 0o777 for each in tmp_path.glob(".*")] == [0o700]
    receive(target, records[0], records[2], is_folder=bool(mode), overwrite=True)
    assert contents(tmp_path) == {"name": b"new"}
    assert (path.stat().st_mode & 0o777, path.stat().st_uid, path.stat().st_gid) == (0o600, *owner)


def test_with_feedback_a_part_that_has_gone_since_it_was_claimed_is_asked_for_again(tmp_path):
    entry, data, end = file(mode=FILE)
    receive(tmp_path, entry, Data(0, data.content[:2]), is_folder=True)
    with (
        closing(Target(str(tmp_path))) as target,
        closing(Assembler(target, Tally(), can_ask_again=True)) as assembler,
    ):
        stream = assembler.open_stream(2, is_folder=True)
        assert assembler.held(stream, entry) == 2
        next(tmp_path.glob("*/*.bytes")).unlink()
        for record in entry, Data(2, data.content[2:]), end:
            assembler.take(stream, record)
        assert assembler.wants_again
    assert contents(tmp_path) == {}


def test_without_root_a_read_only_folder_still_gets_its_files(tmp_path, monkeypatch):
    tmp_path.chmod(0o777)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os.path, "realpath", lambda path: path)  # its parents are closed to others
    user = os.geteuid()
    os.seteuid(user or NOBODY)
    try:
        receive("in", Entry(0, "a", 0, 7, 0o40555), *file("a/b/c", mode=0o100400, serial=1), is_folder=True)
    finally:
        os.seteuid(user)
    found = describe(tmp_path / "in")
    assert (found["a"], found["a/b/c"]) == (("0o40555", 7, None), ("0o100400", 5, hash(b"new")))


def test_a_device_is_written_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    receive(tmp_path / "pipe")
    assert os.read(reader, 10) == b"new"
    os.close(reader)


def test_a_file_too_large_for_the_disk_is_refused_at_its_start(tmp_path):
    with pytest.raises(GatewayError, match="no space"):
        receive(tmp_path, Entry(0, "name", 1 << 62, 5))
    assert contents(tmp_path) == {}


def test_what_is_kept_is_dropped_when_it_is_old_or_in_the_way(tmp_path, monkeypatch):
    with closing(Kept(tmp_path)) as kept, closing(Kept(tmp_path)) as another:
        assert another.path != kept.path
        days = {
            "old.bytes": 8,
            "used.symbols": 9,
            "a.bytes": 4,
            "newest.bytes": 3,
            "b.symbols": 2,
            "c.symbols": 1,
        }
        for name, age in days.items():
            (kept.path / name).write_bytes(b"x" * 65536)
            os.utime(kept.path / name, (0, time.time() - age * 86400))
        assert kept.prune({"used"}) == 5 * 65536
        monkeypatch.setattr(kept, "free_bytes", lambda: 65536)
        kept.prune({"used"})
        assert set(contents(kept.path)) == {"used.symbols", "newest.bytes", "c.symbols"}


@pytest.mark.parametrize("path", ["missing/", "missing/file", "file/", "file/file"])
def test_a_bad_path_is_a_mistake_of_input(tmp_path, path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write to"):
        Target(f"{tmp_path}/{path}")
    with pytest.raises(InputError, match="cannot read"):
        LoneFile(f"{tmp_path}/{path}")
