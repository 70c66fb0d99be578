"""The first release at one end of a link, and this tree at the other."""

import random

import pytest

from gateway.lab.wire import LASER, RADIO
from tests.network import INNER_A, INNER_B, PATIENCE_S, wait_for
from tests.release.releases import CURRENT
from tests.service.endpoints.files.trees import ONE_WAY_RX, diode, lose, make_files, one_way_tx, started
from tests.service.traffic import Connection

LINKS = "--fso fso --rf rf"
LOSSY = {"fso": LASER.but(mbps=100, loss=0.03), "rf": RADIO.but(mbps=20)}
ONE_WAY_TX = one_way_tx()
CONTENT = random.Random(1).randbytes(13_000_001)  # several blocks, one way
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


def assert_file_crosses(site, pair, tx, rx):
    source, inbox = site.folder / "a file", site.folder / "in"
    source.write_bytes(CONTENT)
    inbox.mkdir()
    receiver = pair[1].start(site.b, f"receive {inbox} {rx}")
    if "none" in rx:
        started(receiver)
    sender = pair[0].start(site.a, f"send '{source}' {tx}")
    assert [end.child.wait(PATIENCE_S) for end in (sender, receiver)] == [0, 0]
    intact = {path.name: path.read_bytes() for path in inbox.iterdir()} == {"a file": CONTENT}
    assert intact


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


def test_a_file_arrives_whole(site, pair):
    site.emulate(LOSSY)
    assert_file_crosses(site, pair, LINKS, LINKS)


def test_one_way_datagrams_arrive_through_loss(site, pair):
    lose_one_way(site)
    client, server = udp_service(site, pair, ONE_WAY_TX, ONE_WAY_RX)
    for datagram in DATAGRAMS:
        client.sendto(datagram, ("127.0.0.1", 7000))
    assert [next_datagram(server)[0] for _ in DATAGRAMS] == DATAGRAMS


@pytest.mark.parametrize(
    ("tx", "rx"), [("--fso fso",) * 2, (ONE_WAY_TX, ONE_WAY_RX)], ids=["two-way", "one-way"]
)
def test_its_receiver_says_that_it_cannot_take_a_folder(site, first, tx, rx):
    site.cable("fso")
    receiver = started(first.start(site.b, f"receive {site.folder}/out {rx}"))
    CURRENT.start(site.a, f"send {make_files(site.folder / 'folder', 2, 10)} {tx}")
    assert receiver.child.wait(PATIENCE_S) == 1
    assert "the sender has file format 2, not 1" in receiver.log()


def test_one_way_a_file_arrives_whole_through_loss(site, pair):
    lose_one_way(site)
    assert_file_crosses(site, pair, ONE_WAY_TX, ONE_WAY_RX)
