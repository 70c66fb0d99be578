"""Asks the kernel whether this host's own routing is why a path does not work."""

import contextlib
import ipaddress
import math

from gateway.config import Config
from gateway.host.linux import routes
from gateway.tunnel.links.listener import Listener
from gateway.tunnel.links.sockets import BROADCAST, AddressPair

INTERVAL_S, LONGEST_INTERVAL_S = 1, 30  # it doubles while nothing changes, since asking takes milliseconds
MOST_ASKED = 8  # of a path's destinations, which have those with a route first


class RouteCheck:
    def __init__(self) -> None:
        self.no_route = self.reverse_path_fails = False
        self._checked_at = -math.inf
        self._situation: object = None
        self._interval_s = INTERVAL_S
        self._was_working = False
        self._needs_route = True  # IPv4 also reaches a host on the same cable without one

    def update(
        self, listener: Listener, destinations: list[AddressPair], now: float, *, working: bool
    ) -> None:
        if (situation := (working, listener.refreshed_at, destinations)) != self._situation:
            self._situation, self._interval_s = situation, INTERVAL_S
        if working == self._was_working and (working or now - self._checked_at < self._interval_s):
            return
        self._interval_s = min(2 * self._interval_s, LONGEST_INTERVAL_S)
        self._checked_at, self._was_working = now, working
        with contextlib.suppress(OSError):
            pairs = [pair for pair in destinations if _is_unicast(pair.remote.host)][:MOST_ASKED]
            has_route = not pairs or any(map(listener.next_hop, pairs))
            if working:
                self._needs_route = has_route
            self.no_route = self._needs_route and not has_route
            self.reverse_path_fails = not working and bool(pairs) and _is_filtered(listener, pairs[0])


def _is_filtered(listener: Listener, pair: AddressPair) -> bool:
    interface = listener.interface
    if isinstance(listener.end, Config) and listener.end.route:  # the gateway then settles the way back
        return False
    if not interface or not (locals_ := [pair.local] if pair.local else interface.hosts(4)):
        return False
    return routes.reverse_path_fails(interface.name, interface.index, pair.remote.host, locals_[0])


def _is_unicast(host: str) -> bool:
    return not ipaddress.ip_address(host).is_multicast and host != BROADCAST
