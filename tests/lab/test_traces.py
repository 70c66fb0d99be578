"""Recordings of links, in each format."""

import gzip

import pytest

from gateway.errors import InputError
from gateway.lab import traces
from gateway.lab.traces import read_trace, recorded
from gateway.lab.wire import Step

MODEM = b"down_mbit,up_mbit,delay_ms,loss\n12,3,20,0\n0,5,25.5,0.5\n"


@pytest.mark.parametrize(("name", "pack"), [("lte.csv", bytes), ("lte.csv.gz", gzip.compress)])
def test_a_row_without_a_time_lasts_a_millisecond(tmp_path, name, pack):
    (path := tmp_path / name).write_bytes(pack(MODEM))
    down, up = recorded(path)
    assert down.weather == [Step(1, mbps=12, delay_ms=20), Step(1, 0.5, delay_ms=25.5, stalled=True)]
    assert up.weather == [Step(1, mbps=3, delay_ms=20), Step(1, 0.5, mbps=5, delay_ms=25.5)]
    assert (down.mbps, up.mbps) == (6, 4)


def test_each_line_of_mahimahi_lets_one_full_packet_leave(tmp_path):
    (path := tmp_path / "lte.down").write_text("0\n1\n1\n5\n")
    assert read_trace(path)[0] == [Step(1, mbps=24.608), Step(3, stalled=True), Step(1, mbps=24.608)]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("lte.down", b"1\n5\n3\n", "line 3: the time goes back"),
        ("lte.down", b"1\n2.5\n", "line 2: '2.5' is not a time"),
        ("lte.down", b"1700000000000\n", "line 1: .* from 0 to 1000000000"),
        ("lte.down", b"0\n0\n", "ends at 0 ms"),
        ("lte.down", b"1\n#N/A\n3\n", "line 2: '#N/A' is not a time"),
        ("lte.csv", b"down_mbit,loss\n# a note\n#DIV/0!,0\n1,0\n", "line 3: '#DIV/0!' is not a number"),
        ("lte.csv", b"", "no header"),
        ("lte.csv", b"down_mbit\n-1\n", "line 2: the rate"),
        ("lte.csv", b"down_mbit,delay_ms\n1,-1\n", "line 2: the delay"),
        ("lte.csv", b"down_mbit,mbit\n1,1\n", "keep one"),
        ("lte.csv.gz", MODEM, "cannot unpack"),
        ("lte.csv.gz", gzip.compress(MODEM, mtime=0)[:-10], "cannot unpack"),
        ("lte.csv.gz", gzip.compress(b"1\n" * 1000, mtime=0), "over the limit"),
    ],
)
def test_a_bad_recording_is_refused_with_its_cause(tmp_path, monkeypatch, name, content, message):
    monkeypatch.setattr(traces, "LARGEST_FILE_BYTES", 1000)
    (path := tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_trace(path)
