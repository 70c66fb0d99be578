"""Packs records into pages, and pages into segments."""

import hashlib
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass

from gateway.files.records import DATA_HEADER_BYTES, LENGTH_BYTES, Content, Data, Entry, for_page
from gateway.files.striped.rows import RowFile
from gateway.files.striped.segment import MAX_SYMBOLS, PAGE_SYMBOLS, Segment


@dataclass
class Packed:
    segment: Segment
    source: RowFile
    entries: int  # that begin in it
    content_bytes: int


class Packer:
    """Fills one segment after another. The same records always give the same segments."""

    def __init__(self, symbol_bytes: int, segment_bytes: int) -> None:
        self._symbol_bytes, self._page_bytes = symbol_bytes, PAGE_SYMBOLS * symbol_bytes
        self._most_symbols = min(segment_bytes // symbol_bytes, MAX_SYMBOLS - PAGE_SYMBOLS)
        self._entry = b""  # whose records are coming; each page repeats it
        self._source: RowFile | None = None
        self._page = bytearray()

    @property
    def is_empty(self) -> bool:
        return self._source is None

    def add(self, record: Content) -> Iterator[Packed]:
        """Yields each segment that is too full to take this, so there is always one left to `cut`."""
        if isinstance(record, Data):
            offset, content = record.offset, memoryview(record.content)
            while content:
                yield from self._make_room(LENGTH_BYTES + DATA_HEADER_BYTES + 1)
                some = content[: self._page_bytes - len(self._page) - LENGTH_BYTES - DATA_HEADER_BYTES]
                self._page += for_page(Data(offset, some))
                self._content_bytes += len(some)
                offset, content = offset + len(some), content[len(some) :]
            return
        packed = for_page(record)
        if isinstance(record, Entry):
            self._entry = b""
        yield from self._make_room(len(packed))
        self._page += packed
        if isinstance(record, Entry):
            self._entry = packed
            self._entries += 1

    def cut(self) -> Packed:
        """Ends the segment where it is. It must not be empty."""
        source = self._source
        assert source
        self._end_page(source, math.ceil(len(self._page) / self._symbol_bytes) * self._symbol_bytes)
        self._digest.update(struct.pack("<II", source.count, self._symbol_bytes))
        self._source = None
        segment = Segment(self._digest.digest()[:16], source.count, self._symbol_bytes)
        return Packed(segment, source, self._entries, self._content_bytes)

    def _make_room(self, record_bytes: int) -> Iterator[Packed]:
        if self._source and len(self._page) + record_bytes > self._page_bytes:
            self._end_page(self._source, self._page_bytes)
            if self._source.count >= self._most_symbols:
                yield self.cut()
        if not self._source:
            self._source, self._digest = RowFile.scratch(self._symbol_bytes), hashlib.sha256()
            self._entries = self._content_bytes = 0
        if not self._page:
            self._page += self._entry

    def _end_page(self, source: RowFile, length: int) -> None:
        page, self._page = self._page.ljust(length, b"\0"), bytearray()
        self._digest.update(page)
        source.append(page)
