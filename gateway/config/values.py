"""The kinds of value that settings have. Each reads what people type, and refuses with an example."""

import ipaddress
import math
import re
import socket
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator, PlainSerializer, PlainValidator

from gateway import units

_ON_OFF = {"true": "on", "false": "off"}
_HOST_PORT = re.compile(r"(?:\[([^\]]+)\]|([^:\[\]]*))(?::([0-9]{1,9}))?")
_HOST_NAME = re.compile(r"[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*\.?")

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class HostPort(NamedTuple):
    host: str  # a name or an address; empty for every address of this host
    port: int

    @property
    def is_group(self) -> bool:
        return _is_address(self.host) and ipaddress.ip_address(self.host).is_multicast

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def plain(value: object, example: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"write one value, like {example}")
    return unicodedata.normalize("NFKC", str(value)).strip()


def _is_address(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return False
    return True


def parse_host_port(value: object, default_port: int | None = None) -> HostPort:
    examples = "192.0.2.1:6330, [2001:db8::1]:6330 or roof.example.net:6330"
    text = plain(str(HostPort(*value)) if isinstance(value, HostPort) else value, examples)
    match = _HOST_PORT.fullmatch(f"[{text}]" if ":" in text and _is_address(text) else text)
    if match and text:
        host, port = match[1] or match[2], int(match[3]) if match[3] else default_port
        is_name = _HOST_NAME.fullmatch(host) and len(host) < 254 and host.strip("0123456789.")
        if (is_name or not host or _is_address(host)) and port and port < 65536:
            return HostPort(host, port)
    raise ValueError(f"{text!r} is not a host and a port from 1 to 65535: write it like {examples}")


def host_port(default_port: int | None = None) -> PlainValidator:
    return PlainValidator(lambda value: parse_host_port(value, default_port))


def page_url(address: HostPort) -> str:
    """Where a browser finds what is served at this address."""
    is_any = address.host in ("", "0.0.0.0", "::")
    return f"http://{address._replace(host=socket.gethostname()) if is_any else address}/"


def local_only(address: HostPort) -> HostPort:
    """A link binds again whenever its interface changes, and must not wait for DNS to do so."""
    if address.host.lower() == "localhost":
        return address._replace(host="127.0.0.1")
    if address.host and not _is_address(address.host):
        raise ValueError(f"{address.host!r} is a name: give one of this host's addresses, or only :PORT")
    return address


def quantity(parse: Callable[[str], float], least: str, most: str) -> PlainValidator:
    """Text with a unit, within bounds that are written the same way."""

    def bounded(value: object) -> float:
        text = plain(value, least)
        if not parse(least) <= (number := parse(text)) <= parse(most):
            raise ValueError(f"{text!r} is out of range: give {least} to {most}")
        return number

    return PlainValidator(bounded)


def whole(least: int, most: int) -> PlainValidator:
    def bounded(value: object) -> int:
        text = plain(value, str(least))
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not (least <= number <= most and number.is_integer()):
            raise ValueError(f"{text!r} will not do: give a whole number from {least} to {most}")
        return int(number)

    return PlainValidator(bounded)


def interface_name(value: object) -> str:
    if "*" in (name := interface_pattern(value)):
        raise ValueError(f"{name!r} is a pattern, which only a link may have: name one interface")
    return name


def interface_pattern(value: object) -> str:
    name = plain(value, "eth1")
    if re.search(r"[?\[\]{}|]|\+$", name):
        raise ValueError(f"{name!r} would match nothing: the only wildcard is *, as in wwan*")
    # The kernel's own rule, and no %, which it would take as a pattern for a new device's name.
    if not re.fullmatch(r"(?!\.\.?$)[^\s/:%]+", name) or not name.isprintable() or len(name.encode()) > 15:
        raise ValueError(f"{name!r} is not an interface name: give one that `ip link` lists, like eth1")
    return name


def is_name(text: str) -> bool:
    """Of a link or a site."""
    return bool(re.fullmatch(r"[\w.-]+", text)) and len(text.encode()) <= 32


def _name(value: object, kind: str, example: str) -> str:
    name = plain(value, example)
    if not is_name(name):
        raise ValueError(f"{name!r} is not a {kind} name: use up to 32 letters, digits, dots and dashes")
    return name


def _link_name(value: object) -> str:
    return _name(value, "link", "fso")


def site_name(value: object) -> str:
    return _name(value, "site", "van1")


def site_network(value: object) -> Network:
    text = _route(value)
    if text == "default" or not (network := ipaddress.ip_network(text)).prefixlen:
        raise ValueError("a site cannot own every address: list its networks, like 192.168.1.0/24")
    return network


def _address(value: object) -> str:
    text = plain(value, "10.99.0.1/24")
    try:
        address = ipaddress.ip_interface(text)
    except ValueError:
        address = None
    if address is None or "/" not in text:
        raise ValueError(f"{text!r} is not an address with a prefix length: write it like 10.99.0.1/24")
    if address.ip.is_multicast or address.ip.is_unspecified:
        raise ValueError(f"{text!r} is not a host's address: give one like 10.99.0.1/24")
    return address.with_prefixlen


def _route(value: object) -> str:
    text = plain(value, "192.168.2.0/24").lower()
    return text if text == "default" else network_prefix(text, "192.168.2.0/24, or default")


def network_prefix(value: object, example: str = "192.168.2.0/24") -> str:
    text = plain(value, example)
    try:
        address = ipaddress.ip_interface(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a network: write it like {example}") from None
    if address.ip != address.network.network_address:
        raise ValueError(
            f"{text!r} is a host within a network: write {address.network}, or only {address.ip}"
        )
    return str(address.network)


def _path(value: object) -> Path:
    text = str(value).strip() if isinstance(value, str | Path) else ""
    if not text or not text.isprintable():
        raise ValueError("give a path, like /etc/raptor-gw/key")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        raise ValueError(f"{text!r} names no user's home: give the whole path") from None


def several(value: object) -> object:
    return value.replace(",", " ").split() if isinstance(value, str) else value


AnyCase = BeforeValidator(lambda value: plain(value, "").lower() if isinstance(value, str) else value)
OnOff = BeforeValidator(lambda value: _ON_OFF.get(text := str(value).strip().lower(), text))
AsText = PlainSerializer(str, return_type=str)

InterfaceName = Annotated[str, PlainValidator(interface_name)]
InterfacePattern = Annotated[str, PlainValidator(interface_pattern)]
LinkName = Annotated[str, PlainValidator(_link_name)]
SiteName = Annotated[str, PlainValidator(site_name)]
Networks = Annotated[
    tuple[Annotated[Network, PlainValidator(site_network), AsText], ...], BeforeValidator(several)
]
FilePath = Annotated[Path, PlainValidator(_path), AsText]
Service = Annotated[HostPort, host_port(), AsText]
Addresses = Annotated[tuple[Annotated[str, PlainValidator(_address)], ...], BeforeValidator(several)]
Routes = Annotated[tuple[Annotated[str, PlainValidator(_route)], ...], BeforeValidator(several)]
Rate = Annotated[float, quantity(units.parse_rate, "64k", "400G")]
