"""Links by pattern: modems whose names are not known beforehand."""

import socket

from gateway.config import Link
from gateway.host.patterns import present_links
from tests.network import INNER_B, wait_for
from tests.traffic import Stream
from tests.van import SERVER, script


def test_a_name_wins_over_a_pattern_and_the_oldest_interfaces_get_the_places(monkeypatch):
    names = ["lo", "eth0", "ww@n", *(f"wwan{number}" for number in reversed(range(12)))]
    monkeypatch.setattr(socket, "if_nameindex", lambda: list(enumerate(names)))
    written = {"modems": Link(interface="ww*", quota="1GB"), "best": Link(interface="wwan10")}
    links = present_links(written | {"rest": Link(interface="w*")})
    assert list(links) == ["best", "wwan11", *(f"wwan{number}" for number in range(9, 3, -1))]
    assert (links["wwan9"].interface, links["wwan9"].quota, links["best"].quota) == ("wwan9", 10**9, None)


def test_modems_join_and_leave_behind_the_guard_each_with_its_own_quota(site, van):
    def rename(old, new, network):
        script(site.a, f"ip link set {old} down; ip link set {old} name {new} up")
        site.a.run(f"ip route add default via 10.{network}.0.1 metric {network}")

    def wait_for_links(*names):
        def are_up(now):
            return now.up and list(now.links) == list(names) and all(each.up for each in now.links.values())

        return tx.wait_until(are_up, f"the links {names}")

    site.b.gateway("rx --link wan=eth0 --exit eth0")
    tx = site.a.gateway(f"tx --link modems=usb*,peer={SERVER},quota=1GB --route default")
    assert "no interface matches usb*" in tx.wait_for_cause(None, "absent").problem.message
    assert not van.sources_seen()

    rename("wwan0", "usb7", 1)
    wait_for_links("usb7")
    wait_for(lambda: site.a.pings(INNER_B))
    with Stream(site, size=1200) as stream:
        stream.flows(1000)
        rename("wwan1", "usb-b", 2)
        first, second = (link.quota.used_bytes for link in wait_for_links("usb7", "usb-b").links.values())
        assert first > max(second, 1_200_000)
        site.a.run("ip link del usb7")
        wait_for_links("usb-b")
        stream.assert_nothing_lost()
    van.assert_only_through_the_server()
