"""One pass over a segment: which symbols go, and in what order."""

import heapq
import math
import secrets
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gateway.codes import Encoder
from gateway.files.striped.messages import pack_symbols
from gateway.files.striped.pages import Packed
from gateway.files.striped.rows import RowFile
from gateway.files.striped.segment import ESIS, FIRST_STRIPE_TAG, SOURCE_TAG, Rows

# Chance takes a larger share of a small stripe, so that gets the repair of one of this size.
LEAST_PROTECTED_SYMBOLS = 256


class _Run(NamedTuple):
    """Symbols with one tag and consecutive numbers, which lie together in a file."""

    tag: int
    first_number: int
    length: int
    first_row: int


class Pass:
    """Its repair symbols start at random ESIs, so they are new to any receiver. They are made at once.

    Without the source, it has as many more repair symbols.
    """

    def __init__(
        self, packed: Packed, overhead: float, check: Callable[[], None], *, with_source: bool
    ) -> None:
        self.packed, segment = packed, packed.segment
        self._repair = RowFile.scratch(segment.symbol_bytes)
        self._runs = [_Run(SOURCE_TAG, 0, segment.symbols, 0)] if with_source else []
        for stripe in range(segment.stripes):
            check()
            members = segment.members(stripe)
            if count := math.ceil(
                (overhead + (not with_source)) * max(len(members), LEAST_PROTECTED_SYMBOLS)
            ):
                first = len(members) + secrets.randbelow(ESIS - len(members) - count + 1)
                symbols = Encoder(packed.source.gather(members), segment.symbol_bytes).symbols(first, count)
                self._runs.append(_Run(FIRST_STRIPE_TAG + stripe, first, count, self._repair.append(symbols)))
        self.symbols = sum(run.length for run in self._runs)

    def close(self) -> None:
        self._repair.close()

    def messages(self, at_once: int) -> Iterator[tuple[float, Rows]]:
        """Each run is spread over the whole pass. With each few messages comes their place, from 0 to 1."""
        spread = (
            _spread(run, at_once, phase=number / len(self._runs)) for number, run in enumerate(self._runs)
        )
        for place, piece in heapq.merge(*spread):
            file = self.packed.source if piece.tag == SOURCE_TAG else self._repair
            symbols = file.read(piece.first_row, piece.length)
            yield place, pack_symbols(self.packed.segment, piece.tag, piece.first_number, symbols)


def _spread(run: _Run, at_once: int, phase: float) -> Iterator[tuple[float, _Run]]:
    pieces = math.ceil(run.length / at_once)
    for number in range(pieces):
        low, high = run.length * number // pieces, run.length * (number + 1) // pieces
        yield (
            (number + phase) / pieces,
            _Run(run.tag, run.first_number + low, high - low, run.first_row + low),
        )
