"""Records in pages. A page is also a stretch of a block as the first release reads it (docs/wire.md)."""

import hashlib
import os
import struct
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass

from gateway.files.folders import scratch_folder
from gateway.files.fountain.messages import MAX_BLOCK_BYTES
from gateway.files.fountain.rows import RowFile
from gateway.files.fountain.segment import MAX_SYMBOLS, PAGE_SYMBOLS, Segment, divide_up
from gateway.files.records import (
    DATA_HEADER_BYTES,
    Bytes,
    Data,
    End,
    Entry,
    Kind,
    Record,
    Skipped,
    decode,
    encode,
)

LENGTH_BYTES = 3
LEAST_FILLER_BYTES = LENGTH_BYTES + 1  # which is also the length of the barrier that starts a block


def open_scratch(row_bytes: int) -> RowFile:
    with tempfile.TemporaryFile(dir=scratch_folder()) as file:
        return RowFile(os.dup(file.fileno()), row_bytes)


@dataclass
class Packed:
    segment: Segment
    source: RowFile
    entries: int  # that begin in it
    content_bytes: int


class Packer:
    """Fills one segment after another. The same records always give the same segments."""

    def __init__(self, symbol_bytes: int, block_symbols: int, segment_bytes: int) -> None:
        self._symbol_bytes, self._page_bytes = symbol_bytes, PAGE_SYMBOLS * symbol_bytes
        self._block_symbols = (
            min(block_symbols, MAX_BLOCK_BYTES // symbol_bytes) // PAGE_SYMBOLS * PAGE_SYMBOLS
        )
        self._most_symbols = min(segment_bytes // symbol_bytes, MAX_SYMBOLS - PAGE_SYMBOLS)
        self._entry: Entry | None = None  # whose records are coming; each page repeats it
        self._source: RowFile | None = None
        self._page = bytearray()

    @property
    def is_empty(self) -> bool:
        return self._source is None

    def add(self, record: Record) -> Iterator[Packed]:
        """Yields each segment that this fills."""
        while isinstance(record, Data):
            yield from self._make_room(DATA_HEADER_BYTES + 1)
            content, room = memoryview(record.content), self._room() - DATA_HEADER_BYTES
            self._put(encode(Data(record.offset, content[:room])))
            self._content_bytes += min(room, len(content))
            if len(content) <= room:
                return
            record = Data(record.offset + room, content[room:])
        if isinstance(record, Entry):
            self._entry = None
        parts = encode(record)
        yield from self._make_room(sum(map(len, parts)))
        self._put(parts)
        if isinstance(record, Entry):
            self._entries += 1
            self._entry = None if record.is_folder else record
        elif isinstance(record, End | Skipped):
            self._entry = None

    def cut(self) -> Iterator[Packed]:
        """Ends the segment where it is."""
        if not (source := self._source):
            return
        symbols = divide_up(len(self._page), self._symbol_bytes)
        symbols += (
            source.count + symbols
        ) % self._block_symbols == 1  # the wire has no code for a block of one
        self._write(source, self._page.ljust(symbols * self._symbol_bytes, b"\0"))
        shape = source.count, self._symbol_bytes, self._block_symbols
        self._digest.update(struct.pack("<III", *shape))
        self._source = None
        yield Packed(Segment(self._digest.digest()[:16], *shape), source, self._entries, self._content_bytes)

    def _make_room(self, record_bytes: int) -> Iterator[Packed]:
        if self._source and self._room() < record_bytes:
            self._page += _filler(self._page_bytes - len(self._page))
            self._write(self._source, self._page)
            if self._source.count >= self._most_symbols:
                yield from self.cut()
        if not self._source:
            self._source, self._digest = open_scratch(self._symbol_bytes), hashlib.sha256()
            self._entries = self._content_bytes = 0
        if not self._page:
            self._page += _filler(LEAST_FILLER_BYTES)
            if self._entry:
                self._put(encode(self._entry))

    def _room(self) -> int:
        return self._page_bytes - len(self._page) - LENGTH_BYTES - LEAST_FILLER_BYTES

    def _put(self, parts: list[Bytes]) -> None:
        self._page += sum(map(len, parts)).to_bytes(LENGTH_BYTES, "little")
        for part in parts:
            self._page += part

    def _write(self, source: RowFile, page: bytearray) -> None:
        self._digest.update(page)
        source.append(page)
        self._page = bytearray()


def _filler(length: int) -> bytes:
    head = (length - LENGTH_BYTES).to_bytes(LENGTH_BYTES, "little") + bytes([Kind.FILLER])
    return head.ljust(length, b"\0")


def read_page(page: memoryview) -> Iterator[Record]:
    """Raises GatewayError."""
    at = 0
    while length := int.from_bytes(page[at : at + LENGTH_BYTES], "little"):
        at += LENGTH_BYTES + length
        if record := decode(page[at - length : at]):
            yield record
