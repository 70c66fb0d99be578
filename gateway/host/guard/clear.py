"""The firewall's side of `route`: what may leave in the clear, and where names are resolved.

A packet that would leave a link for a routed network is marked as suspect, and so routed again, to the sink.
Only one whose socket is bound to the link stays on its way. Answers and bypasses are marked to go outside.
"""

import ipaddress
from collections.abc import Collection, Iterator

from gateway.config.rules import Match
from gateway.host import marks, resolvers
from gateway.host.guard.survey import ON_THE_LINK, Survey
from gateway.host.guard.table import (
    DNS,
    IP,
    QUESTION_DSCP,
    Contents,
    addressed,
    is_marked,
    one_interface_of,
    one_of,
    quoted,
    set_mark,
)

_IS_OUTSIDE = f"meta mark & {marks.OUTSIDE:#x} != 0"
_UNMARKED_CONNECTION = is_marked(0, "ct")
_ANY_NAMES = "meta l4proto { tcp, udp } th dport { 53, 5355 }"  # with LLMNR, which asks all neighbours
_NEIGHBOURS = "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert, nd-router-solicit, nd-router-advert }"


class Clear:
    def __init__(self, survey: Survey, listening: Collection[int]) -> None:
        """`listening` has the host's TCP ports, whose connections may be older than the guard."""
        self._survey, self._wishes, self._listening = survey, survey.wishes, listening
        wishes, uplinks = survey.wishes, survey.uplinks
        self._device, self._sink = quoted(wishes.device), quoted(wishes.sink)
        self._uplinks = one_interface_of([*(each.name for each in uplinks), *wishes.patterns])
        self._links = one_interface_of([*(each.name for each in uplinks if each.is_link), *wishes.patterns])
        has_fallen_back = wishes.fallback and not (survey.device and survey.device.carrier)
        self._names = [] if has_fallen_back else wishes.defaults  # the IP versions whose DNS is ours

    def add_to(self, contents: Contents) -> None:
        if self._wishes.tracks_connections:
            for version in IP:
                contents.objects.append(
                    f"set bypass{version} {{ type ipv{version}_addr; size 65536; timeout 1d; }}"
                )
            contents.chain("outside", [f"{set_mark(marks.BYPASS)} accept"])
            contents.chain("bypass", self._bypass())
            contents.chain("masquerade_sources", self._masquerade(), "postrouting", 99, "nat")
        if self._names:
            contents.chain("redirect_names", self._redirect_names())
            contents.chain("names_of_lan", self._names_of_lan(), "prerouting", -101, "nat")
            contents.chain("names_of_host", [f"{DNS} jump redirect_names"], "output", -101, "nat")
            contents.chain("tag_names", [*self._tag_names(), *self._drop_names()], "postrouting")
        contents.chain("refuse", ["meta l4proto tcp reject with tcp reset", "reject with icmpx no-route"])
        contents.chain("own_to_link", self._to_link(f"{set_mark(marks.SUSPECT)} accept"))
        contents.chain("passed_to_link", self._to_link("goto refuse"))
        contents.chain("arriving", self._arriving(), "prerouting", -149)
        contents.chain("own", self._own(), "output", -149, "route")
        contents.chain("passed", self._passed(), "forward", -20)

    def held(self) -> Contents:
        """What routes cannot stop while the table is gone: a resolver that picks the link by itself."""
        contents = Contents()
        contents.chain("names", self._drop_names(), "postrouting")
        return contents

    def _arriving(self) -> Iterator[str]:
        uplinks = self._survey.uplinks
        if self._wishes.tracks_connections:
            yield f"iifname {self._device} {_UNMARKED_CONNECTION} accept"
            yield f"iifname != {self._device} ct direction original fib daddr type unicast jump bypass"
        for uplink in uplinks:
            here = f"iifname {quoted(uplink.name)}"
            if self._wishes.tracks_connections:
                # Not any TCP segment: one from the middle of a connection of ours would pass for a call.
                calls = ["meta l4proto != tcp", "tcp flags & (syn | ack) == syn"]
                calls += [f"tcp dport {one_of(self._listening)}"] if self._listening else []
                incoming = f"{here} {_UNMARKED_CONNECTION} ct direction original"
                yield from (f"{incoming} {call} {set_mark(uplink.mark, 'ct')}" for call in calls)
            yield f"{here} {set_mark(uplink.mark)} accept"
        yield from self._answers()

    def _own(self) -> Iterator[str]:
        yield f"{is_marked(marks.LINK)} accept"
        yield 'oifname "lo" accept'
        if self._wishes.tracks_connections:
            for uplink in self._survey.uplinks if self._listening else ():
                hosts = uplink.interface.addresses if uplink.interface else ()
                for source in addressed("saddr", (ipaddress.ip_network(each.ip) for each in hosts)):
                    served = f"tcp sport {one_of(self._listening)} {source}"
                    yield f"{served} {_UNMARKED_CONNECTION} {set_mark(uplink.mark, 'ct')}"
            yield from self._answers()
            yield f"oifname {{ {self._device}, {self._sink} }} ct direction original jump bypass"
        for version in self._names:
            yield f"oifname {self._uplinks} meta nfproto ipv{version} {DNS} {set_mark(marks.INSIDE)} accept"
        if not self._wishes.fallback:
            yield f"oifname {self._sink} goto refuse"
            yield f"oifname {self._links} goto own_to_link"

    def _passed(self) -> Iterator[str]:
        if not self._wishes.fallback:
            yield f"oifname {self._sink} goto refuse"
            yield f"oifname != {self._links} accept"
            yield f"{is_marked(marks.BYPASS)} accept"
            yield f"{_IS_OUTSIDE} iifname != {self._uplinks} accept"
            yield "goto passed_to_link"

    def _answers(self) -> Iterator[str]:
        for uplink in self._survey.uplinks if self._wishes.tracks_connections else ():
            yield f"{is_marked(uplink.mark, 'ct')} {set_mark(uplink.mark)} accept"

    def _to_link(self, verdict: str) -> Iterator[str]:
        survey = self._survey
        yield f"{_NEIGHBOURS} accept"
        yield from (f"{to} {verdict}" for to in addressed("daddr", survey.own_networks))
        yield from (f"{to} accept" for to in addressed("daddr", [*survey.nearby, *ON_THE_LINK]))
        yield from (
            f"{to} meta l4proto {{ icmp, ipv6-icmp }} accept" for to in addressed("daddr", survey.routers)
        )
        yield from (f"{to} {verdict}" for to in addressed("daddr", survey.guarded))

    def _bypass(self) -> Iterator[str]:
        yield "udp sport 68 udp dport 67 fib saddr type local goto outside"  # to renew a link's lease
        for link, source in self._survey.translators:
            yield f"iifname {quoted(link)} ip6 saddr {source} goto outside"
        # A connection stays outside after its address has left the set.
        for version, family in IP.items():
            yield f"ct state new {family} daddr @bypass{version} {set_mark(marks.BYPASS, 'ct')}"
        yield f"{is_marked(marks.BYPASS, 'ct')} goto outside"
        yield from (f"{words} goto outside" for match in self._wishes.bypass for words in _either_way(match))

    def _masquerade(self) -> Iterator[str]:
        """A socket picks its address before the firewall picks its way."""
        yield f"{is_marked(marks.BYPASS)} oifname {self._uplinks} masquerade"
        for source in addressed("saddr", self._survey.nearby):
            yield f"oifname {self._device} {source} fib saddr type local masquerade"
        yield f"oifname {self._device} {is_marked(marks.INSIDE)} masquerade"

    def _redirect_names(self) -> Iterator[str]:
        """An exit answers in the public server's place. Any other far end passes the question on to it."""
        yield f"{_IS_OUTSIDE} accept"
        yield "fib daddr type local accept"
        for version in self._names:
            for to in addressed("daddr", (each for each in self._survey.nearby if each.version == version)):
                yield f"{to} {_to_public(version)}"

    def _names_of_lan(self) -> Iterator[str]:
        yield f"iifname {self._device} accept"
        yield f"iifname {self._uplinks} accept"
        yield f"{DNS} socket transparent 0 accept"  # this host runs a resolver
        for version in self._names:
            yield f"meta nfproto ipv{version} {DNS} fib daddr type local {_to_public(version)}"
        yield f"{DNS} jump redirect_names"

    def _tag_names(self) -> Iterator[str]:
        for version in self._names:
            question, tag = f"oifname {self._device} {DNS}", f"{IP[version]} dscp set {QUESTION_DSCP}"
            yield f"{question} ct status dnat {tag}"
            servers = (each for each in self._survey.resolvers if each.version == version)
            yield from (
                f"{question} {to} {tag}" for to in addressed("daddr", map(ipaddress.ip_network, servers))
            )

    def _drop_names(self) -> Iterator[str]:
        for version in self._names:
            escaping = f"oifname {self._links} meta mark & {marks.OUTSIDE:#x} == 0"
            yield f"{escaping} meta nfproto ipv{version} {_ANY_NAMES} iifname != {self._device} drop"


def _to_public(version: int) -> str:
    return f"dnat {IP[version]} to {resolvers.PUBLIC[version]}"


def _either_way(match: Match) -> Iterator[str]:
    """As in `classify`, a port or a network may be the source's or the destination's."""
    protocol = match.protocol or ("{ tcp, udp }" if match.ports else None)
    first, last = match.ports or (0, 0)
    ports = f"{first}-{last}" if first < last else first
    for port in [f"th {side} {ports}" for side in ("dport", "sport")] if match.ports else [""]:
        for side in ("daddr", "saddr") if match.network else ("",):
            network = f"{IP[match.network.version]} {side} {match.network}" if match.network else ""
            yield " ".join(filter(None, (protocol and f"meta l4proto {protocol}", port, network)))
