"""A link's sockets, and the addresses that they send between."""

import contextlib
import errno
import fcntl
import socket
import struct
import termios
from typing import NamedTuple

from gateway.config import HostPort
from gateway.datapath import Address, Handshake
from gateway.host import marks
from gateway.host.linux.interfaces import Interface

BROADCAST, ALL_NODES = "255.255.255.255", "ff02::1"
IPV4_HEADER_BYTES, IPV6_HEADER_BYTES = 28, 48  # with UDP's
TCP_EXTRA_BYTES = 26  # its header with time stamps, and a datagram's length, in place of UDP's header
UDP_GRO = 104
_IP_PKTINFO = 8
_MAPPED = "::ffff:"


class AddressPair(NamedTuple):
    remote: HostPort
    local: str = ""  # empty leaves the choice to the kernel
    connection: int = 0  # the pump's name for the TCP connection between them; 0 for UDP

    @property
    def header_bytes(self) -> int:
        over_udp = IPV6_HEADER_BYTES if ":" in self.remote.host else IPV4_HEADER_BYTES
        return over_udp + TCP_EXTRA_BYTES * bool(self.connection)

    @staticmethod
    def of(remote: Address, local: str, connection: int = 0) -> "AddressPair":
        """From the pump's form: without the mapping of IPv4, and without the scope, which is the link's."""
        return AddressPair(HostPort(_plain(remote[0]), remote[1]), _plain(local), connection)

    @staticmethod
    def source_of(handshake: Handshake) -> "AddressPair":
        return AddressPair.of(handshake.source, handshake.local, handshake.connection)


def from_each_address(interface: Interface, remote: HostPort) -> list[AddressPair]:
    """A rule that routes by source matches only a datagram that names one, and a router may refuse some."""
    hosts = interface.hosts(6 if ":" in remote.host else 4)
    return [AddressPair(remote, local) for local in hosts if not local.startswith("fe80:")]


def bind(
    interface: str, local: HostPort, *, shared: bool = False, kind: int = socket.SOCK_DGRAM
) -> socket.socket:
    """A socket on this interface, for both families unless `local` names a host."""
    if local.host:
        family, *_, address = socket.getaddrinfo(*local, flags=socket.AI_NUMERICHOST)[0]
        return _bound(interface, family, address, shared, kind)
    try:
        return _bound(interface, socket.AF_INET6, ("::", local.port), shared, kind)
    except OSError as error:
        if error.errno != errno.EAFNOSUPPORT:
            raise
    return _bound(interface, socket.AF_INET, ("0.0.0.0", local.port), shared, kind)


def listen(interface: str, local: HostPort) -> socket.socket:
    """The same for TCP. The `filename` of an OSError names the port."""
    try:
        server = bind(interface, local, shared=True, kind=socket.SOCK_STREAM)
        server.listen(socket.SOMAXCONN)
    except OSError as error:
        raise OSError(error.errno, error.strerror, f"TCP port {local.port}") from None
    return server


def address_for(sender: socket.socket, index: int, address: HostPort) -> Address | tuple[str, int]:
    if sender.family == socket.AF_INET:
        return address.host, address.port
    if ":" not in address.host:
        return _MAPPED + address.host, address.port, 0, 0
    return address.host, address.port, 0, index


def send(sender: socket.socket, index: int, datagram: bytes, pair: AddressPair) -> None:
    controls: list[tuple[int, int, bytes]] = []
    if ":" in pair.local:
        source = struct.pack("16s4x", socket.inet_pton(socket.AF_INET6, pair.local))
        controls.append((socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, source))
    elif pair.local:
        controls.append((socket.IPPROTO_IP, _IP_PKTINFO, struct.pack("4x4s4x", socket.inet_aton(pair.local))))
    sender.sendmsg([datagram], controls, 0, address_for(sender, index, pair.remote))


def _plain(host: str) -> str:
    host = host.partition("%")[0]
    return host.removeprefix(_MAPPED) if "." in host else host


def _bound(
    interface: str, family: socket.AddressFamily, address: tuple[object, ...], shared: bool, kind: int
) -> socket.socket:
    new = socket.socket(family, kind | socket.SOCK_NONBLOCK)
    try:
        if family == socket.AF_INET6:
            new.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        new.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)
        new.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        with contextlib.suppress(OSError):  # whoever cannot mark sets no guard either
            new.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, marks.LINK)
        new.bind(address)
    except OSError:
        new.close()
        raise
    return new


def has_unsent(opened: socket.socket) -> bool:
    """Whether the kernel still holds any of its datagrams, as it does while it asks for a MAC."""
    return any(fcntl.ioctl(opened, termios.TIOCOUTQ, bytes(4)))
