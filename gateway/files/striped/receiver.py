"""Receives without feedback. One thread collects symbols, while this one decodes them and makes files.

It takes the collector's news strictly in order, and stays with a segment until it is whole or the sender
has moved on. So an older version of a file never overtakes a newer one, on the disk or in the list.
"""

import math
import os
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import structlog
from numpy.typing import NDArray

from gateway.errors import GatewayError
from gateway.files.line import LOOK_S, FarEnd, Line
from gateway.files.receiving.kept import SYMBOLS_SUFFIX
from gateway.files.receiving.part import OutOfTurnError
from gateway.files.receiving.reception import Reception
from gateway.files.records import BrokenRecordError, OtherFormat, describe_mismatch, read_page
from gateway.files.striped.collector import Collector, News
from gateway.files.striped.kept_segment import KeptSegment, read_head
from gateway.files.striped.messages import Listing, Notice
from gateway.files.striped.segment import Indexes

QUIET_S = 0.2  # what a segment still lacks after this is lost, and worth decoding for
REVIEW_S = 0.5  # listings wait for company
RESUMED_SEGMENTS = 3  # that may have been under way when the last run ended
MAX_OVERHEAD = 6.0  # as in the config
SPARE = 1.03  # the next run's worst stripe may be a little worse

log = structlog.get_logger()


