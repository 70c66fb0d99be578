"""The kernel's firewall, through libnftables. Each function raises OSError."""

import contextlib
import ctypes
import errno
import functools
import json
import os
import socket
import struct
from typing import Any, NamedTuple, Self

OURS = "raptor-gw-"  # the start of our tables' names
_NETLINK_NETFILTER, _NFNLGRP_NFTABLES = 12, 7
_GET_TABLES, _DUMP_REQUEST, _NEW_TABLE = 0xA01, 0x301, 0xA00
# From nftables/libnftables.h.
STATELESS, HANDLES, JSON, TERSE = 1 << 2, 1 << 3, 1 << 4, 1 << 11


class Chain(NamedTuple):
    family: str
    table: str
    name: str
    type: str | None  # these three are a base chain's
    hook: str | None
    policy: str | None

    def __str__(self) -> str:
        return f"{self.family} {self.table} {self.name}"


class Session:
    """One netlink socket. A table with `flags owner` that it makes lasts until it is closed."""

    def __init__(self) -> None:
        self._library = _library()
        _open_socket().close()  # the library ends the process if it gets none
        self._context = ctypes.c_void_p(self._library.nft_ctx_new(0))
        self._library.nft_ctx_buffer_output(self._context)
        self._library.nft_ctx_buffer_error(self._context)

    def run(self, commands: str, output: int = 0) -> str:
        """As one transaction."""
        self._library.nft_ctx_output_set_flags(self._context, output)
        failed = self._library.nft_run_cmd_from_buffer(self._context, commands.encode())
        said: str = self._library.nft_ctx_get_output_buffer(self._context).decode(errors="replace")
        complaint = self._library.nft_ctx_get_error_buffer(self._context).decode(errors="replace")
        if failed:
            known = (code for code in (errno.EPERM, errno.ENOENT) if os.strerror(code) in complaint)
            raise OSError(next(known, errno.EINVAL), " ".join(complaint.partition("^")[0].split()))
        return said

    def close(self) -> None:
        self._library.nft_ctx_free(self._context)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def run(commands: str, output: int = 0) -> str:
    with Session() as session:
        return session.run(commands, output)


def listed(kind: str, command: str) -> list[Any]:
    """The objects of this kind that a `list` command gives. None, if what it names is not there."""
    with contextlib.suppress(FileNotFoundError):
        return [each[kind] for each in json.loads(run(command, JSON))["nftables"] if kind in each]
    return []


def chains() -> list[Chain]:
    return [Chain(*map(each.get, Chain._fields)) for each in listed("chain", "list chains")]


def is_in_use() -> bool:
    """Whether there is any table of ours. It spares a gateway that needs none the library's memory."""
    with contextlib.suppress(OSError), _open_socket() as kernel:
        kernel.send(struct.pack("IHH12x", 20, _GET_TABLES, _DUMP_REQUEST))
        while struct.unpack_from("4xH", tables := kernel.recv(65536)) == (_NEW_TABLE,):
            if OURS.encode() in tables:
                return True
    return False


def events() -> socket.socket:
    """Readable after each change of the ruleset."""
    opened = _open_socket()
    try:
        opened.bind((0, 1 << _NFNLGRP_NFTABLES - 1))
    except OSError:
        opened.close()
        raise
    return opened


def _open_socket() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, _NETLINK_NETFILTER)


@functools.cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libnftables.so.1")
    except OSError:
        raise OSError(errno.ELIBACC, "libnftables is not installed") from None
    library.nft_ctx_new.restype = ctypes.c_void_p
    library.nft_ctx_get_output_buffer.restype = library.nft_ctx_get_error_buffer.restype = ctypes.c_char_p
    return library
