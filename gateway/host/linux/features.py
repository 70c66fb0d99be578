"""An interface's offloads, by the kernel's names, as `ethtool -K` sets them. Each function raises OSError."""

import struct
from collections.abc import Collection

from gateway.host.linux import ethtool

# From linux/ethtool.h.
_GET_STRINGS, _GET_SET_SIZE, _GET_FEATURES, _SET_FEATURES = 0x1B, 0x37, 0x3A, 0x3B
_FEATURE_NAMES, _NAME_BYTES, _BLOCK_BITS = 4, 32, 32


def switchable(interface: str) -> set[str]:
    """Those that are on, and can be turned off."""
    names = _names(interface)
    count = len(_blocks(names))
    answer = ethtool.ask(interface, struct.pack(f"II{16 * count}x", _GET_FEATURES, count))
    blocks = [available & active for available, _, active, _ in struct.iter_unpack("4I", answer[8:])]
    return {name for at, name in enumerate(names) if blocks[at // _BLOCK_BITS] >> at % _BLOCK_BITS & 1}


def switch(interface: str, features: Collection[str], *, on: bool) -> None:
    blocks = _blocks(_names(interface))
    masks = [sum(1 << bit for bit, name in enumerate(block) if name in features) for block in blocks]
    wishes = b"".join(struct.pack("II", mask, mask if on else 0) for mask in masks)
    ethtool.ask(interface, struct.pack("II", _SET_FEATURES, len(blocks)) + wishes)


def _names(interface: str) -> list[str]:
    size = struct.Struct("IIQI")
    *_, count = size.unpack(ethtool.ask(interface, size.pack(_GET_SET_SIZE, 0, 1 << _FEATURE_NAMES, 0)))
    request = struct.pack(f"III{count * _NAME_BYTES}x", _GET_STRINGS, _FEATURE_NAMES, count)
    table = ethtool.ask(interface, request)[12:]
    return [name.partition(b"\0")[0].decode() for (name,) in struct.iter_unpack(f"{_NAME_BYTES}s", table)]


def _blocks(names: list[str]) -> list[list[str]]:
    return [names[at : at + _BLOCK_BITS] for at in range(0, len(names), _BLOCK_BITS)]
