"""Emulated links on real datagrams, between UDP sockets or between network namespaces.

    with between_namespaces("roof-a", "roof-b", {"fso": LASER, "rf": RADIO}) as links:
        links["fso"].black_out(for_ms=40)
        links["rf"].forward.change(loss=0.01)

A thread in C carries the frames, so a busy caller does not hold them up.
"""

import ctypes
import fcntl
import os
import socket
import struct
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from gateway.errors import GatewayError, InputError
from gateway.lab.neighbours import Neighbours
from gateway.lab.wire import DATAGRAM_FRAMING_BYTES, FRAME_FRAMING_BYTES, Link, LinkConditions, make_links
from gateway.native import ffi, lib
from gateway.textfile import printable

MAX_LINKS: int = lib.RG_RELAY_MAX_LINKS
NAMESPACE_FOLDER = Path("/run/netns")

_CLONE_NEWNET = 0x40000000
_TUNSETIFF = 0x400454CA
_TAP_FLAGS = 0x0002 | 0x1000 | 0x8000  # IFF_TAP, IFF_NO_PI, IFF_TUN_EXCL
_SO_RCVBUFFORCE = 33
# These two hold what is sent while the thread waits for a processor; the wire's own buffer comes after.
_DEVICE_QUEUE_FRAMES = 5000
_SOCKET_BUFFER_BYTES = 8_000_000

Address = tuple[str, int]
_Port = tuple[int, int]  # an rg_port_kind and a descriptor


def link_address(number: int, side: int) -> str:
    """The address that `between_namespaces` gives link `number` at side 0 (a) or side 1 (b)."""
    return f"10.98.{number}.{side + 1}"


@contextmanager
def between_namespaces(
    a: str | Path,
    b: str | Path,
    links: Mapping[str, LinkConditions],
    *,
    seed: int = 1,
    mtu: int = 1500,
    addresses: bool = True,
    neighbours: Neighbours | None = None,
) -> Iterator[dict[str, Link]]:
    """Makes each link a device of its name in both namespaces, which keeps its carrier through every fade.

    A namespace is named as for `ip netns`, or by a path such as /proc/PID/ns/net.
    """
    with ExitStack() as stack:
        ports: list[_Port] = []
        for number, name in enumerate(_within_limit(links)):
            for side, namespace in enumerate((a, b)):
                address = link_address(number, side) if addresses else None
                # Entering a namespace changes the calling thread for good, so each gets a new one.
                with ThreadPoolExecutor(1) as thread:
                    tap = thread.submit(_make_device, stack, NAMESPACE_FOLDER / namespace, name, mtu, address)
                ports.append((lib.RG_PORT_TAP, tap.result()))
        yield stack.enter_context(_relay(ports, links, FRAME_FRAMING_BYTES, seed, neighbours))


@contextmanager
def between_sockets(
    routes: Mapping[str, tuple[Address | socket.socket, Address]],
    links: Mapping[str, LinkConditions],
    *,
    seed: int = 1,
    neighbours: Neighbours | None = None,
) -> Iterator[dict[str, Link]]:
    """Carries each link's datagrams from the first address of its route, where it listens, to the second.

    Answers go back to whoever sent last. A bound UDP socket may stand for the first address.
    """
    with ExitStack() as stack:
        ports: list[_Port] = []
        for name in _within_limit(links):
            near, target = routes[name]
            if not isinstance(near, socket.socket):
                near = _open_socket(stack, near, listen=True)
            far = _open_socket(stack, target, listen=False)
            ports += [(lib.RG_PORT_LISTENING, _prepare(near)), (lib.RG_PORT_CONNECTED, _prepare(far))]
        yield stack.enter_context(_relay(ports, links, DATAGRAM_FRAMING_BYTES, seed, neighbours))


def _within_limit(links: Mapping[str, LinkConditions]) -> Mapping[str, LinkConditions]:
    if not 0 < len(links) <= MAX_LINKS:
        raise InputError(f"{len(links)} links are given: give 1 to {MAX_LINKS}.")
    return links


@contextmanager
def _relay(
    ports: list[_Port],
    conditions: Mapping[str, LinkConditions],
    framing_bytes: int,
    seed: int,
    neighbours: Neighbours | None,
) -> Iterator[dict[str, Link]]:
    relay: Any = None
    stopped_ns = time.monotonic_ns()  # time stands while no thread runs, so all weather starts together

    @contextmanager
    def clock() -> Iterator[int]:
        if relay is None:
            yield stopped_ns
            return
        try:
            yield lib.rg_relay_pause(relay)
        finally:
            lib.rg_relay_resume(relay)

    try:
        links = make_links(conditions, clock, framing_bytes=framing_bytes, seed=seed)
        guest = neighbours.start(links, seed, stopped_ns) if neighbours else ffi.NULL
    except ValueError as error:
        raise InputError(f"{printable(error, 300)}.") from None
    wires = [wire.handle for link in links.values() for wire in (link.forward, link.back)]
    structs = ffi.new("rg_port[]", [(*port, wire) for port, wire in zip(ports, wires, strict=True)])
    started = lib.rg_relay_start(structs, len(links), guest)
    if started == ffi.NULL:
        raise GatewayError(f"cannot start the emulator: {os.strerror(ffi.errno)}. Check the user's limits.")
    relay = started
    try:
        yield links
    finally:
        relay = None
        lib.rg_relay_stop(started)
        stopped_ns = time.monotonic_ns()


def _enter(namespace: Path) -> None:
    try:
        with namespace.open("rb") as file:
            if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "setns")
    except PermissionError:
        raise GatewayError(f"no permission to enter {printable(namespace)}: use sudo.") from None
    except OSError:
        raise InputError(
            f"{printable(namespace)} is not a network namespace: make one with `ip netns add NAME`."
        ) from None


def _make_device(stack: ExitStack, namespace: Path, name: str, mtu: int, address: str | None) -> int:
    from pyroute2 import IPRoute, NetlinkError

    _enter(namespace)
    try:
        tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        stack.callback(os.close, tap)
        fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TAP_FLAGS))
        with IPRoute() as netlink:
            index = socket.if_nametoindex(name)
            if address:
                netlink.addr("add", index=index, address=address, prefixlen=24)
            netlink.link("set", index=index, mtu=mtu, txqlen=_DEVICE_QUEUE_FRAMES, state="up")
    except (OSError, NetlinkError) as error:
        raise GatewayError(
            f"cannot make the device {printable(name)} in {printable(namespace)}: {error.args[-1]}. "
            "Check that the name is free there, and that /dev/net/tun exists."
        ) from None
    return tap


def _open_socket(stack: ExitStack, address: Address, *, listen: bool) -> socket.socket:
    host, port = address
    try:
        family, kind, _, _, resolved = socket.getaddrinfo(
            host or None, port, type=socket.SOCK_DGRAM, flags=socket.AI_PASSIVE if listen else 0
        )[0]
        opened = stack.enter_context(socket.socket(family, kind))
        (opened.bind if listen else opened.connect)(resolved)
    except OSError as error:
        raise GatewayError(
            f"cannot {'listen on' if listen else 'send to'} {printable(host)}:{port}: {error.strerror}. "
            "Give another address or port."
        ) from None
    return opened


def _prepare(port: socket.socket) -> int:
    port.setblocking(False)
    for option in socket.SO_RCVBUF, _SO_RCVBUFFORCE:
        with suppress(PermissionError):
            port.setsockopt(socket.SOL_SOCKET, option, _SOCKET_BUFFER_BYTES)
    return port.fileno()
