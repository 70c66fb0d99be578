"""The records of a transfer, whose bytes later releases must go on reading."""

import pytest

from gateway.errors import GatewayError
from gateway.files.fountain.messages import Listing, Notice, pack_listings
from gateway.files.fountain.segment import Segment
from gateway.files.records import (
    Ask,
    Begin,
    BeginFolder,
    Data,
    Done,
    End,
    Entry,
    Failed,
    Finish,
    Have,
    Skipped,
    Start,
    decode,
    encode,
)

ENTRY = Entry(2, "a/b", 3, -4, 0o100644)
ENTRY_BYTES = "0702000000000000000300000000000000fcffffffffffffffa481612f62"
RECORDED = {
    "01010300000000000000305705006ec3a9": Begin("né", 3, 0.35),
    "0101ffffffffffffffff00000000ff": Begin("\udcff", None, 0),
    "020001000000000000616263": Data(256, b"abc"),
    "030300000000000000" + "11" * 32 + "e0930400": End(3, b"\x11" * 32, 0.3),
    "04": Done(),
    "056e6f": Failed("no"),
    "0102": BeginFolder(),
    "04090000000000000001": Done(9, again=True),
    "06090000000000000001": Start(9, is_folder=True),
    ENTRY_BYTES: ENTRY,
    "070000000000000000ffffffffffffffff0000000000000080000070": Entry(0, "p", None, None),
    "081e00" + ENTRY_BYTES: Ask([ENTRY]),
    "09090000000000000002000000000000000001000000000000": Have(9, {2: 256}),
    "0a02000000000000006e6f": Skipped(2, "no"),
    "0b": Finish(),
}


@pytest.mark.parametrize(("wire", "record"), RECORDED.items())
def test_records_keep_their_format(wire, record):
    assert decode(bytes.fromhex(wire)) == record
    assert b"".join(encode(record)).hex() == wire


def test_one_way_messages_keep_their_format():
    segment = Segment(b"\x11" * 16, 9000, 1438, 4096)
    notice = Notice(
        stream=9, is_folder=True, count=3, settled=2, overhead=0.3, segment=segment, first_block=7
    )
    wire = bytes.fromhex(
        "fb01 0900000000000000 010000 0300000000000000 ffffffffffffffff 0200000000000000 e0930400"
        f"07000000 {'11' * 16} 28230000 9e05 0010"
    )
    assert (notice.pack(), Notice.unpack(wire)) == (wire, notice)
    wire = bytes.fromhex(f"fc 0900000000000000 0200000000000000 0300000000000000 1e00 {ENTRY_BYTES}")
    assert (list(pack_listings(9, [ENTRY])), Listing.unpack(wire).entries()) == ([wire], [ENTRY])


def test_pages_are_dealt_to_stripes_as_the_format_says():
    segment = Segment(b"", 9000, 1438, 4096)
    for stripe in range(3):
        dealt = [i for i in range(9000) if (i // 32 + ((i // 96) ** 2 * 0x9E3779B1 >> 16)) % 3 == stripe]
        assert segment.members(stripe).tolist() == dealt


def test_a_later_release_is_understood_or_named():
    assert decode(b"\x63 a kind to come") is None
    with pytest.raises(GatewayError, match="file format 3, of a later release"):
        decode(b"\x01\x03")
    with pytest.raises(GatewayError, match="one-way format 2, of a later release"):
        Notice.unpack(b"\xfb\x02")
