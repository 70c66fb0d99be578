"""The thread that joins a datapath to descriptors. native/pump/pump.h has the details."""

import errno
import functools
import ipaddress
import os
import secrets
import socket
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Any, Self

from gateway.datapath.settings import KEY_BYTES, MAX_CONTROL_BYTES, MAX_LINKS, Keys, LinkSettings, Settings
from gateway.datapath.statistics import Statistics
from gateway.datapath.structs import constant, contents, from_struct, read_statistics, to_struct
from gateway.native import ffi, lib

MAX_HANDSHAKE_BYTES: int = lib.RG_MAX_HANDSHAKE_BYTES
MAX_SEARCH_ADDRESSES: int = lib.RG_MAX_SEARCH_ADDRESSES
MAX_UDP_CLIENTS: int = lib.RG_MAX_UDP_CLIENTS

# Host, port, flow label and scope, as an IPv6 socket has them: IPv4 is ::ffff:a.b.c.d. Where one is passed
# in, a plain IPv4 host and a pair of host and port will do. The host is never a name.
Address = tuple[str, int, int, int]
AnyAddress = Address | tuple[str, int]
Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class Port(StrEnum):
    """How packets are read from a descriptor and written to it."""

    DEVICE = auto()
    WIRE = auto()
    RECORDS = auto()
    UDP_LISTEN = auto()
    UDP_FORWARD = auto()


@dataclass(frozen=True)
class Handshake:
    """A datagram that passed the mac1 check. `message` is without its MAC."""

    link: int
    source: Address
    message: bytes
    local: str = ""  # the address of this host that it came to; empty for a broadcast


@dataclass(frozen=True, kw_only=True)
class SocketStatistics:
    peer: Address | None
    local: str  # the address of this host that the peer talks to, if that is known
    peer_changes: int
    gso: bool
    gro: bool
    batched_bytes: int
    send_errors: int
    receive_errors: int
    last_errno: int
    last_error_ns: int
    overflows: int
    refused_datagrams: int
    handshakes: int
    wrong_macs: int
    repeated_handshakes: int
    limited_handshakes: int


@dataclass(frozen=True, kw_only=True)
class Caller:
    """Where one of the far end's links was last heard."""

    listener: int
    since_ns: int
    heard_ns: int


@dataclass(frozen=True, kw_only=True)
class PumpStatistics:
    heartbeat: int
    port_drops: int
    port_overflows: int
    port_errno: int
    port_closed: bool
    real_time: bool
    udp_clients: int
    udp_refused: int
    foreign_packets: int = 0
    unasked_datagrams: int = 0
    sockets: tuple[SocketStatistics, ...]  # always MAX_LINKS of them
    callers: tuple[Caller, ...] = ()  # likewise, by the far end's numbers


def with_mac(mac1_key: bytes, message: bytes) -> bytes:
    """The datagram that gets `message` through the mac1 check, once. Its first byte must be under 0x80."""
    if len(mac1_key) != KEY_BYTES:
        raise ValueError(f"a mac1 key has {KEY_BYTES} bytes")
    if not 0 < len(message) <= MAX_HANDSHAKE_BYTES or message[0] & lib.RG_SEALED:
        raise ValueError(f"a handshake has 1 to {MAX_HANDSHAKE_BYTES} bytes, the first of them under 0x80")
    mac = ffi.new("uint8_t[]", lib.RG_MAC_BYTES)
    if not lib.rg_handshake_mac(mac1_key, message, len(message), mac):
        raise MemoryError("no room to make a MAC")
    return message + bytes(mac)


