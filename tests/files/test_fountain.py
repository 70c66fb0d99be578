"""One way, through every kind of loss."""

import os
import random
import subprocess
from contextlib import closing

import pytest

from gateway.errors import GatewayError
from gateway.files.fountain import sender
from gateway.files.receiving.ledger import read_missing
from gateway.files.records import Messages
from gateway.files.sending.source import LoneFile
from gateway.files.tally import Tally
from tests.files.tape import Tape, count, play, record, thin
from tests.files.trees import describe, make_files, make_tree

CONTENT = random.Random(1).randbytes(13_000_001)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    (path := tmp_path_factory.mktemp("fountain") / "source").write_bytes(CONTENT)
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


def test_both_ends_fail_if_the_file_has_changed(tmp_path):
    (path := tmp_path / "source").write_bytes(b"old")
    with closing(LoneFile(str(path))) as source, pytest.raises(GatewayError, match="changed while"):
        path.write_bytes(b"longer"), sender.Sender(tape := Tape(), Tally(), 1).send(source)
    with pytest.raises(GatewayError, match="the sender failed: it changed while"):
        play(tape.batches, tmp_path / "out")
    assert list(tmp_path.iterdir()) == [path]


def test_a_tree_keeps_its_empty_folders_modes_and_times(tmp_path):
    play(thin(record(make_tree(tmp_path / "tree")), loss=0.15), tmp_path / "out")
    assert describe(tmp_path / "out") == describe(tmp_path / "tree")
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
    missing, _ = read_missing(target)
    assert {each.path for each in missing} == sent.keys() - arrived.keys()
    assert 50 < len(missing) < 75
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
        batches[place] = Messages(0, batches[place].each_bytes, bytes(content))
    try:
        play(batches, tmp_path / "out")
    except GatewayError:
        assert not (tmp_path / "out").is_file()
    else:
        assert (tmp_path / "out").is_dir() or (tmp_path / "out").read_bytes() == CONTENT[:100_000]
