"""Questions to an interface's driver, as the ethtool command asks them."""

import ctypes
import struct

from gateway.service.linux import netdev

_SIOCETHTOOL = 0x8946


def ask(interface: str, request: bytes) -> bytes:
    """`request` is a structure of linux/ethtool.h, and comes back filled in. Raises OSError."""
    buffer = ctypes.create_string_buffer(request, len(request))
    netdev.ioctl(interface, _SIOCETHTOOL, struct.pack("P", ctypes.addressof(buffer)))
    return buffer.raw
