"""Writes the key and the config: both or neither, and never over what is there."""

import contextlib
import os
import pwd
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomlkit

from gateway.config import from_file, read_keys, write_key
from gateway.config.sources import from_table
from gateway.doctor.host import SERVICE_USER
from gateway.errors import InputError
from gateway.setup.addresses import HUB_ADDRESSES
from gateway.textfile import printable

_HEAD = "# `man raptor-gw` lists every setting. After a change, reload the service.\n"


def write_files(config_file: Path, settings: Mapping[str, Any], key_file: Path, key: bytes | None) -> bytes:
    """Returns the key. Without `key`, one that is there is used, or else one is made."""
    is_new = write_config(config_file, settings)
    with contextlib.ExitStack() as undo, _explaining(key_file):
        if is_new:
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


def write_config(path: Path, settings: Mapping[str, Any]) -> bool:
    """Whether it had to."""
    if os.path.lexists(path):
        if differing := _differences(path, settings):
            raise InputError(
                f"{printable(path)} differs in {', '.join(differing)}, and is never overwritten: "
                "edit it, delete it, or give another --name."
            )
        return False
    with contextlib.ExitStack() as undo, _explaining(path):
        _make_folder(path.parent)
        with path.open("x", encoding="utf-8") as file:
            undo.callback(path.unlink)
            os.fchmod(file.fileno(), 0o644)
            file.write(_HEAD + tomlkit.dumps(_as_typed(settings)))
            file.flush()
            os.fsync(file.fileno())
        undo.pop_all()
    return True


def _differences(path: Path, settings: Mapping[str, Any]) -> list[str]:
    """But for what `site add` has added to a hub."""
    present, wanted = from_file(path).model_dump(), from_table(settings, path).model_dump()
    for each in (present, wanted) if None not in (present["sites"], wanted["sites"]) else ():
        each.update(sites={}, address=set(each["address"]) - {HUB_ADDRESSES[6]})
    return [name for name in wanted if present[name] != wanted[name]]


def write_if_changed(path: Path, text: str) -> bool:
    """For a file that only setup writes. Returns whether it had to."""
    with _explaining(path):
        if path.exists() and path.read_text() == text:
            return False
        _make_folder(path.parent)
        path.write_text(text)
        path.chmod(0o644)
    return True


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
