"""A set of whole numbers that is mostly long runs: the bytes of a file, or the serials of a stream."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable


class Extents:
    def __init__(self, edges: Iterable[int] = ()) -> None:
        self.edges = list(edges)  # the start and the stop of each run, in order

    def add(self, start: int, stop: int) -> None:
        if start < stop:
            low, high = bisect_left(self.edges, start), bisect_right(self.edges, stop)
            self.edges[low:high] = [start] * (low % 2 == 0) + [stop] * (high % 2 == 0)

    def covers(self, start: int, stop: int) -> bool:
        place = bisect_right(self.edges, start)
        return start >= stop or (place % 2 == 1 and stop <= self.edges[place])

    def __contains__(self, number: int) -> bool:
        return self.covers(number, number + 1)

    def count_below(self, limit: int) -> int:
        runs = zip(self.edges[::2], self.edges[1::2], strict=True)
        return sum(min(stop, limit) - start for start, stop in runs if start < limit)

    @property
    def prefix(self) -> int:
        """The length of the run that starts at 0."""
        return self.edges[1] if self.edges and not self.edges[0] else 0

    def below(self, limit: int) -> "Extents":
        edges = self.edges[: bisect_left(self.edges, limit)]
        return Extents(edges + [limit] * (len(edges) % 2))
