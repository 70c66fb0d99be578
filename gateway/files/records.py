"""The records of a transfer. No I/O. docs/dev/protocol.md gives their bytes."""

import os
import stat
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum

from gateway.errors import GatewayError

FORMAT = 3
DATA_BYTES = 65536
LENGTH_BYTES = 3  # before each record of a page
MAX_TEXT_BYTES = 1024
MAX_NUMBER = 1 << 62  # of a serial, a size or an offset

Bytes = bytes | bytearray | memoryview


class BrokenRecordError(GatewayError):
    def __init__(self) -> None:
        super().__init__("the far end sent a broken record: run the same release at both ends.")


class Kind(IntEnum):
    MESSAGES = 0
    START = 1
    DATA = 2
    END = 3
    DONE = 4
    MISMATCH = 5
    ENTRY = 7
    ASK = 8
    WANT = 9
    SKIPPED = 10
    FINISH = 11
    FAILED = 12
    HOLE = 13
    PAGE = 14


_MESSAGES = struct.Struct("<BH")
_START = struct.Struct("<BBQQ?Qqq")
_ENTRY = struct.Struct("<BQqqH")
_IDENTITY = struct.Struct("<32sQ")
_NUMBERED = struct.Struct("<BQ")
_HOLE = struct.Struct("<BQQ")
_END = struct.Struct("<BQ32s")
_WANTED = struct.Struct("<QQ")
_LENGTH = struct.Struct("<H")
_ZEROS = bytes(DATA_BYTES)
START_BYTES, DATA_HEADER_BYTES = _START.size, _NUMBERED.size


@dataclass(slots=True)
class Entry:
    """One version of a file, a folder or a link. The content that follows it is its own."""

    serial: int
    path: str
    size: int | None  # None for a pipe, whose End tells its size and hash
    mtime_ns: int
    mode: int = 0  # with the file's type; 0 if it has no mode or time to keep
    sha256: bytes = b""  # none if an End tells it
    hole_bytes: int = 0  # how much of its size takes no room
    link: str = ""  # where a symbolic link points
    problem: str = ""  # why the sender leaves it out, or has given it up

    @property
    def has_content(self) -> bool:
        return not self.problem and (not self.mode or stat.S_ISREG(self.mode))


@dataclass(slots=True)
class Data:
    offset: int
    content: Bytes

    @property
    def stop(self) -> int:
        return self.offset + len(self.content)

    def chunks(self) -> Iterable[Bytes]:
        return (self.content,)


@dataclass(slots=True)
class Hole:
    offset: int
    length: int

    @property
    def stop(self) -> int:
        return self.offset + self.length

    def chunks(self) -> Iterable[Bytes]:
        return (_ZEROS[: self.length - done] for done in range(0, self.length, len(_ZEROS)))


@dataclass(slots=True)
class End:
    size: int
    sha256: bytes


@dataclass(slots=True)
class Skipped:
    """Either end gives one entry up."""

    serial: int
    reason: str


@dataclass(frozen=True)
class Start:
    """Describes a stream, whose entries have the serials from `first` up to `stop`."""

    origin: int  # the same whenever this source is sent
    stream: int  # random, so that a serial never has two meanings
    is_folder: bool
    first: int = 0
    stop: int | None = None  # None while a folder is watched
    total_bytes: int | None = None

    @property
    def is_pipe(self) -> bool:
        return not self.is_folder and self.total_bytes is None


@dataclass
class OtherFormat:
    """What the Start of another release is read as."""

    number: int


@dataclass
class Mismatch:
    """The answer to that. Every release can read it."""

    reason: str


@dataclass
class Ask:
    entries: list[Entry]


@dataclass
class Want:
    """The answer to an Ask. It leaves out the entries that need no content."""

    offsets: dict[int, int]  # by serial: where to begin


@dataclass
class Finish:
    pass


@dataclass
class Done:
    again: bool  # something that was kept proved wrong, or cannot be judged until its hash comes first


@dataclass
class Failed:
    reason: str


@dataclass
class Page:
    """Many records as one, since a small file's are not worth a system call each."""

    content: Bytes


@dataclass
class Messages:
    """A batch of one-way datagrams, for or from the datapath (native/datapath/precoded.h)."""

    each_bytes: int
    content: Bytes


Content = Entry | Data | Hole | End | Skipped
Record = Content | Start | OtherFormat | Mismatch | Ask | Want | Finish | Done | Failed | Page | Messages


def encode(record: Record) -> bytes:
    match record:
        case Data(offset, content):
            return _NUMBERED.pack(Kind.DATA, offset) + content
        case Entry():
            return _encode_entry(record)
        case Messages(each_bytes, content):
            return _MESSAGES.pack(Kind.MESSAGES, each_bytes) + content
        case Page(content):
            return bytes([Kind.PAGE]) + content
        case Hole(offset, length):
            return _HOLE.pack(Kind.HOLE, offset, length)
        case End(size, sha256):
            return _END.pack(Kind.END, size, sha256)
        case Skipped(serial, reason):
            return _NUMBERED.pack(Kind.SKIPPED, serial) + _encode_text(reason)
        case Start(origin, stream, is_folder, first, stop, total):
            unknowns = _or_minus_one(stop), _or_minus_one(total)
            return _START.pack(Kind.START, FORMAT, origin, stream, is_folder, first, *unknowns)
        case OtherFormat(number):
            return bytes([Kind.START, number])
        case Mismatch(reason):
            return bytes([Kind.MISMATCH]) + _encode_text(reason)
        case Ask(entries):
            return bytes([Kind.ASK]) + b"".join(map(pack_entry, entries))
        case Want(offsets):
            return bytes([Kind.WANT]) + b"".join(_WANTED.pack(*each) for each in offsets.items())
        case Finish():
            return bytes([Kind.FINISH])
        case Done(again):
            return bytes([Kind.DONE, again])
        case Failed(reason):
            return bytes([Kind.FAILED]) + _encode_text(reason)


