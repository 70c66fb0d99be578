"""Takes messages off the line as fast as they come: symbols go to their segment, and news into a queue."""

import threading
import time
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable

import numpy as np

from gateway.files.line import Line
from gateway.files.receiving.kept import Kept
from gateway.files.records import Messages, OtherFormat, Start
from gateway.files.striped.kept_segment import KeptSegment
from gateway.files.striped.messages import (
    HEADER_BYTES,
    NOTICE,
    SYMBOL_HEADER,
    Listing,
    Notice,
    is_symbol,
    number_of,
    unpack,
)
from gateway.files.striped.segment import Rows

GATHER_S, GATHERED_BATCHES = 0.02, 48  # numpy's cost is mostly by the call
HELD_BYTES = 16 << 20  # of symbols whose notice is yet to come
SEGMENTS_IN_MEMORY = 3
WAITING_NEWS = 200_000
REMEMBERED_SEGMENTS = 10_000
REMEMBERED_STREAMS = 8

News = Notice | Listing | OtherFormat


class Collector:
    """`run` has a thread of its own. Another works through `news`, and releases each notice's segment."""

    def __init__(self, line: Line, kept_for: Callable[[Start], Kept]) -> None:
        self._line, self._kept_for = line, kept_for
        self.news: deque[tuple[News, KeptSegment | None]] = deque()
        self.latest: Notice | OtherFormat | None = None
        self._lock = threading.Lock()
        self._open: dict[int, KeptSegment] = {}  # by number
        self._users: Counter[KeptSegment] = Counter()
        self._done: OrderedDict[tuple[int, bytes], None] = OrderedDict()  # by stream and digest
        self._past_streams: deque[int] = deque(maxlen=REMEMBERED_STREAMS)
        self._held: deque[Rows] = deque()
        self._held_bytes = 0

    def run(self) -> None:
        while True:
            records = [self._line.get()]
            while len(records) < GATHERED_BATCHES and (record := self._line.try_get()):
                records.append(record)
            # A sender that does not code its own files has the oldest format of all.
            self.take(
                [each if isinstance(each, Messages) else Messages(2, bytes([NOTICE, 0])) for each in records]
            )
            self._line.wake()
            if len(records) < GATHERED_BATCHES:
                self._line.sleep(GATHER_S)

    def take(self, batches: list[Messages]) -> None:
        symbols: dict[int, bytearray] = defaultdict(bytearray)  # by length
        with self._lock:
            for batch in batches:
                size, content = batch.each_bytes, batch.content
                if not size or len(content) % size:
                    continue
                if all(is_symbol(lead, size) for lead in set(content[::size])):
                    symbols[size] += content
                    continue
                for message in (bytes(content[at : at + size]) for at in range(0, len(content), size)):
                    if is_symbol(message[0], size):
                        symbols[size] += message
                    elif news := unpack(message):
                        self.hear(news)
            for size, content in symbols.items():
                self._file(np.frombuffer(content, np.uint8).reshape(-1, size))

    def hear(self, news: News) -> None:
        if isinstance(news, Listing):
            if len(self.news) < WAITING_NEWS:
                self.news.append((news, None))
        elif news != self.latest and not (isinstance(news, Notice) and self._is_late(news)):
            self.news.append((news, self._open_segment(news) if isinstance(news, Notice) else None))
            self.latest = news

    def start_afresh(self) -> None:
        """The next notice is news, even if it is the same as the last."""
        self.latest = None

    def release(self, kept: KeptSegment, notice: Notice, *, is_done: bool) -> None:
        with self._lock:
            if is_done:
                self._done[notice.start.stream, kept.segment.digest] = None
                if len(self._done) > REMEMBERED_SEGMENTS:
                    self._done.popitem(last=False)
            self._users[kept] -= 1
            if self._users[kept]:
                return
            del self._users[kept], self._open[number_of(kept.segment)]
            if is_done or notice.start.is_pipe:
                kept.remove()
        kept.close()

    def is_done(self, kept: KeptSegment, notice: Notice) -> bool:
        return (notice.start.stream, kept.segment.digest) in self._done

    def _is_late(self, notice: Notice) -> bool:
        """Whether it came by a slower link, and what it says no longer holds."""
        if not isinstance(latest := self.latest, Notice):
            return False
        if latest.start.stream == notice.start.stream:
            return latest.finished or notice.settled < latest.settled
        if notice.start.stream in self._past_streams:
            return True
        self._past_streams.append(latest.start.stream)
        return False

    def _open_segment(self, notice: Notice) -> KeptSegment | None:
        if not (segment := notice.segment) or (notice.start.stream, segment.digest) in self._done:
            return None
        if (number := number_of(segment)) not in self._open:
            if sum(each.is_in_memory for each in self._open.values()) >= SEGMENTS_IN_MEMORY:
                return None
            self._open[number] = KeptSegment(self._kept_for(notice.start), segment, notice)
            held, self._held, self._held_bytes = self._held, deque(), 0
            for messages in held:
                self._file(messages)
        if (kept := self._open[number]).segment != segment:
            return None
        self._users[kept] += 1
        return kept

    def _file(self, messages: Rows) -> None:
        headers = np.ascontiguousarray(messages[:, :HEADER_BYTES]).ravel().view(SYMBOL_HEADER)
        for number in np.unique(headers["segment"]).tolist():
            ours = headers["segment"] == number
            chosen = slice(None) if ours.all() else ours
            if not (kept := self._open.get(number)):
                self._held.append(messages[chosen].copy())
                self._held_bytes += self._held[-1].nbytes
            elif messages.shape[1] == HEADER_BYTES + kept.segment.symbol_bytes:
                tags, numbers = (headers[field][chosen].astype(np.int64) for field in ("tag", "number"))
                kept.heard_at = time.monotonic()
                kept.add(tags, numbers, messages[chosen, HEADER_BYTES:])
        while self._held_bytes > HELD_BYTES:
            self._held_bytes -= self._held.popleft().nbytes
