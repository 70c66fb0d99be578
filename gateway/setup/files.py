"""Writes the key and the config: both or neither, and never over what is there."""

import contextlib
import os
import pwd
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from gateway.config import read_keys, write_key
from gateway.doctor.host import SERVICE_USER
from gateway.errors import InputError
from gateway.textfile import printable

_HEAD = "# `man raptor-gw` lists every setting. After a change, reload the service.\n"


def write_files(config_file: Path, settings: Mapping[str, Any], key_file: Path, key: bytes | None) -> bytes:
    """Returns the key. Without `key`, one that is there is used, or else one is made."""
    name = printable(config_file)
    if os.path.lexists(config_file):
        raise InputError(
            f"{name} exists, and is never overwritten: edit it, delete it, or give another --name."
        )
    is_new = not os.path.lexists(key_file)
    if not is_new and key not in (None, *read_keys(key_file)):
        raise InputError(
            f"{printable(key_file)} holds another key, and is never overwritten: "
            "delete it, or give another --key-file."
        )
    with contextlib.ExitStack() as undo:
        try:
            _make_folder(config_file.parent)
            if is_new:
                _make_folder(key_file.parent)
                write_key(key_file, key)
                undo.callback(key_file.unlink)
            with config_file.open("x", encoding="utf-8") as file:
                undo.callback(config_file.unlink)
                os.fchmod(file.fileno(), 0o644)
                file.write(_HEAD + tomli_w.dumps(_as_typed(settings)))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(
                f"cannot write {name}: {error.strerror}. Use sudo, or give another --config-dir."
            ) from None
        undo.pop_all()
    return key or read_keys(key_file)[0]


def give_to_service(key_file: Path) -> None:
    """The unit runs as a user of its own, which the package makes."""
    with contextlib.suppress(KeyError, PermissionError):
        user = pwd.getpwnam(SERVICE_USER)
        os.chown(key_file, user.pw_uid, user.pw_gid)


def _make_folder(folder: Path) -> None:
    """One that the service's user can enter, whatever root's umask is."""
    if not folder.is_dir():
        folder.mkdir(parents=True)
        folder.chmod(0o755)


def _as_typed(value: Any) -> Any:
    """Flags arrive as text, but in a file a number has no quotes."""
    if isinstance(value, Mapping):
        return {name: _as_typed(each) for name, each in value.items()}
    is_number = isinstance(value, str) and value.isdecimal() and str(int(value)) == value
    return int(value) if is_number else value
