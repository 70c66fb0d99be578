"""Looks the peer's name up, even while the host's own DNS goes into this tunnel and the tunnel is down."""

import contextlib
import socket
from collections.abc import Callable

import trio

from gateway.config import HostPort
from gateway.host import resolvers
from gateway.host.linux.interfaces import Interface
from gateway.tunnel.links import sockets

HEAD_START_S = 0.2  # for the system's resolver, which also knows /etc/hosts and private zones
TIMEOUT_S = 2

OnLink = Callable[[], contextlib.AbstractContextManager[tuple[socket.socket, Interface]]]


async def resolve(name: str, on_link: OnLink) -> list[str]:
    """The first answer of the system's resolver, or of its servers asked straight over the link."""
    found: list[str] = []
    system_failed = trio.Event()

    def take(hosts: list[str]) -> None:
        if hosts and not found:
            found.extend(sorted(set(hosts), key=lambda host: (":" in host, host)))
            nursery.cancel_scope.cancel()

    async def ask_system() -> None:
        with contextlib.suppress(OSError):
            answers = await trio.socket.getaddrinfo(name, None, type=socket.SOCK_DGRAM)
            take([str(address[0]) for *_, address in answers])
        system_failed.set()

    with trio.move_on_after(HEAD_START_S + 2 * TIMEOUT_S):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(ask_system)
            with trio.move_on_after(HEAD_START_S):
                await system_failed.wait()
            await trio.lowlevel.checkpoint()
            with contextlib.suppress(OSError), on_link() as (sender, interface):
                take(await _ask_servers(name, sender, interface))
    return found


async def _ask_servers(name: str, sender: socket.socket, interface: Interface) -> list[str]:
    import dns.exception  # takes 0.1 s, and is seldom needed
    import dns.message
    import dns.resolver

    names = [absolute := dns.name.from_text(name)]
    for path in resolvers.RESOLV_CONFS:
        with contextlib.suppress(dns.exception.DNSException, ValueError):
            settings = dns.resolver.Resolver(str(path))
            names += (absolute.relativize(dns.name.root) + domain for domain in settings.search)
    remotes = [HostPort(host, 53) for host in resolvers.over_link(interface.index)]
    pairs = [
        pair
        for each in remotes
        for pair in (sockets.AddressPair(each), *sockets.from_each_address(interface, each))
    ]
    for candidate in dict.fromkeys(names) if pairs else ():
        waiting = [
            dns.message.make_query(candidate, kind, use_edns=0, payload=1232) for kind in ("A", "AAAA")
        ]
        for pair in pairs:
            for query in waiting:
                with contextlib.suppress(OSError):  # this link may not reach every server
                    sockets.send(sender, interface.index, query.to_wire(), pair)
        hosts: list[str] = []
        with trio.move_on_after(TIMEOUT_S):
            while waiting:
                await trio.lowlevel.wait_readable(sender)
                with contextlib.suppress(OSError, dns.exception.DNSException):
                    reply = dns.message.from_wire(sender.recv(4096))
                    if reply.rcode() in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN) and (
                        answered := [query for query in waiting if query.is_response(reply)]
                    ):
                        waiting.remove(answered[0])
                        kind = answered[0].question[0].rdtype
                        hosts += [
                            each.address for rows in reply.answer if rows.rdtype == kind for each in rows
                        ]
        if hosts or waiting:
            return hosts
    return []
