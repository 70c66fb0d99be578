"""Takes messages off the line as fast as they come, and files each symbol with its segment."""

import struct
import threading
import time
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gateway.files.fountain.kept_segment import KeptSegment
from gateway.files.fountain.messages import (
    HEADER_BYTES,
    LISTING,
    NOTICE,
    Listing,
    Notice,
    is_symbol,
    locate_symbols,
)
from gateway.files.fountain.segment import Rows, Segment
from gateway.files.receiving.kept import Kept
from gateway.files.records import Messages

ROUTES = 8  # segments whose symbols may still be on a slower link
HELD_BYTES = 16 << 20  # of symbols whose notice is yet to come
WAITING_LISTINGS = 20_000
REMEMBERED_SEGMENTS = 10_000


class Collector:
    """`take` belongs to one thread, and all else to another."""

    def __init__(self, kept_for: Callable[[Notice], Kept]) -> None:
        self._kept_for = kept_for
        self.notice: Notice | None = None  # the latest
        self.listings: deque[Listing] = deque(maxlen=WAITING_LISTINGS)
        self._lock = threading.Lock()
        self._open: dict[tuple[int, bytes], KeptSegment] = {}  # by stream and digest, oldest first
        self._done: OrderedDict[tuple[int, bytes], None] = OrderedDict()
        self._routes: deque[tuple[int, int, int, Segment]] = deque(maxlen=ROUTES)  # peer, block, stream
        self._held: deque[tuple[int, Rows]] = deque()
        self._held_bytes = 0

    def take(self, batches: list[Messages]) -> None:
        """Many at once, since numpy's cost is mostly by the call."""
        symbols: dict[tuple[int, int], bytearray] = defaultdict(bytearray)  # by peer and length
        with self._lock:
            for batch in batches:
                size, content = batch.each_bytes, batch.content
                if not size or len(content) % size:
                    continue
                if all(is_symbol(lead, size) for lead in set(content[::size])):
                    symbols[batch.peer, size] += content
                    continue
                for message in (bytes(content[at : at + size]) for at in range(0, len(content), size)):
                    if is_symbol(message[0], size):
                        symbols[batch.peer, size] += message
                    else:
                        self._take_other(batch.peer, message)
            for (peer, size), content in symbols.items():
                self._file(peer, np.frombuffer(content, np.uint8).reshape(-1, size))

    def look(self) -> tuple[Notice | None, list[KeptSegment]]:
        with self._lock:
            return self.notice, list(self._open.values())

    def reopen(self, notice: Notice) -> None:
        """A segment that an earlier run left."""
        with self._lock:
            self._open_segment(notice)

    def close(self, kept: KeptSegment, stream: int, heard_at: float) -> bool:
        """False, and it stays open, if news of it have come since it had this stream and this time."""
        key, is_done = (stream, kept.segment.digest), kept.delivered.all()
        with self._lock:
            if key not in self._open or (kept.heard_at != heard_at and not is_done):
                return False
            del self._open[key]
            if is_done:
                self._done[key] = None
                if len(self._done) > REMEMBERED_SEGMENTS:
                    self._done.popitem(last=False)
            if is_done or kept.notice.is_pipe:
                kept.remove()
        kept.close()
        return True

    def _take_other(self, peer: int, message: bytes) -> None:
        with suppress(ValueError, struct.error):
            if message[0] == NOTICE:
                self._take_notice(peer, Notice.unpack(message))
            elif message[0] == LISTING:
                self.listings.append(Listing.unpack(message))

    def _take_notice(self, peer: int, notice: Notice) -> None:
        if self.notice and self.notice.finished and self.notice.stream == notice.stream:
            return  # it came by a slower link
        self._open_segment(notice)
        self.notice = notice
        if (
            notice.segment
            and (route := (peer, notice.first_block, notice.stream, notice.segment)) not in self._routes
        ):
            self._routes.appendleft(route)
            held = list(self._held)
            self._held.clear()
            self._held_bytes = 0
            for held_peer, messages in held:
                if held_peer == peer:
                    self._file(peer, messages)

    def _open_segment(self, notice: Notice) -> None:
        if not (segment := notice.segment) or (key := (notice.stream, segment.digest)) in self._done:
            return
        if key not in self._open:
            # Its file can have only one writer, so another sender's pass takes over from the last one's.
            if same := next((each for each in self._open if each[1] == segment.digest), None):
                self._open[key] = self._open.pop(same)
            else:
                self._open[key] = KeptSegment(self._kept_for(notice), segment, notice)
        self._open[key].notice, self._open[key].heard_at = notice, time.monotonic()

    def _file(self, peer: int, messages: Rows) -> None:
        for route_peer, first_block, stream, segment in self._routes:
            if route_peer == peer:
                groups, esis = locate_symbols(segment, first_block, messages)
                ours = groups >= 0
                if ours.any() and (kept := self._open.get((stream, segment.digest))):
                    chosen = slice(None) if ours.all() else ours
                    kept.add(groups[chosen], esis[chosen], messages[chosen, HEADER_BYTES:])
                if ours.all():
                    return
                messages = messages[~ours]
        self._held.append((peer, messages))
        self._held_bytes += messages.nbytes
        while self._held_bytes > HELD_BYTES:
            self._held_bytes -= self._held.popleft()[1].nbytes