class Pump:
    """A datapath and the thread that drives it, from now until `close`.

    No method waits for longer than one turn of that thread, so they may be called from trio. The pump
    duplicates the descriptors that it is given.
    """

    def __init__(self, settings: Settings) -> None:
        handle = lib.rg_pump_new(to_struct(settings), secrets.randbits(64))
        if handle == ffi.NULL:
            _check(ffi.errno, f"{settings}")
        self._owned = ffi.gc(handle, lib.rg_pump_free)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._owned is not None:
            ffi.release(self._owned)
            self._owned = None

    @property
    def _handle(self) -> Any:
        if self._owned is None:
            raise ValueError("the pump is closed")
        return self._owned

    def fileno(self) -> int:
        """Readable while a handshake, a control message or a change waits to be taken."""
        return int(lib.rg_pump_doorbell(self._handle))

    def set_hushed(self, hushed: bool) -> None:
        """Whether a control message waits without making the pump readable."""
        lib.rg_pump_set_hushed(self._handle, hushed)

    def set_networks(self, owners: Iterable[tuple[Network, "SitePump"]]) -> None:
        """Makes it a hub, whose packets go to and come from the sites that own these networks."""
        rows = [
            (_inner(network.network_address), _inner(network.broadcast_address), site._handle)
            for network, site in owners
        ]
        table = ffi.new("rg_network[]", sorted(rows, key=lambda row: row[0]))
        _check(lib.rg_pump_set_networks(self._handle, table, len(rows)), "networks that overlap")

    def set_threads(self, threads: int | None) -> None:
        """How many carry the traffic. With None, as many as the load calls for."""
        lib.rg_pump_set_threads(self._handle, threads or 0)

    def attach(self, port: Port, descriptor: int) -> None:
        """Says where packets come from and go to, in place of any earlier descriptor."""
        _check(lib.rg_pump_attach(self._handle, constant(port), descriptor), f"a {port} port")

    def configure(self, settings: Settings) -> None:
        _check(lib.rg_pump_configure(self._handle, to_struct(settings)), f"{settings}")

    def set_link(self, link: int, settings: LinkSettings) -> None:
        _check(lib.rg_pump_set_link(self._handle, _link(link), to_struct(settings)), f"{settings}")

    def set_socket(self, link: int, descriptor: int | None) -> None:
        """Gives a link its bound UDP socket, or takes it away. The peer's address is kept.

        The pump sets the options for offloads, buffers, stamps, broadcast and fragments, and does all the
        reading. The caller sends its handshakes on its own copy.
        """
        error = lib.rg_pump_set_socket(self._handle, _link(link), -1 if descriptor is None else descriptor)
        _check(error, "that socket")

    def set_discovery_socket(self, link: int, descriptor: int | None) -> None:
        """A second socket that is only read, for a link whose own does not hear broadcasts."""
        descriptor = -1 if descriptor is None else descriptor
        _check(lib.rg_pump_set_discovery_socket(self._handle, _link(link), descriptor), "that socket")

    def assign(self, listener: int, caller: int, link: int) -> None:
        """Gives `link` what the far end's `caller` sends to the socket of `listener`, to answer there."""
        lib.rg_pump_assign(self._handle, _link(listener), _link(caller), _link(link))

    def set_batching(self, link: int, allowed: bool) -> None:
        """Whether a link may send GSO batches."""
        lib.rg_pump_set_batching(self._handle, _link(link), allowed)

    def set_joining(self, allowed: bool) -> None:
        """Whether a TUN may be given a run of one flow's UDP packets as one."""
        lib.rg_pump_set_joining(self._handle, allowed)

    def set_peer(self, link: int, address: AnyAddress | None, local: str = "") -> None:
        """Where a link sends, until an authentic datagram comes from elsewhere. None forgets it.

        `local` is the source address. If it is empty, the kernel chooses.
        """
        peer = ffi.NULL if address is None else _to_pairs([address], [local])
        lib.rg_pump_set_peer(self._handle, _link(link), peer)

    def set_search(self, link: int, addresses: Sequence[AnyAddress], locals_: Sequence[str] = ()) -> None:
        """Where a link also sends a few small datagrams while it is dark or knows no peer."""
        pairs = _to_pairs(addresses, locals_ or [""] * len(addresses))
        error = lib.rg_pump_set_search(self._handle, _link(link), pairs, len(addresses))
        _check(error, f"{len(addresses)} search addresses")

    def set_mac1_keys(self, keys: Sequence[bytes]) -> None:
        """Lets in the handshakes that `with_mac` made with one of these keys, of which there may be two."""
        if any(len(key) != KEY_BYTES for key in keys):
            raise ValueError(f"a mac1 key has {KEY_BYTES} bytes")
        _check(lib.rg_pump_set_mac1_keys(self._handle, b"".join(keys), len(keys)), f"{len(keys)} mac1 keys")

    def add_keys(self, keys: Keys) -> None:
        struct = to_struct(keys)
        error = lib.rg_pump_add_keys(self._handle, struct)
        ffi.buffer(struct)[:] = bytes(ffi.sizeof("rg_keys"))
        _check(error, f"{keys}")

    def take_handshake(self) -> Handshake | None:
        taken = ffi.new("rg_handshake *")
        if not lib.rg_pump_take_handshake(self._handle, taken):
            return None
        message = ffi.buffer(taken.message, taken.bytes)[:]
        return Handshake(taken.link, _remote_of(taken.source), message, _local_of(taken.source))

    def send_control(self, message: bytes) -> None:
        _check(
            lib.rg_pump_send_control(self._handle, message, len(message)),
            f"a control message of {len(message)} bytes",
        )

    def take_control(self) -> bytes | None:
        message = ffi.new("uint8_t[]", MAX_CONTROL_BYTES)
        return ffi.buffer(message, lib.rg_pump_take_control(self._handle, message))[:] or None

    def take_change(self) -> bool:
        """Whether a link, the darkness of all links or the keys in use have changed since the last call."""
        return bool(lib.rg_pump_take_change(self._handle))

    def statistics(self) -> Statistics:
        struct = ffi.new("rg_statistics *")
        lib.rg_pump_datapath_statistics(self._handle, struct)
        return read_statistics(struct)

    def io_statistics(self) -> PumpStatistics:
        struct = ffi.new("rg_pump_statistics *")
        lib.rg_pump_io_statistics(self._handle, struct)
        sockets = tuple(map(_read_socket, contents(struct.sockets)))
        callers = tuple(map(_read_caller, contents(struct.callers)))
        return from_struct(PumpStatistics, struct, sockets=sockets, callers=callers)


