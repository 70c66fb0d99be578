"""What a tunnel carries, which is one of these. Each field is the setting of the same name.

So a setting that some endpoint has, and the chosen one has not, is a mistake: `choose` names it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar

from gateway.config.passage import Published, check_published
from gateway.config.rules import Match, Rule
from gateway.config.sites import Site
from gateway.config.values import HostPort

MAX_ROUTES = 256
LEAST_IPV6_MTU = 1280


@dataclass(frozen=True)
class Device:
    """A network interface that the gateway makes."""

    device: str
    address: tuple[str, ...]
    mtu: int
    fallback: bool
    classify: tuple[Rule, ...]

    def __post_init__(self) -> None:
        if self.mtu < LEAST_IPV6_MTU and any(":" in address for address in self.address):
            raise ValueError(f"an IPv6 address needs an mtu of {LEAST_IPV6_MTU} or more")


@dataclass(frozen=True)
class Router(Device):
    """A device that carries IP, which the host may pass on."""

    exit: str | None
    publish: tuple[Published, ...]
    proxy: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.exit == self.device:
            raise ValueError("exit is the tunnel's own device: name the interface that faces the internet")
        if self.publish and not self.exit:
            raise ValueError("publish goes with exit: name the interface that faces the internet")
        check_published(self.publish)


@dataclass(frozen=True)
class Tun(Router):
    noun: ClassVar = "a TUN device"
    route: tuple[str, ...]
    bypass: tuple[Match, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bypass and not self.route:
            raise ValueError("bypass keeps traffic out of route: add route, or leave out bypass")
        if self.exit and any(each == "default" or each.endswith("/0") for each in self.route):
            raise ValueError("exit and a default route are for opposite ends: keep one")
        if len(self.route) > MAX_ROUTES:
            raise ValueError(
                f"{len(self.route)} routes are given: the limit is {MAX_ROUTES}. Use a routing daemon"
            )


@dataclass(frozen=True)
class Hub(Router):
    """One TUN device for many far ends."""

    noun: ClassVar = "a hub"
    sites: Mapping[str, Site]


@dataclass(frozen=True)
class Tap(Device):
    noun: ClassVar = "a TAP device"
    tap: bool
    bridge: str | None


@dataclass(frozen=True)
class Wire:
    """An Ethernet port of this host, joined to the far end's."""

    noun: ClassVar = "a wire"
    wire: str
    classify: tuple[Rule, ...]


@dataclass(frozen=True)
class UdpService:
    noun: ClassVar = "a UDP service"
    classify: tuple[Rule, ...]

    def __post_init__(self) -> None:
        if not all(rule.matches_all for rule in self.classify):
            raise ValueError("a UDP service has one class for all of it: give classify only a class")


@dataclass(frozen=True)
class UdpListen(UdpService):
    udp_listen: HostPort
    multicast_interface: str | None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.multicast_interface and not self.udp_listen.is_group:
            raise ValueError("multicast-interface goes with a group: write udp-listen like 239.1.1.1:1234")


@dataclass(frozen=True)
class UdpForward(UdpService):
    udp_forward: HostPort

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.udp_forward.host:
            raise ValueError("udp-forward has no host: write it like 127.0.0.1:51820")


@dataclass(frozen=True)
class Send:
    noun: ClassVar = "sending a folder"
    send: Path
    repeat: int


@dataclass(frozen=True)
class Receive:
    noun: ClassVar = "receiving into a folder"
    receive: Path
    overwrite: bool


Endpoint = Tun | Hub | Tap | Wire | UdpListen | UdpForward | Send | Receive

# By the setting that chooses it. With none of them, it is a TUN.
_CHOICES: dict[str, type[Endpoint]] = {
    "sites": Hub,
    "tap": Tap,
    "wire": Wire,
    "udp_listen": UdpListen,
    "udp_forward": UdpForward,
    "send": Send,
    "receive": Receive,
}
_SETTINGS = {kind: [field.name for field in fields(kind)] for kind in (Tun, *_CHOICES.values())}
_HARMLESS = {"device", "mtu", "fallback"}  # without a device, these ask for nothing
_INSTEAD = {
    (Tap, "route"): "a route over an Ethernet needs a next hop, so use `ip route add … via`",
    (Hub, "route"): "list each network under its site",
}


def choose(settings: Mapping[str, Any], given: set[str]) -> Endpoint:
    """`given` names the settings that differ from their defaults. Raises ValueError."""
    chosen = [name for name in _CHOICES if name in given]
    if len(chosen) > 1:
        raise ValueError(f"{' and '.join(map(_typed, chosen))} each say what this end carries: keep one")
    kind = _CHOICES[chosen[0]] if chosen else Tun
    for name in sorted(given - _HARMLESS - set(_SETTINGS[kind])):
        if any(name in names for names in _SETTINGS.values()):
            raise ValueError(f"{_typed(name)} does not go with {kind.noun}: {_cure(kind, name)}")
    return kind(**{name: settings[name] for name in _SETTINGS[kind]})


def _cure(kind: type[Endpoint], name: str) -> str:
    if instead := _INSTEAD.get((kind, name)):
        return instead
    if kind is Tun:
        needed = next(choice for choice, other in _CHOICES.items() if name in _SETTINGS[other])
        return f"add {_typed(needed)}, or leave out {_typed(name)}"
    return f"leave out {_typed(name)}"


def _typed(name: str) -> str:
    return name.replace("_", "-")
