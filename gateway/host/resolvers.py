"""The name servers that this host has been given."""

import contextlib
import ipaddress
from pathlib import Path

from gateway.host.linux import routes

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

# The others name the servers behind a stub on loopback.
RESOLV_CONFS = (
    Path("/etc/resolv.conf"),
    Path("/run/systemd/resolve/resolv.conf"),
    Path("/run/NetworkManager/no-stub-resolv.conf"),
    Path("/run/dnsmasq/resolv.conf"),
)
# Quad9's unfiltered service, by IP version. It is asked only where no server of the user's can be.
PUBLIC: dict[int, Address] = {4: ipaddress.ip_address("9.9.9.10"), 6: ipaddress.ip_address("2620:fe::10")}


def configured() -> list[Address]:
    """In the order in which they are asked."""
    servers = []
    for path in RESOLV_CONFS:
        with contextlib.suppress(OSError):
            for line in path.read_text(errors="replace").splitlines():
                with contextlib.suppress(ValueError):
                    word, server, *_ = line.split()
                    if word == "nameserver":
                        servers.append(ipaddress.ip_address(server.partition("%")[0]))
    return list(dict.fromkeys(servers))


def over_link(index: int) -> list[str]:
    """Those to ask for the peer's name, straight over this interface. Raises OSError.

    The host may know only another link's servers, so the link's router is asked too: a modem is one.
    """
    servers = [each for each in configured() if not each.is_loopback] or list(PUBLIC.values())
    routers = {routes.next_hop(index, far) for far in map(str, PUBLIC.values())} - {
        *map(str, PUBLIC.values())
    }
    return list(dict.fromkeys([*map(str, servers), *filter(None, routers)]))
