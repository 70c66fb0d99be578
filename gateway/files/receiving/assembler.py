"""Makes files of records, which may have gaps or come twice. A file appears verified, or not at all.

Each entry that is decided gives an Outcome. One whose content stops short gives none, and its part is kept.
"""

import itertools
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from gateway.errors import GatewayError
from gateway.files.extents import Extents
from gateway.files.receiving.inbox import Inbox, RefusedError
from gateway.files.receiving.kept import PART_SUFFIX, SCRATCH_SUFFIX
from gateway.files.receiving.part import Part, Piped, key_of, read_note, remove_part
from gateway.files.records import Content, Data, End, Entry, Hole, Skipped
from gateway.textfile import printable

FEW_FILES = 32  # are synced singly, which leaves other programs' writes alone
LARGE_BYTES = 1 << 20  # worth a look at the free space


class Outcome(NamedTuple):
    entry: Entry
    problem: str = ""  # none if it is in its place, and on the disk


class Assembler:
    """`check` is called during long work, and may raise to stop it."""

    def __init__(self, inbox: Inbox, pipe: Piped | None, check: Callable[[], None]) -> None:
        self._inbox, self._kept, self._pipe, self._check = inbox, inbox.kept, pipe, check
        self.entry: Entry | None = None  # whose content is coming
        self.arrived = Extents()  # of the last entry that had any
        self._sink: Part | Piped | None = None
        self._end: Entry  # the same entry, with a pipe's size and hash once they are known
        # Verified files wait for company, since each sync costs a round trip to the disk.
        self._verified: dict[str, Entry] = {}  # by kept name
        self._unsynced: list[int] = []  # the descriptors of the first few
        self._outcomes: list[Outcome] = []

    @property
    def backlog(self) -> int:
        """How many outcomes `settle` would return."""
        return len(self._verified) + len(self._outcomes)

    def offer(self, entry: Entry) -> int | None:
        """From where its content is wanted. None if that is not needed to decide it."""
        try:
            return self._offer(entry)
        except (OSError, RefusedError) as error:
            self._refuse(entry, error)
            return None

    def take(self, record: Content) -> None:
        """An Entry must have been offered. May raise OutOfTurnError."""
        if isinstance(record, Entry):
            self.leave()
            self.entry = record
        elif not self._sink:
            return
        assert self.entry
        try:
            self._take(self.entry, record)
        except (OSError, RefusedError) as error:
            self._drop()
            self._refuse(self.entry, error)

    def leave(self) -> None:
        """Wants no more of the present entry, for now."""
        if isinstance(self._sink, Part):
            self._sink.set_aside()
        self.entry = self._sink = None

    def settle(self) -> list[Outcome]:
        self._place()
        outcomes, self._outcomes = self._outcomes, []
        return outcomes

    def prune(self, wanted_bytes: int = 0) -> int:
        """Returns how many bytes are still kept."""
        self._place()
        return self._kept.prune(self._sink.key if self._sink else "", wanted_bytes)

    def _offer(self, entry: Entry) -> int | None:
        if entry.problem:
            raise RefusedError(f"the sender left it out: {printable(entry.problem, 500)}")
        self._inbox.check_name(entry)
        if self._pipe:
            if self._pipe.extents.edges and self._pipe.key != key_of(entry):
                raise GatewayError("the sender was restarted with other content: run both ends again.")
            return self._pipe.extents.prefix
        key, held = read_note(self._kept, entry)
        if stat.S_ISDIR(entry.mode):
            self._inbox.make_folder(entry)
        elif self._inbox.has(entry, self._check):
            if key:
                remove_part(self._kept, key)
        elif entry.has_content:
            self._require_room(entry, (size := entry.size or 0) - entry.hole_bytes - held.count_below(size))
            return held.prefix
        else:
            self._make_link(entry)
            return None
        self._outcomes.append(Outcome(entry))
        return None

    def _require_room(self, entry: Entry, needed: int) -> None:
        if needed > LARGE_BYTES and needed > self._kept.free_bytes():
            self.prune(needed)
            if needed > (free := self._kept.free_bytes()):
                raise RefusedError(
                    f"no space for {self._inbox.shown(entry)}: it needs {needed:,} bytes, and the disk has "
                    f"{free:,} free. Make room, or receive it elsewhere."
                )

    def _make_link(self, entry: Entry) -> None:
        if not entry.link or "\0" in entry.link:
            raise RefusedError("it is neither a file, a folder nor a symbolic link.")
        name, folder = key_of(entry) + SCRATCH_SUFFIX, self._kept.descriptor
        self._kept.remove(name)
        os.symlink(entry.link, name, dir_fd=folder)
        os.utime(name, ns=(entry.mtime_ns, entry.mtime_ns), dir_fd=folder, follow_symlinks=False)
        self._verified[name] = entry

    def _take(self, entry: Entry, record: Content) -> None:
        sink = self._sink = self._sink or self._open(entry)
        match record:
            case Data() | Hole() if entry.size is None or record.stop <= entry.size:
                sink.add(record)
            case End(size, sha256) if not entry.sha256:
                self._end = replace(entry, size=size, sha256=sha256)
            case Skipped(_, reason):
                raise RefusedError(f"the sender failed: {printable(reason, 500)}")
        if (whole := self._end).sha256 and sink.extents.covers(0, size := whole.size or 0):
            if sink.matches(size, whole.sha256, self._check):
                self._accept(sink, whole)
            elif sink.extents.covers(0, size):
                raise RefusedError(
                    "it does not match its hash, so it changed while it was read: send it again."
                )

    def _open(self, entry: Entry) -> Part | Piped:
        if self._pipe:
            self._pipe.key = key_of(entry)
        elif key_of(entry) + PART_SUFFIX in self._verified:
            self._place()
        sink = self._pipe or Part(self._kept, entry)
        self.arrived, self._end = sink.extents, entry
        return sink

    def _accept(self, sink: Part | Piped, entry: Entry) -> None:
        if isinstance(sink, Part):
            self._inbox.dress(sink.descriptor, entry)
            self._verified[sink.name] = entry
            if len(self._unsynced) <= FEW_FILES:
                self._unsynced.append(sink.descriptor)
            else:
                os.close(sink.descriptor)
        else:
            self._outcomes.append(Outcome(entry))
        self._sink = None

    def _drop(self) -> None:
        if isinstance(self._sink, Part):
            self._sink.discard()
        self._sink = None

    def _refuse(self, entry: Entry, error: OSError | RefusedError) -> None:
        problem = self._inbox.explain(entry, error) if isinstance(error, OSError) else str(error)
        self._outcomes.append(Outcome(entry, problem))

    def _place(self) -> None:
        """Gives the verified files their names, once they are on the disk."""
        verified, descriptors, inbox = self._verified, self._unsynced, self._inbox
        self._verified, self._unsynced, are_many = {}, [], len(descriptors) > FEW_FILES
        inbox.root.close()
        try:
            for descriptor in () if are_many else descriptors:
                os.fsync(descriptor)
            if are_many:
                inbox.sync()
        except OSError as error:
            self._refuse_all(verified, error)
        finally:
            for descriptor in descriptors:
                os.close(descriptor)
        for parent, names in itertools.groupby(list(verified), lambda name: _parent(inbox, verified[name])):
            self._place_in(parent, {name: verified[name] for name in names}, sync=not are_many)
        if are_many:
            with suppress(OSError):
                inbox.sync()

    def _place_in(self, parent: str, verified: dict[str, Entry], *, sync: bool) -> None:
        try:
            with self._inbox.placing(parent, sync=sync) as folder:
                for name, entry in verified.items():
                    try:
                        self._inbox.move(name, folder, entry)
                        self._outcomes.append(Outcome(entry))
                    except (OSError, RefusedError) as error:
                        self._refuse_all({name: entry}, error)
        except OSError as error:
            self._refuse_all(verified, error)

    def _refuse_all(self, verified: dict[str, Entry], error: OSError | RefusedError) -> None:
        while verified:
            name, entry = verified.popitem()
            self._kept.remove(name)
            self._refuse(entry, error)


def _parent(inbox: Inbox, entry: Entry) -> str:
    return inbox.path_of(entry).rpartition("/")[0]
