"""The records of a transfer, whose bytes are stored and which later releases must go on reading."""

import pytest

from gateway.files import records
from gateway.files.records import Entry, OtherFormat, Start, decode, encode
from gateway.files.striped.messages import Notice, pack_listings, unpack
from gateway.files.striped.segment import Segment


def le(*numbers):
    return "".join(number.to_bytes(8, "little", signed=True).hex() for number in numbers)


HASH = b"\x11" * 32
ENTRY = Entry(2, "a/b", 3, -4, 0o100644, HASH, hole_bytes=1)
ENTRY_HEX = f"07{le(2, 3, -4)}a481612f6200{HASH.hex()}{le(1)}"
START, START_HEX = Start(8, 9, True, 2, 5), f"0103{le(8, 9)}01{le(2, 5, -1)}"
RECORDED = {
    START_HEX: START,
    "0102": OtherFormat(2),
    f"02{le(256)}616263": records.Data(256, b"abc"),
    f"03{le(3)}{HASH.hex()}": records.End(3, HASH),
    "0401": records.Done(again=True),
    "056e6f": records.Mismatch("no"),
    ENTRY_HEX: ENTRY,
    f"07{le(0, -1, 7)}000070": Entry(0, "p", None, 7),
    f"07{le(0, 0, 7)}ffa17000{HASH.hex()}{le(0)}ff": Entry(0, "p", 0, 7, 0o120777, HASH, link="\udcff"),
    f"07{le(0, -1, 0)}00007000{HASH.hex()}{le(0)}6e6f": Entry(0, "p", None, 0, 0, HASH, problem="no"),
    f"084700{ENTRY_HEX}": records.Ask([ENTRY]),
    f"09{le(2, 256)}": records.Want({2: 256}),
    f"0a{le(2)}6e6f": records.Skipped(2, "no"),
    "0b": records.Finish(),
    "0c6e6f": records.Failed("no"),
    f"0d{le(1, 2)}": records.Hole(1, 2),
    "0e0100000b": records.Page(records.for_page(records.Finish())),
}


@pytest.mark.parametrize(("wire", "record"), RECORDED.items(), ids=range(len(RECORDED)))
def test_records_keep_their_format(wire, record):
    assert decode(bytes.fromhex(wire)) == record
    assert encode(record).hex() == wire


def test_one_way_messages_keep_their_format():
    notice = Notice(START, settled=2, overhead=0.3, segment=Segment(HASH[:16], 9000, 1438))
    wire = bytes.fromhex(f"fb03 {START_HEX} 00 {le(2)} e0930400 {'11' * 16} 28230000 9e05")
    assert (notice.pack(), unpack(wire)) == (wire, notice)
    wire = bytes.fromhex(f"fc {le(9, 1, 4)} 4700 {ENTRY_HEX}")
    assert (list(pack_listings(9, [ENTRY], range(1, 4))), unpack(wire).entries()) == ([wire], [ENTRY])


def test_listings_cover_every_serial_but_those_of_a_name_too_long_to_list():
    entries = [Entry(serial, "x" * (2000 if serial == 40 else 9), 1, 1) for serial in range(0, 200, 2)]
    listings = [unpack(each) for each in pack_listings(9, entries, range(205))]
    assert set(range(205)) - {serial for each in listings for serial in each.serials} == {39, 40}


def test_pages_are_dealt_to_stripes_as_the_format_says():
    segment = Segment(b"", 9000, 1438)
    for stripe in range(3):
        dealt = [i for i in range(9000) if (i // 32 + ((i // 96) ** 2 * 0x9E3779B1 >> 16)) % 3 == stripe]
        assert segment.members(stripe).tolist() == dealt


def test_a_later_release_is_understood_or_named():
    assert decode(b"\x63 a kind to come") is None
    assert decode(b"\x01\x04") == unpack(b"\xfb\x04") == OtherFormat(4)
    assert "upgrade the receiver" in records.describe_mismatch(4)
