"""The symbols of one segment, in a file that later passes and later runs add to.

The file is a notice, padded to HEAD_BYTES, and then rows in order of arrival: a tag, a number and the symbol.
"""

import os
import struct
import threading
import time
from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from gateway.codes import Decoder
from gateway.files.folders import opened
from gateway.files.receiving.kept import SYMBOLS_SUFFIX, Kept
from gateway.files.records import OtherFormat, Start
from gateway.files.striped.messages import Notice, unpack
from gateway.files.striped.rows import RowFile
from gateway.files.striped.segment import (
    ESIS,
    FIRST_STRIPE_TAG,
    PAGE_SYMBOLS,
    SOURCE_TAG,
    Indexes,
    Rows,
    Segment,
)

HEAD_BYTES = 128
LABEL_BYTES = 8
READ_ROWS = 512
ROOM_SEGMENTS = 3  # with less free, the disk is left to the files
_FORMAT_1_HEAD = struct.Struct("<2xQ?34x16sIH")


def read_head(kept: Kept, name: str) -> Notice | None:
    with suppress(OSError, ValueError, struct.error), opened(kept.open(name, os.O_RDONLY)) as descriptor:
        notice = unpack(head := os.read(descriptor, HEAD_BYTES))
        if notice == OtherFormat(1):
            stream, is_folder, *shape = _FORMAT_1_HEAD.unpack_from(head)
            return Notice(Start(stream, stream, is_folder), segment=Segment(*shape))
        return notice if isinstance(notice, Notice) else None
    return None


class KeptSegment:
    """One thread adds symbols while another decodes and reads."""

    def __init__(self, kept: Kept, segment: Segment, notice: Notice) -> None:
        self.segment, self._kept, self.name = segment, kept, segment.digest.hex() + SYMBOLS_SUFFIX
        self.heard_at = time.monotonic()
        self._lock = threading.Lock()
        self._row_of = np.full(segment.symbols, -1)  # by source symbol
        self._tags, self._numbers = array("I"), array("I")  # by row
        self._tried: dict[int, int] = {}  # by stripe: how many symbols did not suffice
        self._rows_at_decode = 0
        self._file = RowFile(self._open(notice), LABEL_BYTES + segment.symbol_bytes, HEAD_BYTES)
        for first in range(0, self._file.count, READ_ROWS):
            rows = self._file.read(first, min(READ_ROWS, self._file.count - first))
            self._index(first, *rows[:, :LABEL_BYTES].copy().view("<u4").astype(np.int64).T)

    @property
    def new_symbols(self) -> int:
        """Since the last `decode`."""
        return self._file.count - self._rows_at_decode

    @property
    def is_in_memory(self) -> bool:
        return self._file.is_in_memory

    def add(self, tags: Indexes, numbers: Indexes, symbols: Rows) -> None:
        with self._lock:
            is_source = (tags == SOURCE_TAG) & (numbers < self.segment.symbols)
            if not (is_new := ~is_source | (self._row_of[numbers * is_source] < 0)).all():
                tags, numbers, symbols = tags[is_new], numbers[is_new], symbols[is_new]
            labels = np.stack([tags, numbers], axis=1).astype("<u4").view(np.uint8)
            was_in_memory = self.is_in_memory
            self._index(self._file.append(np.concatenate([labels, symbols], axis=1)), tags, numbers)
            if self.is_in_memory and not was_in_memory:
                self.remove()

    def decode(self, check: Callable[[], None]) -> None:
        """Rebuilds every stripe that has enough."""
        with self._lock:
            self._rows_at_decode, tags, numbers = (
                self._file.count,
                np.array(self._tags),
                np.array(self._numbers),
            )
        for stripe in range(self.segment.stripes):
            check()
            repair_rows = np.flatnonzero(tags == FIRST_STRIPE_TAG + stripe)
            self._decode_stripe(stripe, repair_rows, numbers[repair_rows])

    def whole_pages(self) -> NDArray[np.bool_]:
        present = np.ones(self.segment.pages * PAGE_SYMBOLS, bool)
        present[: self.segment.symbols] = self._row_of >= 0
        return np.asarray(present.reshape(-1, PAGE_SYMBOLS).all(axis=1))

    def read_pages(self, numbers: Indexes) -> Iterator[tuple[int, memoryview]]:
        for start in range(0, len(numbers), READ_ROWS // PAGE_SYMBOLS):
            some = numbers[start : start + READ_ROWS // PAGE_SYMBOLS]
            symbols = self._read(self._row_of[self.segment.symbols_of(some)])
            for place, number in enumerate(some.tolist()):
                yield number, symbols[place * PAGE_SYMBOLS : (place + 1) * PAGE_SYMBOLS].ravel().data

    def worst_share(self) -> float:
        """The least share of its source symbols that a stripe has."""
        stripes = range(self.segment.stripes)
        return min(float(np.mean(self._row_of[self.segment.members(stripe)] >= 0)) for stripe in stripes)

    def remove(self) -> None:
        self._kept.remove(self.name)

    def close(self) -> None:
        """Slow after `remove`, since only now is the file's room freed."""
        self._file.close()

    def _open(self, notice: Notice) -> int | None:
        """None, for memory, if the disk has no room."""
        is_kept = os.access(self.name, os.F_OK, dir_fd=self._kept.descriptor)
        if (
            is_kept
            or self._kept.free_bytes() > ROOM_SEGMENTS * self.segment.symbols * self.segment.symbol_bytes
        ):
            with (
                suppress(OSError),
                opened(self._kept.open(self.name) if is_kept else self._kept.create(self.name)) as file,
            ):
                os.pwrite(file, notice.pack().ljust(HEAD_BYTES, b"\0"), 0)
                return os.dup(file)
        return None

    def _read(self, rows: Indexes) -> Rows:
        return self._file.gather(rows)[:, LABEL_BYTES:].copy()

    def _index(self, first_row: int, tags: Indexes, numbers: Indexes) -> None:
        is_source = (tags == SOURCE_TAG) & (numbers < self.segment.symbols)
        self._row_of[numbers[is_source]] = first_row + np.flatnonzero(is_source)
        self._tags.frombytes((tags * (numbers < ESIS)).astype(np.uint32).tobytes())
        self._numbers.frombytes(numbers.astype(np.uint32).tobytes())

    def _decode_stripe(self, stripe: int, repair_rows: Indexes, repair_esis: Indexes) -> None:
        members, symbol_bytes = self.segment.members(stripe), self.segment.symbol_bytes
        source_rows = self._row_of[members]
        lost, present = np.flatnonzero(source_rows < 0), np.flatnonzero(source_rows >= 0)
        rows, esis = (
            np.concatenate([source_rows[present], repair_rows]),
            np.concatenate([present, repair_esis]),
        )
        if not len(lost) or len(rows) < max(len(members), self._tried.get(stripe, 0) + 1):
            return
        decoder, order = Decoder(len(members) * symbol_bytes, symbol_bytes), np.argsort(rows)
        for start in range(0, len(rows), READ_ROWS):
            some = order[start : start + READ_ROWS]
            if decoder.add_many(esis[some], self._read(rows[some])):
                whole = np.frombuffer(decoder.data(), np.uint8).reshape(-1, symbol_bytes)
                self.add(np.full(len(lost), SOURCE_TAG), members[lost], whole[lost])
                return
        self._tried[stripe] = len(rows)
