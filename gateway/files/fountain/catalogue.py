"""The names of all that is being sent. They go round several times in a pass, wherever their content is."""

import itertools
import math

from gateway.files.fountain.messages import pack_listings
from gateway.files.fountain.pages import Packed
from gateway.files.sending.source import Source

TURNS = 4
ENTRY_BYTES = 100  # about what an entry takes of a page, besides its content


class Catalogue:
    def __init__(self, stream: int, source: Source) -> None:
        self.listings = list(pack_listings(stream, source.entries()))
        self._total = (source.total_bytes or 0) + ENTRY_BYTES * sum(1 for _ in source.entries())
        self._turning = itertools.cycle(self.listings)

    def next_for(self, packed: Packed) -> list[bytes]:
        """The listings that go with this segment: its share of the turns."""
        share = min(1, (packed.content_bytes + ENTRY_BYTES * packed.entries) / self._total)
        return list(itertools.islice(self._turning, math.ceil(share * TURNS * len(self.listings))))
