"""A TUN or TAP device's descriptor. Each function raises OSError."""

import contextlib
import fcntl
import os
import re
import struct

CLONE_DEVICE = "/dev/net/tun"
VNET_HEADER_BYTES = 10

# From linux/if_tun.h.
TUNSETIFF, TUNGETIFF = 0x400454CA, 0x800454D2
TUNSETPERSIST, TUNSETOWNER, TUNSETOFFLOAD = 0x400454CB, 0x400454CC, 0x400454D0
TUNSETVNETHDRSZ, TUNSETVNETLE, TUNSETCARRIER = 0x400454D8, 0x400454DC, 0x400454E2
IFF_TUN, IFF_TAP, IFF_NO_PI, IFF_VNET_HDR = 0x1, 0x2, 0x1000, 0x4000
TUN_F_CSUM, TUN_F_TSO4, TUN_F_TSO6, TUN_F_TSO_ECN = 0x1, 0x2, 0x4, 0x8
TUN_F_USO4, TUN_F_USO6 = 0x20, 0x40

OFFLOADS = TUN_F_CSUM | TUN_F_TSO4 | TUN_F_TSO6 | TUN_F_TSO_ECN

_REQUEST = struct.Struct("16sH22x")


def attach(descriptor: int, name: str, *, tap: bool) -> None:
    """To the persistent device of that name, or to a new one that goes away with the descriptor."""
    flags = (IFF_TAP if tap else IFF_TUN) | IFF_NO_PI | IFF_VNET_HDR
    fcntl.ioctl(descriptor, TUNSETIFF, _REQUEST.pack(os.fsencode(name), flags))
    # A persistent device keeps the header size of its last user.
    fcntl.ioctl(descriptor, TUNSETVNETHDRSZ, struct.pack("i", VNET_HEADER_BYTES))
    fcntl.ioctl(descriptor, TUNSETVNETLE, struct.pack("i", True))


def identify(descriptor: int) -> tuple[str, bool]:
    """The device's name, and whether it is a TAP."""
    name, flags = _REQUEST.unpack(fcntl.ioctl(descriptor, TUNGETIFF, bytes(_REQUEST.size)))
    return os.fsdecode(name.partition(b"\0")[0]), bool(flags & IFF_TAP)


def set_persistent(descriptor: int, persistent: bool) -> None:
    if persistent:  # any user could attach to one that has no owner
        fcntl.ioctl(descriptor, TUNSETOWNER, os.geteuid())
    fcntl.ioctl(descriptor, TUNSETPERSIST, persistent)


def set_carrier(descriptor: int, up: bool) -> None:
    fcntl.ioctl(descriptor, TUNSETCARRIER, struct.pack("i", up))


def set_offloads(descriptor: int, wanted: bool, *, tap: bool) -> None:
    """These shape only what is read. Super-packets from the far end can be written either way."""
    fcntl.ioctl(descriptor, TUNSETOFFLOAD, OFFLOADS if wanted else 0)
    if wanted and not tap:  # the pump splits UDP's super-packets, which it can only for bare IP
        with contextlib.suppress(OSError):  # before Linux 6.2
            fcntl.ioctl(descriptor, TUNSETOFFLOAD, OFFLOADS | TUN_F_USO4 | TUN_F_USO6)


def mishandles_joined_udp(release: str) -> bool:
    """Whether this kernel may garble, or crash on, joined UDP that ends in a tunnel (CVE-2024-35884)."""
    version = tuple(map(int, re.findall(r"\d+", release)[:3]))
    return (6, 2) <= version < (6, 8, 5) and not (6, 6, 26) <= version < (6, 7)
