"""Asks the kernel whether this host's own routing is why a link does not work."""

import contextlib
import ipaddress
import math

from gateway.host.linux import routes
from gateway.tunnel.links.guest import Guest
from gateway.tunnel.links.link import Link
from gateway.tunnel.links.sockets import BROADCAST, AddressPair

INTERVAL_S, LONGEST_INTERVAL_S = 1, 30  # it doubles while nothing changes, since asking takes milliseconds
GUEST_S = 5  # down for so long, it is checked like any other
MOST_ASKED = 8  # of a link's destinations, which have those with a route first


class RouteCheck:
    def __init__(self, link: Link) -> None:
        self._link = link
        self.no_route = self.reverse_path_fails = False
        self._checked_at = -math.inf
        self._situation: object = None
        self._interval_s = INTERVAL_S
        self._was_working = False
        self._needs_route = True  # IPv4 also reaches a host on the same cable without one

    def update(self, now: float, *, working: bool, own_rules: bool) -> None:
        """`own_rules` says that the gateway has settled the way back itself."""
        # A guest has just reached us, and a hub may meet thousands at once.
        if isinstance(self._link, Guest) and (working or now - self._link.changed_at < GUEST_S):
            self.no_route = self.reverse_path_fails = False
            return
        if (situation := (working, self._link.refreshed_at, self._link.destinations())) != self._situation:
            self._situation, self._interval_s = situation, INTERVAL_S
        if working == self._was_working and (working or now - self._checked_at < self._interval_s):
            return
        self._interval_s = min(2 * self._interval_s, LONGEST_INTERVAL_S)
        with contextlib.suppress(OSError):
            self._checked_at, self._was_working = now, working
            pairs = [pair for pair in self._link.destinations() if _is_unicast(pair.remote.host)][:MOST_ASKED]
            has_route = not pairs or any(map(self._link.next_hop, pairs))
            if working:
                self._needs_route = has_route
            self.no_route = self._needs_route and not has_route
            self.reverse_path_fails = not (working or own_rules or not pairs) and self._filtered(pairs[0])

    def _filtered(self, pair: AddressPair) -> bool:
        interface = self._link.interface
        if not interface or not (locals_ := [pair.local] if pair.local else interface.hosts(4)):
            return False
        return routes.reverse_path_fails(interface.name, interface.index, pair.remote.host, locals_[0])


def _is_unicast(host: str) -> bool:
    return not ipaddress.ip_address(host).is_multicast and host != BROADCAST
