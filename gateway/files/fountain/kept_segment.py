"""The symbols of one segment, in a file that later passes and later runs add to.

The file is a notice, padded to HEAD_BYTES, and then rows in order of arrival: a tag, an ESI and the symbol.
"""

import os
import threading
import time
from array import array
from collections.abc import Callable, Iterator

import numpy as np

from gateway.codes import Decoder
from gateway.files.fountain.messages import STRIPE_ESIS, Notice
from gateway.files.fountain.rows import RowFile
from gateway.files.fountain.segment import PAGE_SYMBOLS, Indexes, Rows, Segment
from gateway.files.receiving.kept import Kept
from gateway.files.receiving.ledger import Stream

SUFFIX = ".symbols"
HEAD_BYTES = 128
LABEL_BYTES = 8
READ_ROWS = 512
SOURCE_TAG = 1  # with the symbol's index in the segment; 0 is what a crash may leave
FIRST_GROUP_TAG = 2


class KeptSegment:
    """One thread adds symbols while another decodes and reads."""

    def __init__(self, kept: Kept, segment: Segment, notice: Notice) -> None:
        self.segment, self.notice, self._kept = segment, notice, kept
        self.key = segment.digest.hex()
        self.heard_at = time.monotonic()
        self.delivered = np.zeros(segment.pages, bool)
        self.delivered_to: Stream | None = None
        self._lock = threading.Lock()
        self._row_of = np.full(segment.symbols, -1)  # by source symbol
        self._tags, self._esis = array("I"), array("I")  # by row
        self._tried: dict[int, int] = {}  # by group: how many symbols did not suffice
        self._rows_at_decode = 0
        descriptor = kept.open(self.key + SUFFIX)
        self._file = RowFile(descriptor, LABEL_BYTES + segment.symbol_bytes, HEAD_BYTES)
        os.pwrite(descriptor, notice.pack().ljust(HEAD_BYTES, b"\0"), 0)
        for first in range(0, self._file.count, READ_ROWS):
            rows = self._file.read(first, min(READ_ROWS, self._file.count - first))
            self._index(first, *rows[:, :LABEL_BYTES].copy().view("<u4").astype(np.int64).T)

    @property
    def new_symbols(self) -> int:
        """Since the last `decode`."""
        return self._file.count - self._rows_at_decode

    def add(self, groups: Indexes, esis: Indexes, symbols: Rows) -> None:
        segment, self.heard_at = self.segment, time.monotonic()
        index = (groups - segment.stripes) * segment.block_symbols + esis
        is_source = (groups >= segment.stripes) & (esis < segment.block_symbols) & (index < segment.symbols)
        self._store(
            np.where(is_source, SOURCE_TAG, FIRST_GROUP_TAG + groups),
            np.where(is_source, index, esis),
            symbols,
        )

    def decode(self, pause: Callable[[], None]) -> None:
        """Rebuilds every group that has enough. What one gives may complete another."""
        with self._lock:
            self._rows_at_decode, tags, esis = self._file.count, np.array(self._tags), np.array(self._esis)
        groups = range(self.segment.stripes + self.segment.blocks)
        while sum(self._decode_group(group, tags, esis, pause) for group in reversed(groups)):
            pass

    def whole_pages(self) -> Indexes:
        """Those that have not been delivered."""
        present = np.ones(self.segment.pages * PAGE_SYMBOLS, bool)
        present[: self.segment.symbols] = self._row_of >= 0
        return np.flatnonzero(present.reshape(-1, PAGE_SYMBOLS).all(axis=1) & ~self.delivered)

    def read_pages(self, numbers: Indexes) -> Iterator[tuple[int, memoryview]]:
        for start in range(0, len(numbers), READ_ROWS // PAGE_SYMBOLS):
            some = numbers[start : start + READ_ROWS // PAGE_SYMBOLS]
            symbols = self._read(self._row_of[self.segment.symbols_of(some)])
            for place, number in enumerate(some.tolist()):
                yield number, symbols[place * PAGE_SYMBOLS : (place + 1) * PAGE_SYMBOLS].ravel().data

    def worst_share(self, groups: range) -> float:
        """The least share of its source symbols that one of these groups has."""
        return min(float(np.mean(self._row_of[self.segment.members(group)] >= 0)) for group in groups)

    def remove(self) -> None:
        self._kept.remove(self.key + SUFFIX)

    def close(self) -> None:
        """Slow after `remove`, since only now is the file's room freed."""
        self._file.close()

    def _read(self, rows: Indexes) -> Rows:
        return self._file.gather(rows)[:, LABEL_BYTES:].copy()

    def _store(self, tags: Indexes, esis: Indexes, symbols: Rows) -> None:
        with self._lock:
            is_source = tags == SOURCE_TAG
            is_new = ~is_source | (self._row_of[esis * is_source] < 0)
            for tag in set(tags.tolist()):  # on a good link, a block is whole before its repair comes
                if (number := tag - FIRST_GROUP_TAG - self.segment.stripes) >= 0:
                    block = self.segment.block(number)
                    is_new &= (tags != tag) | (self._row_of[block.start : block.stop].min() < 0)
            if not is_new.all():
                tags, esis, symbols = tags[is_new], esis[is_new], symbols[is_new]
            labels = np.stack([tags, esis], axis=1).astype("<u4").view(np.uint8)
            self._index(self._file.append(np.concatenate([labels, symbols], axis=1)), tags, esis)

    def _index(self, first_row: int, tags: Indexes, esis: Indexes) -> None:
        is_source = (tags == SOURCE_TAG) & (esis < self.segment.symbols)
        self._row_of[esis[is_source]] = first_row + np.flatnonzero(is_source)
        self._tags.frombytes((tags * (esis < STRIPE_ESIS)).astype(np.uint32).tobytes())
        self._esis.frombytes(esis.astype(np.uint32).tobytes())

    def _decode_group(self, group: int, tags: Indexes, esis: Indexes, pause: Callable[[], None]) -> bool:
        members, symbol_bytes = self.segment.members(group), self.segment.symbol_bytes
        source_rows, repair_rows = self._row_of[members], np.flatnonzero(tags == FIRST_GROUP_TAG + group)
        lost, present = np.flatnonzero(source_rows < 0), np.flatnonzero(source_rows >= 0)
        rows, esis = (
            np.concatenate([source_rows[present], repair_rows]),
            np.concatenate([present, esis[repair_rows]]),
        )
        if not len(lost) or len(rows) < max(len(members), self._tried.get(group, 0) + 1):
            return False
        decoder = Decoder(len(members) * symbol_bytes, symbol_bytes)
        order = np.argsort(rows)
        for start in range(0, len(rows), READ_ROWS):
            pause()
            some = order[start : start + READ_ROWS]
            if decoder.add_many(esis[some], self._read(rows[some])):
                whole = np.frombuffer(decoder.data(), np.uint8).reshape(-1, symbol_bytes)
                self._store(np.full(len(lost), SOURCE_TAG), members[lost], whole[lost])
                return True
        self._tried[group] = len(rows)
        return False
