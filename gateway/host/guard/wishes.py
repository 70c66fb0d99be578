"""What the settings ask of the host's routing."""

import ipaddress
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

from gateway.config import Config
from gateway.config.passage import Published
from gateway.config.rules import Match
from gateway.host.linux import netlink, policy
from gateway.host.linux.policy import Network
from gateway.host.patterns import present_links

EVERYWHERE: dict[int, Network] = {4: ipaddress.ip_network("0.0.0.0/0"), 6: ipaddress.ip_network("::/0")}
PRIVATE = tuple(
    map(
        ipaddress.ip_network,
        (
            *("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "169.254.0.0/16"),
            *("192.0.0.0/29", "fc00::/7", "fe80::/10"),
        ),
    )
)


@dataclass(frozen=True, kw_only=True)
class Wishes:
    device: str
    links: tuple[str, ...]  # their interfaces
    patterns: tuple[str, ...]  # of links to come, which the firewall knows before they are there
    routed: tuple[Network, ...]
    fallback: bool
    bypass: tuple[Match, ...]
    exit: str | None
    publish: tuple[Published, ...]
    is_hub: bool
    behind_sites: tuple[Network, ...]

    @staticmethod
    def of(config: Config) -> "Wishes":
        named = (EVERYWHERE.values() if each == "default" else [each] for each in config.route)
        families = policy.families()
        routed = [ipaddress.ip_network(each) for group in named for each in group]
        behind_sites = [each for site in (config.sites or {}).values() for each in site.networks]
        return Wishes(
            device=config.device,
            links=tuple(dict.fromkeys(link.interface for link in present_links(config.links).values())),
            patterns=tuple(
                each.interface for each in config.links.values() if re.fullmatch(r"[^*]+\*", each.interface)
            ),
            routed=tuple(each for each in routed if netlink.family_of(each) in families),
            fallback=config.fallback,
            bypass=config.bypass,
            exit=config.exit,
            publish=config.publish,
            is_hub=config.sites is not None,
            behind_sites=tuple(each for each in behind_sites if netlink.family_of(each) in families),
        )

    @property
    def defaults(self) -> list[int]:
        """The IP versions of which all traffic is routed."""
        return sorted({each.version for each in self.routed if not each.prefixlen})

    @property
    def passes_on(self) -> bool:
        """Whether this host is a way to the internet, for the far ends or for its LAN."""
        return bool(self.exit or self.defaults)

    @property
    def tracks_connections(self) -> bool:
        """A router that only sends some networks into the tunnel is spared that cost."""
        return bool(self.defaults or self.bypass)

    @property
    def sink(self) -> str:
        return sink_of(self.device)


def number_of(device: str) -> int:
    return zlib.crc32(device.encode()) % 2000


def sink_of(device: str) -> str:
    return f"{device}-sink" if len(device.encode()) <= 10 else f"rgw-sink{number_of(device)}"


def within(network: Network, others: Iterable[Network]) -> bool:
    return any(network.prefixlen >= each.prefixlen and network.network_address in each for each in others)
