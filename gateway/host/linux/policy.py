"""Routes and routing rules as values, so that a wanted set can be compared with the kernel's.

Those made here carry the protocol number PROTOCOL. Each function raises OSError.
"""

import ipaddress
import socket
from collections.abc import Set
from enum import IntEnum
from typing import Any, NamedTuple

from gateway.host.linux import netlink, sysctl

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

PROTOCOL = 133  # unassigned in linux/rtnetlink.h
MAIN_TABLE, _LOCAL_TABLE = 254, 255
_KERNEL_PROTOCOL = 2
_LINK_SCOPE = 253
_METRIC = 1  # the lowest that IPv6 takes
_NO_SUPPRESSION = 2**32 - 1


class Action(IntEnum):
    LOOKUP = 1
    GOTO = 2
    NOP = 3
    UNREACHABLE = 7


class Rule(NamedTuple):
    """In pyroute2's names."""

    family: int
    priority: int
    action: int
    table: int | None = None
    goto: int | None = None
    dst: str | None = None
    src: str | None = None
    oifname: str | None = None
    ip_proto: int | None = None
    sport_range: str | None = None
    suppress_prefixlen: int | None = None


class Route(NamedTuple):
    network: Network
    interface: int
    table: int = MAIN_TABLE


def families() -> list[int]:
    return [socket.AF_INET, *([socket.AF_INET6] if sysctl.exists("net/ipv6") else [])]


def set_rules(wanted: Set[Rule], priorities: range) -> None:
    """Makes ours at these priorities the wanted ones. Those that block come last, and go first."""
    with netlink.connect() as kernel:
        present = {
            _read_rule(each)
            for family in families()
            for each in kernel.rule("dump", family=family)
            if each.get("protocol") == PROTOCOL and each.get("priority") in priorities
        }
        for command, rules in ("add", wanted - present), ("del", present - wanted):
            for rule in sorted(
                rules, key=lambda rule: (rule.action == Action.UNREACHABLE) == (command == "add")
            ):
                fields = {name: value for name, value in rule._asdict().items() if value is not None}
                kernel.rule(command, protocol=PROTOCOL, **fields)


def set_routes(wanted: Set[Route], interface: int, tables: range) -> None:
    """Makes ours in these tables, and ours over this interface in the main one, the wanted ones."""
    with netlink.connect() as kernel:
        ours = map(_read_route, _dump_routes(kernel, proto=PROTOCOL))
        present = {
            each
            for each in ours
            if each.table in tables or (each.table, each.interface) == (MAIN_TABLE, interface)
        }
        for command, routes in ("append", wanted - present), ("del", present - wanted):
            for network, index, table in routes:
                kernel.route(
                    command,
                    dst=str(network),
                    family=netlink.family_of(network),
                    oif=index,
                    table=table,
                    proto=PROTOCOL,
                    scope=_LINK_SCOPE,
                    priority=_METRIC,
                )


def others_route_over(interface: int) -> bool:
    """Whether an operator or a routing daemon has a route over this interface."""
    with netlink.connect() as kernel:
        return any(
            each["proto"] not in (_KERNEL_PROTOCOL, PROTOCOL) and each["table"] != _LOCAL_TABLE
            for each in _dump_routes(kernel, oif=interface)
        )


def _dump_routes(kernel: Any, **match: int) -> list[Any]:
    """The kernel does the filtering: pyroute2 would first parse a router's million routes."""
    return [
        each
        for family in families()
        for each in kernel.route("dump", family=family, dump_filter=None, **match)
    ]


def _read_route(message: Any) -> Route:
    host = message.get("dst") or ("::" if message["family"] == socket.AF_INET6 else "0.0.0.0")
    return Route(ipaddress.ip_network((host, message["dst_len"])), message.get("oif"), message.get("table"))


def _read_rule(message: Any) -> Rule:
    rule = Rule(*map(message.get, Rule._fields))
    return rule._replace(
        table=rule.table or None,
        dst=rule.dst and f"{rule.dst}/{message['dst_len']}",
        suppress_prefixlen=None if rule.suppress_prefixlen == _NO_SUPPRESSION else rule.suppress_prefixlen,
    )
