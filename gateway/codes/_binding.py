"""The only module of the package that sees C.

Every call into C releases the GIL, so a coder keeps its lock and all the memory that C borrows in one object,
which lives for as long as a call on it does. To save a copy, C fills new bytes objects before anyone sees
them.
"""

import threading
from collections.abc import Callable, Iterator, Sized
from contextlib import contextmanager
from itertools import count, takewhile
from operator import attrgetter
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import numpy as np
from numpy.typing import NDArray

from gateway.codes._arguments import Symbols, byte_view
from gateway.native import ffi, lib

CERTAIN: int = lib.RG_SHORT_CERTAIN
MAX_DEGREES: int = lib.RG_SHORT_MAX_DEGREES
MAX_PARITIES: int = lib.RG_SHORT_MAX_PARITIES
_MORE: int = lib.RG_DECODE_MORE
_BAD_ESI: int = lib.RG_ADD_BAD_ESI
_ESI_ARRAY = ffi.typeof("int64_t[]")
_LARGEST_SPARE_K = 2048
_LARGEST_SPARE_BYTES = 3 << 19

_from_buffer = ffi.from_buffer
raptorq_size_at_most: Callable[[int], int] = lib.rg_raptorq_size_at_most


class Family(NamedTuple):
    name: str
    number: int
    min_k: int
    max_k: int


def _family(name: str, number: int) -> Family:
    traits = lib.rg_code_describe(number)
    return Family(name, number, traits.min_k, traits.max_k)


RAPTORQ = _family("raptorq", lib.RG_CODE_RAPTORQ)
R10 = _family("r10", lib.RG_CODE_R10)
SHORT = _family("short", lib.RG_CODE_SHORT)


def kernels() -> list[str]:
    """Those that this CPU runs, fastest first."""
    return [str(ffi.string(name), "ascii") for name in takewhile(bool, map(lib.rg_gf_available, count()))]


@contextmanager
def using_kernel(name: str) -> Iterator[None]:
    """For tests and benchmarks, while no other thread is coding."""
    before = lib.rg_gf_in_use()
    if not lib.rg_gf_use(name.encode()):
        raise ValueError(f"this CPU runs the kernels {', '.join(kernels())}, not {name!r}")
    try:
        yield
    finally:
        lib.rg_gf_use(before)


class ShortDesign(NamedTuple):
    """The fields of rg_short_design, in order."""

    parities: int
    check_degree: int
    seed: int
    published_precode: bool
    peeling_only: bool
    chances: list[tuple[int, int]]

    @classmethod
    def standard(cls, k: int) -> Self:
        design = ffi.new("rg_short_design *")
        lib.rg_short_standard(k, design)
        chances = [(entry.degree, entry.chance) for entry in takewhile(attrgetter("chance"), design.degrees)]
        return cls(design.parities, design.check_degree, design.seed, False, False, chances)

    def for_c(self) -> object:
        return ffi.new("rg_short_design *", self)


class Block:
    """Arguments that have been checked."""

    __slots__ = ("design", "is_small", "k", "last_esi", "number", "symbol_size")

    def __init__(self, family: Family, k: int, symbol_size: int, design: ShortDesign | None) -> None:
        self.number, self.k, self.symbol_size = family.number, k, symbol_size
        self.design = design.for_c() if design else None
        self.last_esi: int = lib.rg_code_last_esi(family.number, k)
        self.is_small = k <= _LARGEST_SPARE_K and k * symbol_size <= _LARGEST_SPARE_BYTES


def borrow(name: str, value: object) -> Sized:
    """A buffer's bytes as C takes them. While the result lives, they cannot move."""
    if type(value) is bytes:
        return value
    pointer: Sized
    try:
        pointer = _from_buffer(value)
    except (TypeError, ValueError, BufferError):
        pointer = _from_buffer(byte_view(name, value))
    return pointer


def _no_room(block: Block) -> MemoryError:
    return MemoryError(f"no room to code {block.k} symbols of {block.symbol_size} bytes")


