"""Makes files of records, which may have gaps or come twice. A file appears verified, or not at all."""

import ctypes
import errno
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from gateway.errors import GatewayError
from gateway.files.line import FarEndError
from gateway.files.receiving.inbox import Inbox, RefusedError
from gateway.files.receiving.ledger import Ledger, Stream
from gateway.files.receiving.partial import Arriving, Existing, Partial, Piped, key_of
from gateway.files.receiving.target import Target
from gateway.files.records import Content, Data, End, Entry, Skipped
from gateway.files.tally import Tally
from gateway.textfile import printable

# Verified files wait for company, since each sync costs a round trip to the disk.
BATCH_FILES = 2000
BATCH_S = 0.5
FEW_FILES = 32  # are synced singly, which leaves other programs' writes alone
PRUNE_INTERVAL_S = 10
LARGE_BYTES = 1 << 20  # worth a look at the free space


@dataclass
class _Job:
    stream: Stream
    entry: Entry
    content: Arriving | None = None  # None once nothing more is wanted


class Assembler:
    """Unless it is standing, a lone file that fails raises GatewayError. Other failures are written down."""

    def __init__(self, target: Target, tally: Tally, *, can_ask_again: bool) -> None:
        self._target, self._tally, self._can_ask_again = target, tally, can_ask_again
        self.on_refusal: Callable[[Stream, Skipped], None] = lambda stream, refusal: None
        self.wants_again = False  # what it claimed to hold proved wrong
        self._inbox: Inbox | None = None
        self._ledger: Ledger | None = None
        self._job: _Job | None = None
        self._verified: dict[str, tuple[_Job, End, str]] = {}  # by key, with the kept name
        self._distrusted: set[str] = set()
        self._lone: Entry | None = None
        self._placed_at = self._pruned_at = 0.0

    @property
    def inbox(self) -> Inbox:
        assert self._inbox
        return self._inbox

    @property
    def ledger(self) -> Ledger:
        assert self._ledger
        return self._ledger

    def open_stream(self, number: int, *, is_folder: bool) -> Stream:
        if (inbox := self._target.inbox(for_folder=is_folder)) is not self._inbox:
            self.close()
            self._inbox, self._ledger = inbox, Ledger(inbox.kept.path)
        return Stream(number, is_folder)

    def held(self, stream: Stream, entry: Entry) -> int:
        """How many bytes from its start need not be sent."""
        if not stream.is_folder:
            self._select(stream, entry)
            return self._job.content.extents.prefix if self._job and self._job.content else 0
        with self._failing(_Job(stream, entry)):
            if not entry.is_folder and self._may_exist(stream, entry):
                return entry.size or 0
            if noted := Partial.read_note(self.inbox.kept, key_of(stream.id, entry)):
                return noted[0].prefix
        return 0

    def take(self, stream: Stream, record: Content) -> None:
        """May raise OutOfTurnError."""
        if isinstance(record, Entry):
            self._select(stream, record)
        if not (job := self._job) or job.stream is not stream:
            return
        if isinstance(record, Skipped):
            self._drop(job)
            self._fail(job, FarEndError(f"the sender failed: {printable(record.reason, 500)}"))
        elif content := job.content:
            with self._failing(job):
                if isinstance(record, Data):
                    content.add(record)
                    self._tally.progress_bytes += len(record.content)
                elif isinstance(record, End):
                    content.end = record
                if content.end and content.is_complete:
                    self._verify(job, content, content.end)
                elif content.end and self._can_ask_again:  # what it claimed to hold has gone since
                    self._refuse_mismatch(job, content)
        if len(self._verified) >= BATCH_FILES:
            self.place()

    def write_off(self, stream: Stream, entry: Entry) -> None:
        """The sender has finished with this entry, and it has not arrived whole."""
        try:
            status = None if self._target.pipe else self.inbox.look(entry)
        except (OSError, RefusedError):
            status = None
        if entry.is_folder and stream.is_folder:  # its name, mode and time are all there is to it
            if status and stat.S_ISDIR(status.st_mode) and self._tally.standing:  # these may be old news
                self._note_got(stream, entry)
            else:
                self._select(stream, entry)
        elif status and entry.mode and _looks_the_same(entry, status):  # from an earlier run
            Partial.remove(self.inbox.kept, key_of(stream.id, entry))
            self._note_got(stream, entry)
        else:
            self._record_failure(stream, entry, "too little of it arrived: send it again.")

    def give_up(self, reason: str) -> None:
        """On the current entry."""
        if self._job:
            self._fail(self._job, GatewayError(reason))

    def tend(self, in_use: frozenset[str] = frozenset()) -> None:
        """Call it often, whether or not records come."""
        if (now := time.monotonic()) - self._placed_at >= BATCH_S:
            self.place()
        if self._inbox and now - self._pruned_at >= PRUNE_INTERVAL_S:
            self.place()
            current = {key_of(self._job.stream.id, self._job.entry)} if self._job else set()
            self._tally.kept_bytes, self._pruned_at = self._inbox.kept.prune(in_use | current), now

    def place(self) -> None:
        """Gives the verified files their names, once they are on the disk."""
        verified, self._verified = self._verified, {}
        if together := len(verified) > FEW_FILES:
            _sync_file_system(self.inbox.kept.descriptor)
        for job, end, name in verified.values():
            with self._failing(job):
                try:
                    self.inbox.place(job.entry, name, sync=not together)
                except BaseException:
                    self.inbox.kept.remove(name)
                    raise
                self._note_got(job.stream, job.entry, end)
        if together:
            _sync_file_system(self.inbox.kept.descriptor)
        if self._ledger:
            self._ledger.commit()
            self._tally.missing = self._ledger.count
        self._placed_at = time.monotonic()

    def describe_loss(self) -> str:
        """Of the lone file."""
        job = self._job
        content = job and job.content
        if not job or not content:
            return "the file is missing"
        size = content.end.size if content.end else job.entry.size
        arrived = content.extents.count_below(reached := max(content.extents.edges, default=0))
        if size and size > arrived:
            return f"{size - arrived:,} of {size:,} bytes ({1 - arrived / size:.1%}) are missing"
        if reached > arrived:
            return f"{reached - arrived:,} bytes or more are missing"
        return f"the end is missing after {arrived:,} bytes"

    def close(self) -> None:
        try:
            self._leave()
            self.place()
        finally:
            if self._ledger:
                self._ledger.close()
            self._ledger = self._inbox = None

    def _select(self, stream: Stream, entry: Entry) -> None:
        if self._job and self._job.stream is stream and self._job.entry == entry:
            return
        self._leave()
        self._job = job = _Job(stream, entry)
        if entry.serial in stream.got:
            return
        if not stream.is_folder:
            self._expect_lone(entry)
        with self._failing(job):
            if entry.is_folder and stream.is_folder:
                self.inbox.make_folder(entry)
                self._note_got(stream, entry)
            else:
                job.content = self._open(stream, entry)
            if not stream.is_folder and job.content:
                self._tally.expected_bytes = entry.size

    def _expect_lone(self, entry: Entry) -> None:
        """A sender that restarts may go on with its file, but must not pass another off for it."""
        earlier, self._lone, pipe = self._lone, entry, self._target.pipe
        if earlier and not self._tally.standing:
            cannot_go_on = pipe and pipe.extents.edges and (earlier != entry or entry.mtime_ns is None)
            if earlier.path != entry.path or cannot_go_on:
                raise GatewayError("the sender was restarted with other content: run both ends again.")

    def _open(self, stream: Stream, entry: Entry) -> Arriving | None:
        if self._target.pipe:
            return self._target.pipe
        key, kept = key_of(stream.id, entry), self.inbox.kept
        if key in self._verified:
            self.place()
            if entry.serial in stream.got:
                return None
        if self._may_exist(stream, entry):
            return Existing(self.inbox.open_existing(entry), entry.size or 0)
        partial = Partial(kept, key, resumable=entry.mtime_ns is not None)
        if self._can_ask_again:
            partial.end = None  # this sender's own is sure to come
        needed = (entry.size or 0) - partial.extents.count_below(entry.size or 0)
        if needed > LARGE_BYTES and (free := kept.free_bytes()) is not None and needed > free:
            partial.set_aside()
            raise RefusedError(
                f"no space for {printable(self.inbox.shown(entry))}: it needs {needed:,} bytes, and the disk "
                f"has {free:,} free. Make room, or receive it elsewhere."
            )
        return partial

    def _may_exist(self, stream: Stream, entry: Entry) -> bool:
        """Whether what is in its place is worth comparing. Raises if that differs and must stay."""
        if not (status := self.inbox.look(entry)):
            return False
        if self.inbox.may_replace:
            is_trusted = self._can_ask_again and key_of(stream.id, entry) not in self._distrusted
            return is_trusted and bool(entry.mode) and _looks_the_same(entry, status)
        if stat.S_ISREG(status.st_mode) and status.st_size == entry.size:
            return True
        raise self.inbox.exists(entry)

    def _verify(self, job: _Job, content: Arriving, end: End) -> None:
        if not content.matches(end):
            self._refuse_mismatch(job, content)
        elif isinstance(content, Partial):
            job.content = None
            content.finish()
            self._verified[key_of(job.stream.id, job.entry)] = job, end, content.name
        else:
            self._drop(job)
            self._note_got(job.stream, job.entry, end)

    def _refuse_mismatch(self, job: _Job, content: Arriving) -> None:
        self._drop(job)
        key = key_of(job.stream.id, job.entry)
        if isinstance(content, Existing) and not self.inbox.may_replace:
            raise self.inbox.exists(job.entry)
        can_resend = self._can_ask_again and job.entry.mtime_ns is not None and not isinstance(content, Piped)
        if not can_resend or key in self._distrusted:
            raise RefusedError("the content does not match the sender's hash: send it again.")
        self._distrusted.add(key)
        self.wants_again = True

    def _note_got(self, stream: Stream, entry: Entry, end: End | None = None) -> None:
        for extents in stream.got, stream.known:
            extents.add(entry.serial, entry.serial + 1)
        self.ledger.remove(entry)
        if end:
            self._tally.count(
                "received", entry, end, self._target.path if self._target.pipe else self.inbox.shown(entry)
            )

    def _leave(self) -> None:
        if self._job and self._job.content:
            self._job.content.set_aside()
        self._job = None

    def _drop(self, job: _Job) -> None:
        content, job.content = job.content, None
        if content:
            content.discard()

    @contextmanager
    def _failing(self, job: _Job) -> Iterator[None]:
        try:
            yield
        except RefusedError as error:
            self._fail(job, error)
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            cure = "make room" if full else "check its reader" if error.errno == errno.EPIPE else "mend that"
            name = printable(self._target.path if self._target.pipe else self.inbox.shown(job.entry))
            self._fail(
                job, RefusedError(f"cannot write {name} ({error.strerror}): {cure}, and send it again.")
            )

    def _fail(self, job: _Job, error: GatewayError) -> None:
        content, job.content = job.content, None
        if content:
            content.set_aside()
        if not job.stream.is_folder and not self._tally.standing:
            raise error
        self._record_failure(job.stream, job.entry, str(error))
        if isinstance(error, RefusedError):
            self.on_refusal(job.stream, Skipped(job.entry.serial, str(error)))

    def _record_failure(self, stream: Stream, entry: Entry, reason: str) -> None:
        if entry.serial not in stream.known:
            stream.known.add(entry.serial, entry.serial + 1)
            self.ledger.add(entry, reason)
            self._tally.fail("not received", entry.path, reason)


def _looks_the_same(entry: Entry, status: os.stat_result) -> bool:
    return stat.S_ISREG(status.st_mode) and (status.st_size, status.st_mtime_ns) == (
        entry.size,
        entry.mtime_ns,
    )


def _sync_file_system(descriptor: int) -> None:
    if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
        raise GatewayError(f"cannot write to the disk ({os.strerror(ctypes.get_errno())}): check it.")
