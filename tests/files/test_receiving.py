"""The receiver's care with files, whatever the sender says."""

import hashlib
import os
import random
import time
from contextlib import closing, contextmanager, suppress

import pytest
from structlog.testing import capture_logs

from gateway.errors import GatewayError, InputError
from gateway.files.extents import Extents
from gateway.files.receiving.kept import Kept
from gateway.files.receiving.reception import Reception
from gateway.files.receiving.target import Target
from gateway.files.records import Data, End, Entry, Hole, Start, decode, encode
from gateway.files.sending.source import LoneFile
from gateway.files.tally import Tally
from tests.files.trees import describe, missing

FILE, FOLDER, LINK = 0o100644, 0o40755, 0o120777
NOBODY = 65534


@contextmanager
def receiver(path, is_folder=False, **options):
    """Raises GatewayError if a lone file is refused."""
    with (
        closing(Target(str(path), **options)) as target,
        closing(Reception(target, Tally(), lambda: None, one_way=True)) as reception,
    ):
        reception.begin(Start(1, 1, is_folder, stop=1))
        yield lambda *records: [reception.take(record) for record in records]
    if reception.is_hopeless:
        raise GatewayError(reception.describe_loss(""))


def file(name="name", content=b"new", mode=FILE, serial=0):
    return Entry(serial, name, len(content), 5, mode, hashlib.sha256(content).digest()), Data(0, content)


def receive(path, *records, **options):
    with receiver(path, **options) as take:
        take(*records or file())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_extents_act_as_a_set():
    rng, extents, model = random.Random(1), Extents(), set()
    for _ in range(100):
        start = rng.randrange(400)
        extents.add(start, stop := start + rng.randrange(5))
        model |= set(range(start, stop))
        assert extents.edges == [n for n in range(410) if (n in model) != (n - 1 in model)]
        assert extents.covers(start - 3, stop) == (set(range(start - 3, stop)) <= model)
        assert extents.below(start).edges == [
            n for n in range(410) if (n in (low := model & set(range(start)))) != (n - 1 in low)
        ]
        assert extents.count_below(start) == sum(n < start for n in model)


def test_a_mangled_stream_never_leaves_other_content(tmp_path):
    rng, outcomes, end = random.Random(1), set(), End(11, hashlib.sha256(b"firstsecond").digest())
    for trial in range(300):
        entry = rng.choice([file(content=b"firstsecond")[0], Entry(0, "name", None, 5)])
        wires = [bytearray(encode(each)) for each in (Data(0, b"first"), Data(5, b"second"), end)]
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
            receive(
                folder, entry, *(each for each in map(decode, wires) if isinstance(each, Data | Hole | End))
            )
        outcomes.add((folder / "name").read_bytes() if describe(folder) else None)
    assert outcomes == {b"firstsecond", None}


@pytest.mark.parametrize(
    "name", ["", ".", "..", "../up", "/abs", "nul\0", "\x1b[2J", "two\nlines", "x" * 256]
)
def test_a_name_that_is_not_plain_is_refused(tmp_path, name):
    (tmp_path / "in").mkdir()
    with pytest.raises(GatewayError, match="not a plain one"):
        receive(tmp_path / "in", *file(name))
    assert (list(tmp_path.iterdir()), describe(tmp_path / "in")) == ([tmp_path / "in"], {})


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
    assert missing(inbox) == sorted(paths)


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


@pytest.mark.parametrize("is_folder", [False, True], ids=["a typed path", "in a folder"])
def test_a_file_that_is_replaced_keeps_its_owner_and_stays_private(tmp_path, is_folder):
    (path := tmp_path / "name").write_bytes(b"old")
    path.chmod(0o600)
    owner = (NOBODY, NOBODY) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown(path, *owner)
    target, (entry, _) = (tmp_path, file()) if is_folder else (path, file("../ignored"))
    receive(target, entry, Data(0, b"ne"), is_folder=is_folder, overwrite=True)
    assert path.read_bytes() == b"old"
    assert [each.stat().st_mode & 0o777 for each in tmp_path.glob(".*")] == [0o700]
    receive(target, entry, Data(2, b"w"), is_folder=is_folder, overwrite=True)
    assert contents(tmp_path) == {"name": b"new"}
    assert (path.stat().st_mode & 0o777, path.stat().st_uid, path.stat().st_gid) == (0o600, *owner)


@pytest.mark.parametrize("content", [b"old", b"new"])
def test_each_change_of_a_mode_arrives(tmp_path, content):
    receive(tmp_path, *file(content=b"old"))
    for mode in 0o100755, 0o100600, 0o100644, 0o100400, 0o100664:
        receive(tmp_path, *file(content=content, mode=mode), overwrite=True)
        assert (tmp_path / "name").stat().st_mode == mode


