"""The shape of a segment: a stretch of records that is coded as a whole.

Its symbols form *pages* of 32, each of which holds whole records and can be read alone. Pages are dealt to
*stripes*, each of which is a RaptorQ block. So a stripe spans the segment, and a fade takes a little of each.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gateway.datapath import MAX_DATAGRAM_BYTES

SYMBOL_BYTES = range(1024, MAX_DATAGRAM_BYTES + 1)
PAGE_SYMBOLS = 32
STRIPE_SYMBOLS = 4096
MAX_SYMBOLS = 1 << 18
ESIS = 1 << 24
# A symbol's tag tells what its number is: its place in the segment, or its ESI in a stripe. 0 is no symbol.
SOURCE_TAG, FIRST_STRIPE_TAG = 1, 2
_GOLDEN_RATIO = 0x9E3779B1  # as a fraction of 2^32

Indexes = NDArray[np.int64]
Rows = NDArray[np.uint8]


@dataclass(frozen=True)
class Segment:
    digest: bytes  # of its content and shape, so that the symbols of any sender's pass fit together
    symbols: int
    symbol_bytes: int

    def __post_init__(self) -> None:
        if not (0 < self.symbols <= MAX_SYMBOLS and self.symbol_bytes in SYMBOL_BYTES):
            raise ValueError

    @property
    def pages(self) -> int:
        return math.ceil(self.symbols / PAGE_SYMBOLS)

    @property
    def stripes(self) -> int:
        return math.ceil(self.symbols / STRIPE_SYMBOLS)

    def members(self, stripe: int) -> Indexes:
        """The source symbols of a stripe, in the order of their ESIs."""
        return self.symbols_of(np.flatnonzero(self._stripe_of_page == stripe))

    def symbols_of(self, pages: Indexes) -> Indexes:
        symbols = (pages[:, None] * PAGE_SYMBOLS + np.arange(PAGE_SYMBOLS)).ravel()
        return symbols[symbols < self.symbols]

    @cached_property
    def _stripe_of_page(self) -> Indexes:
        """Each deal starts at another stripe, so that fades with a rhythm do not always hit the same ones."""
        pages = np.arange(self.pages)
        deals = pages // self.stripes
        return (pages + (deals * deals * _GOLDEN_RATIO >> 16)) % self.stripes
