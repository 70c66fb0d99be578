"""Receives without feedback. One thread collects symbols, while this one decodes them and makes files."""

import math
import os
import queue
import struct
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field

import numpy as np

from gateway.errors import GatewayError
from gateway.files.folders import closing as closing_descriptor
from gateway.files.fountain.collector import Collector
from gateway.files.fountain.kept_segment import HEAD_BYTES, SUFFIX, KeptSegment
from gateway.files.fountain.messages import Listing, Notice
from gateway.files.fountain.pages import read_page
from gateway.files.fountain.segment import Indexes
from gateway.files.line import (
    WAKE_S,
    FarEnd,
    FarEndError,
    FarEndGoneError,
    Line,
    helper_thread,
)
from gateway.files.receiving.assembler import Assembler
from gateway.files.receiving.conversation import Conversation, require_all
from gateway.files.receiving.ledger import Stream
from gateway.files.receiving.partial import OutOfTurnError
from gateway.files.receiving.target import Target
from gateway.files.records import Content, Messages, Record
from gateway.files.tally import Tally
from gateway.textfile import printable

TURN_S = 0.05
GATHER_S = 0.02
GATHERED_BATCHES = 48
BEHIND_S = 0.1
QUIET_S = 0.2  # what a segment still lacks after this is lost, and worth decoding for
REVIEW_S = 0.5
WAITING_RECORDS = 64
RESUMED_SEGMENTS = 3  # that may have been under way when the last run ended
MAX_OVERHEAD = 6.0  # as in the config
SPARE = 1.03  # the next run's worst group may be a little worse


@dataclass
class _Sender:
    """What is known of one stream beyond its files."""

    stream: Stream
    notice: Notice
    listings: dict[range, Listing] = field(default_factory=dict)  # with entries that are not accounted for
    unsolved: set[str] = field(default_factory=set)  # its segments that are kept
    worst_share: float = 1  # of the source symbols of a group that could not be rebuilt
    remembered: tuple[list[int], list[int], int] | None = None


