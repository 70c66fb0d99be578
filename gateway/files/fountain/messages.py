"""What a one-way sender puts in its datagrams. No I/O. docs/file-format.md gives their bytes."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from gateway.datapath import BASE_DATAGRAM_BYTES, MAX_DATAGRAM_BYTES
from gateway.errors import GatewayError
from gateway.files.fountain.segment import MAX_SYMBOLS, PAGE_SYMBOLS, Indexes, Rows, Segment
from gateway.files.records import Entry, in_lists, pack_entry, unpack_entries

VERSION = 1
SEAL_BYTES = 22
HEADER_BYTES = 12
FIRST_BLOCK = 0xFFFFFF00
BLOCK_NUMBERS = 1 << 32
BLOCK_ESIS = 1 << 16
STRIPE_ESIS = 1 << 24
MAX_BLOCK_BYTES = 0xFFFFFF
LEAST_SYMBOL_BYTES = BASE_DATAGRAM_BYTES - SEAL_BYTES - HEADER_BYTES


# Lead bytes. The first release takes the first as a symbol, and ignores the others as control messages.
BLOCK_SYMBOL, STRIPE_SYMBOL, NOTICE, LISTING = 0x38, 0xFA, 0xFB, 0xFC

_BLOCK_HEADER = np.dtype(
    [
        ("lead", "u1"),
        ("block", "<u4"),
        ("bytes_low", "u1"),
        ("bytes_high", "<u2"),
        ("symbol_bytes", "<u2"),
        ("esi", "<u2"),
    ]
)
_STRIPE_HEADER = np.dtype(
    [("lead", "u1"), ("block", "<u4"), ("zero", "u1"), ("stripe", "<u2"), ("esi", "<u4")]
)
_NOTICE = struct.Struct("<BBQ???qqQI")
_SEGMENT = struct.Struct("<I16sIHH")
_LISTING = struct.Struct("<BQQQ")
_LISTED_BYTES = BASE_DATAGRAM_BYTES - SEAL_BYTES - _LISTING.size


@dataclass(frozen=True, kw_only=True)
class Notice:
    """All that a receiver needs in order to start. It is repeated throughout, so no datagram is precious."""

    stream: int
    is_folder: bool
    is_pipe: bool = False
    finished: bool = False  # this sender has no more
    count: int | None = None  # of entries; None while a folder is watched
    total_bytes: int | None = None
    settled: int = 0  # the sender has finished with the serials below this
    overhead: float = 0
    segment: Segment | None = None  # that is being sent
    first_block: int = 0  # that segment's number on the wire

    def pack(self) -> bytes:
        flags = self.is_folder, self.is_pipe, self.finished
        sizes = (-1 if each is None else each for each in (self.count, self.total_bytes))
        head = _NOTICE.pack(
            NOTICE, VERSION, self.stream, *flags, *sizes, self.settled, round(self.overhead * 1e6)
        )
        if not (segment := self.segment):
            return head
        shape = segment.symbols, segment.symbol_bytes, segment.block_symbols
        return head + _SEGMENT.pack(self.first_block, segment.digest, *shape)

    @classmethod
    def unpack(cls, message: bytes) -> "Notice":
        """Raises ValueError or struct.error."""
        if message[1:2] > bytes([VERSION]):
            raise GatewayError(
                f"the sender has one-way format {message[1]}, of a later release: upgrade this end."
            )
        _, _, stream, is_folder, is_pipe, finished, count, total, settled, overhead = _NOTICE.unpack_from(
            message
        )
        first_block, segment = 0, None
        if len(message) > _NOTICE.size:
            first_block, *fields = _SEGMENT.unpack_from(message, _NOTICE.size)
            segment = _checked(Segment(*fields))
        return cls(
            stream=stream,
            is_folder=is_folder,
            is_pipe=is_pipe,
            finished=finished,
            count=count if count >= 0 else None,
            total_bytes=total if total >= 0 else None,
            settled=min(settled, 1 << 62),
            overhead=overhead / 1e6,
            segment=segment,
            first_block=first_block,
        )


def _checked(segment: Segment) -> Segment:
    if not (
        0 < segment.symbols <= MAX_SYMBOLS
        and LEAST_SYMBOL_BYTES <= segment.symbol_bytes <= MAX_DATAGRAM_BYTES
        and PAGE_SYMBOLS <= segment.block_symbols <= MAX_BLOCK_BYTES // segment.symbol_bytes
    ):
        raise ValueError
    return segment


@dataclass(frozen=True)
class Listing:
    """Names entries, apart from their content, so that a receiver can tell which it never got."""

    stream: int
    serials: range  # all of its entries lie in this
    packed: bytes

    @classmethod
    def unpack(cls, message: bytes) -> "Listing":
        _, stream, start, stop = _LISTING.unpack_from(message)
        return cls(stream, range(start, stop), message[_LISTING.size :])

    def entries(self) -> list[Entry]:
        try:
            return list(unpack_entries(self.packed))
        except (ValueError, struct.error):
            return []


def pack_listings(stream: int, entries: Iterable[Entry]) -> Iterator[bytes]:
    """Leaves out an entry whose path alone overfills a datagram."""
    for some in in_lists(entries, _LISTED_BYTES):
        if len(packed := b"".join(map(pack_entry, some))) <= _LISTED_BYTES:
            serials = [entry.serial for entry in some]
            yield _LISTING.pack(LISTING, stream, min(serials), max(serials) + 1) + packed


def pack_symbols(segment: Segment, first_block: int, group: int, first_esi: int, symbols: Rows) -> Rows:
    """Messages, one a row. Source symbols always go as those of a block."""
    block = group - segment.stripes
    number = (first_block + max(block, 0)) % BLOCK_NUMBERS
    if block < 0:
        fields: tuple[int, ...]
        layout, fields = _STRIPE_HEADER, (STRIPE_SYMBOL, number, 0, group, 0)
    else:
        high, low = divmod(len(segment.block(block)) * segment.symbol_bytes, 256)
        layout, fields = _BLOCK_HEADER, (BLOCK_SYMBOL, number, low, high, segment.symbol_bytes, 0)
    messages = np.empty((len(symbols), HEADER_BYTES + segment.symbol_bytes), np.uint8)
    headers = np.ndarray(len(symbols), layout, messages, strides=messages.strides[:1])
    headers[:] = fields
    headers["esi"] = np.arange(first_esi, first_esi + len(symbols))
    messages[:, HEADER_BYTES:] = symbols
    return messages


def is_symbol(lead: int, message_bytes: int) -> bool:
    return lead in (BLOCK_SYMBOL, STRIPE_SYMBOL) and message_bytes > HEADER_BYTES


def locate_symbols(segment: Segment, first_block: int, messages: Rows) -> tuple[Indexes, Indexes]:
    """The group of each symbol, or -1 if it is not this segment's; and its ESI."""
    headers = np.ascontiguousarray(messages[:, :HEADER_BYTES]).ravel()
    of_block, of_stripe = headers.view(_BLOCK_HEADER), headers.view(_STRIPE_HEADER)
    block = (of_block["block"].astype(np.int64) - first_block) % BLOCK_NUMBERS
    in_stripe = of_block["lead"] == STRIPE_SYMBOL
    fits = (block < segment.blocks) & (messages.shape[1] == HEADER_BYTES + segment.symbol_bytes)
    fits &= ~in_stripe | (of_stripe["stripe"] < segment.stripes) & (of_stripe["esi"] < STRIPE_ESIS)
    groups = np.where(in_stripe, of_stripe["stripe"], block + segment.stripes)
    return np.where(fits, groups, -1), np.where(in_stripe, of_stripe["esi"], of_block["esi"]).astype(np.int64)
