"""The key file: one key a line, 32 bytes in base64 or hex. A second line lets two keys overlap."""

import base64
import os
import re
import secrets
import shlex
import stat
import unicodedata
from pathlib import Path

from gateway.errors import InputError
from gateway.textfile import printable, read_text

DEFAULT_KEY_FILE = Path("/etc/raptor-gw/key")
KEY_BYTES = 32
MAX_KEYS = 2
MAX_FILE_BYTES = 10_000


def write_key(path: Path, key: bytes | None = None) -> None:
    """Writes this key, or a new one, so that only its owner can read it. Never overwrites."""
    name = printable(path)
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(f"{name} exists, and a key is never overwritten: give another path.") from None
    except OSError as error:
        raise InputError(f"cannot create {name}: {error.strerror}. Use sudo, or give another path.") from None
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(base64.b64encode(key or secrets.token_bytes(KEY_BYTES)) + b"\n")
            file.flush()
            os.fsync(descriptor)
    except OSError as error:
        path.unlink()
        raise InputError(f"cannot write {name}: {error.strerror}. Give another path.") from None


def read_keys(path: Path) -> tuple[bytes, ...]:
    """The file's keys, the preferred one first. No error quotes the file."""
    name, quoted = printable(path), shlex.quote(printable(path))
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        raise InputError(
            f"there is no key at {name}: run `raptor-gw keygen {quoted}` at one end, "
            "and copy the file to the other."
        ) from None
    except OSError as error:
        raise InputError(f"cannot read the key {name}: {error.strerror}. Run as its owner.") from None
    if not stat.S_ISREG(mode):
        raise InputError(f"{name} is not a file: give the key file that keygen made.")
    if mode & 0o077:
        raise InputError(f"other users can read or change the key {name}: run `chmod 600 {quoted}`.")

    keys = []
    for number, line in enumerate(read_text(path, limit_bytes=MAX_FILE_BYTES).split("\n"), 1):
        visible = (c for c in line.partition("#")[0] if not c.isspace() and unicodedata.category(c) != "Cf")
        text = "".join(visible)
        if re.fullmatch(r"[0-9a-fA-F]{64}", text):
            keys.append(bytes.fromhex(text))
        elif re.fullmatch(r"[A-Za-z0-9+/]{43}=?", text):
            keys.append(base64.b64decode(text[:43] + "="))
        elif text:
            raise InputError(f"line {number} of {name} is not a key: copy again the file that keygen made.")
    keys = list(dict.fromkeys(keys))
    if not keys:
        raise InputError(f"{name} holds no key: copy again the file that keygen made.")
    if len(keys) > MAX_KEYS:
        raise InputError(f"{name} holds {len(keys)} keys: keep the {MAX_KEYS} that are in use.")
    return tuple(keys)
