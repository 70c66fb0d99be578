"""Rules that give traffic a class. Each is a table of a config file, or one word as the flag takes it."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated, NamedTuple, TypeVar

from pydantic import PlainSerializer, PlainValidator

from gateway.config.values import network_prefix, plain

MAX_RULES = 64
RULE_SYNTAX = "CLASS[,protocol=udp][,port=5000-5010][,network=CIDR]"
CLASSES = ("voice", "video", "best_effort", "background")
MATCH_KEYS = ("protocol", "port", "network")
_KEYS = ("class", *MATCH_KEYS)
_PLURALS = {f"{key}s": key for key in _KEYS}
_PROTOCOLS = {"tcp": 6, "udp": 17, "icmp": 1, "icmpv6": 58, "gre": 47, "esp": 50, "ospf": 89, "sctp": 132}

Value = TypeVar("Value")


class Match(NamedTuple):
    """None matches anything."""

    protocol: int | None = None
    ports: tuple[int, int] | None = None  # the first and the last
    network: IPv4Network | IPv6Network | None = None

    def __str__(self) -> str:
        values = self.protocol, self.ports and "-".join(map(str, self.ports)), self.network
        return ",".join(f"{key}={value}" for key, value in zip(MATCH_KEYS, values, strict=True) if value)


class Rule(NamedTuple):
    """A class, and the fields of a Match."""

    traffic_class: str
    protocol: int | None = None
    ports: tuple[int, int] | None = None
    network: IPv4Network | IPv6Network | None = None

    @property
    def matches_all(self) -> bool:
        return self == Rule(self.traffic_class)

    def __str__(self) -> str:
        return f"{self.traffic_class},{Match(*self[1:])}".removesuffix(",")


def parse_rules(value: object) -> tuple[Rule, ...]:
    """A rule that lists several values becomes one for each combination of them."""

    def expand(entry: object, earlier: Sequence[Rule]) -> Iterable[Rule]:
        if earlier and earlier[-1].matches_all:
            raise ValueError("the rule before it matches everything: put that one last")
        return _expand(read_table(entry, _KEYS), room=MAX_RULES - len(earlier))

    return read_entries(value, expand, table="classify", example='class = "video"')


def read_entries(
    value: object, expand: Callable[[object, Sequence[Value]], Iterable[Value]], *, table: str, example: str
) -> tuple[Value, ...]:
    """Of a file's tables or a flag's words. `expand` is given each, and all that those before it gave."""
    entries = re.sub(r",\s+", ",", value).split() if isinstance(value, str) else value
    if not isinstance(entries, list | tuple):
        raise ValueError(f"start each rule with [[{table}]], in two brackets, and under it {example}")
    found: list[Value] = []
    for number, entry in enumerate(entries, 1):
        try:
            found += expand(entry, found)
        except ValueError as error:
            raise ValueError(f"rule {number}: {error}") from None
    return tuple(found)


def read_table(entry: object, keys: tuple[str, ...]) -> dict[str, object]:
    table: dict[str, object] = {}
    for typed, value in (
        entry.items() if isinstance(entry, Mapping) else _pairs(plain(entry, RULE_SYNTAX), keys[0])
    ):
        name = typed.strip().lower()
        if (key := _PLURALS.get(name, name)) not in keys:
            raise ValueError(
                f"{typed!r} is not part of a rule: use {', '.join(keys)}. Other settings go before the rules"
            )
        if key in table:
            raise ValueError(f"{key} is given twice: list its values in one place, with commas")
        table[key] = value
    return table


def _pairs(text: str, first_key: str) -> Iterator[tuple[str, str]]:
    """A comma starts a new condition only before `key=`, so that a value may be a list."""
    for place, part in enumerate(re.split(r",(?=[^,=]*=)", text)):
        key, equals, value = part.partition("=")
        yield (
            (key, value)
            if equals and (place or first_key != "class" or key.lower() == "class")
            else ("class", part)
        )


def _expand(table: Mapping[str, object], room: int) -> list[Rule]:
    if "class" not in table:
        raise ValueError('it has no class: add class = "video", or another')
    traffic_class = _class(table["class"])
    return [Rule(traffic_class, *each) for each in expand_matches(table, room)]


def expand_matches(table: Mapping[str, object], room: int) -> list[Match]:
    protocols = _each(table.get("protocol"), _protocol)
    ports = _each(table.get("port"), _ports)
    networks = _each(table.get("network"), lambda value: ip_network(network_prefix(value)))
    if "port" in table and not set(protocols) <= {None, _PROTOCOLS["tcp"], _PROTOCOLS["udp"]}:
        raise ValueError("a port goes with tcp or udp: leave out the port or the protocol")
    if len(protocols) * len(ports) * len(networks) > room:
        raise ValueError(
            f"it passes the limit of {MAX_RULES} rules, in which a list counts once for each value: "
            "use ranges of ports, or wider networks"
        )
    return [Match(*each) for each in itertools.product(protocols, ports, networks)]


def _each(values: object, parse: Callable[[object], Value]) -> list[Value | None]:
    if values is None:
        return [None]
    listed = values.split(",") if isinstance(values, str) else values
    if listed == []:
        raise ValueError("an empty list matches nothing: fill it, or leave it out")
    return [parse(value) for value in (listed if isinstance(listed, list) else [listed])]


def _class(value: object) -> str:
    text = plain(value, "video")
    if (name := re.sub("[ -]", "_", text.lower())) not in CLASSES:
        hint = f", and write a rule as {RULE_SYNTAX}" if re.search("[,=:]", text) else ""
        raise ValueError(f"{text!r} is not a class: use {', '.join(CLASSES)}{hint}")
    return name


def _protocol(value: object) -> int:
    text = plain(value, "udp").lower()
    number = int(text) if re.fullmatch("[0-9]{1,3}", text) else _PROTOCOLS.get(text, 0)
    if not 0 < number < 256:
        raise ValueError(f"{text!r} is not a protocol: use {', '.join(_PROTOCOLS)} or a number from 1 to 255")
    return number


def _ports(value: object) -> tuple[int, int]:
    text = plain(value, "5004")
    if match := re.fullmatch(r"([0-9]{1,5})(?: *[-:\N{EN DASH}] *([0-9]{1,5}))?", text):
        first, last = int(match[1]), int(match[2] or match[1])
        if 0 < first <= last < 65536:
            return first, last
    raise ValueError(f"{text!r} is not a port from 1 to 65535, or a rising range: write 5004 or 5000-5010")


Rules = Annotated[
    tuple[Rule, ...],
    PlainValidator(parse_rules),
    PlainSerializer(lambda rules: list(map(str, rules)), return_type=list[str]),
]
