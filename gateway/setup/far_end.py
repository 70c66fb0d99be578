"""Works out, from this end's settings, the command that sets up the far end."""

import ipaddress
import shlex
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from gateway.config import DEFAULT_PORT, Config, HostPort, Link
from gateway.config.token import Token
from gateway.host.linux.interfaces import find_interface
from gateway.setup.addresses import EXIT_ADDRESSES

# What the ends must agree on, or what whoever asked for it here wants there too.
_SHARED = ("tap", "mtu", "feedback", "overhead", "switching", "code", "max_delay", "window")


def far_command(config: Config, typed: Mapping[str, Any], key: bytes) -> str:
    """With the token below it. Capitals stand for what only the user can know."""
    role = "rx" if config.role == "tx" else "tx"
    words = ["sudo", "raptor-gw", "setup", role]
    for name, link in config.links.items():
        spec = ",".join(_far_link(link, typed["links"][name], role))
        words += [f"--{name}", spec] if name in ("fso", "rf") else ["--link", f"{name}={spec}"]
    is_usual = list(config.address) == EXIT_ADDRESSES[config.role]
    addresses = EXIT_ADDRESSES[role] if is_usual else map(_far_address, config.address)
    words += _shared_flags(config, typed, addresses)
    if config.folder:
        words += ["--receive" if config.send else "--send", "FOLDER"]
    elif config.wire:
        words += ["--wire", config.wire]
    elif not config.has_device:
        words += ["--udp-forward" if config.udp_listen else "--udp-listen", "HOST:PORT"]
    if config.metrics and config.metrics.host in ("", "0.0.0.0", "::", "127.0.0.1", "::1", "localhost"):
        words += ["--metrics", str(config.metrics)]
    return _with_token(config, words, Token(key, role))


def site_command(
    config: Config, typed: Mapping[str, Any], addresses: Iterable[object], peer: HostPort, key: bytes
) -> str:
    """Likewise for a site of this hub, which it reaches at `peer`."""
    tcp = next((f",tcp={link.tcp}" for link in config.links.values() if link.tcp), "")
    words = ["sudo", "raptor-gw", "setup", "tx", "--link", f"NAME=INTERFACE,peer={peer}{tcp}"]
    return _with_token(config, [*words, *_shared_flags(config, typed, addresses)], Token(key, "tx"))


def _with_token(config: Config, words: list[str], token: Token) -> str:
    """As an argument, the key would show in `ps` and stay in the shell's history."""
    line = shlex.join([*words, *(["--route", "default"] if config.exit else []), "--join", "-"])
    return (
        f"    {line}\n\nIt asks for this token, which holds the key, so keep it secret:\n\n    {token.text()}"
    )


def public_address(config: Config) -> HostPort:
    """Of a hub's first link. Where it has only private addresses, sites most likely call another."""
    link = next(iter(config.links.values()))
    listen, interface = link.listen or HostPort("", DEFAULT_PORT), find_interface(link.interface)
    if listen.host not in ("", "0.0.0.0", "::"):
        return listen
    hosts = sorted((each.ip for each in interface.addresses) if interface else (), key=lambda ip: ip.version)
    return listen._replace(host=next((str(ip) for ip in hosts if ip.is_global), "HUB-ADDRESS"))


def _shared_flags(config: Config, typed: Mapping[str, Any], addresses: Iterable[object]) -> Iterator[str]:
    for name in _SHARED:
        if value := typed.get(name):
            yield from [f"--{name.replace('_', '-')}", *([] if name == "tap" else [str(value)])]
    for address in addresses:
        yield from ["--address", str(address)]
    for rule in config.classify:
        yield from ["--classify", str(rule)]


def _far_link(link: Link, typed: Mapping[str, str], far_role: str) -> Iterator[str]:
    yield link.interface
    if far_role == "rx" and link.peer and link.peer.port != DEFAULT_PORT:
        yield f"listen=:{link.peer.port}"
    if far_role == "tx" and link.listen:
        is_any = link.listen.host in ("0.0.0.0", "::")
        yield f"peer={HostPort('', link.listen.port) if is_any else link.listen}"
    yield from (
        f"{name}={value}" for name, value in typed.items() if name not in ("interface", "peer", "listen")
    )


def _far_address(text: str) -> str:
    """The next address of the same network or, at its top, the one before."""
    here = ipaddress.ip_interface(text)
    network = here.network
    if network.num_addresses == 1:
        return "ADDRESS/PREFIX"
    last = network[-2 if network.num_addresses > 2 else -1]
    return f"{here.ip + (1 if int(here.ip) < int(last) else -1)}/{network.prefixlen}"
