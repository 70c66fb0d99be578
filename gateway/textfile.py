"""Reads a user's text file the way people save one: any common encoding, any line ending."""

import json
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from gateway.errors import InputError

DEFAULT_LIMIT_BYTES = 1_000_000

_NOT_TEXT = {
    b"\x1f\x8b": "a gzip archive: unpack it first",
    b"PK\x03\x04": "a spreadsheet or a zip archive: save it as plain text (CSV), or unpack it",
    b"\xd0\xcf\x11\xe0": "an Office document: save it as plain text (CSV)",
    b"%PDF-": "a PDF document: give a plain text file",
}
# A TOML string or comment, which is kept, or else a character that a word processor put in.
_TYPOGRAPHY = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)|[\u00a0\u202f\u2018\u2019\u201c\u201d]""")
_CODE_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)
_PLAIN = str.maketrans("\u00a0\u202f\u2018\u2019\u201c\u201d", "  ''\"\"")


def printable(text: object, limit: int = 200) -> str:
    """A user's text, made safe for one line of a terminal or a log."""
    whole = str(text)
    shown = "".join("?" if unicodedata.category(c) in ("Cc", "Cf", "Cs") else c for c in whole[:limit])
    return shown + ("…" if len(whole) > limit else "")


def read_text(path: Path, *, limit_bytes: int = DEFAULT_LIMIT_BYTES) -> str:
    """The file's text, with `\\n` line ends and no byte-order mark. Raises InputError."""
    from bs4 import UnicodeDammit  # 40 ms, which `--help` and `status` need not wait for

    data = _read_bytes(path, limit_bytes)
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{printable(path)} is {what}.")
    # Not a statistical detector: charset-normalizer misreads short UTF-8 files, and chardet takes 34 MB.
    encodings = [json.detect_encoding(data), "cp1252", "latin-1"]
    text = UnicodeDammit(data, user_encodings=encodings).unicode_markup if data else ""
    text = (text or "").rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
    if "\x00" in text:
        raise InputError(f"{printable(path)} holds binary data or is cut short: save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables. Curly quotes, no-break spaces and a code fence pasted from a page do no harm."""
    text = _CODE_FENCE.sub("", read_text(path))
    text = _TYPOGRAPHY.sub(lambda found: found[1] or found[0].translate(_PLAIN), text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{printable(path)} is not valid TOML: {printable(error)}. "
            'Write each setting once, as name = 1.5 or name = "text".'
        ) from None


def _read_bytes(path: Path, limit_bytes: int) -> bytes:
    name = printable(path)
    try:
        with path.open("rb") as file:
            # A pipe or a device has no size, so the read is bounded too.
            if path.stat().st_size <= limit_bytes and len(data := file.read(limit_bytes + 1)) <= limit_bytes:
                return data
    except FileNotFoundError:
        raise InputError(f"{name} does not exist: check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{name} is a folder: name a file in it.") from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}. Check its path and permissions.") from None
    raise InputError(
        f"{name} is over the limit of {limit_bytes / 1e6:g} MB: check the path, or split the file."
    )
