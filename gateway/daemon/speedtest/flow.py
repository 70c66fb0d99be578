"""The test's TCP flow. The kernel does the work: Python makes a call for each megabyte or burst."""

import fcntl
import ipaddress
import socket
import struct
import termios
from typing import Literal

import trio

from gateway.config import DEFAULT_PORT
from gateway.host.linux import netlink

Way = Literal["outbound", "inbound"]  # as the end that asked sees it

PORT = DEFAULT_PORT
CHUNK_BYTES = 1 << 20
_BACKGROUND = 8 << 2  # DSCP CS1: a queue that knows classes lets all else go first


def greeting(number: int, way: Way) -> bytes:
    """Opens a connection. Only the two gateways know the number."""
    return number.to_bytes(8) + way[0].encode()


class Device:
    """Where this host meets the tunnel: the tunnel's device, or the bridge that it is a port of."""

    def __init__(self, name: str) -> None:
        index = socket.if_nametoindex(name)
        with netlink.connect() as kernel:
            self.index: int = kernel.link("get", index=index)[0].get("master") or index
        self.name = socket.if_indextoname(self.index)
        # The first of each family. Link-local addresses come last, and need no route.
        addresses = sorted(
            (each.ip for each in netlink.addresses(self.index)), key=lambda ip: ip.is_link_local
        )
        self.addresses = {ip.version: str(ip) for ip in reversed(addresses)}

    def socket(
        self, host: str, port: int
    ) -> tuple[trio.socket.SocketType, tuple[str, int] | tuple[str, int, int, int]]:
        """One that can use only the tunnel, and the address in its form."""
        is_ipv6 = ipaddress.ip_address(host).version == 6
        new = trio.socket.socket(socket.AF_INET6 if is_ipv6 else socket.AF_INET)
        new.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.name.encode())
        # A reset at the close, so that nothing is left to send, and the port is free at once.
        new.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", True, 0))
        level = (socket.IPPROTO_IPV6, socket.IPV6_TCLASS) if is_ipv6 else (socket.IPPROTO_IP, socket.IP_TOS)
        new.setsockopt(*level, _BACKGROUND)
        if is_ipv6:
            new.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, True)
        return new, (host, port, 0, self.index) if is_ipv6 else (host, port)


class Flow:
    """Either method runs until it is cancelled, or raises OSError."""

    def __init__(self, connection: trio.socket.SocketType) -> None:
        self._connection, self._chunk, self._bytes = connection, bytearray(CHUNK_BYTES), 0

    async def send(self) -> None:
        while True:
            self._bytes += await self._connection.send(self._chunk)

    async def receive(self) -> None:
        while count := await self._connection.recv_into(self._chunk, 0, socket.MSG_TRUNC):  # discards
            self._bytes += count
        raise ConnectionResetError

    def arrived_bytes(self) -> int:
        unacknowledged = fcntl.ioctl(self._connection.fileno(), termios.TIOCOUTQ, bytes(4))
        return self._bytes - int(struct.unpack("i", unacknowledged)[0])
