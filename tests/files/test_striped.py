"""One way, through every kind of loss."""

import os
import random
import subprocess
from contextlib import closing

import pytest

from gateway.errors import GatewayError
from gateway.files.records import Messages
from gateway.files.sending.source import LoneFile
from gateway.files.striped import sender
from gateway.files.tally import Tally
from tests.files.tape import Tape, count, play, record, thin
from tests.files.trees import describe, make_files, make_tree, missing

CONTENT = random.Random(1).randbytes(13_000_001)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    (path := tmp_path_factory.mktemp("striped") / "source").write_bytes(CONTENT)
    return path


@pytest.fixture(scope="module")
def one_pass(source):
    return record(source)


def is_only_file(path, content=CONTENT):
    return list(path.parent.iterdir()) == [path] and path.read_bytes() == content


@pytest.mark.parametrize("start", [0, 0.4, 0.82])
def test_no_stretch_is_more_precious_than_another(one_pass, tmp_path, start):
    play(thin(one_pass, cut=(start, start + 0.18)), tmp_path / "out")
    assert is_only_file(tmp_path / "out")


@pytest.mark.parametrize("size", [0, 1, 1400, 46_000, 4096 * 1438 - 7800])
@pytest.mark.parametrize("mtu", [1280, 9000])
def test_every_size_survives_loss(tmp_path, size, mtu):
    (source := tmp_path / "source").write_bytes(CONTENT[:size])
    (tmp_path / "in").mkdir()
    play(thin(record(source, mtu=mtu), loss=0.1), tmp_path / "in")
    assert is_only_file(tmp_path / "in/source", CONTENT[:size])


def test_two_sends_that_each_lose_two_fifths_give_the_file(source, one_pass, tmp_path):
    with pytest.raises(GatewayError, match=r"13,000,001 bytes .* are missing.* kept for the next pass"):
        play(thin(one_pass, loss=0.4), tmp_path / "out")
    assert describe(tmp_path) == {}
    play(thin(record(source, overhead="20%"), loss=0.4, seed=2), tmp_path / "out")
    assert is_only_file(tmp_path / "out")


def test_a_repeat_is_all_fresh(source, tmp_path):
    play(thin(record(source, passes=2), loss=0.56), tmp_path / "out")
    assert is_only_file(tmp_path / "out")


def test_symbols_of_other_content_never_mix_in(tmp_path):
    source, target = tmp_path / "source", tmp_path / "out"
    for seed in 1, 2:
        source.write_bytes(random.Random(seed).randbytes(1_000_000))
        os.utime(source, ns=(0, 0))
        with pytest.raises(GatewayError, match="missing"):
            play(thin(record(source), loss=0.4, seed=seed), target)
    play(thin(record(source), loss=0.4, seed=3), target)
    assert target.read_bytes() == source.read_bytes()


def test_a_lone_file_costs_little_more_than_its_overhead(one_pass):
    frames = sum(len(batch.content) for batch in one_pass) + count(one_pass) * (22 + 42)
    assert 1.3 < frames / len(CONTENT) < 1.42


def test_a_lone_file_keeps_its_mode_and_time(tmp_path):
    for name in "from", "to":
        (tmp_path / name).mkdir()
    (tmp_path / "from/key").write_bytes(b"secret")
    (tmp_path / "from/key").chmod(0o600)
    play(record(tmp_path / "from/key"), tmp_path / "to")
    assert describe(tmp_path / "to") == describe(tmp_path / "from")


@pytest.mark.parametrize("sent", ["tree", "tree/db.img"])
def test_only_a_hash_proves_that_a_lost_file_is_there(tmp_path, sent):
    for name, content in ("tree", CONTENT[:500_000]), ("out", CONTENT[1:500_001]):
        (tmp_path / name).mkdir()
        (tmp_path / name / "db.img").write_bytes(content)
        os.utime(tmp_path / name / "db.img", ns=(0, 0))
    with pytest.raises(GatewayError, match="missing"):
        play(thin(record(tmp_path / sent), loss=0.6), tmp_path / "out", overwrite=True)
    assert missing(tmp_path / "out") == ["db.img"]
    (tmp_path / "out/db.img").write_bytes(CONTENT[:500_000])
    play(thin(record(tmp_path / sent), loss=0.9, seed=2), tmp_path / "out", overwrite=True)
    assert missing(tmp_path / "out") == []


