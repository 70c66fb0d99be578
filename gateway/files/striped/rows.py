"""A file of rows of one length. When its disk is full, it carries on in memory."""

import os
import tempfile

import numpy as np

from gateway.files.folders import opened, scratch_folder
from gateway.files.records import Bytes
from gateway.files.striped.segment import Indexes, Rows


class RowFile:
    """Rows start at `offset`. One thread may append while others read."""

    def __init__(self, descriptor: int | None, row_bytes: int, offset: int = 0) -> None:
        self.is_in_memory = descriptor is None
        self._descriptor = os.memfd_create("symbols") if descriptor is None else descriptor
        self._row_bytes, self._offset = row_bytes, offset
        self.count = max(0, os.fstat(self._descriptor).st_size - offset) // row_bytes

    @classmethod
    def scratch(cls, row_bytes: int) -> "RowFile":
        with tempfile.TemporaryFile(dir=scratch_folder()) as file:
            return cls(os.dup(file.fileno()), row_bytes)

    def close(self) -> None:
        os.close(self._descriptor)

    def append(self, rows: Rows | Bytes) -> int:
        """Returns the number of the first."""
        content, first, done = np.frombuffer(rows, np.uint8), self.count, 0
        while done < len(content):
            try:
                done += os.pwrite(self._descriptor, content[done:].data, self._place(first) + done)
            except OSError:
                if self.is_in_memory:
                    raise
                self._move_to_memory()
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

    def _move_to_memory(self) -> None:
        with opened(os.memfd_create("symbols")) as memory:
            done = 0
            while sent := os.sendfile(memory, self._descriptor, done, 1 << 30):
                done += sent
            os.dup2(memory, self._descriptor, inheritable=False)  # in one step, for the readers
        self.is_in_memory = True

    def _place(self, row: int) -> int:
        return self._offset + row * self._row_bytes
