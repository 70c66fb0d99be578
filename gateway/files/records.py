"""The records of a transfer. No I/O. docs/file-format.md gives their bytes.

A file is an Entry, any number of Data, and an End. The first release knows only Begin, Data, End, Done and
Failed, and skips other kinds, so a lone file is still sent as those, with the rest around them.
"""

import os
import stat
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum

from gateway.errors import GatewayError

FILE_VERSION, FOLDER_VERSION = 1, 2
DATA_BYTES = 65536
MAX_TEXT_BYTES = 1024
MAX_NAME_BYTES = 255
MAX_PATH_BYTES = 4096
MAX_FILE_BYTES = 1 << 62
_NO_TIME = -(1 << 63)

Bytes = bytes | bytearray | memoryview


class Kind(IntEnum):
    MESSAGES = 0
    BEGIN = 1
    DATA = 2
    END = 3
    DONE = 4
    FAILED = 5
    START = 6
    ENTRY = 7
    ASK = 8
    HAVE = 9
    SKIPPED = 10
    FINISH = 11
    FILLER = 255


_MESSAGES = struct.Struct("<BQH")
_BEGIN = struct.Struct("<BBqI")
_DATA = struct.Struct("<BQ")
_END = struct.Struct("<BQ32sI")
_FLAGGED = struct.Struct("<BQ?")
_NUMBERED = struct.Struct("<BQ")
_ENTRY = struct.Struct("<BQqqH")
_LENGTH = struct.Struct("<H")
_HELD = struct.Struct("<QQ")
DATA_HEADER_BYTES = _DATA.size


@dataclass(frozen=True)
class Messages:
    """Not a record of the stream: a batch for or from the datapath's bypass (native/datapath/bypass.h)."""

    peer: int
    each_bytes: int
    content: Bytes


@dataclass(frozen=True)
class Begin:
    name: str
    size: int | None
    overhead: float = 0  # only the first release states it, here and in End


@dataclass(frozen=True)
class BeginFolder:
    """Makes a receiver of the first release say that it cannot take this."""


@dataclass(frozen=True)
class Start:
    stream: int  # random; the answers repeat it
    is_folder: bool


@dataclass(frozen=True)
class Entry:
    """A file or a folder. The Data and the End that follow are its own."""

    serial: int  # its place in the stream
    path: str
    size: int | None  # only a forecast: files in /proc misstate theirs
    mtime_ns: int | None  # None for what cannot be read twice, and so is not resumed
    mode: int = 0  # with the file's type; 0 for a lone file, whose mode and time are not copied

    @property
    def is_folder(self) -> bool:
        return stat.S_ISDIR(self.mode)


@dataclass(frozen=True)
class Data:
    offset: int
    content: Bytes


@dataclass(frozen=True)
class End:
    size: int
    sha256: bytes
    overhead: float = 0


@dataclass(frozen=True)
class Skipped:
    """Either end gives one entry up."""

    serial: int
    reason: str


@dataclass(frozen=True)
class Ask:
    entries: list[Entry]


@dataclass(frozen=True)
class Have:
    """The answer to an Ask: by serial, how many bytes from the start need not be sent."""

    stream: int
    held: dict[int, int]


@dataclass(frozen=True)
class Finish:
    pass


@dataclass(frozen=True)
class Done:
    stream: int | None = None  # None to and from the first release
    again: bool = False  # something that was held proved wrong, and has to be sent after all


@dataclass(frozen=True)
class Failed:
    reason: str


Content = Entry | Data | End | Skipped
Record = Content | Messages | Begin | BeginFolder | Start | Ask | Have | Finish | Done | Failed


def encode(record: Record) -> list[Bytes]:
    """The record in pieces, so that data is not copied."""
    match record:
        case Data(offset, content):
            return [_DATA.pack(Kind.DATA, offset), content]
        case Messages(peer, each_bytes, content):
            return [_MESSAGES.pack(Kind.MESSAGES, peer, each_bytes), content]
        case Entry(serial, path, size, mtime_ns, mode):
            time = _NO_TIME if mtime_ns is None else max(_NO_TIME + 1, min(mtime_ns, -_NO_TIME - 1))
            return [_ENTRY.pack(Kind.ENTRY, serial, _forecast(size), time, mode), os.fsencode(path)]
        case End(size, sha256, overhead):
            return [_END.pack(Kind.END, size, sha256, round(overhead * 1e6))]
        case Begin(name, size, overhead):
            head = _BEGIN.pack(Kind.BEGIN, FILE_VERSION, _forecast(size), round(overhead * 1e6))
            return [head, os.fsencode(name)]
        case BeginFolder():
            return [bytes([Kind.BEGIN, FOLDER_VERSION])]
        case Start(stream, is_folder):
            return [_FLAGGED.pack(Kind.START, stream, is_folder)]
        case Skipped(serial, reason):
            return [_NUMBERED.pack(Kind.SKIPPED, serial), _encode_text(reason)]
        case Ask(entries):
            return [bytes([Kind.ASK]), b"".join(map(pack_entry, entries))]
        case Have(stream, held):
            return [_NUMBERED.pack(Kind.HAVE, stream), b"".join(_HELD.pack(*each) for each in held.items())]
        case Finish():
            return [bytes([Kind.FINISH])]
        case Done(stream, again):
            return [bytes([Kind.DONE]) if stream is None else _FLAGGED.pack(Kind.DONE, stream, again)]
        case Failed(reason):
            return [bytes([Kind.FAILED]), _encode_text(reason)]


