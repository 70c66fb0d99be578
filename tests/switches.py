"""A switch beside each host of tests/network.py: the host's interface `port` leads to the switch's `eth0`."""

from tests.lab.namespaces import two_namespaces
from tests.network import Host


def add_switches(site, mtu=9216):
    namespaces = site.stack.enter_context(two_namespaces())
    switches = [Host(site, side, name) for side, name in zip("lm", namespaces, strict=True)]
    for host, switch in zip((site.a, site.b), switches, strict=True):
        plug(host, switch, mtu)
    return switches


def plug(host, switch, mtu=9216):
    switch.run("sysctl -q net.ipv6.conf.default.disable_ipv6=1")  # so that it sends only what it is told to
    host.run(f"ip link add port up type veth peer name eth0 mtu {mtu} netns {switch.namespace}")
    switch.run("ip link set eth0 up")


def has_carrier(switch):
    return "LOWER_UP" in switch.run("ip link show eth0")
