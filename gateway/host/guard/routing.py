"""The routes that the wishes ask for, and the rules that make exceptions to them.

A routed network stands in the main table, `default` as two halves, so the host's own default routes stay.
Behind it, with the worst metric, stands a route to the sink: an interface that swallows what it is given.
So nothing falls through to a default route, whether the device is dark, down or not there yet. The links'
sockets are bound to their interfaces, and pass over both.

The sink does what an `unreachable` route cannot: it lets a packet reach the firewall, which may yet send it
outside, as an answer or a bypass.
"""

import errno
import ipaddress
import socket
from collections.abc import Iterable, Iterator
from enum import IntEnum

from gateway.host import marks
from gateway.host.guard.survey import Survey, has_ipv6
from gateway.host.guard.wishes import EVERYWHERE, number_of, sink_of, within
from gateway.host.linux import netlink, policy, sysctl
from gateway.host.linux.interfaces import Interface, find_interface
from gateway.host.linux.policy import MAIN_TABLE, THROW, Action, Network, Route, Rule

SINK_ALIAS = "raptor-gw-sink"  # and then the device's name
# Deprecated, so that only the sink's routes use it, and programs then prefer a family that works.
_SINK_ADDRESS = ipaddress.IPv6Interface("fd72:6777:ffff::1/128")
_TABLE_STEP = 100_000


class _Step(IntEnum):
    """Each device has ten priorities for its rules."""

    ARRIVED = 0  # the mark of a packet that came in on an uplink is for rp_filter alone
    MARKED = 1
    FROM_TUNNEL = 2  # the far end may ask a name server here
    NAMES = 3
    PUSHED = 4
    BESIDE_EXIT = 5
    EXIT = 6
    FORWARDING = 8  # does nothing, and records that we turned forwarding on


class _Table(IntEnum):
    SINK = 1
    TUNNEL = 2
    PUSHED = 3
    EXIT = 4
    # Each mark that leads outside has one more, by its top byte.