def decode(record: Bytes) -> Record | None:
    """None for a kind that this release does not know."""
    try:
        return _decode(record)
    except (IndexError, ValueError, struct.error):
        raise GatewayError("the far end sent a broken record: run the same release at both ends.") from None


def _decode(record: Bytes) -> Record | None:
    match record[0]:
        case Kind.DATA:
            return Data(_bounded(_DATA.unpack_from(record)[1]), record[_DATA.size :])
        case Kind.MESSAGES:
            _, peer, each_bytes = _MESSAGES.unpack_from(record)
            return Messages(peer, each_bytes, record[_MESSAGES.size :])
        case Kind.ENTRY:
            return _decode_entry(record)
        case Kind.END:
            _, size, sha256, overhead = _END.unpack_from(record)
            return End(_bounded(size), sha256, overhead / 1e6)
        case Kind.BEGIN if record[1] == FILE_VERSION:
            _, _, size, overhead = _BEGIN.unpack_from(record)
            return Begin(
                os.fsdecode(bytes(record[_BEGIN.size :])), size if size >= 0 else None, overhead / 1e6
            )
        case Kind.BEGIN if record[1] == FOLDER_VERSION:
            return BeginFolder()
        case Kind.BEGIN:
            raise GatewayError(
                f"the sender has file format {record[1]}, of a later release: upgrade this end."
            )
        case Kind.START:
            return Start(*_FLAGGED.unpack_from(record)[1:])
        case Kind.SKIPPED:
            return Skipped(_NUMBERED.unpack_from(record)[1], _decode_text(record[_NUMBERED.size :]))
        case Kind.ASK:
            return Ask(list(unpack_entries(record[1:])))
        case Kind.HAVE:
            return Have(_NUMBERED.unpack_from(record)[1], dict(_HELD.iter_unpack(record[_NUMBERED.size :])))
        case Kind.FINISH:
            return Finish()
        case Kind.DONE:
            return Done(*_FLAGGED.unpack_from(record)[1:]) if len(record) > 1 else Done()
        case Kind.FAILED:
            return Failed(_decode_text(record[1:]))
    return None


def pack_entry(entry: Entry) -> bytes:
    """As one of a list."""
    record = b"".join(encode(entry))
    return _LENGTH.pack(len(record)) + record


def unpack_entries(packed: Bytes) -> Iterator[Entry]:
    """Raises ValueError or struct.error."""
    at = 0
    while at < len(packed):
        start = at + _LENGTH.size
        at = start + _LENGTH.unpack_from(packed, at)[0]
        yield _decode_entry(packed[start:at])


def in_lists(entries: Iterable[Entry], most_bytes: int) -> Iterator[list[Entry]]:
    """Lists that pack into `most_bytes`, unless one entry alone is longer."""
    gathered: list[Entry] = []
    total = 0
    for entry in entries:
        length = _LENGTH.size + _ENTRY.size + len(os.fsencode(entry.path))
        if gathered and total + length > most_bytes:
            yield gathered
            gathered, total = [], 0
        gathered.append(entry)
        total += length
    if gathered:
        yield gathered


def is_plain_name(name: str) -> bool:
    """Whether it names an entry of a folder, and is safe to list on a terminal."""
    has_controls = not name.isprintable() and any(c < " " or "\x7f" <= c <= "\x9f" for c in name)
    fits = len(os.fsencode(name)) <= MAX_NAME_BYTES
    return fits and not has_controls and "/" not in name and name not in ("", ".", "..")


def _decode_entry(record: Bytes) -> Entry:
    _, serial, size, time, mode = _ENTRY.unpack_from(record)
    path = os.fsdecode(bytes(record[_ENTRY.size :]))
    return Entry(
        _bounded(serial), path, size if size >= 0 else None, None if time == _NO_TIME else time, mode
    )


def _forecast(size: int | None) -> int:
    return -1 if size is None else size


def _bounded(number: int) -> int:
    if number > MAX_FILE_BYTES:
        raise ValueError
    return number


def _encode_text(text: str) -> bytes:
    return text.encode(errors="replace")[:MAX_TEXT_BYTES]


def _decode_text(text: Bytes) -> str:
    return bytes(text[:MAX_TEXT_BYTES]).decode(errors="replace")
