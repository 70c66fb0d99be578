"""The firewall's side of `exit` and `publish`."""

import ipaddress
from collections.abc import Iterator

from gateway.config import HostPort
from gateway.config.passage import Published
from gateway.host import marks, resolvers
from gateway.host.guard.survey import Survey
from gateway.host.guard.table import (
    DNS,
    IP,
    QUESTION_DSCP,
    Contents,
    addressed,
    is_marked,
    quoted,
    set_mark,
)
from gateway.host.guard.wishes import PRIVATE, Wishes, within


class Onward:
    def __init__(self, survey: Survey) -> None:
        self._survey, self._wishes = survey, survey.wishes
        assert survey.wishes.exit
        self._exit = quoted(survey.exit.name if survey.exit else survey.wishes.exit)
        self._device = quoted(survey.wishes.device)

    def add_to(self, contents: Contents) -> None:
        contents.chain("published", self._published())
        contents.chain("answer_names", self._answer_names())
        contents.chain("exit_inward", self._inward(), "prerouting", -102, "nat")
        contents.chain("exit_from_host", self._to_own_addresses(), "output", -102, "nat")
        contents.chain("exit_passed", self._passed(), "forward", -21)
        contents.chain("exit_masquerade", self._masquerade(), "postrouting", 98, "nat")
        if not self._wishes.is_hub:  # a pair's far end may have any LAN, while a hub has a route to each
            called = f"iifname {self._device} ct state new {set_mark(marks.RETURN, 'ct')}"
            answer = f"ct direction reply {is_marked(marks.RETURN, 'ct')} {set_mark(marks.RETURN)}"
            contents.chain("exit_returning", [called, f"iifname {self._exit} {answer}"], "prerouting", -148)
            contents.chain("exit_answering", [f"oifname {self._exit} {answer}"], "output", -148, "route")
        if self.asks_loopback:  # such a server answers only its own host
            local = f"iifname {self._device} ip daddr 127.0.0.0/8"
            contents.chain("exit_loopback", [f"{local} drop"], "prerouting", -300)
            contents.chain("exit_as_local", [f"{local} snat ip to 127.0.0.1"], "input", 98, "nat")

    @property
    def asks_loopback(self) -> bool:
        return self._resolver(4).is_loopback

    def _resolver(self, version: int) -> resolvers.Address:
        """This host's first that a packet from the tunnel can be sent to."""
        servers = [each for each in self._survey.resolvers if each.version == version]
        usable = [each for each in servers if version == 4 or not (each.is_loopback or each.is_link_local)]
        return min(usable, key=lambda each: each.is_loopback, default=resolvers.PUBLIC[version])

    def _inward(self) -> Iterator[str]:
        yield f"iifname {self._device} {DNS} jump answer_names"
        if self._wishes.publish:
            yield f"iifname {self._exit} fib daddr type local jump published"
        yield from self._to_own_addresses()

    def _to_own_addresses(self) -> Iterator[str]:
        hosts = self._survey.exit.addresses if self._survey.exit and self._wishes.publish else ()
        for to in addressed("daddr", (ipaddress.ip_network(each.ip) for each in hosts)):
            yield f"{to} jump published"

    def _published(self) -> Iterator[str]:
        for each in self._wishes.publish:
            if leads_somewhere(each, self._wishes):
                version, target = each.host.version, HostPort(str(each.host), each.host_port)
                called = f"meta nfproto ipv{version} {each.protocol} dport {each.port}"
                yield f"{called} dnat {IP[version]} to {target}"

    def _answer_names(self) -> Iterator[str]:
        yield "socket transparent 0 fib daddr type local return"  # this host runs a resolver
        for to in addressed("daddr", PRIVATE):  # one that stands beside this host
            yield f"{to} fib daddr type unicast fib daddr oif exists fib daddr oifname != {self._exit} return"
        for version, family in IP.items():
            answer = f"dnat {family} to {self._resolver(version)}"
            yield f"{family} dscp {QUESTION_DSCP} {answer}"
            yield f"meta nfproto ipv{version} fib daddr type local {answer}"

    def _passed(self) -> Iterator[str]:
        outward = f"iifname {self._device} oifname {self._exit}"
        inward = f"iifname {self._exit} oifname {self._device}"
        for way in outward, inward:
            yield f"{way} tcp flags & (syn | rst) == syn tcp option maxseg size set rt mtu"
        yield "ct status dnat accept"
        yield f"{outward} ct state invalid drop"  # NAT would leave its address as it is
        yield f"{outward} ip daddr 169.254.0.0/16 reject"  # where a rented server is told its secrets
        yield f"{inward} ct state {{ new, invalid }} drop"

    def _masquerade(self) -> Iterator[str]:
        yield f"iifname {self._device} oifname {self._exit} masquerade"
        yield f"iifname {self._device} ct status dnat masquerade"


def leads_somewhere(published: Published, wishes: Wishes) -> bool:
    """A site may be removed while a port still leads to it."""
    return not wishes.is_hub or within(ipaddress.ip_network(published.host), wishes.behind_sites)
