"""Columns of millions of rows. Cells repeat, so each distinct one is kept, and later parsed, only once."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gateway.errors import InputError

Codes = NDArray[np.integer[Any]]

TWO_DIGITS = re.compile(r"(\d\d?)(?:[.,]0*)?")  # a code, which a spreadsheet may have given decimals

_MOST_EXACT_VALUES = 50_000
_LONG_DECIMAL = re.compile(r"(?!\d{1,3}[.,]\d{3}$)\d+[.,]\d+")  # not 24,100, whose mark may group thousands
_CHUNK = 2**18


class LayoutError(InputError):
    """A fault in what a file holds. Whoever knows the file's name adds it."""


class Cells:
    """One column. Add all its rows before reading it."""

    def __init__(self) -> None:
        self._places: defaultdict[str, int] = defaultdict(count().__next__)
        self._batches: list[Codes] = []
        self.first_lines: list[int] = []  # where each of `values` first stands

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        known = len(self._places)
        if known > _MOST_EXACT_VALUES:
            cells = list(map(_rounded, cells))
        codes = np.fromiter(map(self._places.__getitem__, cells), np.int32, len(cells))
        if len(self._places) > known:
            distinct, firsts = np.unique(codes, return_index=True)
            self.first_lines += [lines[first] for first in firsts[distinct >= known]]
        self._batches.append(codes.astype(_code_type(len(self._places))))

    @property
    def distinct(self) -> int:
        return len(self._places)

    @cached_property
    def values(self) -> list[str]:
        return [cell.strip() for cell in self._places]

    @cached_property
    def codes(self) -> Codes:
        """For each row, the place of its cell in `values`."""
        batches, self._batches = self._batches, []
        return np.concatenate(batches)

    @cached_property
    def counts(self) -> NDArray[np.intp]:
        return tally(self.codes, len(self.values))

    def parsed(self, parse: Callable[[str], object], dtype: DTypeLike) -> NDArray[Any]:
        """A value for each row."""
        return np.asarray(np.array(list(map(parse, self.values)), dtype)[self.codes])


def ungrouped(cell: str) -> str:
    """Undoes a spreadsheet's format of a long code: 2,018,120,300, 2018120300.0 or 2.0181203e+09."""
    if re.fullmatch(r"\d[.,]\d{7,}[eE]\+?[01]?\d", cell):
        return f"{float(cell.replace(',', '.')):.0f}"
    found = re.fullmatch(r"(\d{1,3}(?:\W\d{3}){2,}|\d{7,})(?:[.,]0{1,2})?", cell)
    return re.sub(r"\D", "", found[1]) if found else cell


def unique(values: NDArray[Any]) -> NDArray[Any]:
    """As np.unique. Asked for the counts, it sorts, which for times is far quicker than hashing."""
    return np.unique(values, return_counts=True)[0]


def factorise(values: NDArray[Any]) -> tuple[NDArray[Any], Codes]:
    """As np.unique with return_inverse, in a small part of its memory."""
    if values.dtype.kind in "iu" and values.size and values.min() >= 0 and values.max() < _CHUNK:
        is_there = tally(values, int(values.max()) + 1) > 0  # counting is quicker than sorting
        places = (is_there.cumsum() - 1).clip(0).astype(_code_type(int(is_there.sum())))
        return np.flatnonzero(is_there), places[values]
    chunks = _chunks(values)
    distinct = unique(np.concatenate([unique(chunk) for chunk in chunks]))
    code_type = _code_type(len(distinct))
    return distinct, np.concatenate([np.searchsorted(distinct, chunk).astype(code_type) for chunk in chunks])


def tally(codes: Codes, distinct: int) -> NDArray[np.intp]:
    """As np.bincount, which would first copy the codes at eight bytes each."""
    return sum((np.bincount(chunk, minlength=distinct) for chunk in _chunks(codes)), np.zeros(distinct, int))


def _chunks(values: NDArray[Any]) -> list[NDArray[Any]]:
    return np.array_split(values, len(values) // _CHUNK + 1)


def _code_type(distinct: int) -> np.dtype[Any]:
    return np.min_scalar_type(distinct)


def _rounded(cell: str) -> str:
    """A model's output has more digits than meaning, and so repeats only at four of them."""
    return f"{float(cell.replace(',', '.')):.3e}" if _LONG_DECIMAL.fullmatch(cell) else cell
