"""The kernel's settings, named as `net/ipv4/ip_forward`."""

import functools
from pathlib import Path

import structlog

_ROOT = Path("/proc/sys")


def exists(name: str) -> bool:
    return (_ROOT / name).exists()


def read(name: str) -> int:
    """0 for a setting that this kernel lacks."""
    return int((_ROOT / name).read_text()) if exists(name) else 0


def ensure(name: str, value: int, harm: str) -> None:
    """Where it cannot be set, as in a container, the log tells once of the `harm`, with the cure."""
    try:
        if read(name) != value:
            (_ROOT / name).write_text(str(int(value)))
    except OSError as error:
        _warn(harm, error.strerror, f"run `sysctl -w {name}={int(value)}`")


@functools.cache
def _warn(harm: str, cause: str, cure: str) -> None:
    structlog.get_logger().warning(harm, cause=cause, cure=cure)