@pytest.mark.parametrize("content", [b"old", b"new"])
def test_a_mode_that_the_user_chose_is_not_widened_and_that_is_named(tmp_path, content):
    def send(content, wider):
        folder = Entry(0, "a", 0, 7, 0o40700 | wider)
        with capture_logs() as lines:
            receive(
                tmp_path, folder, *file("a/b", content, 0o100600 | wider, 1), is_folder=True, overwrite=True
            )
        named = [line["file"].rpartition("/")[2] for line in lines if line["event"] == "mode not applied"]
        return [(tmp_path / name).stat().st_mode & 0o77 for name in ("a", "a/b")], named

    assert send(b"old", 0) == ([0, 0], [])
    assert send(b"old", 0o55) == ([0o55, 0o55], [])
    for name in "a", "a/b":
        (tmp_path / name).chmod(0o700)
    assert send(content, 0o55) == ([0, 0], ["a", "b"])
    assert send(content, 0) == ([0, 0], [])
    assert send(content, 0o55) == ([0, 0], ["a", "b"])


@pytest.mark.parametrize(
    ("target", "is_inside"),
    {
        "../x": True,
        "../a/../x": True,
        "../..": False,
        "/etc": False,
        "up/..": False,
        "gone/../x": False,
    }.items(),
)
def test_a_link_is_made_only_if_it_stays_inside(tmp_path, target, is_inside):
    links = [
        Entry(n, f"a/{name}", 0, 5, LINK, bytes(32), link=to)
        for n, (name, to) in enumerate([("up", ".."), ("it", target)])
    ]
    receive(tmp_path, *links, is_folder=True)
    assert ((tmp_path / "a/it").is_symlink(), missing(tmp_path)) == (is_inside, [] if is_inside else ["a/it"])


def half_received(folder):
    entry, data = file(content=b"firstsecond")
    receive(folder, entry, Data(0, b"first"))
    return entry, data, next(folder.glob("*/*.bytes"))


@pytest.mark.parametrize(
    "note",
    [
        "",
        "[]",
        "null",
        '{"edges": 3}',
        '{"edges": [0, 1e999]}',
        '{"edges": [5, 0]}',
        '{"edges": [-9, 5]}',
        "[" * 9999,
    ],
    ids=range(8),
)
def test_a_damaged_note_costs_only_its_part(tmp_path, note):
    entry, data, part = half_received(tmp_path)
    part.with_suffix(".json").write_text(note)
    receive(tmp_path, entry, data)
    assert [path.name for path in tmp_path.iterdir()] == ["name"]
    assert contents(tmp_path) == {"name": b"firstsecond"}


@pytest.mark.parametrize("order", [1, -1])
def test_what_comes_is_believed_over_a_damaged_part(tmp_path, order):
    entry, _, part = half_received(tmp_path)
    part.write_bytes(b"wrong")
    receive(tmp_path, entry, *[Data(0, b"first"), Data(5, b"second")][::order])
    assert contents(tmp_path) == {"name": b"firstsecond"}


def test_a_hole_never_stands_for_other_bytes_in_a_part(tmp_path):
    entry, _ = file(content=bytes(5) + b"second")
    receive(tmp_path, entry, Data(0, b"wrong"))
    with pytest.raises(GatewayError, match="does not match"):
        receive(tmp_path, entry, Hole(0, 5), Data(5, b"second"))
    assert contents(tmp_path) == {}


def test_a_part_that_the_user_has_under_another_name_is_never_written(tmp_path):
    entry, data, part = half_received(tmp_path)
    os.link(part, tmp_path / "moved")
    (tmp_path / "moved").write_bytes(b"the user's edit")
    receive(tmp_path, entry, data)
    assert contents(tmp_path) == {"moved": b"the user's edit", "name": b"firstsecond"}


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
        receive(tmp_path, Entry(0, "name", 1 << 61, 5))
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
        assert kept.prune("used") == 5 * 65536
        monkeypatch.setattr(kept, "free_bytes", lambda: 65536)
        kept.prune("used")
        assert set(contents(kept.path)) == {"used.symbols", "newest.bytes", "c.symbols"}


@pytest.mark.parametrize("path", ["missing/", "missing/file", "file/", "file/file"])
def test_a_bad_path_is_a_mistake_of_input(tmp_path, path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write to"):
        Target(f"{tmp_path}/{path}")
    with pytest.raises(InputError, match="cannot read"):
        LoneFile(f"{tmp_path}/{path}")
