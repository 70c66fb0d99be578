"""What either transport hands its records to. It logs, counts and lists the assembler's outcomes."""

import math
import time
from collections.abc import Callable, Iterable
from functools import cached_property

from gateway.errors import GatewayError
from gateway.files.extents import Extents
from gateway.files.receiving.assembler import Assembler, Outcome
from gateway.files.receiving.inbox import Inbox
from gateway.files.receiving.ledger import Ledger, Stream
from gateway.files.receiving.target import Target
from gateway.files.records import Content, Data, Entry, Hole, Skipped, Start
from gateway.files.tally import Tally
from gateway.textfile import printable

BATCH_FILES, BATCH_S = 5000, 0.5  # outcomes wait for company
PRUNE_INTERVAL_S = 10  # at least, while anything happens
IDLE_PRUNE_S = 3600
RETRY_S = 2
LOST = "too little of it arrived: send it again."
_NO_START = Start(0, 0, is_folder=False, stop=1)


class Reception:
    def __init__(self, target: Target, tally: Tally, check: Callable[[], None], *, one_way: bool) -> None:
        self.target, self._tally, self._check, self._is_one_way = target, tally, check, one_way
        self.is_standing = tally.standing
        self.stream = Stream(_NO_START)
        self.due_at = math.inf  # when to call `settle`
        self.refusals: list[Skipped] = []  # that the sender is yet to be told of
        self._refused = Extents()  # by serial
        self._lone: Entry | None = None
        self._lone_refusal = ""
        self._pruned_at = -math.inf
        if self.is_standing:
            self.settle()

    @property
    def start(self) -> Start:
        return self.stream.start

    @property
    def is_complete(self) -> bool:
        return self.start.stop is not None and self.stream.got.covers(self.start.first, self.start.stop)

    @property
    def is_hopeless(self) -> bool:
        return bool(self._lone_refusal)

    @property
    def _is_listed(self) -> bool:
        """A pipe leaves no list behind, nor does a lone file whose sender is told."""
        if self.start.is_folder or self.is_standing:
            return self.start is not _NO_START
        return self._is_one_way and not self.start.is_pipe

    @cached_property
    def inbox(self) -> Inbox:
        return self.target.inbox(for_folder=self.is_standing)  # else `begin` has decided

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.inbox.kept, standing=self.is_standing)

    @cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self.inbox, self.target.pipe, self._check)

    def close(self) -> None:
        if self.is_standing or self.start is not _NO_START:
            self.leave()
            self.settle()
            self.ledger.close()

    def begin(self, start: Start) -> None:
        self.target.inbox(for_folder=start.is_folder)
        if self.start is not _NO_START:
            self.leave()
            self.settle()
        self.stream, self._refused, self._lone_refusal = self.ledger.recall(start), Extents(), ""
        self.refusals.clear()
        self._tally.progress_bytes, self._tally.expected_bytes = 0, start.total_bytes
        if not self.is_standing:
            self._tally.files = self._tally.file_bytes = 0

    def needs_hash(self, entry: Entry) -> bool:
        """Whether a file's hash is to come last, though it could show that some of the content is here."""
        if entry.sha256 or entry.size is None or self.target.pipe:
            return False
        return bool(self.inbox.kept.notes) or self.inbox.may_have(entry)

    def offer(self, entry: Entry) -> int | None:
        """From where its content is wanted. None if that is not needed to decide it."""
        if not self.start.is_folder and not self.is_standing:
            if self._lone and self._lone.path != entry.path:
                raise GatewayError("the sender was restarted with other content: run both ends again.")
            self._lone = entry
        offset = None if entry.serial in self.stream.got else self._assembler.offer(entry)
        self._schedule()
        return offset

    def take(self, record: Content) -> None:
        """With feedback, an entry has been offered before it comes. May raise OutOfTurnError."""
        if isinstance(record, Data | Hole):
            self._tally.progress_bytes += record.stop - record.offset
        elif isinstance(record, Entry) and record == self._assembler.entry:
            return
        elif isinstance(record, Entry) and self._is_one_way and self.offer(record) is None:
            self._assembler.leave()
            self._assembler.entry = record
            return
        self._assembler.take(record)
        self._schedule()

    def leave(self) -> None:
        self._assembler.leave()

    def is_decided(self, entry: Entry) -> bool:
        """As of the last `settle`."""
        return entry.serial in self.stream.got or entry.serial in self._refused

    def settle(self) -> None:
        """Puts what is verified in its place, and writes everything down."""
        self._note(self._assembler.settle())
        self.ledger.commit(self.stream if self._is_listed else None)
        self._tally.missing = self.ledger.count
        if (now := time.monotonic()) - self._pruned_at >= PRUNE_INTERVAL_S:
            self._tally.kept_bytes, self._pruned_at = self._assembler.prune(), now
            self.due_at = now + IDLE_PRUNE_S
        else:
            self.due_at = self._pruned_at + PRUNE_INTERVAL_S
        if self.ledger.is_behind:
            self.due_at = now + RETRY_S

    def write_off(self, entries: Iterable[Entry], settled: int, named: Iterable[range] = ()) -> None:
        """The sender has finished with these entries, and with all below `settled`. Lists what is not here.

        `named` has serials among which there are no other entries.
        """
        stream = self.stream
        self._note(self._assembler.settle())
        if self.is_standing:  # a watching sender names each file again and again
            news = [each for each in entries if each.sha256 or each.serial not in stream.known]
            entries = self.ledger.unaccounted(news, stream)
        else:
            entries = [each for each in entries if not self.is_decided(each)]
        for entry in sorted(entries, key=lambda each: each.serial):
            if entry.serial in stream.got:
                self.ledger.put(self.inbox.path_of(entry), entry, "", stream)
            elif self.offer(entry) is not None:  # only its hash can prove that it is here after all
                self._list(entry, LOST)
        for serials in named:
            stream.known.add(serials.start, serials.stop)
        stream.settled = max(stream.settled, settled)
        self.settle()

    def describe_loss(self, advice: str, cause: str | None = None) -> str:
        """For the last line of a receiver that is not standing. Empty if all is here."""
        if self.is_complete:
            return ""
        if self._lone_refusal:
            return self._lone_refusal
        if self.start.stop is None:
            return f"{cause}, while it watched a folder: to wait for it, give receive --forever."
        if self.start.is_folder:
            count = self.start.stop - self.start.first
            lacking = count - self.stream.got.count_below(self.start.stop)
            loss = f"{lacking:,} of {count:,} files and folders are missing: {advice}. "
            loss += f"`raptor-gw missing {printable(self.target.path)}` names them."
        else:
            loss = f"{self._describe_gap()}: {advice}."
        return f"{cause}, and {loss}" if cause else loss

    def _describe_gap(self) -> str:
        if not self._lone:
            return "the file is missing"
        size, extents = self._lone.size, self._assembler.arrived
        arrived = extents.count_below(reached := max(extents.edges, default=0))
        if size and size > arrived:
            return f"{size - arrived:,} of {size:,} bytes ({1 - arrived / size:.1%}) are missing"
        if reached > arrived:
            return f"{reached - arrived:,} bytes or more are missing"
        return f"the end is missing after {arrived:,} bytes"

    def _schedule(self) -> None:
        if backlog := self._assembler.backlog:
            is_full = backlog >= BATCH_FILES or not self.start.is_folder
            self.due_at = -math.inf if is_full else min(self.due_at, time.monotonic() + BATCH_S)

    def _note(self, outcomes: list[Outcome]) -> None:
        stream = self.stream
        for entry, problem in outcomes:
            if entry.serial in stream.got:
                continue
            if problem:
                self._list(entry, problem)
                self._refused.add(entry.serial, entry.serial + 1)
                self._lone_refusal = "" if self.start.is_folder else problem
                if not self._is_one_way:
                    self.refusals.append(Skipped(entry.serial, problem))
                continue
            stream.got.add(entry.serial, entry.serial + 1)
            stream.known.add(entry.serial, entry.serial + 1)
            self.ledger.put(path := self.inbox.path_of(entry), entry, "", stream)
            shown = str(self.target.path) if self.target.pipe else f"{self.inbox.path}/{path}"
            self._tally.count("received", entry, shown, is_alone=not self.start.is_folder)

    def _list(self, entry: Entry, problem: str) -> None:
        self.stream.known.add(entry.serial, entry.serial + 1)
        if (self.start.is_folder or self.is_standing) and entry.serial not in self._refused:
            self._tally.fail("not received", entry.path, problem)
        if self._is_listed:
            self.ledger.put(self.inbox.path_of(entry), entry, printable(problem, 500), self.stream)
