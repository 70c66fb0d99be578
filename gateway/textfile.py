"""Reads a user's text file the way people save one: any common encoding, any line ending."""

import io
import json
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gateway.errors import InputError

DEFAULT_LIMIT_BYTES = 1_000_000

_BLOCK_BYTES = 2**20

_NOT_TEXT = {
    b"\x1f\x8b": "a gzip archive: unpack it first",
    b"PK\x03\x04": "a spreadsheet or a zip archive: save it as plain text (CSV), or unpack it",
    b"\xd0\xcf\x11\xe0": "an Office document: save it as plain text (CSV)",
    b"%PDF-": "a PDF document: give a plain text file",
}
# A TOML string or comment, which is kept, or else a character that a word processor put in.
_TYPOGRAPHY = re.compile(r"""("(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*)|[^\x00-\x7f]""")
_CODE_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)
_PLAIN = str.maketrans("\u00a0\u202f\u2018\u2019\u201c\u201d\u2212\u2013", "  ''\"\"--")
# tomllib's time and memory grow as the square of a key's parts.
_MOST_DOTS_IN_A_KEY = 40
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_MOST_DOTS_IN_A_KEY + 1}}}"""
)


def printable(text: object, limit: int = 200) -> str:
    """A user's text, made safe for one line of a terminal or a log."""
    whole = str(text)
    if not (shown := whole[:limit]).isprintable():
        shown = "".join("?" if unicodedata.category(c) in ("Cc", "Cf", "Cs") else c for c in shown)
    return shown + ("…" if len(whole) > limit else "")


def read_text(path: Path, *, limit_bytes: int = DEFAULT_LIMIT_BYTES) -> str:
    """The file's text, with `\\n` line ends and no byte-order mark. Raises InputError."""
    return "".join(stream_text(path, limit_bytes=limit_bytes))


def stream_text(path: Path, *, limit_bytes: int) -> Iterator[str]:
    """The same in pieces, for a file too large to hold."""
    from bs4 import UnicodeDammit  # 40 ms, which `--help` and `status` need not wait for

    encoding, newlines = None, io.IncrementalNewlineDecoder(None, translate=True)
    for block in _read_blocks(path, limit_bytes):
        # Not a statistical detector: charset-normalizer misreads short UTF-8 files, and chardet takes 30 MB.
        decoded = UnicodeDammit(block, user_encodings=[encoding or json.detect_encoding(block)])
        encoding = decoded.original_encoding
        text = (decoded.unicode_markup or "").rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
        if "\x00" in text:
            raise InputError(f"{printable(path)} holds binary data or is cut short: save it as UTF-8 text.")
        yield newlines.decode(text).replace("\ufeff", "")
    yield newlines.decode("", final=True)


def read_toml_text(path: Path) -> str:
    """Without the curly quotes, minus signs and code fence that come with text pasted from a page."""
    text = _CODE_FENCE.sub("", read_text(path))
    return _TYPOGRAPHY.sub(lambda found: found[1] or found[0].translate(_PLAIN), text)


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables."""
    text = read_toml_text(path)
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise InputError(
            f"{printable(path)}: line {line} has a name with over {_MOST_DOTS_IN_A_KEY} dots: shorten it."
        )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{printable(path)} is not valid TOML: {printable(error)}. "
            'Write each setting once, as name = 1.5 or name = "text".'
        ) from None


def _read_blocks(path: Path, limit_bytes: int) -> Iterator[bytes]:
    name, total = printable(path), 0
    try:
        with path.open("rb") as file:
            size = path.stat().st_size  # a pipe or a device has none, so the total is bounded too
            while block := file.read(_BLOCK_BYTES):
                for _ in range(100):  # end between two characters
                    block += b"" if block[-1:].isascii() else file.read(4)
                for magic, what in _NOT_TEXT.items():
                    if not total and block.startswith(magic):
                        raise InputError(f"{name} is {what}.")
                total += len(block)
                if max(size, total) > limit_bytes:
                    raise InputError(
                        f"{name} is over the limit of {limit_bytes / 1e6:g} MB: "
                        "check the path, or split the file."
                    )
                yield block
    except FileNotFoundError:
        raise InputError(f"{name} does not exist: check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{name} is a folder: name a file in it.") from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}. Check its path and permissions.") from None