class Routing:
    def __init__(self, device: str) -> None:
        first = 10_000 + 10 * number_of(device)  # before the main table's rule, at 32766
        self._device, self._numbers = device, range(first, first + 10)
        self._may_have_some = True  # an earlier run's, at first
        self._fails_over = bool(sysctl.read(self._linkdown_setting("ipv4")))
        self._asked_to_fail_over = self.lacks_sink = False

    def apply(self, survey: Survey, forwarding: Iterable[int]) -> None:
        """`forwarding` has the families in which we have turned it on. Raises OSError."""
        wishes, device = survey.wishes, survey.device
        fails_over = self._fails_over or wishes.fallback or bool(survey.over_device)
        held = self._held(survey, fails_over=fails_over)
        sink = self._make_sink(addressed=6 in wishes.defaults) if held else None
        self.lacks_sink = bool(held) and not sink
        layout = _Layout(survey, self._numbers.start, sink)
        routes = {*layout.routes(), *(each for place in held for each in layout.into_sink(*place))}
        rules = {*layout.rules()}
        rules.update(Rule(each, self._numbers[_Step.FORWARDING], Action.NOP) for each in forwarding)
        if rules or routes or self._may_have_some:
            self._may_have_some = True
            self._set(routes, rules, device, sink)
            if not held:
                self._remove_sink()
            self._may_have_some = bool(rules or routes)
        if device and fails_over and not self._asked_to_fail_over:
            self._fail_over()

    def clear(self) -> None:
        self._set(set(), set(), find_interface(self._device), None)
        self._remove_sink()

    def forwarding_families(self) -> set[int]:
        """Those in which this run or an earlier one has turned forwarding on."""
        return {rule.family for rule in policy.rules_at(self._numbers[_Step.FORWARDING :][:1])}

    def _held(self, survey: Survey, *, fails_over: bool) -> list[tuple[Network, int]]:
        """The networks that must not take a shorter route, each with its table."""
        held = [(each, MAIN_TABLE) for each in survey.own_networks if fails_over]
        if not survey.wishes.fallback:
            held += [(each, MAIN_TABLE) for each in _halved(survey.wishes.routed)]
            held += [(each.network, each.table) for each in survey.over_device]
        return held

    def _set(self, routes: set[Route], rules: set[Rule], *interfaces: Interface | None) -> None:
        indexes = {each.index for each in interfaces if each}
        policy.set_routes(
            routes, lambda route: route.interface in indexes or route.table % _TABLE_STEP in self._numbers
        )
        policy.set_rules(rules, self._numbers)

    def _make_sink(self, *, addressed: bool) -> Interface | None:
        """An ifb always has a carrier, and drops all that tc did not send it. None if the kernel has none."""
        name = sink_of(self._device)
        if not (sink := find_interface(name)):
            try:
                with netlink.connect() as kernel:
                    kernel.link("add", ifname=name, kind="ifb")
            except OSError as error:
                if error.errno == errno.EOPNOTSUPP:
                    return None
                raise
            sink = find_interface(name)
        if not sink or sink.kind != "ifb":
            raise OSError(errno.EEXIST, f"another interface has the name {name}")
        if not sink.up:
            netlink.set_link(sink.index, ifalias=f"{SINK_ALIAS} {self._device}", state="up")
        if addressed and has_ipv6(name) and _SINK_ADDRESS not in sink.addresses:
            netlink.add_address(sink.index, _SINK_ADDRESS, deprecated=True)
            return find_interface(name) or sink
        return sink

    def _remove_sink(self) -> None:
        if (sink := find_interface(sink_of(self._device))) and sink.kind == "ifb":
            with netlink.connect() as kernel:
                kernel.link("del", index=sink.index)

    def _fail_over(self) -> None:
        """Has the kernel pass over the device's routes while it has no carrier."""
        self._fails_over = self._asked_to_fail_over = True
        for setting in filter(sysctl.exists, map(self._linkdown_setting, ("ipv4", "ipv6"))):
            sysctl.ensure(setting, 1, "backup routes will not take over in an outage")

    def _linkdown_setting(self, family: str) -> str:
        return f"net/{family}/conf/{self._device}/ignore_routes_with_linkdown"


