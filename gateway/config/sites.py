"""The settings of a hub's sites."""

import ipaddress
import itertools
from collections.abc import Iterable, Mapping

from pydantic import Field

from gateway.config.setting import Table
from gateway.config.values import FilePath, Networks

MAX_SITES = 1000
MAX_SITE_NETWORKS = 4096  # of all sites together


class Site(Table):
    key_file: FilePath = Field(description="The key that this site shares with the hub, and with no other.")
    networks: Networks = Field(description="Its address in the tunnel, and the networks behind it.")


def check_owners(sites: Mapping[str, Site], hub_addresses: Iterable[str]) -> None:
    """Raises ValueError unless each address belongs to one site, or to the hub."""
    if len(sites) > MAX_SITES:
        raise ValueError(f"{len(sites)} sites are given: the limit is {MAX_SITES}")
    owned = []
    for name, site in sites.items():
        if not site.networks:
            raise ValueError(f'site {name} has no networks: give it its address, like ["10.99.0.1/32"]')
        owned += [(network, f"{network} of site {name}") for network in site.networks]
    if len(owned) > MAX_SITE_NETWORKS:
        raise ValueError(f"the sites have {len(owned)} networks: the limit is {MAX_SITE_NETWORKS}")
    for host in {ipaddress.ip_interface(address).ip for address in hub_addresses}:
        owned.append((ipaddress.ip_network(host), f"the hub's own address {host}"))
    owned.sort(key=lambda each: (each[0].version, each[0]))
    for (one, first), (other, second) in itertools.pairwise(owned):
        if other.network_address in one:
            raise ValueError(f"{first} overlaps {second}: give each address one owner")
