"""Takes records that come in order: from any sender with feedback, or one way from the first release."""

import secrets
from contextlib import closing, suppress

from gateway.files.line import FarEnd, FarEndError, FarEndGoneError, Line
from gateway.files.receiving.assembler import Assembler
from gateway.files.receiving.ledger import Stream
from gateway.files.receiving.partial import OutOfTurnError
from gateway.files.receiving.target import Target
from gateway.files.records import (
    Ask,
    Begin,
    Data,
    Done,
    End,
    Entry,
    Failed,
    Finish,
    Have,
    Record,
    Skipped,
    Start,
)
from gateway.files.tally import Tally
from gateway.textfile import printable

UNNAMED = "unnamed"


class Conversation:
    """`line` is None where there is no way back."""

    def __init__(self, assembler: Assembler, line: Line | None, tally: Tally) -> None:
        self._assembler, self._line, self._tally = assembler, line, tally
        self.stream: Stream | None = None  # that is under way
        self.first_release: Begin | None = None  # how such a sender began it
        self._previous: Record | None = None
        self._refusal: str | None = None
        assembler.on_refusal = self._tell_of_refusal

    def take(self, record: Record) -> Stream | None:
        """Returns a stream that has ended."""
        previous, self._previous = self._previous, record
        match record:
            case Start(number, is_folder):
                self._open(number, is_folder, None)
                self._say(record)
            case Begin() if not isinstance(previous, Start):
                self._open_first_release(record)
            case Data() | End() if not self.stream and not self._line and record != previous:
                self._open_first_release(Begin(UNNAMED, None))
                return self._take_content(record)
            case Failed(reason) if not self._tally.standing:
                raise FarEndError(f"the sender failed: {printable(reason, 500)}")
            case _ if not self.stream:  # the rest of what was meant for an earlier receiver
                pass
            case Ask(entries):
                held = {entry.serial: self._assembler.held(self.stream, entry) for entry in entries}
                self._say(Have(self.stream.id, {serial: count for serial, count in held.items() if count}))
            case Entry() | Data() | End() | Skipped():
                return self._take_content(record)
            case Finish():
                return self._finish(self.stream)
        return None

    def _open(self, number: int, is_folder: bool, first_release: Begin | None) -> Stream:
        self.stream, self.first_release = (
            self._assembler.open_stream(number, is_folder=is_folder),
            first_release,
        )
        self._assembler.wants_again, self._refusal = False, None
        self._tally.progress_bytes = 0
        return self.stream

    def _open_first_release(self, begin: Begin) -> None:
        stream = self._open(secrets.randbits(64), False, begin)
        self._assembler.take(stream, Entry(0, begin.name, begin.size, None))

    def _take_content(self, record: Entry | Data | End | Skipped) -> Stream | None:
        assert self.stream
        with suppress(OutOfTurnError):  # the end will show the gap
            self._assembler.take(self.stream, record)
        return self._finish(self.stream) if self.first_release and isinstance(record, End) else None

    def _finish(self, stream: Stream) -> Stream | None:
        self._assembler.place()
        self.stream = None
        if self._assembler.wants_again:
            self._say(Done(stream.id, again=True))
            return None
        if self._line:
            if stream.is_folder or 0 in stream.got or (self._refusal and not self.first_release):
                self._line.say_last(Done(None if self.first_release else stream.id))
            else:
                self._line.say_last(
                    Failed(self._refusal or f"{self._assembler.describe_loss()}: send it again.")
                )
        return stream

    def _tell_of_refusal(self, stream: Stream, refusal: Skipped) -> None:
        if stream is self.stream:
            self._refusal = refusal.reason
            self._say(refusal)

    def _say(self, record: Record) -> None:
        if self._line:
            self._line.put(record)


def receive(line: Line, target: Target, tally: Tally, timeout: float | None) -> None:
    """With feedback. Returns after one transfer, unless it is standing."""
    sender = FarEnd(line, "sender", timeout)
    with line.telling_of_failure(), closing(Assembler(target, tally, can_ask_again=True)) as assembler:
        conversation = Conversation(assembler, line, tally)
        if tally.standing:
            assembler.open_stream(0, is_folder=True)
        while True:
            ended = (record := line.get()) and conversation.take(record)
            if ended and not tally.standing:
                if ended.is_folder:
                    return require_all(ended, ended.known.count_below(1 << 63), target)
                if 0 not in ended.got:
                    raise FarEndError(f"{assembler.describe_loss()}: run both ends again.")
                return None
            assembler.tend()
            try:
                sender.check()
            except FarEndGoneError as error:
                is_folder = conversation.stream and conversation.stream.is_folder
                loss = "the folder is not complete" if is_folder else assembler.describe_loss()
                raise FarEndError(f"{error}, and {loss}: run both ends again.") from None


def require_all(stream: Stream, count: int, target: Target, advice: str = "") -> None:
    if lacking := count - stream.got.count_below(count):
        raise FarEndError(
            f"{lacking:,} of {count:,} files and folders are missing{advice}. "
            f"`raptor-gw missing {printable(target.path)}` names them."
        )