class _Layout:
    """Works out the routes and the rules, and changes nothing."""

    def __init__(self, survey: Survey, first: int, sink: Interface | None) -> None:
        self._survey, self._wishes, self._first, self._sink = survey, survey.wishes, first, sink
        self._versions = [4, 6] if socket.AF_INET6 in policy.families() else [4]

    def routes(self) -> Iterator[Route]:
        survey, wishes = self._survey, self._wishes
        behind_sites = (each for each in wishes.behind_sites if not within(each, survey.own_networks))
        for network in {*_halved(wishes.routed), *behind_sites} - {*survey.cutting_off}:
            yield from self._into_device(network, MAIN_TABLE)
        for version in self._versions if wishes.routed or wishes.exit else ():
            yield from self._into_tunnel(EVERYWHERE[version], self._table(_Table.TUNNEL))
            yield from self.into_sink(EVERYWHERE[version], self._table(_Table.SINK))
        for version, router in survey.exit_routers.items():
            assert survey.exit
            table = self._table(_Table.EXIT)
            yield Route(EVERYWHERE[version], survey.exit.index, table, gateway=router, onlink=bool(router))
        for uplink in survey.uplinks:
            yield from self._copies(
                (r for r in survey.main_routes if r.interface == uplink.index), uplink.mark
            )
        if wishes.tracks_connections:
            yield from self._copies(survey.main_routes, marks.BYPASS)
        yield from self._overrides()

    def rules(self) -> Iterator[Rule]:
        wishes = self._wishes
        for version in self._versions:
            family = netlink.family_of(EVERYWHERE[version])
            if wishes.routed:
                yield from self._guard_rules(family, version)
            if wishes.exit:
                yield self._marked(family, marks.RETURN, _Table.TUNNEL)
                onward = Rule(family, self._first + _Step.BESIDE_EXIT, iifname=wishes.device)
                yield onward._replace(table=MAIN_TABLE, suppress_prefixlen=0)
                yield onward._replace(priority=self._first + _Step.EXIT, table=self._table(_Table.EXIT))

    def into_sink(self, network: Network, table: int) -> Iterator[Route]:
        if (sink := self._sink) and (network.version == 4 or has_ipv6(sink.name)):
            is_addressed = network.version == 6 and _SINK_ADDRESS in sink.addresses
            source = str(_SINK_ADDRESS.ip) if is_addressed else None
            yield Route(network, sink.index, table, policy.WORST_METRIC, source=source)

    def _guard_rules(self, family: int, version: int) -> Iterator[Rule]:
        first, survey = self._first, self._survey
        skip = Rule(family, first + _Step.ARRIVED, Action.GOTO, goto=first + _Step.PUSHED)
        yield self._marked(family, marks.SUSPECT, _Table.SINK)
        yield self._marked(family, marks.BYPASS, marks.BYPASS >> 24)
        for uplink in survey.uplinks:
            yield (marked := self._marked(family, uplink.mark, uplink.mark >> 24))
            yield skip._replace(iifname=uplink.name, fwmark=marked.fwmark, fwmask=marked.fwmask)
        yield Rule(family, first + _Step.PUSHED, table=self._table(_Table.PUSHED))
        if version in self._wishes.defaults:
            yield skip._replace(priority=first + _Step.FROM_TUNNEL, iifname=self._wishes.device)
            names = Rule(family, first + _Step.NAMES, table=self._table(_Table.TUNNEL), dport_range="53:53")
            for network in (each for each in survey.nearby if each.version == version):
                for protocol in socket.IPPROTO_UDP, socket.IPPROTO_TCP:
                    yield names._replace(dst=str(network), ip_proto=int(protocol))

    def _overrides(self) -> Iterator[Route]:
        """A table ahead of the main one wins back what was pushed, but for the honest routes within that."""
        survey, table = self._survey, self._table(_Table.PUSHED)
        pushed = {each.network for each in survey.pushed}
        if not pushed:
            return
        honest = {each.network for each in set(survey.main_routes) - set(survey.pushed)}
        honest.update(survey.routers)  # rp_filter would drop their questions for our MAC
        for network in pushed - honest:
            yield from self._into_tunnel(network, table)
        yield from (Route(each, THROW, table) for each in honest if within(each, pushed))

    def _into_tunnel(self, network: Network, table: int) -> Iterator[Route]:
        yield from self._into_device(network, table)
        if not self._wishes.fallback:
            yield from self.into_sink(network, table)

    def _into_device(self, network: Network, table: int) -> Iterator[Route]:
        """A default route needs an address of its family. Refused at once, programs try the other family."""
        survey, version = self._survey, network.version
        is_for_all = network.prefixlen <= 1 or table != MAIN_TABLE
        if survey.device and (survey.carries(version) if is_for_all else survey.can_route(version)):
            yield Route(network, survey.device.index, table)

    def _copies(self, routes: Iterable[Route], mark: int) -> Iterator[Route]:
        for route in routes:
            yield route._replace(table=self._table(mark >> 24), source=None, protocol=policy.PROTOCOL)

    def _marked(self, family: int, mark: int, table: int) -> Rule:
        return Rule(
            family, self._first + _Step.MARKED, table=self._table(table), fwmark=mark, fwmask=marks.MASK
        )

    def _table(self, number: int) -> int:
        return self._first + _TABLE_STEP * number


def _halved(networks: Iterable[Network]) -> list[Network]:
    return [part for each in networks for part in (each.subnets() if each.prefixlen == 0 else [each])]
