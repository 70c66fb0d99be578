"""Counts the datagrams that never left this host. One way, nothing else would ever tell."""

import errno
import os
import time
from contextlib import suppress

from gateway.errors import GatewayError
from gateway.files.line import Line
from gateway.host.linux import neighbours, routes
from gateway.host.linux.interfaces import find_interface

# The kernel drops what waits for a MAC address without a word, so the table has to be looked at.
LOOK_S = 0.25


class NotSentError(GatewayError):
    pass


class Departures:
    """Raises NotSentError once more than `spare` datagrams have stayed here."""

    def __init__(self, line: Line, spare: float) -> None:
        self._line, self._spare = line, spare
        self._counts: dict[int, tuple[int, int]] = {}  # by link: datagrams sent, and those the kernel refused
        self._unresolved: dict[int, str] = {}  # by link: the next hop, as of the last look
        self._hops: dict[tuple[str, str], tuple[int, str]] = {}  # with the interface's index
        self._looked_at = 0.0
        self.check(now=True)

    def check(self, *, now: bool = False) -> None:
        if not now and time.monotonic() - self._looked_at < LOOK_S:
            return
        links, sockets = self._line.statistics().links, self._line.io_statistics().sockets
        for number, (name, link) in enumerate(self._line.config().links.items()):
            socket, counts = sockets[number], (links[number].sent_datagrams, sockets[number].send_errors)
            sent, refused = (
                new - old for new, old in zip(counts, self._counts.get(number, counts), strict=True)
            )
            hop = self._unresolved_hop(link.interface, socket.peer[0]) if socket.peer else ""
            if not socket.peer:
                refused, cause = sent, "its peer has no address: check peer= and this host's DNS"
            elif lacking := hop or self._unresolved.get(number):
                cure = f"ip neighbour replace {lacking} lladdr MAC dev {link.interface} nud permanent"
                refused, cause = sent, f"there is no neighbour entry for {lacking}: run `{cure}`"
            elif socket.last_errno in (errno.EPERM, errno.EACCES):
                cause = "this host's firewall refuses to send them: allow UDP out"
            else:
                cause = f"the kernel refuses them ({os.strerror(socket.last_errno)}): check it with doctor"
            self._counts[number], self._unresolved[number] = counts, hop
            self._spare -= refused
            if self._spare < 0:
                raise NotSentError(f"the datagrams on link {name} never left this host, since {cause}.")
        self._looked_at = time.monotonic()

    def _unresolved_hop(self, interface_name: str, peer: str) -> str:
        """The peer, or the router on the way to it, if its MAC address is not known."""
        with suppress(OSError):
            if (interface_name, peer) not in self._hops and (interface := find_interface(interface_name)):
                hop = routes.next_hop(interface.index, host := peer.removeprefix("::ffff:")) or host
                self._hops[interface_name, peer] = interface.index, hop
            if (way := self._hops.get((interface_name, peer))) and neighbours.is_unresolved(*way):
                return way[1]
        return ""
