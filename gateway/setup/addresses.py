"""The addresses that setup and `site add` pick inside the tunnel."""

import ipaddress
from collections.abc import Sequence

from gateway.config import Config
from gateway.config.values import Network
from gateway.errors import InputError

Interface = ipaddress.IPv4Interface | ipaddress.IPv6Interface

# By IP version. They leave the low addresses, and a tx's default, to the sites.
HUB_ADDRESSES = {4: "10.99.0.254/24", 6: "fd72:6777::ffff/64"}
# A pair with an exit carries both families.
EXIT_ADDRESSES = {"tx": ["10.99.0.1/24", "fd72:6777::1/64"], "rx": ["10.99.0.2/24", "fd72:6777::2/64"]}


def free_addresses(config: Config, also_taken: Sequence[Network]) -> list[Interface]:
    """The lowest in each of the hub's own networks."""
    own = list(map(ipaddress.ip_interface, config.device_addresses))
    taken = [ipaddress.ip_network(each.ip) for each in own] + list(also_taken)
    taken += (network for site in (config.sites or {}).values() for network in site.networks)
    found = []
    for subnet in dict.fromkeys(each.network for each in own if not each.is_link_local):
        number, last = int(subnet.network_address) + 1, int(subnet.broadcast_address) - (subnet.version == 4)
        for network in sorted(each for each in taken if each.version == subnet.version):
            if int(network.network_address) <= number <= int(network.broadcast_address):
                number = int(network.broadcast_address) + 1
        if number > last:
            raise InputError(
                f"{subnet} has no free address: give the hub's address a shorter prefix, and reload."
            )
        found.append(ipaddress.ip_interface((type(subnet.network_address)(number), subnet.prefixlen)))
    if not found:
        raise InputError('the hub has no network to pick an address from: set address = ["10.99.0.254/24"].')
    return found
