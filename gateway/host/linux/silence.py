"""Cuts an interface off from this host's own stack, with two tc filters. Each function raises OSError.

Packet sockets hear a frame before the filter for what comes in, so they still hear all of them.
"""

import os
import socket
import struct

from gateway.host.linux import netlink

# From linux/filter.h and linux/pkt_cls.h.
_LOAD, _JUMP_IF_EQUAL, _RETURN, _MARK_OFFSET = 0x20, 0x15, 0x06, 0xFFFFF014
_PASS, _DROP, _DIRECT_ACTION = 0, 2, 1
_INGRESS, _EGRESS = 0xFFFFFFF2, 0xFFFFFFF3
_KIND, _OPTIONS, _BPF_OPS_LEN, _BPF_OPS, _BPF_FLAGS = 1, 2, 4, 5, 8
_HANDLE, _FIRST_FOR_ALL_TYPES = 1, 1 << 16 | socket.htons(0x0003)
# From linux/netlink.h and linux/rtnetlink.h.
_HEADER, _NEW_FILTER, _CREATE_OR_REPLACE = struct.Struct("IHH8x"), 44, 0x505  # a request, to be answered

Instruction = tuple[int, int, int, int]  # of classic BPF, which needs no privilege beyond CAP_NET_ADMIN


def impose(index: int, mark: int) -> None:
    """From now on only sockets with this mark can send there. It outlasts the process."""
    only_marked = [
        (_LOAD, 0, 0, _MARK_OFFSET),
        (_JUMP_IF_EQUAL, 0, 1, mark),
        (_RETURN, 0, 0, _PASS),
        (_RETURN, 0, 0, _DROP),
    ]
    with netlink.connect() as kernel:
        kernel.tc("replace", "clsact", index)
    _set_filter(index, _INGRESS, [(_RETURN, 0, 0, _DROP)])
    _set_filter(index, _EGRESS, only_marked)


def lift(index: int) -> None:
    with netlink.connect() as kernel:
        kernel.tc("del", "clsact", index)


def _set_filter(index: int, hook: int, program: list[Instruction]) -> None:
    """pyroute2 has no message for a BPF filter of this kind."""
    options = (
        _attribute(_BPF_OPS_LEN, struct.pack("H", len(program)))
        + _attribute(_BPF_OPS, b"".join(struct.pack("HBBI", *each) for each in program))
        + _attribute(_BPF_FLAGS, struct.pack("I", _DIRECT_ACTION))
    )
    body = struct.pack("4xiIII", index, _HANDLE, hook, _FIRST_FOR_ALL_TYPES)
    body += _attribute(_KIND, b"bpf\0") + _attribute(_OPTIONS, options)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.send(_HEADER.pack(_HEADER.size + len(body), _NEW_FILTER, _CREATE_OR_REPLACE) + body)
        (code,) = struct.unpack_from("i", kernel.recv(4096), _HEADER.size)
    if code:
        raise OSError(-code, os.strerror(-code))


def _attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)
