"""Routes and routing rules as values, so that a wanted set can be compared with the kernel's.

Each function raises OSError.
"""

import errno
import ipaddress
import socket
from collections.abc import Callable, Iterator, Set
from enum import IntEnum
from typing import Any, NamedTuple

from gateway.host.linux import netlink, sysctl

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

# Who made a route or a rule, from linux/rtnetlink.h. Ours is unassigned there.
KERNEL, ROUTER_ADVERTISEMENT, DHCP, PROTOCOL = 2, 9, 16, 133
MAIN_TABLE, LOCAL_TABLE = 254, 255
WORST_METRIC = 2**32 - 1
THROW = 0  # in place of an interface: the look-up leaves this table
_UNICAST_TYPE, _THROW_TYPE = 1, 9
_GLOBAL_SCOPE, _LINK_SCOPE, _ANY_SCOPE = 0, 253, 255
_ONLINK = 4
# The network has changed since the look. That is an event, so another look follows.
_OVERTAKEN = (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENODEV, errno.ESRCH, errno.EEXIST)


class Action(IntEnum):
    LOOKUP = 1
    GOTO = 2
    NOP = 3


class Rule(NamedTuple):
    """In pyroute2's names."""

    family: int
    priority: int
    action: int = Action.LOOKUP
    table: int | None = None
    goto: int | None = None
    fwmark: int | None = None
    fwmask: int | None = None
    iifname: str | None = None
    dst: str | None = None
    ip_proto: int | None = None
    dport_range: str | None = None
    suppress_prefixlen: int | None = None
    # These two only so that any rule at our priorities can be deleted.
    src: str | None = None
    oifname: str | None = None


class Route(NamedTuple):
    network: Network
    interface: int
    table: int = MAIN_TABLE
    metric: int = 1  # the lowest that IPv6 takes
    gateway: str | None = None
    onlink: bool = False
    source: str | None = None
    protocol: int = PROTOCOL


def families() -> list[int]:
    return [socket.AF_INET, *([socket.AF_INET6] if sysctl.exists("net/ipv6") else [])]


def rules_at(priorities: range) -> dict[Rule, int]:
    """Ours, each with the protocol that it carries."""
    with netlink.connect() as kernel:
        return {
            _read_rule(each): each.get("protocol")
            for family in families()
            for each in kernel.rule("dump", family=family)
            if each.get("protocol") in (KERNEL, PROTOCOL) and each.get("priority") in priorities
        }


def set_rules(wanted: Set[Rule], priorities: range) -> None:
    """They are made as the kernel's own, since systemd-networkd deletes every other rule."""
    present, ours = set(rules_at(priorities).items()), {(rule, KERNEL) for rule in wanted}
    with netlink.connect() as kernel:
        for command, rules in ("add", ours - present), ("del", present - ours):
            for rule, protocol in rules:
                fields = {name: value for name, value in rule._asdict().items() if value is not None}
                kernel.rule(command, protocol=protocol, **fields)


def routes(**match: int) -> list[Route]:
    """Those that lead somewhere, one for each next hop. `match` may have `table`, `oif` and `proto`.

    The kernel does the filtering: pyroute2 would first parse a router's million routes.
    """
    with netlink.connect() as kernel:
        return [
            route
            for family in families()
            for message in kernel.route("dump", family=family, dump_filter=None, **match)
            for route in _read_route(message)
            if route.interface == match.get("oif", route.interface)
        ]


def set_routes(wanted: Set[Route], is_ours: Callable[[Route], bool]) -> None:
    """Of the routes that carry PROTOCOL, makes those that `is_ours` picks the wanted ones."""
    present = set(filter(is_ours, routes(proto=PROTOCOL)))
    with netlink.connect() as kernel:
        for command, changed in ("append", wanted - present), ("del", present - wanted):
            for route in sorted(changed, key=lambda route: route.interface != THROW):
                try:
                    with netlink.as_os_error():
                        kernel.route(command, **_route_fields(route, deleting=command == "del"))
                except OSError as error:
                    if error.errno not in _OVERTAKEN:
                        raise


def _route_fields(route: Route, *, deleting: bool) -> dict[str, object]:
    # The kernel finds other routes' next hops by those of link scope, and Docker takes them to be in use.
    is_plain = route.table == MAIN_TABLE and route.metric < WORST_METRIC and route.network.prefixlen > 1
    scope = _LINK_SCOPE if is_plain else _GLOBAL_SCOPE
    fields = {
        "dst": str(route.network),
        "family": netlink.family_of(route.network),
        "table": route.table,
        "proto": PROTOCOL,
        "priority": route.metric,
        "scope": _ANY_SCOPE if deleting else scope,
        "type": _THROW_TYPE if route.interface == THROW else _UNICAST_TYPE,
        "flags": _ONLINK * route.onlink,
    }
    optional = {"oif": route.interface, "gateway": route.gateway, "prefsrc": route.source}
    return fields | {name: value for name, value in optional.items() if value}


def _read_route(message: Any) -> Iterator[Route]:
    if message["type"] not in (_UNICAST_TYPE, _THROW_TYPE):
        return
    host = message.get("dst") or ("::" if message["family"] == socket.AF_INET6 else "0.0.0.0")
    for hop in message.get("multipath") or [message]:
        yield Route(
            ipaddress.ip_network((host, message["dst_len"])),
            THROW if message["type"] == _THROW_TYPE else hop.get("oif"),
            message.get("table"),
            message.get("priority") or 0,
            hop.get("gateway"),
            bool(hop["flags"] & _ONLINK),
            message.get("prefsrc"),
            message["proto"],
        )


def _read_rule(message: Any) -> Rule:
    rule = Rule(*map(message.get, Rule._fields))
    return rule._replace(
        table=rule.table or None,
        dst=rule.dst and f"{rule.dst}/{message['dst_len']}",
        suppress_prefixlen=None if rule.suppress_prefixlen == 2**32 - 1 else rule.suppress_prefixlen,
    )
