"""One of this host's links: its interface, its socket and its meter, and where it looks for the far end."""

import contextlib
import errno
import ipaddress
import math
import random
import socket
from collections.abc import Callable, Collection, Iterator

import trio

from gateway.config import DEFAULT_PORT, Config, HostPort, Transport
from gateway.config import Link as LinkConfig
from gateway.datapath import MAX_SEARCH_ADDRESSES, AnyAddress, Pump
from gateway.errors import GatewayError, InputError
from gateway.host.linux import neighbours, routes
from gateway.host.linux.interfaces import Interface, find_interface
from gateway.host.linux.state_folder import default_state_folder
from gateway.problem import Problem
from gateway.tunnel.links import resolver, sockets
from gateway.tunnel.links.readiness import bind_problem, interface_problem
from gateway.tunnel.links.sockets import ALL_NODES, BROADCAST, AddressPair
from gateway.tunnel.metering.ledger import Ledger
from gateway.tunnel.metering.meter import Meter

BIND_RETRY_S = 1


def require_an_interface(config: Transport) -> None:
    """A pattern is enough, since it is for interfaces that come later."""
    names = dict.fromkeys(link.interface for link in config.links.values())
    if not any(link.is_pattern for link in config.links.values()) and not any(map(find_interface, names)):
        raise InputError(f"there is no interface {' or '.join(names)}: name one that `ip link` lists.")


def require_its_ports(name: str, end: Transport, open_now: Collection["Listener"]) -> None:
    """Raises GatewayError unless the link can be opened, or only waits for its interface or its address."""
    link = end.links[name]
    host, port = local_address(link, end)
    beside = [each for each in open_now if each.config.interface == link.interface and each.is_open]
    if interface := find_interface(link.interface):
        try:
            if all(each.port != port for each in beside):
                _bind(link, end, interface).close()
            if link.tcp and end.role == "rx" and all(each.config.tcp != link.tcp for each in beside):
                sockets.listen(interface.name, HostPort(host, link.tcp)).close()
        except OSError as error:
            problem = bind_problem(error, link.interface, local_address(link, end, interface))
            if problem.cause != "no-address":
                raise GatewayError(f"link {name}: {problem.message}") from None


def local_address(link: LinkConfig, end: Transport, interface: Interface | None = None) -> HostPort:
    """A tx that searches uses the port that it calls: no firewall can match an answer to a broadcast."""
    searches = link.searches and not end.one_way and not (interface and interface.loopback)
    return link.listen or HostPort("", link.called_port * searches if end.role == "tx" else DEFAULT_PORT)


def _bind(link: LinkConfig, end: Transport, interface: Interface) -> socket.socket:
    try:
        return sockets.bind(interface.name, local_address(link, end, interface))
    except OSError:
        if end.role == "rx" or link.listen:
            raise
    return sockets.bind(interface.name, HostPort("", 0))


