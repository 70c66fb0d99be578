"""The thread that joins a datapath to descriptors. native/pump/pump.h has the details."""

import errno
import ipaddress
import os
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import Any, NamedTuple, Self

from gateway.datapath.reading import Address, PumpStatistics, Reading, local_of, remote_of
from gateway.datapath.settings import KEY_BYTES, MAX_LINKS, Keys, LinkRole, LinkSettings, Settings
from gateway.datapath.statistics import Statistics
from gateway.datapath.structs import constant, fill, to_struct
from gateway.native import ffi, lib

MAX_HANDSHAKE_BYTES: int = lib.RG_MAX_HANDSHAKE_BYTES
MAX_SEARCH_ADDRESSES: int = lib.RG_MAX_SEARCH_ADDRESSES
MAX_UDP_CLIENTS: int = lib.RG_MAX_UDP_CLIENTS

_EVENTS_AT_ONCE = 64

# A plain IPv4 host will do. The host is never a name.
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
class LinkTerms:
    role: LinkRole = LinkRole.CLOSED
    usable: bool = False
    alarm_bytes: int = 0


@dataclass(frozen=True, kw_only=True)
class Terms:
    hold_down_ns: int = 0
    busy_ns: int = 0
    only_listens: bool = False
    blocked: bool = False
    left: bool = False
    links: tuple[LinkTerms, ...] = (LinkTerms(),) * MAX_LINKS


@dataclass(frozen=True, kw_only=True)
class PumpSettings:
    datapath: Settings
    terms: Terms = field(default_factory=Terms)
    mac1_keys: tuple[bytes, ...] = field(default=(), repr=False)  # those that `with_mac` may be used with
    threads: int = 0
    joins: bool = True
    proxy: bool = False


@dataclass(frozen=True, kw_only=True)
class PathSettings:
    link: LinkSettings = field(default_factory=LinkSettings)
    batches: bool = True
    listener: int = 0
    caller: int = -1
    search: tuple[tuple[AnyAddress, str], ...] = ()  # each with its source address, as for `set_peer`


class Handshake(NamedTuple):
    """A datagram that passed the mac1 check. `message` is without its MAC."""

    link: int
    source: Address
    message: bytes
    local: str = ""  # the address of this host that it came to; empty for a broadcast
    connection: int = 0  # the name of the TCP connection that it came over


class Control(NamedTuple):
    message: bytes


class News(Enum):
    """A reading would show what it is."""

    CHANGE = lib.RG_EVENT_CHANGE
    BUSY = lib.RG_EVENT_BUSY


