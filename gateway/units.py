"""Quantities as people type them: `96M`, `96 Mbit/s`, `2km`, `20ms`, `32MB`, `30%`.

Each parser returns the base unit and raises ValueError with an example of what it takes.
`span`, `size` and `rounded` go the other way.
"""

import math
import re
import unicodedata
from collections.abc import Mapping

_QUANTITY = re.compile(r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*(.*)")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}

_RATES = {
    prefix + unit: scale
    for prefix, scale in _PREFIXES.items()
    for unit in ("", "b", "bit", "bits", "bps", "b/s", "bit/s", "bits/s")
    if prefix + unit
}
_SIZES = {prefix + unit: scale for prefix, scale in _PREFIXES.items() for unit in ("", "b")} | {
    "kib": 2.0**10,
    "mib": 2.0**20,
    "gib": 2.0**30,
    "t": 1e12,
    "tb": 1e12,
    "tib": 2.0**40,
}
_TIMES = {
    "us": 1e-6,
    "μs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "sec": 1.0,
    "m": 60.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}
_LENGTHS = {"m": 1.0, "km": 1e3, "mi": 1609.344}


def _parse(text: str, kind: str, units: Mapping[str, float], examples: str) -> float:
    match = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", text).strip().lower())
    if not match or match[2] not in units or not math.isfinite(value := float(match[1]) * units[match[2]]):
        raise ValueError(f"{text!r} is not {kind}: write it like {examples}")
    return value


def parse_rate(text: str) -> float:
    """Bits per second. A small number without a unit was more likely meant in Mbit/s, and is refused."""
    if (bare := _QUANTITY.fullmatch(text.strip().lower())) and not bare[2] and 1e5 <= float(bare[1]) < 1e15:
        return float(bare[1])
    rate = _parse(text, "a rate", _RATES, "96M, 96 Mbit/s or 1G")
    if re.search(r"B(/[sS]|[pP][sS])?\s*$", unicodedata.normalize("NFKC", text)):
        mega = rate / 1e6
        raise ValueError(
            f"{text!r} is in bytes, not bits: write {mega:g}M, or {8 * mega:g}M if you meant bytes"
        )
    return rate


def parse_size(text: str) -> int:
    """Bytes."""
    return round(_parse(text, "a size", _SIZES, "32MB or 512kB"))


def parse_duration(text: str) -> float:
    """Seconds."""
    return _parse(text, "a time", _TIMES, "500ms, 2s or 10m")


def parse_length(text: str) -> float:
    """Metres."""
    return _parse(text, "a distance", _LENGTHS, "2km or 500 m")


def parse_share(text: str) -> float:
    """A fraction: 30% is 0.3."""
    return _parse(text, "a percentage", {"%": 0.01}, "30%")


def span(seconds: float) -> str:
    """In its two largest units, as in "2 min 55 s"."""
    whole = int(seconds)
    for unit, length, lesser, part in ("d", 86400, "h", 3600), ("h", 3600, "min", 60), ("min", 60, "s", 1):
        if whole >= 2 * length:
            return f"{whole // length} {unit} {whole % length // part} {lesser}".removesuffix(f" 0 {lesser}")
    return f"{whole} s"


def size(count: float) -> str:
    unit = next((unit for unit in ("TB", "GB", "MB") if count >= _SIZES[unit.lower()]), "kB")
    return f"{round(count / _SIZES[unit.lower()], 1):g} {unit}"


def rounded(value: float) -> str:
    """To a whole number, or to two figures where that shows more."""
    return f"{value:.0f}" if value >= 10 else f"{round(value, 2):.2g}"
