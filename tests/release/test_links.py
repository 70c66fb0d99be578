"""The last release at one end of a link, and this tree at the other."""

import random

import pytest

from gateway.lab.wire import LASER, RADIO
from tests.files.trees import ONE_WAY_RX, diode, lose, one_way_tx
from tests.network import INNER_A, INNER_B, PATIENCE_S, wait_for
from tests.release.releases import CURRENT
from tests.traffic import Connection
from tests.tunnel.hub.hubs import HUB, HubFiles, address_of, calling

LINKS = "--fso fso --rf rf"
LOSSY = {"fso": LASER.but(mbps=100, loss=0.03), "rf": RADIO.but(mbps=20)}
ONE_WAY_TX = one_way_tx()
DATAGRAMS = [random.Random(size).randbytes(size) for size in (1, 100, 1400, 9000, 30_000)]


def lose_one_way(site):
    diode(site)
    lose(site, "numgen inc mod 20 0")


def udp_service(site, pair, tx, rx):
    """A client and a server, once a datagram has passed between them."""
    client, server = site.a.socket(), site.b.socket()
    server.bind(("127.0.0.1", 7001))
    pair[1].start(site.b, f"rx {rx} --udp-forward 127.0.0.1:7001")
    pair[0].start(site.a, f"tx {tx} --udp-listen 127.0.0.1:7000")

    def passes():
        client.sendto(b"", ("127.0.0.1", 7000))
        try:
            return server.recvfrom(1)
        except TimeoutError:
            return None

    server.settimeout(0.05)
    wait_for(passes, "the service")
    server.settimeout(PATIENCE_S)
    return client, server


def next_datagram(receiver):
    """Skips the empty ones that looked for the service."""
    while not (arrival := receiver.recvfrom(65536))[0]:
        pass
    return arrival


@pytest.mark.parametrize("device", ["", "--tap"], ids=["TUN", "TAP"])
def test_a_tunnel_carries_tcp_and_pings_through_loss(site, pair, device):
    site.emulate(LOSSY)
    ends = pair[0].start(site.a, f"tx {LINKS} {device}"), pair[1].start(site.b, f"rx {LINKS} {device}")
    wait_for(lambda: all(end.events("tunnel up") for end in ends), "the tunnel")
    wait_for(lambda: site.a.pings(INNER_B))
    Connection(site).assert_carries(2_000_000)
    assert site.b.pings(INNER_A, "-s 4000")
    assert [end.stop() for end in ends] == [0, 0]


def test_a_udp_service_carries_requests_and_replies(site, pair):
    site.emulate(LOSSY)
    client, server = udp_service(site, pair, LINKS, LINKS)
    for datagram in DATAGRAMS:
        client.sendto(datagram, ("127.0.0.1", 7000))
        request, address = next_datagram(server)
        server.sendto(request[::-1], address)
        assert next_datagram(client)[0] == datagram[::-1]


def test_one_way_datagrams_arrive_through_loss(site, pair):
    lose_one_way(site)
    client, server = udp_service(site, pair, ONE_WAY_TX, ONE_WAY_RX)
    for datagram in DATAGRAMS:
        client.sendto(datagram, ("127.0.0.1", 7000))
    assert [next_datagram(server)[0] for _ in DATAGRAMS] == DATAGRAMS


def test_a_site_reaches_its_hub(site, van, pair):
    files = HubFiles(site, 1)
    files.write()
    pair[1].start(site.b, f"run {files.path}")
    site.key = files.key(1)
    pair[0].start(site.a, calling(1))
    wait_for(lambda: site.a.pings(HUB, "-s 4000"), "the hub")
    assert site.b.pings(address_of(1))


def test_an_overflow_link_rests_at_an_end_that_does_not_know_the_role_and_carries_a_cut(site, pair):
    links = site.emulate({"fso": LASER.but(mbps=100), "rf": RADIO.but(mbps=20)})
    ends = [
        release.start(host, f"{role} {LINKS}{',role=overflow' * (release is CURRENT)}")
        for release, host, role in zip(pair, (site.a, site.b), ("tx", "rx"), strict=True)
    ]
    wait_for(lambda: all(end.events("tunnel up") for end in ends), "the tunnel")
    roles = {"overflow", "reserve"}
    wait_for(lambda: {end.status().links["rf"].role for end in ends} == roles, "the roles")
    Connection(site).assert_carries(200_000)
    links["fso"].change(loss=1)
    Connection(site).assert_carries(200_000)
