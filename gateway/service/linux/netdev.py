"""A network device's own settings. Each function raises OSError.

By ioctl, so that a UDP service or a file's transfer never pays pyroute2's 0.1 s and 10 MB.
"""

import fcntl
import os
import socket
import struct

# From linux/sockios.h, if.h and if_arp.h.
SIOCGIFFLAGS, SIOCSIFFLAGS, SIOCGIFMTU, SIOCSIFMTU = 0x8913, 0x8914, 0x8921, 0x8922
SIOCGIFADDR, SIOCSIFHWADDR, SIOCSIFTXQLEN = 0x8915, 0x8924, 0x8943
IFF_UP, IFF_LOOPBACK, IFF_RUNNING = 0x1, 0x8, 0x40
ARPHRD_ETHER = 1


def get_flags(name: str) -> int:
    return int(struct.unpack_from("H", ioctl(name, SIOCGIFFLAGS))[0])


def get_mtu(name: str) -> int:
    return int(struct.unpack_from("i", ioctl(name, SIOCGIFMTU))[0])


def has_ipv4(name: str) -> bool:
    try:
        return bool(ioctl(name, SIOCGIFADDR))
    except OSError:
        return False


def bring_up(name: str, *, queue_packets: int, mac: bytes | None) -> None:
    if mac:
        ioctl(name, SIOCSIFHWADDR, struct.pack("H", ARPHRD_ETHER) + mac)
    ioctl(name, SIOCSIFTXQLEN, struct.pack("i", queue_packets))
    ioctl(name, SIOCSIFFLAGS, struct.pack("H", get_flags(name) | IFF_UP))


def set_mtu(name: str, mtu: int) -> None:
    """Needs no privilege if it is so already."""
    if get_mtu(name) != mtu:
        ioctl(name, SIOCSIFMTU, struct.pack("i", mtu))


def ioctl(name: str, request: int, value: bytes = b"") -> bytes:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as any_socket:
        return fcntl.ioctl(any_socket, request, struct.pack("16s24s", os.fsencode(name), value))[16:]
