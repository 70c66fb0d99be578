"""A hub at `site.b`, run from a config file that a test may change."""

import ipaddress

import tomlkit

from gateway.config import write_key
from tests.lab.namespaces import two_namespaces
from tests.network import Host
from tests.van import SERVER, script

HUB, HUB_6 = "10.99.255.254", "fd99::fffe"


def address_of(number):
    return str(ipaddress.ip_address("10.99.0.0") + number)


class HubFiles:
    """Site `vanN` owns 10.99.0.N, and has the key `vanN.key`."""

    def __init__(self, site, count, links=None, name="hub", **settings):
        self.site, self.path = site, site.folder / f"{name}.toml"
        self.table = {
            "role": "rx",
            "address": [f"{HUB}/16"],
            "links": links or {"wan": {"interface": "eth0"}},
        }
        self.table |= settings
        self.sites = self.table["sites"] = {}
        for number in range(1, count + 1):
            self.add(number)

    def key(self, number):
        return self.site.folder / f"van{number}.key"

    def add(self, number, *networks):
        if not self.key(number).exists():
            write_key(self.key(number))
        networks = [address_of(number), *networks]
        self.sites[f"van{number}"] = {"key_file": self.key(number).name, "networks": networks}

    def write(self):
        self.path.write_text(tomlkit.dumps(self.table))

    def start(self, host=None):
        self.write()
        return (host or self.site.b).gateway(f"run {self.path}")


def wait_for_sites(hub, *names, links=1):
    """The hub's status, once these sites, or else all, are up on that many links."""

    def are_up(status):
        sites = [status.sites[name] for name in names or status.sites]
        return all(site.up and sum(link.up for link in site.links.values()) >= links for site in sites)

    return hub.wait_until(are_up, "the sites")


def another_van(van, number):
    """One more host with two modems behind NAT, as `site.a` has."""
    site, internet = van.site, van.internet
    host = Host(site, f"van{number}-", site.stack.enter_context(two_namespaces())[0])
    host.run("sysctl net.ipv6.conf.default.accept_dad=0")
    for modem in range(2):
        name, network = f"van{number}-{modem}", f"10.{modem + 1}.{number}"
        script(
            internet,
            f"""ip link add {name} up type veth peer name wwan{modem} netns {host.namespace}
            ip address add {network}.1/24 dev {name}""",
        )
        script(
            host,
            f"""ip link set wwan{modem} up; ip address add {network}.2/24 dev wwan{modem}
            ip route add default via {network}.1 metric {modem + 1}""",
        )
    return host


def calling(number):
    """The options of site `vanN`."""
    links = f"--link lte=wwan0,peer={SERVER} --link sat=wwan1,peer={SERVER}"
    return f"tx {links} --address {address_of(number)}/16"
