"""One look at the host's network, as far as the wishes depend on it."""

import ipaddress
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from gateway.host import marks, resolvers
from gateway.host.guard.wishes import PRIVATE, Wishes, within
from gateway.host.linux import netlink, policy, routes, sysctl
from gateway.host.linux.interfaces import Interface, find_interface
from gateway.host.linux.policy import Network, Route

# No router passes these on.
ON_THE_LINK = tuple(map(ipaddress.ip_network, ("224.0.0.0/4", "255.255.255.255/32", "ff00::/8", "fe80::/10")))


@dataclass(frozen=True)
class Uplink:
    """A link's interface, or any other that has a default route."""

    name: str
    mark: int
    is_link: bool
    interface: Interface | None

    @property
    def index(self) -> int | None:
        return self.interface.index if self.interface else None


class Survey:
    """Each part is read when it is first needed, and may raise OSError."""

    def __init__(self, wishes: Wishes, device: Interface | None) -> None:
        self.wishes, self.device = wishes, device

    @cached_property
    def own_networks(self) -> list[Network]:
        addresses = self.device.addresses if self.device else ()
        return [each.network for each in addresses if not each.is_link_local and each.network.prefixlen]

    @cached_property
    def guarded(self) -> list[Network]:
        return [*self.wishes.routed, *self.own_networks] if self.wishes.routed else []

    @cached_property
    def over_device(self) -> list[Route]:
        """Those of an operator or a routing daemon."""
        found = policy.routes(oif=self.device.index) if self.device else []
        return [each for each in found if each.protocol not in (policy.KERNEL, policy.PROTOCOL)]

    @cached_property
    def main_routes(self) -> list[Route]:
        """Of other programs. A router's full table is not read for the sake of a few routed networks."""
        if self.wishes.tracks_connections:
            found = policy.routes(table=policy.MAIN_TABLE)
        else:
            links = filter(None, self._links.values())
            found = [
                each for link in links for each in policy.routes(table=policy.MAIN_TABLE, oif=link.index)
            ]
        return [each for each in found if each.protocol != policy.PROTOCOL and each.interface]

    @cached_property
    def uplinks(self) -> list[Uplink]:
        if not self.wishes.routed:
            return []
        with_default = {each.interface for each in self.main_routes if not each.network.prefixlen}
        names = (name for index, name in sorted(socket.if_nameindex()) if index in with_default)
        others = {
            name: find_interface(name) for name in names if name not in (*self._links, self.wishes.device)
        }
        return [
            Uplink(name, marks.uplink(number), name in self._links, interface)
            for number, (name, interface) in zip(
                range(marks.MOST_UPLINKS), (self._links | others).items(), strict=False
            )
        ]

    @cached_property
    def nearby(self) -> list[Network]:
        """The uplinks' own networks, where a modem has its settings and its name server.

        A DHCP server picks a link's network, so that must not take in hosts of the internet or the tunnel.
        """
        specific = [each for each in self.guarded if each.prefixlen]
        return [network for _, network in self.translators] + [
            network
            for uplink in self.uplinks
            for network, is_leased in self._networks_of(uplink)
            if not uplink.is_link
            or (
                (within(network, PRIVATE) or (network.version == 6 and network.prefixlen >= 64))
                and not (within(network, specific) if is_leased else network in specific)
            )
        ]

    @cached_property
    def translators(self) -> list[tuple[str, Network]]:
        """Links that a program carries over an IPv6-only modem (464XLAT), each with its IPv6 address."""
        return [
            (uplink.name, route.network)
            for uplink in self.uplinks
            if uplink.is_link and uplink.interface and uplink.interface.kind == "tun"
            for route in self.main_routes
            if route.interface == uplink.index and route.network.prefixlen == 128 and not route.gateway
        ]

    @cached_property
    def routers(self) -> list[Network]:
        links = {uplink.index for uplink in self.uplinks if uplink.is_link}
        gateways = {each.gateway for each in self.main_routes if each.interface in links and each.gateway}
        return [ipaddress.ip_network(each) for each in sorted(gateways)]

    @cached_property
    def pushed(self) -> list[Route]:
        """Routes that would draw guarded traffic out of the tunnel, and that a stranger may have given."""
        links = {uplink.index for uplink in self.uplinks if uplink.is_link}
        own = self.own_networks

        def is_pushed(route: Route) -> bool:
            network = route.network
            if not network.prefixlen or not within(network, self.guarded):
                return False
            if route.interface in links:
                return within(network, own) or not within(network, [*self.nearby, *ON_THE_LINK])
            is_given = route.protocol in (policy.DHCP, policy.ROUTER_ADVERTISEMENT)
            return is_given and not within(network, [*self.nearby, *PRIVATE]) and bool(route.gateway)

        return list(filter(is_pushed, self.main_routes)) if self.wishes.routed else []

    @cached_property
    def cutting_off(self) -> list[Network]:
        """Sites' networks that would take the place of one of the hub's own."""
        if not self.wishes.behind_sites:
            return []
        own = [each for each in netlink.all_addresses() if each.network not in self.own_networks]
        return [
            network
            for network in self.wishes.behind_sites
            if any(each.ip in network and network.prefixlen >= each.network.prefixlen for each in own)
        ]

    @cached_property
    def exit(self) -> Interface | None:
        return find_interface(self.wishes.exit) if self.wishes.exit else None

    @cached_property
    def exit_routers(self) -> dict[int, str | None]:
        """By IP version, for those that have a way out. None on a link that needs no router."""
        found: dict[int, str | None] = {}
        for version, far in resolvers.PUBLIC.items() if self.exit else ():
            if self.exit and self.carries(version) and (hop := routes.next_hop(self.exit.index, str(far))):
                found[version] = None if hop == str(far) else hop
        return found

    @cached_property
    def resolvers(self) -> list[resolvers.Address]:
        return resolvers.configured()

    def carries(self, version: int) -> bool:
        """Whether the device has an address of this IP version, or none at all."""
        versions = {each.version for each in self.own_networks}
        return self.can_route(version) and (not versions or version in versions)

    def can_route(self, version: int) -> bool:
        device = self.device
        return bool(device and device.up and (version == 4 or (device.mtu >= 1280 and has_ipv6(device.name))))

    @cached_property
    def _links(self) -> dict[str, Interface | None]:
        """By the kernel's name, where the settings give an altname."""
        found = {name: find_interface(name) for name in self.wishes.links}
        return {interface.name if interface else name: interface for name, interface in found.items()}

    def _networks_of(self, uplink: Uplink) -> Iterator[tuple[Network, bool]]:
        """Each with whether its address will expire."""
        if not (interface := uplink.interface):
            return
        fixed = {each.network for each in netlink.addresses(interface.index, only_permanent=True)}
        for route in self.main_routes:
            is_own = any(each.ip in route.network for each in interface.addresses)
            if (
                route.interface == interface.index
                and route.network.prefixlen
                and is_own
                and not route.gateway
            ):
                yield route.network, route.network not in fixed


def has_ipv6(interface: str) -> bool:
    setting = f"net/ipv6/conf/{interface}/disable_ipv6"
    return sysctl.exists(setting) and not sysctl.read(setting)
