"""Puts passes on the line, spread over time, with the notices and listings that go between their symbols."""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from gateway.config import Transport
from gateway.datapath import MAX_PACKET_BYTES
from gateway.files.fountain.messages import HEADER_BYTES, Notice, pack_symbols
from gateway.files.fountain.passes import Pass
from gateway.files.fountain.segment import PAGE_SYMBOLS
from gateway.files.line import Line
from gateway.files.records import Messages
from gateway.files.sending.outbox import KEPT_LISTINGS
from gateway.files.tally import Tally

SPAN_DELAYS = 4  # the span, which is the least time that a pass takes, in units of max_delay
LEAST_PIECES = 256  # of a pass, so that a small one is spread evenly too
PIECE_S = 0.01  # of the links' time, at most
NOTICE_PIECES = 8  # between notices
REMINDER_NOTICES = 4  # between listings of earlier entries
FAREWELLS = 10
FAREWELL_INTERVAL_S = 0.015
SHORTEST_SLEEP_S = 0.002


def span_bytes(config: Transport) -> float:
    """What the links carry in a span."""
    return SPAN_DELAYS * config.max_delay * _bytes_per_s(config)


def _bytes_per_s(config: Transport) -> float:
    links = [link for link in config.links.values() if link.role == "active"] or config.links.values()
    return sum(link.rate or 0 for link in links) / 8


class Transmitter:
    def __init__(self, line: Line, notice: Notice, tally: Tally) -> None:
        self._line, self.notice, self._tally = line, notice, tally
        self._listings: deque[bytes] = deque(maxlen=KEPT_LISTINGS)  # a carousel, which turns to the right

    def remind_of(self, listings: Iterable[bytes]) -> None:
        self._listings.extend(listings)

    def send(self, coded: Pass, first_block: int, listings: list[bytes], progress_bytes: int) -> None:
        """Takes at least the span, and leaves the line empty, so that the next pass is not squeezed."""
        segment, config = coded.segment, self._line.config()
        notice = replace(self.notice, segment=segment, first_block=first_block).pack()
        each_bytes = HEADER_BYTES + segment.symbol_bytes
        most = min(
            PAGE_SYMBOLS, MAX_PACKET_BYTES // each_bytes - 1, _bytes_per_s(config) * PIECE_S // each_bytes
        )
        size = max(1, int(min(most, coded.symbols // LEAST_PIECES)))
        began, progress_before, listed = time.monotonic(), self._tally.progress_bytes, 0
        notice_every = max(1, min(NOTICE_PIECES, coded.symbols // size // NOTICE_PIECES**2))
        for number, piece in enumerate(coded.pieces(size)):
            early_s = began + piece.place * SPAN_DELAYS * config.max_delay - time.monotonic()
            if early_s > SHORTEST_SLEEP_S:
                self._line.sleep(early_s)
            if number % notice_every == 0:
                self._put(notice)
            if number % (NOTICE_PIECES * REMINDER_NOTICES) == 0:
                self._remind()
            while listed < piece.place * len(listings):
                self._put(listings[listed])
                listed += 1
            messages = pack_symbols(segment, first_block, piece.group, piece.first_esi, coded.read(piece))
            self._line.put(Messages(0, each_bytes, messages.ravel().data))
            self._tally.progress_bytes = progress_before + round(piece.place * progress_bytes)
        for listing in listings[listed:]:
            self._put(listing)
        self._line.flush()
        self._tally.progress_bytes = progress_before + progress_bytes

    def idle(self) -> None:
        self._put(self.notice.pack())
        self._remind()

    def finish(self) -> None:
        """Even after a stop, so that the receiver need not wait for its timeout."""
        message = replace(self.notice, finished=True).pack()
        for _ in range(FAREWELLS - 1):
            self._line.try_put(Messages(0, len(message), message))
            time.sleep(FAREWELL_INTERVAL_S)
        self._line.say_last(Messages(0, len(message), message))

    def _remind(self) -> None:
        if self._listings:
            self._put(self._listings[-1])
            self._listings.rotate()

    def _put(self, message: bytes) -> None:
        self._line.put(Messages(0, len(message), message))
