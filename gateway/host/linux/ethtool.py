"""Questions to an interface's driver, as the ethtool command asks them."""

import ctypes
import fcntl
import os
import socket
import struct

_SIOCETHTOOL = 0x8946


def ask(interface: str, request: bytes) -> bytes:
    """`request` is a structure of linux/ethtool.h, and comes back filled in. Raises OSError."""
    buffer = ctypes.create_string_buffer(request, len(request))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as any_socket:
        fcntl.ioctl(
            any_socket, _SIOCETHTOOL, struct.pack("16sP16x", os.fsencode(interface), ctypes.addressof(buffer))
        )
    return buffer.raw