class Receiver:
    def __init__(self, line: Line, target: Target, tally: Tally) -> None:
        self._line, self._target, self._tally = line, target, tally
        self._assembler = Assembler(target, tally, can_ask_again=False)
        self._collector = Collector(lambda notice: target.inbox(for_folder=notice.is_folder).kept)
        self._first_release = Conversation(self._assembler, None, tally)
        self._records: queue.Queue[Record] = queue.Queue(WAITING_RECORDS)
        self._senders: dict[int, _Sender] = {}
        self._reviewed_at = 0.0
        self._collected_until = time.monotonic()  # all that had come by then has been collected

    def run(self, timeout: float | None) -> None:
        """Returns after one transfer, unless it is standing."""
        far_end = FarEnd(self._line, "sender", timeout)
        try:
            with closing(self._assembler), helper_thread(self._line, self._collect) as collecting:
                if self._tally.standing:
                    self._resume()
                while not (self._take_records() or self._turn(ending=None)):
                    if collecting.done():
                        collecting.result()
                    try:
                        far_end.check()
                    except FarEndGoneError as error:
                        if self._records.empty() and self._turn(ending=str(error)):
                            return
        except OSError as error:
            raise GatewayError(
                f"cannot keep symbols for {printable(self._target.path)} ({error.strerror}): "
                "make room, and send it again."
            ) from None
        finally:
            notice, segments = self._collector.look()
            sender = notice and self._senders.get(notice.stream)
            for kept in segments:
                if kept.notice.is_pipe or (sender and _is_complete(sender)):
                    kept.remove()
                kept.close()

    def _collect(self) -> None:
        while True:
            batches: list[Messages] = []
            while len(batches) < GATHERED_BATCHES and (record := self._line.get(0 if batches else WAKE_S)):
                if isinstance(record, Messages):
                    batches.append(record)
                else:
                    self._pass_on(record)
            emptied_at = time.monotonic()
            self._collector.take(batches)
            if len(batches) < GATHERED_BATCHES:
                self._collected_until = emptied_at
                self._line.sleep(GATHER_S)

    def _pass_on(self, record: Record) -> None:
        while True:
            self._line.check()
            with suppress(queue.Full):
                return self._records.put(record, timeout=WAKE_S)

    def _resume(self) -> None:
        self._assembler.open_stream(0, is_folder=True)
        kept = self._assembler.inbox.kept
        for path in sorted(kept.path.glob(f"*{SUFFIX}"), key=os.path.getmtime)[-RESUMED_SEGMENTS:]:
            with suppress(ValueError, struct.error), closing_descriptor(kept.open(path.name)) as descriptor:
                self._collector.reopen(Notice.unpack(os.read(descriptor, HEAD_BYTES)))

    def _take_records(self) -> bool:
        """Those of a sender of the first release. Returns whether the transfer is over."""
        deadline = time.monotonic() + TURN_S
        with suppress(queue.Empty):
            while (left_s := deadline - time.monotonic()) > 0:
                ended = self._first_release.take(self._records.get(timeout=left_s))
                if ended and 0 not in ended.got:
                    self._fail_first_release()
                if ended and not self._tally.standing:
                    return True
        return False

    def _fail_first_release(self) -> None:
        begin, statistics = self._first_release.first_release, self._line.statistics()
        overhead = begin.overhead if begin else 0
        share = statistics.worst_block_share / (1 + overhead) if statistics.lost_blocks and overhead else 1
        self._assembler.give_up(f"{self._assembler.describe_loss()}: {_advice(overhead, share)}.")

    def _turn(self, ending: str | None) -> bool:
        """Returns whether the transfer is whole. `ending` says why no more will come; then it must be."""
        now = self._collected_until
        latest, segments = self._collector.look()
        waiting = [
            kept.notice for kept in segments if not self._advance(kept, latest, math.inf if ending else now)
        ]
        self._assembler.tend(frozenset(kept.key for kept in segments))
        if not latest:
            if ending:
                raise GatewayError(f"{ending}, and {self._assembler.describe_loss()}: run both ends again.")
            return False
        sender = self._sender(latest)
        self._tally.expected_bytes = latest.total_bytes
        is_over = bool(ending) or (latest.finished and not waiting)
        if now - self._reviewed_at >= REVIEW_S or (is_over and not self._tally.standing):
            self._review(latest, waiting, is_over)
            self._reviewed_at = now
        if self._tally.standing:
            return False
        if is_over and not _is_complete(sender):
            self._explain_failure(sender, ending)
        if is_complete := _is_complete(sender):
            self._tidy(sender)
        return is_complete

    def _sender(self, notice: Notice) -> _Sender:
        if notice.stream not in self._senders:
            stream = self._assembler.open_stream(notice.stream, is_folder=notice.is_folder)
            self._assembler.ledger.recall(stream)
            self._senders[notice.stream] = _Sender(stream, notice)
            self._tally.progress_bytes = 0
        return self._senders[notice.stream]

    def _advance(self, kept: KeptSegment, latest: Notice | None, now: float) -> bool:
        """Delivers what it can of a segment. Returns whether it has been closed."""
        heard_at, sender, segment = kept.heard_at, self._sender(kept.notice), kept.segment
        if kept.delivered_to is not sender.stream:
            kept.delivered_to, kept.delivered[:] = sender.stream, False
        is_quiet = now - heard_at > QUIET_S
        if kept.new_symbols > (0 if is_quiet else 2 * segment.symbols):
            kept.decode(self._give_way)
        pages = kept.whole_pages()
        if not is_quiet:  # in order is cheaper, and a gap may yet be filled
            pages = pages[pages == np.flatnonzero(~kept.delivered)[: len(pages)]]
        self._deliver(kept, pages, sender.stream)
        is_done = bool(kept.delivered.all())
        is_current = latest is not None and latest.segment == segment and now != math.inf
        if not is_done and (is_current or not is_quiet):
            return False
        self._assembler.place()
        if not is_done:
            stripes, blocks = range(segment.stripes), range(segment.stripes, segment.stripes + segment.blocks)
            share = kept.worst_share(stripes if sender.stream.is_folder else blocks)
            sender.worst_share = min(sender.worst_share, share)
            if sender.notice.count is not None:
                sender.unsolved.add(kept.key)
        return self._collector.close(kept, sender.stream.id, heard_at)

    def _deliver(self, kept: KeptSegment, pages: Indexes, stream: Stream) -> None:
        try:
            for number, page in kept.read_pages(pages):
                self._give_way()
                for record in read_page(page):
                    if isinstance(record, Content):
                        self._assembler.take(stream, record)
                kept.delivered[number] = True
        except OutOfTurnError:
            pass
        except FarEndError:  # the sender disowns this content
            kept.remove()
            raise

    def _give_way(self) -> None:
        """What is on the disk can wait, and what is on the line cannot."""
        self._line.check()
        if time.monotonic() - self._collected_until > BEHIND_S and self._line.has_unread():
            self._line.sleep(GATHER_S)

    def _review(self, latest: Notice, waiting: list[Notice], is_over: bool) -> None:
        """Writes down the files that a sender has finished with, and that are not here."""
        while self._collector.listings:
            listing = self._collector.listings.popleft()
            if sender := self._senders.get(listing.stream):
                sender.listings[listing.serials] = listing
        self._assembler.place()
        for number, sender in list(self._senders.items()):
            stream, notice = sender.stream, latest if number == latest.stream else sender.notice
            limits = [each.settled for each in waiting if each.stream == number]
            is_gone = not limits and (number != latest.stream or is_over)
            settled = max(notice.settled, (notice.count or 0) * is_gone)
            stream.settled = max(stream.settled, min([settled, *limits]))
            if self._tally.standing or (stream.is_folder and number == latest.stream):
                self._write_off(sender)
            if self._tally.standing:
                self._remember(sender)
            if is_gone and _is_complete(sender):
                self._tidy(sender)
            if is_gone and number != latest.stream:
                del self._senders[number]
        self._tally.unnamed = self._senders[latest.stream].stream.unnamed
        self._assembler.place()

    def _write_off(self, sender: _Sender) -> None:
        stream = sender.stream
        for serials in list(sender.listings):
            if stream.known.covers(serials.start, serials.stop):
                del sender.listings[serials]
            elif serials.stop <= stream.settled:
                for entry in sender.listings.pop(serials).entries():
                    if entry.serial not in stream.known:
                        self._assembler.write_off(stream, entry)

    def _remember(self, sender: _Sender) -> None:
        stream = sender.stream
        if (
            state := (stream.got.edges.copy(), stream.known.edges.copy(), stream.settled)
        ) != sender.remembered:
            self._assembler.ledger.remember(stream)
            sender.remembered = state

    def _tidy(self, sender: _Sender) -> None:
        while sender.unsolved:
            self._assembler.inbox.kept.remove(sender.unsolved.pop() + SUFFIX)

    def _explain_failure(self, sender: _Sender, ending: str | None) -> None:
        notice, stream = sender.notice, sender.stream
        # A segment that was under way when the sender went says nothing of the links.
        advice = _advice(notice.overhead, 1 if ending else sender.worst_share)
        if not (notice.is_pipe or self._target.pipe):
            advice += "; what did arrive is kept for the next pass"
        if stream.is_folder:
            require_all(stream, notice.count or stream.settled, self._target, f": {advice}")
            raise GatewayError(
                f"{ending}, while it watched a folder: to wait for it, give receive --forever."
            )
        for listing in sender.listings.values():
            for entry in listing.entries():
                self._assembler.take(stream, entry)
        loss = f"{self._assembler.describe_loss()}: {advice}."
        raise GatewayError(f"{ending}, and {loss}" if ending else loss)


def _is_complete(sender: _Sender) -> bool:
    return sender.notice.count is not None and sender.stream.got.covers(0, sender.notice.count)


def _advice(overhead: float, worst_share: float) -> str:
    """`worst_share` is how much arrived of the group that fared worst."""
    if 0 < worst_share < 1 and overhead < (needed := SPARE / worst_share - 1) <= MAX_OVERHEAD:
        return (
            f"the overhead was {overhead:.0%}, and --overhead {math.ceil(100 * needed)}% would have sufficed"
        )
    return "run both ends again"
