"""The guard of a service: it stands from before the network is up, and whether or not a start succeeds.

The unit names a file that keeps the settings that the guard last had. So a config with a mistake in it
still boots guarded. Where that file is named, only `lower` takes the guard down.
"""

import contextlib
import json
import os
from collections.abc import Callable
from pathlib import Path

import structlog

from gateway.config import Config
from gateway.errors import InputError
from gateway.host.guard import guard
from gateway.host.guard.wishes import Wishes

MEMORY_VARIABLE = "GUARD_MEMORY"

log = structlog.get_logger()


def is_expected() -> bool:
    return _memory() is not None


def raise_guard(read_config: Callable[[], Config]) -> None:
    """Raises OSError, or InputError if no settings are known at all."""
    config = _settings(read_config)
    remember(config)
    if config.route and (problem := guard.stand(Wishes.of(config))):
        log.warning(problem.message)


def hold_after_failure(read_config: Callable[[], Config]) -> None:
    """Each start that fails brings the guard in step with the network, so that the host can be reached."""
    if is_expected():
        with contextlib.suppress(InputError, OSError):
            raise_guard(read_config)


def lower(read_config: Callable[[], Config]) -> list[str]:
    """Returns the names of the devices whose guard it was. Raises OSError."""
    known = [_recall()]
    with contextlib.suppress(InputError):
        known.append(read_config())
    devices = list(dict.fromkeys(each.device_name for each in known if each and each.device_name))
    for device in devices:
        guard.remove(device)
    return devices


def remember(config: Config) -> None:
    if not (path := _memory()):
        return
    before = _recall()
    if before and before.device != config.device_name:
        guard.remove(before.device)
    settings = config.model_dump(mode="json", include={"role", "device", "route", "fallback", "bypass"})
    settings["links"] = {
        name: {"interface": link.interface, "listen": f":{number}"}  # two may share an interface
        for number, (name, link) in enumerate(config.links.items(), 1)
    }
    try:
        if not config.device_name:
            path.unlink(missing_ok=True)
        elif before != Config.model_validate(settings):
            with (new := path.with_suffix(".new")).open("w") as file:
                json.dump(settings, file)
                file.flush()
                os.fsync(file.fileno())
            new.replace(path)
    except OSError as error:
        log.warning(
            "a mistake in the config would leave the next boot unguarded", path=path, cause=error.strerror
        )


def _settings(read_config: Callable[[], Config]) -> Config:
    try:
        return read_config()
    except InputError:
        if config := _recall():
            return config
        raise


def _recall() -> Config | None:
    with contextlib.suppress(OSError, ValueError):
        if path := _memory():
            return Config.model_validate_json(path.read_bytes())
    return None


def _memory() -> Path | None:
    return Path(named) if (named := os.environ.get(MEMORY_VARIABLE)) else None
