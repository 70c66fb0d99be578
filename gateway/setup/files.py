"""Writes the key and the config: both or neither, and never over what is there."""

import contextlib
import os
import pwd
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomlkit

from gateway.config import read_keys, write_key
from gateway.doctor.host import SERVICE_USER
from gateway.errors import InputError
from gateway.textfile import printable

_HEAD = "# `man raptor-gw` lists every setting. After a change, reload the service.\n"


def write_files(config_file: Path, settings: Mapping[str, Any], key_file: Path, key: bytes | None) -> bytes:
    """Returns the key. Without `key`, one that is there is used, or else one is made."""
    write_config(config_file, settings)
    with contextlib.ExitStack() as undo, _explaining(key_file):
        undo.callback(config_file.unlink)
        if not os.path.lexists(key_file):
            _make_folder(key_file.parent)
            write_key(key_file, key)
        keys = read_keys(key_file)
        if key not in (None, *keys):
            raise InputError(
                f"{printable(key_file)} holds another key, and is never overwritten: "
                "delete it, or give another --key-file."
            )
        undo.pop_all()
    return key or keys[0]


def write_config(path: Path, settings: Mapping[str, Any]) -> None:
    if os.path.lexists(path):
        raise InputError(
            f"{printable(path)} exists, and is never overwritten: edit it, delete it, or give another --name."
        )
    with contextlib.ExitStack() as undo, _explaining(path):
        _make_folder(path.parent)
        with path.open("x", encoding="utf-8") as file:
            undo.callback(path.unlink)
            os.fchmod(file.fileno(), 0o644)
            file.write(_HEAD + tomlkit.dumps(_as_typed(settings)))
            file.flush()
            os.fsync(file.fileno())
        undo.pop_all()


@contextlib.contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {printable(path)}: {error.strerror}. Use sudo, or give another --config-dir."
        ) from None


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
