"""What may pass beside the tunnel or into it: the rules of `bypass`, and the ports of `publish`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator, PlainSerializer, PlainValidator

from gateway.config.rules import MATCH_KEYS, MAX_RULES, Match, expand_matches, read_entries, read_table
from gateway.config.values import AsText, HostPort, plain, several

BYPASS_SYNTAX = "[protocol=udp][,port=5000-5010][,network=CIDR]"
PUBLISH_SYNTAX = "tcp:8443=192.168.1.20:443"
MAX_PUBLISHED = 1024
_PUBLISHED = re.compile(r"(tcp|udp):([0-9]{1,5}) *= *(?:\[([^\]%]+)\]|([0-9.]+))(?::([0-9]{1,5}))?")


class Published(NamedTuple):
    protocol: str
    port: int
    host: IPv4Address | IPv6Address
    host_port: int

    def __str__(self) -> str:
        return f"{self.protocol}:{self.port}={HostPort(str(self.host), self.host_port)}"


def parse_bypass(value: object) -> tuple[Match, ...]:
    def expand(entry: object, earlier: Sequence[Match]) -> Iterable[Match]:
        if not entry or (not isinstance(entry, Mapping) and "=" not in str(entry).partition(",")[0]):
            raise ValueError(f"say what it matches, as {BYPASS_SYNTAX}")
        return expand_matches(read_table(entry, MATCH_KEYS), room=MAX_RULES - len(earlier))

    return read_entries(value, expand, table="bypass", example="port = 5060")


def _published(value: object) -> Published:
    text = plain(value, PUBLISH_SYNTAX).lower()
    if found := _PUBLISHED.fullmatch(text):
        protocol, port, ipv6, ipv4, host_port = found.groups()
        published = Published(protocol, int(port), ip_address(ipv6 or ipv4), int(host_port or port))
        host = published.host
        if host.is_loopback or host.is_multicast or host.is_unspecified or host.is_link_local:
            raise ValueError(f"{host} is no host behind the tunnel: give one like 192.168.1.20")
        if 0 < published.port < 65536 and 0 < published.host_port < 65536:
            return published
    raise ValueError(
        f"{text!r} is no port and target: write it like {PUBLISH_SYNTAX} or udp:5004=[fd01::20]:5004"
    )


def check_published(published: tuple[Published, ...]) -> None:
    if len(published) > MAX_PUBLISHED:
        raise ValueError(f"{len(published)} ports are published: the limit is {MAX_PUBLISHED}")
    seen: dict[tuple[str, int, int], Published] = {}
    for each in published:
        if (other := seen.setdefault((each.protocol, each.port, each.host.version), each)) != each:
            raise ValueError(f"{other} and {each} publish the same port: give each its own")


Bypass = Annotated[
    tuple[Match, ...],
    PlainValidator(parse_bypass),
    PlainSerializer(lambda matches: list(map(str, matches)), return_type=list[str]),
]
Publish = Annotated[
    tuple[Annotated[Published, PlainValidator(_published), AsText], ...], BeforeValidator(several)
]
