"""The routes that `--route` asks for, and the rules that make them safe.

The routes stand in the main table, `default` as two halves, so the host's own default routes stay.
Each device has ten numbers of its own, for the priorities of its rules and for tables:

    +0  oif LINK goto +9          the links' sockets are bound to their interfaces, and skip what follows
    +1  from ADDRESS sport PORT   rp_filter looks for the way back to a link's peer, and finds that link
    +2  to NETWORK lookup main    but only routes that are at least as specific count
    +3  to NETWORK unreachable    so nothing falls through to a default route
    +9  nop
"""

import ipaddress
import socket
import zlib
from collections.abc import Iterable, Iterator

import structlog

from gateway.config import Config
from gateway.host.endpoint import Link
from gateway.host.linux import netlink, policy, sysctl
from gateway.host.linux.interfaces import Interface
from gateway.host.linux.policy import MAIN_TABLE, Action, Network, Route, Rule

_SKIP, _REVERSE_PATH, _SPECIFIC, _BLOCK, _END = 0, 1, 2, 3, 9
_EVERYWHERE = ipaddress.IPv4Network("0.0.0.0/0")

log = structlog.get_logger()


class Routing:
    def __init__(self, device: str) -> None:
        first = 10_000 + 10 * (zlib.crc32(device.encode()) % 2000)  # before the main table's rule, at 32766
        self._device, self._numbers = device, range(first, first + 10)
        self._may_have_some = True  # an earlier run's, at first
        self._fails_over = bool(sysctl.read(self._linkdown_setting("ipv4")))
        self._asked_to_fail_over = False

    def apply(self, config: Config, device: Interface, links: Iterable[Link]) -> None:
        """Raises OSError."""
        fails_over = self._fails_over or config.fallback or policy.others_route_over(device.index)
        networks = [each for text in config.route for each in _networks(text)]
        guarded = [] if config.fallback else networks
        if fails_over:  # which takes the device's own networks out of use too
            guarded = [
                *guarded,
                *(
                    each.network
                    for each in device.addresses
                    if not each.is_link_local and each.network.prefixlen
                ),
            ]
        on_links = [(link, link.interface) for link in links if link.interface and link.interface.up]
        rules = {*self._guards(guarded, [interface for _, interface in on_links])}
        routes = {Route(each, device.index) for each in networks if device.up and _can_carry(device, each)}
        routes.update(Route(each, device.index) for each in _behind_sites(config, device) if device.up)
        for link, interface in on_links if networks else ():
            table = self._numbers[link.number]
            routes.add(Route(_EVERYWHERE, interface.index, table))
            rules.update(self._reverse_paths(interface, link.ports, table))
        if rules or routes or self._may_have_some:
            self._may_have_some = True
            policy.set_rules(rules, self._numbers)
            policy.set_routes(routes, device.index, self._numbers)
            self._may_have_some = bool(rules or routes)
        if fails_over and not self._asked_to_fail_over:
            self._fail_over()

    def clear(self, index: int) -> None:
        policy.set_rules(set(), self._numbers)
        policy.set_routes(set(), index, self._numbers)

    def _guards(self, networks: list[Network], interfaces: list[Interface]) -> Iterator[Rule]:
        numbers = self._numbers
        for network in networks:
            family, to = netlink.family_of(network), str(network)
            yield Rule(family, numbers[_END], Action.NOP)
            for interface in interfaces:
                yield Rule(family, numbers[_SKIP], Action.GOTO, goto=numbers[_END], oifname=interface.name)
            less_specific = network.prefixlen - 1
            yield Rule(
                family,
                numbers[_SPECIFIC],
                Action.LOOKUP,
                MAIN_TABLE,
                dst=to,
                suppress_prefixlen=less_specific,
            )
            yield Rule(family, numbers[_BLOCK], Action.UNREACHABLE, dst=to)

    def _reverse_paths(self, interface: Interface, ports: list[int], table: int) -> Iterator[Rule]:
        """Only IPv4 has rp_filter. With `iif lo` in the rule, the kernel would not look at the ports."""
        end = self._numbers[_END]
        yield Rule(socket.AF_INET, end, Action.NOP)
        yield Rule(socket.AF_INET, self._numbers[_SKIP], Action.GOTO, goto=end, oifname=interface.name)
        udp = Rule(
            socket.AF_INET, self._numbers[_REVERSE_PATH], Action.LOOKUP, table, ip_proto=socket.IPPROTO_UDP
        )
        for host in interface.hosts(4):
            yield from (udp._replace(src=host, sport_range=f"{port}:{port}") for port in ports)

    def _fail_over(self) -> None:
        """Has the kernel pass over the device's routes while it has no carrier.

        Not from the start: a sender then gets errors in an outage, and some programs quit at the first.
        """
        self._fails_over = self._asked_to_fail_over = True
        for setting in filter(sysctl.exists, map(self._linkdown_setting, ("ipv4", "ipv6"))):
            try:
                if not sysctl.read(setting):
                    sysctl.write(setting, 1)
            except OSError as error:
                cure = f"run `sysctl -w {setting}=1`"
                log.warning("backup routes will not take over in an outage", cause=error.strerror, cure=cure)

    def _linkdown_setting(self, family: str) -> str:
        return f"net/{family}/conf/{self._device}/ignore_routes_with_linkdown"


def _networks(route: str) -> list[Network]:
    networks = map(ipaddress.ip_network, ["0.0.0.0/0", "::/0"] if route == "default" else [route])
    known = [each for each in networks if netlink.family_of(each) in policy.families()]
    return [part for each in known for part in (each.subnets() if each.prefixlen == 0 else [each])]


def _behind_sites(config: Config, device: Interface) -> Iterator[Network]:
    """Those that the device's own networks do not hold already."""
    own = [address.network for address in device.addresses]
    for network in (each for site in (config.sites or {}).values() for each in site.networks):
        is_held = any(network.network_address in each and network.prefixlen >= each.prefixlen for each in own)
        if not is_held and netlink.family_of(network) in policy.families() and _can_carry(device, network):
            yield network


def _can_carry(device: Interface, network: Network) -> bool:
    """A default route needs an address of its family. Refused at once, programs try the other family."""
    versions = {each.version for each in device.addresses if not each.is_link_local}
    if network.version == 6 and (
        device.mtu < 1280 or sysctl.read(f"net/ipv6/conf/{device.name}/disable_ipv6")
    ):
        return False
    return network.prefixlen > 1 or not versions or network.version in versions
