"""The few things that a gateway asks of a network device. Each raises OSError.

A netlink library would do the same, but importing one takes longer than all the rest of a restart.
"""

import fcntl
import ipaddress
import os
import socket
import struct

Address = ipaddress.IPv4Interface | ipaddress.IPv6Interface

# From linux/sockios.h, netlink.h, rtnetlink.h, if_addr.h and neighbour.h.
SIOCGIFFLAGS, SIOCSIFFLAGS, SIOCGIFMTU, SIOCSIFMTU = 0x8913, 0x8914, 0x8921, 0x8922
SIOCGIFADDR, SIOCSIFHWADDR, SIOCSIFTXQLEN = 0x8915, 0x8924, 0x8943
IFF_UP, IFF_LOOPBACK, IFF_RUNNING = 0x1, 0x8, 0x40
ARPHRD_ETHER = 1
RTM_NEWADDR, IFA_LOCAL, IFA_F_NODAD = 20, 2, 0x2
RTM_NEWNEIGH, RTM_GETNEIGH, NDA_DST, NUD_NONE, NUD_INCOMPLETE = 28, 30, 1, 0, 0x1
NLMSG_ERROR, NLM_F_REQUEST, NLM_F_ACK, NLM_F_REPLACE, NLM_F_CREATE = 2, 0x1, 0x4, 0x100, 0x400

_NETLINK_HEADER = struct.Struct("IHHII")
_NEIGHBOUR = struct.Struct("BiHxx")  # family, interface, state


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


def add_address(name: str, address: Address) -> None:
    """Needs no privilege if the host has it already."""
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    flags = 0 if address.version == 4 else IFA_F_NODAD
    body = struct.pack("BBBBI", family, address.network.prefixlen, flags, 0, socket.if_nametoindex(name))
    try:
        _ask(RTM_NEWADDR, NLM_F_CREATE, body + _attribute(IFA_LOCAL, address.packed))
    except FileExistsError:
        pass
    except PermissionError:
        if not _is_local(name, family, address):
            raise


def retry_neighbour(index: int, host: str) -> bool:
    """Whether ARP or NDP still waits for this host's MAC. If so, the next datagram will ask again."""
    address = ipaddress.ip_address(host)
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    entry = _NEIGHBOUR.pack(family, index, NUD_NONE) + _attribute(NDA_DST, address.packed)
    *_, state = _NEIGHBOUR.unpack_from(_ask(RTM_GETNEIGH, 0, entry))
    if state == NUD_INCOMPLETE:
        _ask(RTM_NEWNEIGH, NLM_F_REPLACE, entry)  # unlike deleting it, this keeps the datagrams that wait
    return state in (NUD_NONE, NUD_INCOMPLETE)


def _attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value


def _ask(kind: int, flags: int, body: bytes) -> bytes:
    """The body of the kernel's first answer."""
    header = _NETLINK_HEADER.pack(
        _NETLINK_HEADER.size + len(body), kind, NLM_F_REQUEST | NLM_F_ACK | flags, 0, 0
    )
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as netlink:
        netlink.send(header + body)
        answer = netlink.recv(4096)
    answer_kind, answer = _NETLINK_HEADER.unpack_from(answer)[1], answer[_NETLINK_HEADER.size :]
    if answer_kind == NLMSG_ERROR and (error := -struct.unpack_from("i", answer)[0]):
        raise OSError(error, os.strerror(error))
    return answer


def _is_local(name: str, family: socket.AddressFamily, address: Address) -> bool:
    scope = () if family == socket.AF_INET else (0, socket.if_nametoindex(name))
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        try:
            probe.bind((str(address.ip), 0, *scope))
        except OSError:
            return False
    return True


def ioctl(name: str, request: int, value: bytes = b"") -> bytes:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as any_socket:
        return fcntl.ioctl(any_socket, request, struct.pack("16s24s", os.fsencode(name), value))[16:]