class StripedReceiver:
    def __init__(self, line: Line, reception: Reception, timeout: float) -> None:
        self._line, self._reception = line, reception
        self._sender = FarEnd(line, "sender", timeout)
        self._collector = Collector(
            line, lambda start: reception.target.inbox(for_folder=start.is_folder).kept
        )
        self._notice: Notice | None = None  # the last one taken
        self._listings: dict[range, Listing] = {}  # that wait for their serials to be settled
        self._review_at = math.inf
        self._is_open = False  # the sender has left something unfinished, so its silence matters
        self._why_gone: str | None = None
        self._unsolved: set[str] = set()  # the kept segments of what is not settled
        self._worst_share = 1.0  # of the source symbols of a stripe that could not be rebuilt

    def run(self) -> None:
        """Returns after one whole transfer, unless it is standing."""
        if self._reception.is_standing:
            self._resume()
        try:
            with ThreadPoolExecutor(1) as thread:
                self._collecting: Future[None] = thread.submit(self._collector.run)
                self._collecting.add_done_callback(lambda _: self._line.wake())
                try:
                    while not self._is_over():
                        self._step()
                finally:
                    self._line.stop()
        finally:
            is_complete = self._reception.is_complete and not self._reception.is_standing
            for news, kept in self._collector.news:
                if kept and isinstance(news, Notice):
                    self._collector.release(kept, news, is_done=is_complete)
            if is_complete:
                self._remove_unsolved()
        if loss := self._reception.describe_loss(""):
            raise GatewayError(loss)

    def _is_over(self) -> bool:
        return not self._reception.is_standing and (
            self._reception.is_complete or self._reception.is_hopeless
        )

    def _resume(self) -> None:
        kept = self._reception.inbox.kept
        for path in sorted(kept.path.glob(f"*{SYMBOLS_SUFFIX}"), key=os.path.getmtime)[-RESUMED_SEGMENTS:]:
            if (notice := read_head(kept, path.name)) and not self._reception.ledger.is_superseded(
                notice.start
            ):
                self._collector.hear(notice)
        self._collector.start_afresh()

    def _step(self) -> None:
        if self._collector.news:
            self._take(*self._collector.news[0])
            self._collector.news.popleft()
        elif self._why_gone:
            self._end(self._why_gone)
        else:
            self._wait(self._review_at)
        if time.monotonic() >= self._review_at:
            self._review(self._reception.stream.settled)

    def _take(self, news: News, kept: KeptSegment | None) -> None:
        if isinstance(news, OtherFormat):
            if not self._reception.is_standing:
                raise GatewayError(describe_mismatch(news.number))
            log.warning("a transfer failed", detail=describe_mismatch(news.number))
        elif isinstance(news, Notice):
            self._follow(news)
            if kept:
                self._work_on(kept, news)
        elif news.stream == self._reception.start.stream:
            self._listings[news.serials] = news
            if news.serials.stop <= self._reception.stream.settled:
                self._review_at = min(self._review_at, time.monotonic() + REVIEW_S)

    def _follow(self, notice: Notice) -> None:
        reception, self._why_gone = self._reception, None
        if not self._notice or notice.start != reception.start:
            if self._notice:
                self._review(math.inf)
            reception.begin(notice.start)
            self._unsolved, self._worst_share = set(), 1
        self._notice, self._is_open = notice, notice.segment is not None or notice.start.stop is not None
        if notice.finished:
            self._end(None)
        elif notice.settled > reception.stream.settled:
            self._remove_unsolved()
            self._review(notice.settled)

    def _work_on(self, kept: KeptSegment, notice: Notice) -> None:
        """Delivers what it can of a segment."""
        delivered = np.full(kept.segment.pages, self._collector.is_done(kept, notice))
        while not delivered.all() and not self._is_over():
            has_moved_on = self._why_gone or self._collector.latest is not notice
            is_quiet = time.monotonic() - kept.heard_at > QUIET_S
            if kept.new_symbols > (0 if is_quiet else 2 * kept.segment.symbols):
                kept.decode(self._line.check)
            whole = kept.whole_pages()
            if not (has_moved_on and is_quiet):  # in order is cheaper, and a gap may yet be filled
                whole = np.logical_and.accumulate(whole)
            self._deliver(kept, np.flatnonzero(whole & ~delivered), delivered)
            if has_moved_on and is_quiet:
                break
            if not delivered.all():
                self._wait(math.inf if is_quiet else kept.heard_at + QUIET_S)
        self._reception.settle()
        if not (is_done := bool(delivered.all()) or self._reception.is_complete):
            self._worst_share = min(self._worst_share, kept.worst_share())
            self._unsolved.add(kept.name)
        self._collector.news[0] = notice, None
        self._collector.release(kept, notice, is_done=is_done)

    def _deliver(self, kept: KeptSegment, numbers: Indexes, delivered: NDArray[np.bool_]) -> None:
        with suppress(OutOfTurnError):
            for number, page in kept.read_pages(numbers):
                self._line.check()
                with suppress(BrokenRecordError):  # from a damaged file of symbols; the hash catches the rest
                    for record in read_page(page):
                        self._reception.take(record)
                delivered[number] = True
                if time.monotonic() >= self._reception.due_at:
                    self._reception.settle()

    def _wait(self, deadline: float) -> None:
        """For news or symbols."""
        if time.monotonic() >= self._reception.due_at:
            self._reception.settle()
            return
        is_expected = self._is_open or not self._reception.is_standing
        seconds = min(deadline, self._reception.due_at) - time.monotonic()
        self._line.wait(min(seconds, LOOK_S) if is_expected else seconds)
        if self._collecting.done():
            self._collecting.result()
        self._why_gone = self._sender.why_gone() if is_expected else None

    def _end(self, cause: str | None) -> None:
        """The sender has finished, or has gone for this cause."""
        reception, self._is_open, self._why_gone = self._reception, False, None
        if self._notice:
            self._review(math.inf)
        if cause:
            self._collector.start_afresh()
        if reception.is_complete:
            self._remove_unsolved()
        elif not reception.is_standing:
            # A segment that was under way when the sender went says nothing of the links.
            advice = _advise(self._notice.overhead, self._worst_share) if self._notice and not cause else None
            advice = advice or "run both ends again"
            if not (reception.start.is_pipe or reception.target.pipe):
                advice += "; what did arrive is kept for the next pass"
            raise GatewayError(reception.describe_loss(advice, cause))

    def _review(self, settled: float) -> None:
        """Writes off what is listed below this serial. Infinity stands for all that the sender has."""
        stream, self._review_at = self._reception.stream, math.inf
        due = [self._listings.pop(serials) for serials in list(self._listings) if serials.stop <= settled]
        entries = [entry for listing in due for entry in listing.entries()]
        stop = (stream.start.stop or 0) if settled == math.inf else int(settled)
        self._reception.write_off(entries, stop, [listing.serials for listing in due])

    def _remove_unsolved(self) -> None:
        while self._unsolved:
            self._reception.inbox.kept.remove(self._unsolved.pop())


def _advise(overhead: float, worst_share: float) -> str | None:
    """`worst_share` is how much arrived of the stripe that fared worst."""
    if 0 < worst_share < 1 and overhead < (needed := SPARE / worst_share - 1) <= MAX_OVERHEAD:
        return (
            f"the overhead was {overhead:.0%}, and --overhead {math.ceil(100 * needed)}% would have sufficed"
        )
    return None