class _Coder:
    """The last small C coder that was finished with is kept: fresh pages would cost more than the coding.

    It comes back in __del__. With ffi.gc, collecting a cycle would also free the one that is kept.
    """

    __slots__ = ("_handle", "_lock", "block")
    _spares: ClassVar[list[Any]]
    _new: ClassVar[Any]
    _free: ClassVar[Any]

    def _acquire(self, block: Block) -> Any:
        self._handle: Any = None
        self._lock = threading.Lock()
        self.block = block
        try:
            self._handle = self._spares.pop()
        except IndexError:
            self._handle = self._new()
            if not self._handle:
                raise _no_room(block) from None
        return self._handle

    def _release(self) -> None:
        handle, self._handle = self._handle, None
        if handle and self.block.is_small and not self._spares:
            self._spares.append(handle)
        elif handle:
            self._free(handle)

    __del__ = _release

    def __reduce__(self) -> NoReturn:
        raise TypeError("an encoder or a decoder cannot be copied or pickled")


class NativeEncoder(_Coder):
    __slots__ = ("_data",)
    _spares: ClassVar[list[Any]] = []
    _new, _free = lib.rg_encoder_new, lib.rg_encoder_free

    def __init__(self, block: Block, data: Sized) -> None:
        handle, self._data = self._acquire(block), data
        if not lib.rg_encoder_start_padded(handle, block.number, block.k, block.symbol_size, data, len(data)):
            raise _no_room(block)
        if block.design and not lib.rg_encoder_redesign(handle, block.design):
            raise ValueError(f"the short code's design does not suit k = {block.k}")

    def symbol(self, esi: int) -> bytes:
        symbol = bytes(self.block.symbol_size)
        with self._lock:
            if lib.rg_encoder_symbol(self._handle, esi, symbol):
                return symbol
        raise _no_room(self.block)

    def symbols(self, first: int, number: int) -> Symbols:
        symbols = np.empty((number, self.block.symbol_size), np.uint8)
        with self._lock:
            if lib.rg_encoder_symbols(self._handle, first, number, _from_buffer(symbols)):
                return symbols
        raise _no_room(self.block)


class NativeDecoder(_Coder):
    """Gives up its C decoder as soon as the block is whole."""

    __slots__ = ("_data", "_size", "used")
    _spares: ClassVar[list[Any]] = []
    _new, _free = lib.rg_decoder_new, lib.rg_decoder_free

    def __init__(self, block: Block, size: int) -> None:
        handle, self._size, self.used = self._acquire(block), size, 0
        self._data = bytes(block.k * block.symbol_size)
        if not lib.rg_decoder_start(handle, block.number, block.k, block.symbol_size, self._data):
            raise _no_room(block)
        if block.design and not lib.rg_decoder_redesign(handle, block.design):
            raise ValueError(f"the short code's design does not suit k = {block.k}")

    def add(self, esi: int, symbol: Sized) -> bool:
        with self._lock:
            if self._handle is None:
                return True
            self.used += 1
            return lib.rg_decoder_add(self._handle, esi, symbol) != _MORE and self._settle()

    def add_many(self, esis: NDArray[np.int64], symbols: Sized) -> bool:
        with self._lock:
            if self._handle is None:
                self.check(esis)
                return True
            taken = lib.rg_decoder_add_many(self._handle, _from_buffer(_ESI_ARRAY, esis), symbols, len(esis))
            if taken == _BAD_ESI:
                self.check(esis)
            self.used += taken
            return self._settle()

    def check(self, esis: NDArray[np.int64]) -> None:
        if len(wrong := esis[(esis < 0) | (esis > self.block.last_esi)]):
            raise ValueError(f"an ESI must be from 0 to {self.block.last_esi}, not {wrong[0]}")

    def missing(self) -> int:
        with self._lock:
            return int(lib.rg_decoder_missing(self._handle)) if self._handle else 0

    def data(self) -> bytes:
        if self._handle is not None and (missing := self.missing()):
            raise ValueError(f"the block is not whole yet: it needs at least {missing} more symbols")
        data = self._data = self._data[: self._size]  # a copy only if there is padding, and only once
        return data

    def _settle(self) -> bool:
        if lib.rg_decoder_missing(self._handle):
            if lib.rg_decoder_starved(self._handle):
                raise _no_room(self.block)
            return False
        self._release()
        return True
