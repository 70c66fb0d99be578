"""One pass over a segment: which symbols go, and in what order."""

import heapq
import math
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from gateway.codes import Encoder
from gateway.files.fountain.messages import BLOCK_ESIS, STRIPE_ESIS
from gateway.files.fountain.pages import Packed, open_scratch
from gateway.files.fountain.rows import RowFile
from gateway.files.fountain.segment import Rows, divide_up

# Chance takes a larger share of a small group, so that gets the repair of one of this size.
LEAST_PROTECTED_SYMBOLS = 256


@dataclass(frozen=True)
class Budget:
    """Each as a share of the source symbols."""

    with_source: bool
    stripe_repair: float
    block_repair: float = 0


class Piece(NamedTuple):
    """Symbols of one group that go together."""

    place: float  # in the pass, from 0 to 1
    group: int
    first_esi: int
    length: int
    is_repair: bool
    row: int


class _Repair(NamedTuple):
    first_esi: int
    length: int
    row: int


class Pass:
    """Its repair symbols start at random ESIs, so they are new to any receiver. They are made at once."""

    def __init__(self, packed: Packed, budget: Budget, check: Callable[[], None]) -> None:
        self.segment = segment = packed.segment
        self._source, self._with_source = packed.source, budget.with_source
        self._repair: RowFile = open_scratch(segment.symbol_bytes)
        self._groups: dict[int, _Repair] = {}
        for group in range(segment.stripes + segment.blocks):
            check()
            is_stripe, members = group < segment.stripes, segment.members(group)
            share = budget.stripe_repair if is_stripe else budget.block_repair
            if count := math.ceil(share * max(len(members), LEAST_PROTECTED_SYMBOLS)):
                spare_esis = (STRIPE_ESIS if is_stripe else BLOCK_ESIS) - len(members) - count
                first_esi = len(members) + secrets.randbelow(spare_esis + 1)
                symbols = Encoder(packed.source.gather(members), segment.symbol_bytes).symbols(
                    first_esi, count
                )
                self._groups[group] = _Repair(first_esi, count, self._repair.append(symbols))
        self.symbols = self._repair.count + segment.symbols * budget.with_source

    def close(self) -> None:
        self._repair.close()

    def read(self, piece: Piece) -> Rows:
        return (self._repair if piece.is_repair else self._source).read(piece.row, piece.length)

    def pieces(self, size: int) -> Iterator[Piece]:
        """Block after block, each with its repair behind it; and the stripes' repair all the way through."""
        stripes = self.segment.stripes
        spread = [self._spread(group, size, 0, 1, group / stripes) for group in range(stripes)]
        return heapq.merge(self._block_pieces(size), *spread) if self._with_source else heapq.merge(*spread)

    def _block_pieces(self, size: int) -> Iterator[Piece]:
        segment = self.segment
        for number in range(segment.blocks):
            block, group = segment.block(number), segment.stripes + number
            start, stop = block.start / segment.symbols, block.stop / segment.symbols
            step = (stop - start) / (
                len(block) + (self._groups[group].length if group in self._groups else 0)
            )
            for esi in range(0, len(block), size):
                yield Piece(start + esi * step, group, esi, min(size, len(block) - esi), False, block[esi])
            yield from self._spread(group, size, start + len(block) * step, stop, 0)

    def _spread(self, group: int, size: int, start: float, stop: float, phase: float) -> Iterator[Piece]:
        if repair := self._groups.get(group):
            pieces = divide_up(repair.length, size)
            for number in range(pieces):
                low, high = (repair.length * edge // pieces for edge in (number, number + 1))
                place = start + (stop - start) * (number + phase) / pieces
                yield Piece(place, group, repair.first_esi + low, high - low, True, repair.row + low)