Event = Handshake | Control | News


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
            _check(ffi.errno, settings)
        self._owned = ffi.gc(handle, lib.rg_pump_free)
        self._pumps: dict[Any, Pump] = {handle: self}  # with its sites
        self._events = ffi.new("rg_event[]", _EVENTS_AT_ONCE)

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
        """Readable while an event waits."""
        return int(lib.rg_pump_doorbell(self._handle))

    def take_events(self) -> list[tuple["Pump", Event]]:
        """Some of those that wait, each with the pump or the site that it is of."""
        count = lib.rg_pump_take_events(self._handle, self._events, _EVENTS_AT_ONCE)
        return [(self._pumps[each.pump], _read_event(each)) for each in self._events[0:count]]

    def add_site(self, settings: Settings) -> "Pump":
        return SitePump(self, settings)

    def set_networks(self, owners: Iterable[tuple[Network, "Pump"]]) -> None:
        """Makes it a hub, whose packets go to and come from the sites that own these networks."""
        rows = [
            (_inner(network.network_address), _inner(network.broadcast_address), site._handle)
            for network, site in owners
        ]
        table = ffi.new("rg_network[]", sorted(rows, key=lambda row: row[0]))
        _check(lib.rg_pump_set_networks(self._handle, table, len(rows)), "networks that overlap")

    def attach(self, port: Port, descriptor: int) -> None:
        """Says where packets come from and go to, in place of any earlier descriptor."""
        _check(lib.rg_pump_attach(self._handle, constant(port), descriptor), f"a {port} port")

    def configure(self, settings: PumpSettings) -> None:
        keys = settings.mac1_keys
        if len(keys) > lib.RG_MAX_MAC1_KEYS or any(len(key) != KEY_BYTES for key in keys):
            raise ValueError(f"there may be {lib.RG_MAX_MAC1_KEYS} mac1 keys, of {KEY_BYTES} bytes each")
        struct = fill(ffi.new("rg_pump_settings *"), settings, mac1_keys=b"".join(keys), mac1_count=len(keys))
        _check(lib.rg_pump_configure(self._handle, struct), settings)

    def set_listener(self, link: int, descriptor: int = -1, discovery: int = -1) -> None:
        """Gives a link its bound UDP socket, or takes it away. The peer's address is kept.

        The pump sets the options for offloads, buffers, stamps, broadcast and fragments, and does all the
        reading. The caller sends its handshakes on its own copy.
        """
        _check(lib.rg_pump_set_listener(self._handle, _link(link), descriptor, discovery), "that socket")

    def set_tcp(self, link: int, *, descriptor: int = -1, port: int = 0) -> None:
        """Has a link that has its socket accept TCP on `descriptor`, or call `port` while UDP is dark."""
        _check(lib.rg_pump_set_tcp(self._handle, _link(link), descriptor, port), "that socket")

    def send_over_tcp(self, link: int, datagram: bytes, address: AnyAddress, connection: int) -> None:
        """With no `connection`, the link calls the host whose UDP `address` this is."""
        to = ffi.new("rg_address_pair *", _to_pair(address, ""))
        to.remote.connection = connection
        _check(
            lib.rg_pump_send_over_tcp(self._handle, _link(link), to, datagram, len(datagram)), "that datagram"
        )

    def set_path(self, link: int, settings: PathSettings) -> None:
        if len(settings.search) > MAX_SEARCH_ADDRESSES:
            raise ValueError(f"a link searches at {MAX_SEARCH_ADDRESSES} addresses at most")
        search = [_to_pair(*each) for each in settings.search]
        struct = fill(ffi.new("rg_path_settings *"), settings, search=search, search_count=len(search))
        _check(lib.rg_pump_set_path(self._handle, _link(link), struct), settings)

    def set_peer(self, link: int, address: AnyAddress | None, local: str = "") -> None:
        """Where a link sends, until an authentic datagram comes from elsewhere. None forgets it.

        `local` is the source address. If it is empty, the kernel chooses.
        """
        peer = ffi.new("rg_address_pair *", _to_pair(address, local)) if address else ffi.NULL
        lib.rg_pump_set_peer(self._handle, _link(link), peer)

    def add_keys(self, keys: Keys) -> None:
        struct = to_struct(keys)
        error = lib.rg_pump_add_keys(self._handle, struct)
        ffi.buffer(struct)[:] = bytes(ffi.sizeof("rg_keys"))
        _check(error, keys)

    def forget_keys(self) -> None:
        lib.rg_pump_add_keys(self._handle, ffi.NULL)

    def send_control(self, message: bytes) -> None:
        _check(lib.rg_pump_send_control(self._handle, message, len(message)), "so long a control message")

    def read(self, now: float = 0) -> Reading:
        struct = ffi.new("rg_reading *")
        lib.rg_pump_read(self._handle, struct)
        return Reading.of(struct, now)

    def statistics(self) -> Statistics:
        return self.read().datapath

    def io_statistics(self) -> PumpStatistics:
        return self.read().io


class SitePump(Pump):
    """One more far end on a hub's thread, sockets and device. It ends with the hub, or at `close`."""

    def __init__(self, hub: Pump, settings: Settings) -> None:
        self._hub = hub
        self._owned = lib.rg_pump_new_site(hub._handle, to_struct(settings), secrets.randbits(64))
        if self._owned == ffi.NULL:
            _check(ffi.errno, settings)
        hub._pumps[self._owned] = self

    def close(self) -> None:
        if self._owned is not None and self._hub._owned is not None:
            del self._hub._pumps[self._owned]
            lib.rg_pump_free(self._owned)
        self._owned = None

    @property
    def _handle(self) -> Any:
        if self._hub._owned is None:
            raise ValueError("the hub's pump is closed")
        return super()._handle


def _inner(address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> tuple[int, bytes]:
    return address.version, address.packed.ljust(16, b"\0")


def _read_event(event: Any) -> Event:
    if event.kind == lib.RG_EVENT_HANDSHAKE:
        message = ffi.buffer(event.message, event.bytes)[:]
        return Handshake(
            event.link,
            remote_of(event.source),
            message,
            local_of(event.source),
            event.source.remote.connection,
        )
    if event.kind == lib.RG_EVENT_CONTROL:
        return Control(ffi.buffer(event.message, event.bytes)[:])
    return News(event.kind)


def _check(error: int, subject: object) -> None:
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


def _to_pair(address: AnyAddress, local: str) -> dict[str, object]:
    remote = {"host": _pack(address[0]), "port": address[1], "scope": address[3] if len(address) == 4 else 0}
    return {"remote": remote, "local": _pack(local or "::")}
