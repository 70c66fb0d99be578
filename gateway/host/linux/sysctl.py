"""The kernel's settings, named as `net/ipv4/ip_forward`."""

from pathlib import Path

_ROOT = Path("/proc/sys")


def exists(name: str) -> bool:
    return (_ROOT / name).exists()


def read(name: str) -> int:
    """0 for a setting that this kernel lacks."""
    return int((_ROOT / name).read_text()) if exists(name) else 0


def write(name: str, value: int) -> None:
    (_ROOT / name).write_text(str(value))
