"""Puts passes on the line, spread over time, with the notices and listings that go between their symbols."""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from gateway.config import Transport
from gateway.datapath import MAX_PACKET_BYTES
from gateway.files.line import Line
from gateway.files.records import Messages
from gateway.files.striped.departures import Departures
from gateway.files.striped.messages import HEADER_BYTES, Notice
from gateway.files.striped.passes import Pass
from gateway.files.striped.segment import PAGE_SYMBOLS
from gateway.files.tally import Tally

SPAN_DELAYS = 4  # the span, which is the least time that a pass takes, in units of max_delay
LEAST_PIECES = 256  # of a pass, so that a small one is spread evenly too
PIECE_S = 0.01  # of the links' time, at most
NOTICE_PIECES = 8  # between notices
REMINDER_PIECES = 32  # between listings of earlier entries
KEPT_LISTINGS = 20_000
LEAST_SPARE_SHARE = 0.01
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
        self._reminders: deque[bytes] = deque(maxlen=KEPT_LISTINGS)  # they go round, newest first

    def remind_of(self, listings: Iterable[bytes]) -> None:
        self._reminders.extend(listings)

    def send(self, coded: Pass, listings: list[bytes]) -> None:
        """Takes at least the span, and leaves the line empty. Raises NotSentError."""
        segment, config = coded.packed.segment, self._line.config()
        notice, each_bytes = replace(self.notice, segment=segment).pack(), HEADER_BYTES + segment.symbol_bytes
        most = min(
            PAGE_SYMBOLS, MAX_PACKET_BYTES // each_bytes - 1, _bytes_per_s(config) * PIECE_S // each_bytes
        )
        at_once = max(1, int(min(most, coded.symbols // LEAST_PIECES)))
        notice_every = max(1, min(NOTICE_PIECES, coded.symbols // at_once // NOTICE_PIECES**2))
        # This host may lose half of what the overhead makes up for. The rest is for the links.
        spare_share = max(config.overhead / (1 + config.overhead) / 2, LEAST_SPARE_SHARE)
        departures = Departures(self._line, spare_share * coded.symbols)
        began, progress_before, listed = time.monotonic(), self._tally.progress_bytes, 0
        for number, (place, messages) in enumerate(coded.messages(at_once)):
            if (
                early_s := began + place * SPAN_DELAYS * config.max_delay - time.monotonic()
            ) > SHORTEST_SLEEP_S:
                self._line.sleep(early_s)
            if number % notice_every == 0:
                self._put(notice)
            if number % REMINDER_PIECES == 0:
                self._remind()
            while listed < place * len(listings):
                self._put(listings[listed])
                listed += 1
            self._line.put(Messages(each_bytes, messages.ravel().data))
            self._tally.progress_bytes = progress_before + round(place * coded.packed.content_bytes)
            departures.check()
        for listing in listings[listed:]:
            self._put(listing)
        self._line.flush()
        departures.check(now=True)
        self._tally.progress_bytes = progress_before + coded.packed.content_bytes

    def idle(self) -> None:
        self._put(self.notice.pack())
        self._remind()

    def finish(self) -> None:
        """Even after a stop, so that the receiver need not wait for its timeout."""
        message = replace(self.notice, finished=True).pack()
        for _ in range(FAREWELLS - 1):
            self._line.try_put(Messages(len(message), message))
            time.sleep(FAREWELL_INTERVAL_S)
        self._line.say_last(Messages(len(message), message))

    def _remind(self) -> None:
        if self._reminders:
            self._put(self._reminders[-1])
            self._reminders.rotate()

    def _put(self, message: bytes) -> None:
        self._line.put(Messages(len(message), message))
