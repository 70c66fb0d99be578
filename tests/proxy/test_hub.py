"""Streams at a hub."""

import pytest

from tests.network import wait_for
from tests.proxy.lans import assert_carries, behind, connect, listen, read_to_the_end, tcp_socket
from tests.tunnel.hub.hubs import HUB, HubFiles, address_of, another_van, calling, wait_for_sites


def test_sites_reach_the_hub_and_each_other_and_stay_within_their_networks(site, van):
    files = HubFiles(site, 2, proxy=True)
    files.add(1, "10.7.0.0/24")
    hub, vans = files.start(), [site.a, another_van(van, 2)]
    site.b.run("sysctl net.ipv4.ip_forward=1")
    lan = behind(site.a, "lan", 7)
    for number, host in enumerate(vans, 1):
        end = host.gateway(calling(number), key=files.key(number))
        end.wait_until(lambda now: now.up and now.proxy and now.proxy.state == "on")
    wait_for_sites(hub)
    wait_for(lambda: lan.pings(HUB))

    at_the_hub = listen(site.b, HUB)
    from_the_lan = connect(lan, at_the_hub)
    between_sites = connect(vans[1], listen(vans[0], address_of(1)))
    for client, server in from_the_lan, between_sites:
        assert_carries(client, server)
        assert_carries(server, client)
    hub.wait_until(lambda now: [each.proxy.opened for each in now.sites.values()] == [2, 1], "the streams")

    vans[1].run("ip address add 10.7.0.77 dev lo")
    spoofer = tcp_socket(vans[1], HUB)
    spoofer.bind(("10.7.0.77", 0))
    spoofer.setblocking(False)
    spoofer.connect_ex(at_the_hub.getsockname())
    now = hub.wait_until(lambda now: now.sites["van2"].drops.get("wrong_source"), "the refusal")
    assert now.sites["van2"].proxy.opened == 1
    assert "10.7.0.77" not in site.b.run("ss -Htan")

    files.add(1)
    files.write()
    hub.reload()
    for connection in from_the_lan:
        with pytest.raises(ConnectionResetError):
            read_to_the_end(connection)
    assert_carries(*between_sites)