class SitePump(Pump):
    """One more far end on a hub's thread, sockets and device. It ends with the hub, or at `close`."""

    def __init__(self, hub: Pump, settings: Settings) -> None:
        self._hub = hub
        self._owned = lib.rg_pump_new_site(hub._handle, to_struct(settings), secrets.randbits(64))
        if self._owned == ffi.NULL:
            _check(ffi.errno, f"{settings}")

    def close(self) -> None:
        if self._owned is not None and self._hub._owned is not None:
            lib.rg_pump_free(self._owned)
        self._owned = None

    @property
    def _handle(self) -> Any:
        if self._hub._owned is None:
            raise ValueError("the hub's pump is closed")
        return super()._handle


def _inner(address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> tuple[int, bytes]:
    return address.version, address.packed.ljust(16, b"\0")


@functools.lru_cache(maxsize=MAX_LINKS + 1)
def _read_caller(content: bytes) -> Caller:
    return from_struct(Caller, ffi.from_buffer("rg_caller *", content))


@functools.lru_cache(maxsize=MAX_LINKS + 1)
def _read_socket(content: bytes) -> SocketStatistics:
    struct = ffi.from_buffer("rg_socket_statistics *", content)
    peer = _remote_of(struct.peer) if struct.peer.remote.port else None
    return from_struct(SocketStatistics, struct, peer=peer, local=_local_of(struct.peer))


def _check(error: int, subject: str) -> None:
    if error == errno.EINVAL:
        raise ValueError(f"the pump cannot take {subject}")
    if error:
        raise OSError(error, os.strerror(error))


def _link(link: int) -> int:
    if not 0 <= link < MAX_LINKS:
        raise ValueError(f"links are numbered from 0 to {MAX_LINKS - 1}, not {link}")
    return link


def _pack(host: str) -> bytes:
    address = ipaddress.ip_address(host.partition("%")[0])
    return address.packed if address.version == 6 else bytes(10) + b"\xff\xff" + address.packed


def _to_pairs(addresses: Sequence[AnyAddress], locals_: Sequence[str]) -> Any:
    pairs = ffi.new("rg_address_pair[]", len(addresses))
    for pair, address, local in zip(pairs, addresses, locals_, strict=True):
        pair.remote.host, pair.remote.port = _pack(address[0]), address[1]
        pair.remote.scope = address[3] if len(address) == 4 else 0
        pair.local = _pack(local or "::")
    return pairs


def _remote_of(pair: Any) -> Address:
    return socket.inet_ntop(socket.AF_INET6, bytes(pair.remote.host)), pair.remote.port, 0, pair.remote.scope


def _local_of(pair: Any) -> str:
    return socket.inet_ntop(socket.AF_INET6, local) if any(local := bytes(pair.local)) else ""
