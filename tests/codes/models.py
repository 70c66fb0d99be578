"""Slow, obvious models that the C code is compared with."""

import math
import re
from itertools import count, islice
from pathlib import Path

import numpy as np

NATIVE = Path(__file__).parents[2] / "native"


def _products():
    """By shifting and adding, where the C code goes by logarithms."""
    left, right = np.indices((256, 256))
    products = np.zeros_like(left)
    for bit in range(8):
        products ^= left * (right >> bit & 1)
        left = (left << 1) ^ (left >> 7) * 0x11D
    return products.astype(np.uint8)


PRODUCT = _products()
INVERSE = (PRODUCT == 1).argmax(axis=1)


class Rank:
    """The rank in GF(256) of the rows added so far."""

    def __init__(self, columns):
        self.rows, self.pivots = np.zeros((0, columns), np.uint8), []

    def add(self, row):
        row = row ^ np.bitwise_xor.reduce(PRODUCT[row[self.pivots][:, None], self.rows], initial=0)
        if row.any():
            pivot = row.argmax()
            row = PRODUCT[INVERSE[row[pivot]], row]
            self.rows = np.vstack([self.rows ^ PRODUCT[self.rows[:, [pivot]], row], row])
            self.pivots.append(pivot)
        return len(self.pivots)


def _table(name):
    source = (NATIVE / "codes/rfc_tables.c").read_text()
    return [int(number) for number in re.findall(r"\d+", re.search(name + r"[^=]*=([^;]*);", source)[1])]


def _prime_from(start):
    return next(n for n in count(start) if all(n % divisor for divisor in range(2, n)))


class Raptor10:
    """RFC 5053, section 5.4, with its names. A row is an integer with a bit for each intermediate symbol."""

    V, J = _table("rg_random_table"), _table("rg_r10_systematic_index")
    DEGREES = ((10241, 1), (491582, 2), (712794, 3), (831695, 4), (948446, 10), (1032189, 11), (1 << 20, 40))

    def __init__(self, k):
        self.k = k
        x = next(x for x in count(1) if x * (x - 1) >= 2 * k)
        s = _prime_from(math.ceil(k / 100) + x)
        h = next(h for h in count(1) if math.comb(h, math.ceil(h / 2)) >= k + s)
        self.columns = k + s + h
        self.prime = _prime_from(self.columns)

        self.checks = checks = [1 << column for column in range(k, self.columns)]
        for i in range(k):
            for step in range(3):
                checks[(i + step * (1 + i // s % (s - 1))) % s] ^= 1 << i
        gray = (i ^ i >> 1 for i in count())
        for j, word in enumerate(islice((g for g in gray if g.bit_count() == math.ceil(h / 2)), k + s)):
            for bit in range(h):
                checks[s + bit] ^= (word >> bit & 1) << j

    def solve(self, source):
        self.echelon = {}
        equations = [(self.row(esi), int.from_bytes(symbol)) for esi, symbol in enumerate(source)]
        for row, value in equations + [(check, 0) for check in self.checks]:
            row, value = self._reduce(row, value)
            self.echelon[row.bit_length()] = row, value
        self.symbol_size = len(source[0])

    def row(self, esi):
        j = self.J[self.k - 4]
        y = (10267 * (j + 1) + esi * (53591 + j * 997)) % 65521

        def rand(i, m):
            return (self.V[(y + i) % 256] ^ self.V[256 + (y // 256 + i) % 256]) % m

        degree = next(degree for limit, degree in self.DEGREES if rand(0, 1 << 20) < limit)
        walk = (b % self.prime for b in count(rand(2, self.prime), 1 + rand(1, self.prime - 1)))
        return sum(1 << b for b in islice((b for b in walk if b < self.columns), min(degree, self.columns)))

    def _reduce(self, row, value):
        while known := self.echelon.get(row.bit_length()):
            row, value = row ^ known[0], value ^ known[1]
        return row, value

    def symbol(self, esi):
        return self._reduce(self.row(esi), 0)[1].to_bytes(self.symbol_size)


class ShortTable:
    """The short code's generator as docs/dev/codes.md gives it. A row has a bit for each message symbol."""

    def __init__(self, k, code):
        self.k, self.code = k, code.for_length(k)
        draw, parities = self._stream(0xFFFFFF), self.code.parities
        self.checks = [0] * parities
        if code.published_precode:
            for check in range(parities):
                self.checks[check] = sum(1 << i for i in self._distinct(draw, self.code.check_degree, k))
        else:
            for symbol in range(k):
                for check in self._distinct(draw, min(3, parities), parities):
                    self.checks[check] |= 1 << symbol

    def _stream(self, index):
        states = count((self.code.seed << 48 | self.k << 24 | index) + 0x9E3779B97F4A7C15, 0x9E3779B97F4A7C15)

        def below(limit):
            bits = next(states) % 2**64
            bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
            bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
            return ((bits ^ bits >> 31) >> 32) * limit >> 32

        return below

    @staticmethod
    def _distinct(draw, wanted, limit):
        picks = set()
        for top in range(limit - wanted, limit):
            pick = draw(top + 1)
            picks.add(top if pick in picks else pick)
        return picks

    def connections(self, index):
        draw = self._stream(index)
        left = draw(1_000_000)
        degree = next(
            d for d, chance in self.code.degrees.items() if (left := left - round(chance * 1e6)) < 0
        )
        return self._distinct(draw, degree, self.k + self.code.parities)

    def row(self, index):
        row = 0
        for column in self.connections(index):
            row ^= 1 << column if column < self.k else self.checks[column - self.k]
        return row

    def peeled_after(self, indices):
        """How many of the symbols a peeling decoder takes."""
        unknown = set(range(self.k + self.code.parities))
        equations = [
            {i for i in range(self.k) if check >> i & 1} | {self.k + j} for j, check in enumerate(self.checks)
        ]
        for used, index in enumerate(indices, 1):
            equations.append(self.connections(index))
            while ripple := [left for equation in equations if len(left := equation & unknown) == 1]:
                unknown.difference_update(*ripple)
            if not unknown:
                return used
        return None
