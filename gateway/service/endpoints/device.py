"""The tunnel device: a TUN or a TAP that hands over TCP's super-packets whole."""

import errno
import fcntl
import hashlib
import ipaddress
import os
import socket
import struct
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

import structlog

from gateway.datapath import Framing, Port
from gateway.errors import GatewayError, InputError
from gateway.service.endpoints import Endpoint
from gateway.service.linux import netdev, netlink
from gateway.service.linux.netlink import Address

log = structlog.get_logger()

CLONE_DEVICE = "/dev/net/tun"
QUEUE_PACKETS = 4096  # rides out a 10 ms stall of the pump at 400,000 packets a second
VNET_HEADER_BYTES = 10

# From linux/if_tun.h.
TUNSETIFF = 0x400454CA
TUNSETOFFLOAD = 0x400454D0
TUNSETVNETHDRSZ = 0x400454D8
TUNSETVNETLE = 0x400454DC
TUNSETCARRIER = 0x400454E2
IFF_TUN, IFF_TAP, IFF_NO_PI, IFF_VNET_HDR = 0x1, 0x2, 0x1000, 0x4000
TUN_F_CSUM, TUN_F_TSO4, TUN_F_TSO6, TUN_F_TSO_ECN = 0x1, 0x2, 0x4, 0x8
TUN_F_USO4, TUN_F_USO6 = 0x20, 0x40

OFFLOADS = TUN_F_CSUM | TUN_F_TSO4 | TUN_F_TSO6 | TUN_F_TSO_ECN

_NEEDS_PRIVILEGE = (
    "run as root or with CAP_NET_ADMIN, or use --udp-listen and --udp-forward, which need neither"
)


@asynccontextmanager
async def open_device(
    *, name: str, addresses: Sequence[str | Address], mtu: int, tap: bool
) -> AsyncIterator[Endpoint]:
    """Makes the device, which goes away with the last copy of its descriptor, or takes a persistent one."""
    descriptor = _open_clone_device()

    def set_carrier(up: bool) -> None:
        # Before Linux 5.0 the carrier is always on. A device that was deleted has none.
        with suppress(OSError):
            fcntl.ioctl(descriptor, TUNSETCARRIER, struct.pack("i", up))

    try:
        _create(descriptor, name, tap)
        _ask_for_offloads(descriptor, name, tap)
        set_carrier(False)
        _configure(name, [ipaddress.ip_interface(address) for address in addresses], mtu, tap)
        framing = Framing.ETHERNET if tap else Framing.IP
        yield Endpoint(framing=framing, port=Port.DEVICE, descriptor=descriptor, set_carrier=set_carrier)
    finally:
        os.close(descriptor)


def _open_clone_device() -> int:
    try:
        return os.open(CLONE_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    except PermissionError:
        raise GatewayError(f"no permission to open {CLONE_DEVICE}: {_NEEDS_PRIVILEGE}.") from None
    except OSError as error:
        raise GatewayError(
            f"cannot open {CLONE_DEVICE} ({error.strerror}): run `modprobe tun`, "
            f"or give the container --device {CLONE_DEVICE}."
        ) from None


def _create(descriptor: int, name: str, tap: bool) -> None:
    flags = (IFF_TAP if tap else IFF_TUN) | IFF_NO_PI | IFF_VNET_HDR
    try:
        fcntl.ioctl(descriptor, TUNSETIFF, struct.pack("16sH22x", os.fsencode(name), flags))
    except PermissionError:
        raise GatewayError(f"no permission to make device {name}: {_NEEDS_PRIVILEGE}.") from None
    except OSError as error:
        if error.errno == errno.EINVAL:
            kind = "TAP" if tap else "TUN"
            raise InputError(f"{name} exists, and is no plain {kind}: choose another --device.") from None
        cause = "another program has it" if error.errno == errno.EBUSY else error.strerror
        raise GatewayError(
            f"cannot use device {name} ({cause}): stop that, or choose another --device."
        ) from None
    # A persistent device keeps the header size of its last user.
    fcntl.ioctl(descriptor, TUNSETVNETHDRSZ, struct.pack("i", VNET_HEADER_BYTES))
    fcntl.ioctl(descriptor, TUNSETVNETLE, struct.pack("i", True))


def _ask_for_offloads(descriptor: int, name: str, tap: bool) -> None:
    """These shape only what is read. Super-packets from the far end can be written either way."""
    try:
        fcntl.ioctl(descriptor, TUNSETOFFLOAD, OFFLOADS)
    except OSError as error:
        log.warning(
            "the kernel refuses offloads, so TCP will cost more CPU", device=name, cause=error.strerror
        )
    if not tap:  # the pump splits UDP's super-packets, which it can only for bare IP
        with suppress(OSError):  # before Linux 6.2
            fcntl.ioctl(descriptor, TUNSETOFFLOAD, OFFLOADS | TUN_F_USO4 | TUN_F_USO6)


def _steady_mac(addresses: Sequence[Address]) -> bytes | None:
    """The same after a restart, so that the far side's neighbour entries stay right."""
    return b"\x02" + hashlib.sha256(addresses[0].packed).digest()[:5] if addresses else None


def _configure(name: str, addresses: Sequence[Address], mtu: int, tap: bool) -> None:
    """Changes only what differs, so that a device which root has prepared works without privileges."""
    step = f"bring it up with an MTU of {mtu}"
    try:
        netdev.set_mtu(name, mtu)
        if not netdev.get_flags(name) & netdev.IFF_UP:
            netdev.bring_up(name, queue_packets=QUEUE_PACKETS, mac=_steady_mac(addresses) if tap else None)
        index = socket.if_nametoindex(name)
        present = {address.ip for address in netlink.addresses(index)}
        for address in (address for address in addresses if address.ip not in present):
            step = f"give it the address {address}"
            netlink.add_address(index, address)
    except OSError as error:
        cures = {errno.EPERM: _NEEDS_PRIVILEGE, errno.EACCES: "turn IPv6 on, with sysctl disable_ipv6=0"}
        cure = cures.get(error.errno or 0, "check --address and --mtu")
        raise GatewayError(f"device {name}: cannot {step} ({error.strerror}): {cure}.") from None