def rewrite_start(path):
    before = path.stat()
    with path.open("r+b") as file:
        file.write(b"0123456789")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_a_second_send_never_completes_an_earlier_version(tmp_path):
    (source := tmp_path / "source").write_bytes(CONTENT[:2_000_000])
    with pytest.raises(GatewayError, match="missing"):
        play(thin(record(source), cut=(0.3, 0.7)), tmp_path / "out")
    rewrite_start(source)
    play(record(source), tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == source.read_bytes()


def test_a_repeat_sends_a_file_as_it_has_become(tmp_path):
    (path := tmp_path / "source").write_bytes(CONTENT[:2_000_000])
    with closing(LoneFile(str(path))) as source:
        entries, changes = source.entries, iter([lambda path: None, rewrite_start])
        source.entries = lambda check: (next(changes)(path), entries(check))[1]
        sender.StripedSender(tape := Tape(), Tally(), 2).send(source)
    play(thin(list(tape.batches), cut=(0.15, 0.35)), tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == path.read_bytes() != CONTENT[:2_000_000]


def test_what_a_folder_leaves_out_fails_the_receiver_too(tmp_path):
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/out").symlink_to("/etc")
    with pytest.raises(GatewayError, match="1 of 1 files and folders are missing"):
        play(record(tmp_path / "tree"), tmp_path / "out")
    assert (missing(tmp_path / "out"), describe(tmp_path / "out")) == (["out"], {})


def test_both_ends_fail_if_the_file_has_changed(tmp_path):
    (path := tmp_path / "source").write_bytes(b"old")
    tape = Tape()
    tape.wait_for_keys = lambda: path.write_bytes(b"new")  # between its hash and its content
    with closing(LoneFile(str(path))) as source, pytest.raises(GatewayError, match="changed while"):
        sender.StripedSender(tape, Tally(), 1).send(source)
    with pytest.raises(GatewayError, match="the sender failed: it changed while"):
        play(tape.batches, tmp_path / "out")
    assert list(describe(tmp_path)) == ["source"]
    assert missing(tmp_path) == ["out"]


def test_a_tree_keeps_its_empty_folders_links_holes_modes_and_times(tmp_path):
    play(thin(record(make_tree(tmp_path / "tree")), loss=0.15), tmp_path / "out")
    assert describe(tmp_path / "out") == describe(tmp_path / "tree")
    assert (tmp_path / "out/deep/sparse").stat().st_blocks * 512 < 100_000
    assert not list((tmp_path / "out").glob(".raptor-gw-*"))


def test_an_empty_folder_arrives(tmp_path):
    (tmp_path / "tree").mkdir()
    play(record(tmp_path / "tree"), tmp_path / "out")
    assert list((tmp_path / "out").iterdir()) == []


def test_a_long_cut_costs_the_files_that_it_touches_and_names_them(tmp_path, monkeypatch):
    monkeypatch.setattr(sender, "SEGMENT_BYTES", 3_000_000)
    tree, target = make_files(tmp_path / "tree", 300, 20_000), tmp_path / "out"
    batches = record(tree)
    assert count(batches) * 1538 < 1.6 * 300 * 20_000
    with pytest.raises(GatewayError, match="of 301 files and folders are missing"):
        play(thin(batches, cut=(0.1, 0.3)), target)
    sent, arrived = describe(tree), describe(target)
    assert arrived.items() < sent.items()
    assert set(missing(target)) == sent.keys() - arrived.keys()
    assert 50 < len(missing(target)) < 75
    play(thin(record(tree), cut=(0.55, 0.95), seed=2), target)
    assert describe(target) == sent
    assert not list(target.glob(".raptor-gw-*"))


def test_a_pipe_comes_out_in_order_through_loss(source, tmp_path, monkeypatch):
    monkeypatch.setattr(sender, "SEGMENT_BYTES", 3_000_000)
    for name in "in", "out":
        os.mkfifo(tmp_path / name)
    with subprocess.Popen(["cp", source, tmp_path / "in"]):
        batches = record(tmp_path / "in")
    with (tmp_path / "copy").open("wb") as copy, subprocess.Popen(["cat", tmp_path / "out"], stdout=copy):
        play(thin(batches, loss=0.1), tmp_path / "out")
    assert (tmp_path / "copy").read_bytes() == CONTENT


@pytest.mark.parametrize("seed", range(8))
def test_mangled_messages_give_the_file_or_a_plain_error(tmp_path, seed):
    rng = random.Random(seed)
    (source := tmp_path / "source").write_bytes(CONTENT[:100_000])
    batches = record(source)
    for place in rng.sample(range(len(batches) - 1), 6):
        content = bytearray(batches[place].content)
        content[rng.randrange(min(len(content), 60))] = rng.randrange(256)
        batches[place] = Messages(batches[place].each_bytes, bytes(content))
    try:
        play(batches, tmp_path / "out")
    except GatewayError:
        assert not (tmp_path / "out").is_file()
    else:
        assert (tmp_path / "out").is_dir() or (tmp_path / "out").read_bytes() == CONTENT[:100_000]