class Listener:
    def __init__(
        self, pump: Pump, number: int, name: str, end: Transport, changed: Callable[[], None]
    ) -> None:
        """`changed` is called when its interface, its socket or its search have."""
        self._pump, self.number, self.name, self.end, self._changed = pump, number, name, end, changed
        self.config = end.links[name]
        self.interface: Interface | None = None
        self._socket: socket.socket | None = None
        self.bind_error: OSError | None = None
        self._bind_failed = trio.lowlevel.ParkingLot()
        self.send_error = 0, -math.inf  # the errno of the last handshake that was refused, and when
        self.named: list[HostPort] | None = None  # the addresses of `peer=`, once it has been looked up
        self.search: list[AddressPair] = []  # where the far end may be. Each change makes a new list
        self.refreshed_at = -math.inf  # when the host's network last may have changed
        self.changed_at = trio.current_time()  # of `usable`
        self._was_usable = False
        self.receive_dbm: float | None = None
        folder = end.state_dir if isinstance(end, Config) else None
        ledger = Ledger(folder or default_state_folder(), end.role, name, self.config.interface)
        self.meter = Meter(ledger, self.config)
        with contextlib.suppress(ValueError):
            if peer := self.config.peer:
                self.named = [HostPort(str(ipaddress.ip_address(peer.host.partition("%")[0])), peer.port)]

    def can_become(self, config: LinkConfig | None) -> bool:
        """Whether it keeps its socket, and what was measured, under these settings."""
        old = self.config
        return bool(
            config
            and (config.interface, config.listen, config.peer, config.tcp)
            == (old.interface, old.listen, old.peer, old.tcp)
        )

    def configure(self, end: Transport) -> None:
        self.end, self.config = end, end.links[self.name]
        self.meter.configure(self.config)

    @property
    def is_open(self) -> bool:
        return self._socket is not None

    @property
    def usable(self) -> bool:
        return bool(self._socket and self.interface and self.interface.up and self.interface.carrier)

    @property
    def problem(self) -> Problem | None:
        name, error = self.config.interface, self.bind_error
        return interface_problem(name, self.interface) or (
            bind_problem(error, name, self.listen) if error else None
        )

    @property
    def listen(self) -> HostPort:
        return local_address(self.config, self.end, self.interface)

    @property
    def port(self) -> int | None:
        return self._socket.getsockname()[1] if self._socket else None

    def refresh(self) -> None:
        """Follows the interface as it comes, changes and goes. Raises OSError."""
        self.refreshed_at = trio.current_time()
        before, self.interface = self.interface, find_interface(self.config.interface)
        if self.interface and self._socket and before and before.index == self.interface.index:
            self._aim(afresh=self.interface != before)
        elif self.interface or before:
            self.reopen()

    def reopen(self, *, fresh_port: bool = False) -> None:
        self.close()
        self.bind_error = None
        if interface := self.interface:
            try:
                self._socket = (
                    sockets.bind(interface.name, HostPort("", 0))
                    if fresh_port
                    else _bind(self.config, self.end, interface)
                )
                with self._discovery(interface) as discovery:
                    self._pump.set_listener(self.number, self._socket.fileno(), discovery)
                self._open_tcp(interface)
            except OSError as error:
                self.close()
                self.bind_error = error
                self._bind_failed.unpark_all()
            else:
                with contextlib.suppress(OSError):
                    self._socket.setsockopt(socket.IPPROTO_UDP, sockets.UDP_GRO, self.end.offloads == "on")
        with contextlib.suppress(OSError):
            self._aim(afresh=True)

    async def keep_binding(self) -> None:
        """No event tells that a port has fallen free."""
        while True:
            while not self.bind_error:
                await self._bind_failed.park()
            await trio.sleep(BIND_RETRY_S)
            if self.bind_error:
                self.reopen()

    def close(self) -> None:
        if self._socket:
            self._pump.set_listener(self.number)
            self._socket.close()
            self._socket, self.search = None, []

    @contextlib.contextmanager
    def spare_socket(self) -> Iterator[tuple[socket.socket, Interface]]:
        """A socket on a fresh port of the link's interface, and that interface. Raises OSError."""
        if not self.interface:
            raise OSError(errno.ENODEV, "the interface is absent")
        with sockets.bind(self.interface.name, HostPort("", 0)) as spare:
            yield spare, self.interface

    async def resolve(self, peer: HostPort) -> None:
        """Looks `peer=` up. A failure keeps the addresses that it had."""
        hosts = await resolver.resolve(peer.host.partition("%")[0], self.spare_socket)
        if len(hosts) > MAX_SEARCH_ADDRESSES:  # each gets its chance, at some look-up
            hosts = random.sample(hosts, MAX_SEARCH_ADDRESSES)
        if (named := [HostPort(host, peer.port) for host in hosts] or self.named or []) != self.named:
            self.named = named
            with contextlib.suppress(OSError):
                self._aim(afresh=True)

    def send_over_tcp(self, datagram: bytes, pair: AddressPair) -> None:
        """Over the connection of `pair`, or else over one to its host."""
        if (address := self.address_for(pair)) and not self.meter.spent:
            self._pump.send_over_tcp(self.number, datagram, address, pair.connection)
            self.meter.add(len(datagram) + pair.header_bytes)

    def send(self, datagram: bytes, pair: AddressPair) -> None:
        if pair.connection:
            self.send_over_tcp(datagram, pair)
            return
        for _ in range(2):  # an ICMP error about an earlier datagram fails the next send
            try:
                if self._socket and self.interface and not self.meter.spent:
                    sockets.send(self._socket, self.interface.index, datagram, pair)
                    self.meter.add(len(datagram) + pair.header_bytes)
                return
            except OSError as error:
                self.send_error = error.errno or 0, trio.current_time()

    def address_for(self, pair: AddressPair) -> AnyAddress | None:
        """In the pump's form. None while there is no socket."""
        if self._socket and self.interface:
            return sockets.address_for(self._socket, self.interface.index, pair.remote)
        return None

    def retry_neighbour(self, pair: AddressPair) -> bool:
        """Whether its MAC is still awaited. If a fade took the question, the kernel would wait a second."""
        if not (self._socket and sockets.has_unsent(self._socket)):  # far cheaper to ask
            return False
        return bool(self.interface and neighbours.ask_again(self.interface.index, pair.remote.host))

    def next_hop(self, pair: AddressPair) -> str | None:
        """None without a route. Raises OSError if the kernel cannot be asked."""
        return routes.next_hop(self.interface.index, pair.remote.host, pair.local) if self.interface else None

    def _open_tcp(self, interface: Interface) -> None:
        if (port := self.config.tcp) and self.end.role == "tx":
            self._pump.set_tcp(self.number, port=port)
        elif port:
            with sockets.listen(interface.name, HostPort(self.listen.host, port)) as server:
                self._pump.set_tcp(self.number, descriptor=server.fileno())

    @contextlib.contextmanager
    def _discovery(self, interface: Interface) -> Iterator[int]:
        """The descriptor of a socket that hears a search, where the link's own does not; else -1."""
        (host, port), descriptor = self.listen, -1
        with contextlib.ExitStack() as stack:
            if self.end.role == "rx" and host not in ("", "0.0.0.0", "::") and not interface.loopback:
                everyone = HostPort(ALL_NODES if ":" in host else BROADCAST, port)
                with contextlib.suppress(OSError):
                    descriptor = stack.enter_context(
                        sockets.bind(interface.name, everyone, shared=True)
                    ).fileno()
            yield descriptor

    def _aim(self, *, afresh: bool) -> None:
        if self.usable != self._was_usable:
            self._was_usable, self.changed_at = self.usable, trio.current_time()
        sends = self.end.role == "tx" or not self.end.one_way
        search = (
            self._candidates(self._socket, self.interface)
            if self._socket and self.interface and sends
            else []
        )
        if afresh or search != self.search:
            self.search = search
            self._changed()

    def _candidates(self, sender: socket.socket, interface: Interface) -> list[AddressPair]:
        found = self.named or []
        if self.config.searches and self.end.role == "tx":
            everyone = [
                host for version, host in ((4, BROADCAST), (6, ALL_NODES)) if interface.hosts(version)
            ]
            hosts = ["127.0.0.1"] if interface.loopback else everyone
            found = [HostPort(host, self.config.called_port) for host in hosts]
        pairs = [
            AddressPair(each) for each in found if sender.family == socket.AF_INET6 or ":" not in each.host
        ]
        if self.config.searches or self.listen.host or interface.loopback:
            return pairs
        pairs += [each for pair in pairs for each in sockets.from_each_address(interface, pair.remote)]
        routed_first = sorted(pairs[: 4 * MAX_SEARCH_ADDRESSES], key=lambda pair: not self.next_hop(pair))
        return routed_first[:MAX_SEARCH_ADDRESSES]
