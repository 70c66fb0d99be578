"""Names resolve through the tunnel, whatever resolver the van was given."""

import socket

import pytest

from gateway.host.resolvers import PUBLIC
from tests.host.guard.road import (
    CARRIERS_RESOLVER,
    FROM_CARRIER,
    FROM_SERVER,
    MODEM,
    MODEM_6,
    PAIR,
    ROUTED,
)
from tests.network import wait_for
from tests.van import script

IP_UNICAST_IF = 50
NAT_BY_HAND = """nft add table ip van
nft add chain ip van out '{ type nat hook postrouting priority 100; }'
nft add rule ip van out ip saddr 10.99.0.0/24 oifname eth0 masquerade"""


def test_the_exit_answers_in_place_of_every_resolver_that_the_van_was_given(road):
    tx, _ = road.tunnel()
    for host in road.van, road.lan:
        for server in MODEM, MODEM_6, "10.99.0.2", "fd99::2":
            assert wait_for(lambda: road.ask(host, server)) == FROM_SERVER  # noqa: B023
            assert road.ask(host, server, tcp=True) == FROM_SERVER
    assert road.ask(road.lan, "192.168.1.1") == FROM_SERVER

    assert road.ask(road.van, CARRIERS_RESOLVER) == FROM_CARRIER, "it was asked for by name"
    road.set_resolvers(road.van, CARRIERS_RESOLVER, "10.177.0.34")
    for host in road.van, road.lan:
        for server in CARRIERS_RESOLVER, "10.177.0.34":
            wait_for(lambda: road.ask(host, server) == FROM_SERVER)  # noqa: B023

    def as_systemd_resolved(client):
        index = road.van.call(socket.if_nametoindex, "wwan0")
        client.setsockopt(socket.IPPROTO_IP, IP_UNICAST_IF, index.to_bytes(4))

    for server in MODEM, CARRIERS_RESOLVER:
        assert road.ask(road.van, server, prepare=as_systemd_resolved) == FROM_SERVER
    with road.paused(tx):
        road.van.run("nft flush ruleset")
        assert road.ask(road.van, MODEM, prepare=as_systemd_resolved) is None
    assert not road.leaks.take()


@pytest.mark.parametrize("own", ["127.0.0.53", "192.168.1.1"])
def test_a_resolver_on_either_host_is_used(road, own):
    road.resolver(road.server, "192.0.2.3", "127.0.0.53")
    road.set_resolvers(road.server, "127.0.0.53")
    road.dnsmasq(
        road.van,
        f"--bind-interfaces --listen-address={own} --server={MODEM} --host-record=here,192.0.2.4",
    )
    road.set_resolvers(road.van, own)
    road.tunnel()
    asker = road.van if own.startswith("127") else road.lan
    assert wait_for(lambda: road.ask(asker, own)) == "192.0.2.3"
    assert road.ask(asker, own, "here") == "192.0.2.4"
    assert not road.leaks.take()


def test_a_server_with_nat_of_its_own_passes_questions_on_to_the_public_resolver(road):
    road.internet.run(f"ip address add {PUBLIC[4]} dev lo")
    road.resolver(road.internet, "192.0.2.9", str(PUBLIC[4]))
    script(road.server, f"sysctl net.ipv4.ip_forward=1\n{NAT_BY_HAND}")
    road.tunnel(server=PAIR)
    assert wait_for(lambda: road.ask(road.van, MODEM)) == "192.0.2.9"
    assert not road.leaks.take()


def test_names_fall_back_with_the_traffic(road):
    _, rx = road.tunnel(f"fallback = true\n{ROUTED}")
    wait_for(lambda: road.ask(road.van, MODEM) == FROM_SERVER)
    rx.stop()
    wait_for(lambda: road.ask(road.van, MODEM) == FROM_CARRIER)
