"""What a one-way sender puts in its datagrams. No I/O. docs/dev/protocol.md gives their bytes."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from gateway.datapath import BASE_DATAGRAM_BYTES
from gateway.files.records import (
    FORMAT,
    MAX_NUMBER,
    START_BYTES,
    BrokenRecordError,
    Entry,
    OtherFormat,
    Start,
    decode,
    encode,
    in_lists,
    pack_entry,
    salvage_entries,
)
from gateway.files.striped.segment import SOURCE_TAG, Rows, Segment

SEAL_BYTES = 22
SOURCE, REPAIR, NOTICE, LISTING = 0x38, 0xFA, 0xFB, 0xFC  # lead bytes
SYMBOL_HEADER = np.dtype([("lead", "u1"), ("segment", "<u4"), ("tag", "u1"), ("number", "<u4")])
HEADER_BYTES = SYMBOL_HEADER.itemsize

_NOTICE = struct.Struct(f"<BB{START_BYTES}s?QI")
_SEGMENT = struct.Struct("<16sIH")
_LISTING = struct.Struct("<BQQQ")
_LISTED_BYTES = BASE_DATAGRAM_BYTES - SEAL_BYTES - _LISTING.size


@dataclass(frozen=True)
class Notice:
    """All that a receiver needs in order to start. It is repeated throughout, so no datagram is precious."""

    start: Start
    finished: bool = False  # this sender has no more
    settled: int = 0  # it has finished with the serials below this
    overhead: float = 0
    segment: Segment | None = None  # that is being sent

    def pack(self) -> bytes:
        head = _NOTICE.pack(
            NOTICE, FORMAT, encode(self.start), self.finished, self.settled, round(self.overhead * 1e6)
        )
        if not (segment := self.segment):
            return head
        return head + _SEGMENT.pack(segment.digest, segment.symbols, segment.symbol_bytes)


@dataclass(frozen=True)
class Listing:
    """Names entries, apart from their content, so that a receiver can tell which it never got."""

    stream: int
    serials: range  # no other entries among these still count
    packed: bytes

    def entries(self) -> list[Entry]:
        return salvage_entries(self.packed)


def unpack(message: bytes) -> Notice | Listing | OtherFormat | None:
    """None for what is neither, or is broken."""
    try:
        if message[0] == LISTING:
            _, stream, first, stop = _LISTING.unpack_from(message)
            return (
                Listing(stream, range(first, stop), message[_LISTING.size :]) if stop < MAX_NUMBER else None
            )
        if message[0] == NOTICE and message[1] != FORMAT:
            return OtherFormat(message[1])
        lead, _, packed, finished, settled, overhead = _NOTICE.unpack_from(message)
        rest = message[_NOTICE.size :]
        segment = Segment(*_SEGMENT.unpack_from(rest)) if rest else None
        if lead == NOTICE and isinstance(start := decode(packed), Start) and settled < MAX_NUMBER:
            return Notice(start, finished, settled, overhead / 1e6, segment)
    except (IndexError, ValueError, struct.error, BrokenRecordError):
        pass
    return None


def pack_listings(stream: int, entries: Iterable[Entry], serials: range) -> Iterator[bytes]:
    """Of all the entries among these serials, in order. Leaves out one whose path overfills a datagram."""
    first, lists = serials.start, list(in_lists(entries, _LISTED_BYTES)) or [[]]
    for some in lists if serials else ():
        stop = serials.stop if some is lists[-1] else some[-1].serial + 1
        if len(packed := b"".join(map(pack_entry, some))) <= _LISTED_BYTES:
            yield _LISTING.pack(LISTING, stream, first, stop) + packed
        first = stop


def number_of(segment: Segment) -> int:
    """What its symbols are known by."""
    return int.from_bytes(segment.digest[:4], "little")


def pack_symbols(segment: Segment, tag: int, first_number: int, symbols: Rows) -> Rows:
    """Messages, one a row."""
    messages = np.empty((len(symbols), HEADER_BYTES + segment.symbol_bytes), np.uint8)
    headers = np.ndarray(len(symbols), SYMBOL_HEADER, messages, strides=messages.strides[:1])
    headers[:] = SOURCE if tag == SOURCE_TAG else REPAIR, number_of(segment), tag, 0
    headers["number"] = np.arange(first_number, first_number + len(symbols))
    messages[:, HEADER_BYTES:] = symbols
    return messages


def is_symbol(lead: int, message_bytes: int) -> bool:
    return lead in (SOURCE, REPAIR) and message_bytes > HEADER_BYTES
