"""A file of rows of one length."""

import os

import numpy as np

from gateway.files.fountain.segment import Indexes, Rows
from gateway.files.records import Bytes


class RowFile:
    """Rows start at `offset`. One thread may append while others read."""

    def __init__(self, descriptor: int, row_bytes: int, offset: int = 0) -> None:
        self._descriptor, self._row_bytes, self._offset = descriptor, row_bytes, offset
        self.count = max(0, os.fstat(descriptor).st_size - offset) // row_bytes

    def close(self) -> None:
        os.close(self._descriptor)

    def append(self, rows: Rows | Bytes) -> int:
        """Returns the number of the first."""
        content, first, done = np.frombuffer(rows, np.uint8), self.count, 0
        while done < len(content):
            done += os.pwrite(self._descriptor, content[done:].data, self._place(first) + done)
        self.count += done // self._row_bytes
        return first

    def read(self, first: int, count: int) -> Rows:
        rows = np.empty((count, self._row_bytes), np.uint8)
        os.preadv(self._descriptor, [rows.data], self._place(first))
        return rows

    def gather(self, numbers: Indexes) -> Rows:
        """One read for each stretch of neighbours."""
        rows = np.empty((len(numbers), self._row_bytes), np.uint8)
        starts = np.flatnonzero(np.diff(numbers, prepend=-2) != 1).tolist()
        for start, stop in zip(starts, [*starts[1:], len(numbers)], strict=False):
            os.preadv(self._descriptor, [rows[start:stop].data], self._place(int(numbers[start])))
        return rows

    def _place(self, row: int) -> int:
        return self._offset + row * self._row_bytes