def decode(record: Bytes) -> Record | None:
    """None for a kind that this release does not know."""
    try:
        return _decode(record)
    except (IndexError, ValueError, struct.error):
        raise BrokenRecordError from None


def _decode(record: Bytes) -> Record | None:
    match record[0]:
        case Kind.DATA:
            return Data(_bounded(_NUMBERED.unpack_from(record)[1]), record[_NUMBERED.size :])
        case Kind.ENTRY:
            return _decode_entry(record)
        case Kind.MESSAGES:
            return Messages(_MESSAGES.unpack_from(record)[1], record[_MESSAGES.size :])
        case Kind.PAGE:
            return Page(record[1:])
        case Kind.HOLE:
            return Hole(*map(_bounded, _HOLE.unpack_from(record)[1:]))
        case Kind.END:
            _, size, sha256 = _END.unpack_from(record)
            return End(_bounded(size), sha256)
        case Kind.SKIPPED:
            return Skipped(_NUMBERED.unpack_from(record)[1], _decode_text(record[_NUMBERED.size :]))
        case Kind.START if record[1] != FORMAT:
            return OtherFormat(record[1])
        case Kind.START:
            _, _, origin, stream, is_folder, first, stop, total = _START.unpack_from(record)
            return Start(origin, stream, is_folder, _bounded(first), _or_none(stop), _or_none(total))
        case Kind.MISMATCH:
            return Mismatch(_decode_text(record[1:]))
        case Kind.ASK:
            return Ask(unpack_entries(record[1:]))
        case Kind.WANT:
            return Want(dict(_WANTED.iter_unpack(record[1:])))
        case Kind.FINISH:
            return Finish()
        case Kind.DONE:
            return Done(bool(record[1]))
        case Kind.FAILED:
            return Failed(_decode_text(record[1:]))
    return None


def describe_mismatch(senders_format: int) -> str:
    behind = "sender" if senders_format < FORMAT else "receiver"
    return f"the {behind}'s release is too old to exchange files with the other end's: upgrade the {behind}."


def for_page(record: Record) -> bytes:
    encoded = encode(record)
    return len(encoded).to_bytes(LENGTH_BYTES, "little") + encoded


def read_page(page: Bytes) -> Iterator[Content]:
    """Raises BrokenRecordError."""
    at = 0
    while length := int.from_bytes(page[at : at + LENGTH_BYTES], "little"):
        at += LENGTH_BYTES + length
        if isinstance(record := decode(page[at - length : at]), Content):
            yield record


def pack_entry(entry: Entry) -> bytes:
    """As one of a list."""
    record = _encode_entry(entry)
    return _LENGTH.pack(len(record)) + record


def unpack_entries(packed: Bytes) -> list[Entry]:
    """Raises ValueError or struct.error."""
    entries, at = [], 0
    while at < len(packed):
        start = at + _LENGTH.size
        at = start + _LENGTH.unpack_from(packed, at)[0]
        entries.append(_decode_entry(packed[start:at]))
    return entries


def salvage_entries(packed: Bytes) -> list[Entry]:
    """None at all if they are damaged."""
    try:
        return unpack_entries(packed)
    except (ValueError, TypeError, struct.error):
        return []


def in_lists(entries: Iterable[Entry], most_bytes: int) -> Iterator[list[Entry]]:
    """Lists that pack into `most_bytes`, unless one entry alone is longer."""
    gathered: list[Entry] = []
    total = 0
    for entry in entries:
        length = len(pack_entry(entry))
        if gathered and total + length > most_bytes:
            yield gathered
            gathered, total = [], 0
        gathered.append(entry)
        total += length
    if gathered:
        yield gathered


def _encode_entry(entry: Entry) -> bytes:
    mtime_ns = max(-(1 << 63), min(entry.mtime_ns, (1 << 63) - 1))
    head = _ENTRY.pack(Kind.ENTRY, entry.serial, _or_minus_one(entry.size), mtime_ns, entry.mode)
    if not entry.sha256:
        return head + os.fsencode(entry.path)
    identity = _IDENTITY.pack(entry.sha256, entry.hole_bytes)
    return head + os.fsencode(entry.path) + b"\0" + identity + os.fsencode(entry.link or entry.problem)


def _decode_entry(record: Bytes) -> Entry:
    _, serial, size, mtime_ns, mode = _ENTRY.unpack_from(record)
    path, _, tail = bytes(record[_ENTRY.size :]).partition(b"\0")
    entry = Entry(_bounded(serial), os.fsdecode(path), _or_none(size), mtime_ns, mode)
    if tail:
        entry.sha256, entry.hole_bytes = _IDENTITY.unpack_from(tail)
        if stat.S_ISLNK(mode):
            entry.link = os.fsdecode(tail[_IDENTITY.size :])
        else:
            entry.problem = _decode_text(tail[_IDENTITY.size :])
    return entry


def _or_minus_one(number: int | None) -> int:
    return -1 if number is None else number


def _or_none(number: int) -> int | None:
    return None if number < 0 else _bounded(number)


def _bounded(number: int) -> int:
    if number >= MAX_NUMBER:
        raise ValueError
    return number


def _encode_text(text: str) -> bytes:
    return text.encode(errors="replace")[:MAX_TEXT_BYTES]


def _decode_text(text: Bytes) -> str:
    return bytes(text[:MAX_TEXT_BYTES]).decode(errors="replace")
