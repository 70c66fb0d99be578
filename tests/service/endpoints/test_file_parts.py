"""The records of a transfer, and the receiver's care with files."""

import contextlib
import hashlib
import os
import random

import pytest

from gateway.errors import GatewayError, InputError
from gateway.service.endpoints.files import records
from gateway.service.endpoints.files.records import Begin, Data, Done, End, Failed, Tally, decode, encode
from gateway.service.endpoints.files.storage import Source, Target

RECORDED = {
    "01010300000000000000305705006ec3a9": Begin("né", 3, 0.35),
    "0101ffffffffffffffff00000000ff": Begin("\udcff", None, 0),
    "020001000000000000616263": Data(256, b"abc"),
    "030300000000000000" + "11" * 32 + "e0930400": End(3, b"\x11" * 32, 0.3),
    "04": Done(),
    "056e6f": Failed("no"),
}


@pytest.mark.parametrize(("wire", "record"), RECORDED.items())
def test_records_keep_their_format(wire, record):
    assert decode(bytes.fromhex(wire)) == record
    assert b"".join(encode(record)).hex() == wire


def test_a_later_release_is_understood_or_named():
    assert decode(b"\x63 a kind to come") is None
    with pytest.raises(GatewayError, match="file format 2, not 1"):
        decode(b"\x01\x02")


def test_a_mangled_stream_never_verifies_with_other_content():
    rng, parts = random.Random(1), [b"first", b"second", b"third"]
    whole = b"".join(parts)
    stream = [Data(whole.index(part), part) for part in parts] + [
        End(len(whole), hashlib.sha256(whole).digest(), 0)
    ]
    outcomes = set()
    for _ in range(5000):
        wires = [bytearray(b"".join(encode(record))) for record in stream]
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
        tally, content, verified = Tally(), b"", False
        with contextlib.suppress(GatewayError):
            for record in map(decode, wires):
                if isinstance(record, Data):
                    tally.add(record)
                    content += record.content
                elif isinstance(record, End):
                    tally.close(record)
                    verified = not tally.has_gaps
                    break
        assert not verified or content == whole
        outcomes.add(verified)
    assert outcomes == {True, False}


def test_the_overhead_that_would_have_sufficed():
    assert records.sufficient_overhead(0.10, 0.88) == 29  # 20% loss takes 25%, and there is some to spare
    assert records.sufficient_overhead(0.10, 0.01) is None
    assert records.sufficient_overhead(0.10, 0) is None


def receive(path, name="name", content=b"new", overwrite=False):
    with Target(str(path), overwrite=overwrite) as target:
        target.begin(name, len(content))
        target.write(content)
        target.commit()


@pytest.mark.parametrize(
    "name", ["", ".", "..", "../up", "/abs", "a/b", "nul\0", "\x1b[2J", "two\nlines", "x" * 256]
)
def test_a_name_that_is_not_plain_is_refused(tmp_path, name):
    (tmp_path / "in").mkdir()
    with pytest.raises(GatewayError, match="not a plain one"):
        receive(tmp_path / "in", name)
    assert list(tmp_path.rglob("*")) == [tmp_path / "in"]


@pytest.mark.parametrize("name", ["x" * 255, "-rf", "naïve file.txt", "\udcff", "a\\b"])
def test_an_odd_name_is_kept(tmp_path, name):
    receive(tmp_path, name)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {name: b"new"}


def test_the_far_end_overwrites_only_when_that_is_asked(tmp_path):
    (tmp_path / "name").write_bytes(b"old")
    with pytest.raises(GatewayError, match="--overwrite"):
        receive(tmp_path)
    assert (tmp_path / "name").read_bytes() == b"old"
    receive(tmp_path, overwrite=True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"]


def test_a_name_taken_during_the_transfer_is_not_overwritten(tmp_path):
    with Target(str(tmp_path), overwrite=False) as target:
        target.begin("name", None)
        (tmp_path / "name").write_bytes(b"old")
        with pytest.raises(GatewayError, match="exists"):
            target.commit()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_the_far_end_cannot_write_through_a_link(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/name").symlink_to(tmp_path / "outside")
    with pytest.raises(GatewayError, match="exists"):
        receive(tmp_path / "in")
    receive(tmp_path / "in", overwrite=True)
    assert not (tmp_path / "outside").exists()


def test_a_typed_path_is_replaced_only_by_a_whole_file_and_stays_private(tmp_path):
    path = tmp_path / "typed"
    path.write_bytes(b"old")
    path.chmod(0o600)
    with Target(str(path), overwrite=False) as target:
        target.write(b"half")
        assert {each.stat().st_mode & 0o777 for each in tmp_path.iterdir()} == {0o600}
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]
    receive(path, "../ignored")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)


def test_a_device_is_written_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    receive(tmp_path / "pipe")
    assert os.read(reader, 10) == b"new"
    os.close(reader)


def test_a_file_too_large_for_the_disk_is_refused_at_its_start(tmp_path):
    with Target(str(tmp_path), overwrite=False) as target, pytest.raises(GatewayError, match="no space"):
        target.begin("name", 1 << 62)


@pytest.mark.parametrize("path", ["missing/", "missing/file", "file/", "file/file"])
def test_a_bad_path_is_a_mistake_of_input(tmp_path, path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write to"):
        Target(f"{tmp_path}/{path}", overwrite=False)
    with pytest.raises(InputError, match="cannot read"):
        Source(f"{tmp_path}/{path}")
