"""Each way in which the kernel refuses a datagram is counted, and the link goes on afterwards."""

import errno
import socket

import pytest

from tests.network import wait_for
from tests.pump.pair import carry, pair, udp_socket

FIREWALL = "nft 'add table inet t; add chain inet t c { type filter hook output priority 0; policy drop; }'"
FAULTS = {
    errno.ENETUNREACH: ("ip address flush dev fso", "ip address add 10.98.0.1/24 dev fso"),
    errno.EPERM: (FIREWALL, "nft delete table inet t"),
    errno.ENOBUFS: ("tc qdisc add dev fso root pfifo limit 0", "tc qdisc delete dev fso root"),
}


def plug_in(site, a, b, peer="10.98.0.2"):
    site.a.call(a.open_link, 0, "::")
    site.b.call(b.open_link, 0, "::")
    a.pump.set_peer(0, (peer, b.port()))
    carry(a, b)


@pytest.mark.parametrize("error", FAULTS, ids=errno.errorcode.get)
def test_a_refused_send_is_only_loss(site, error):
    site.cable("fso")
    with pair(peer=None) as (a, b):
        plug_in(site, a, b)
        site.a.run(FAULTS[error][0])
        a.records.send(b"sent in the dark")
        wait_for(lambda: a.counters().last_errno == error)
        site.a.run(FAULTS[error][1])
        assert b.records.recv(100) == b"sent in the dark"
        assert a.counters().send_errors > 0
        assert a.counters().gso


@pytest.mark.parametrize("peer", ["10.98.0.2", "fd98::2"])
def test_an_mtu_that_shrinks_makes_no_fragments_and_leaves_gso_on(site, peer):
    site.cable("fso")
    for number, host in enumerate((site.a, site.b), 1):
        host.run(f"ip address add fd98::{number}/64 dev fso nodad")
    with pair(peer=None) as (a, b):
        plug_in(site, a, b, peer)
        a.set_link(0, datagram_bytes=1452)
        wait_for(lambda: a.pump.statistics().links[0].datagram_bytes == 1452)
        site.a.run("ip link set fso mtu 1280")
        carry(a, b)
        assert (a.counters().last_errno, a.counters().gso) == (errno.EMSGSIZE, True)
        assert site.a.run("nstat --ignore --noupdate *FragCreates").split() == ["#kernel"]


def test_a_full_receive_buffer_is_counted():
    """It overflows before the pump has it, since a pump may read as fast as anything can send."""
    with pair(peer=None) as (_, b), udp_socket("127.0.0.1") as full, udp_socket("127.0.0.1") as source:
        full.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        for _ in range(100):
            source.sendto(bytes(1000), full.getsockname())
        b.pump.set_listener(1, full.fileno())
        assert 90 <= wait_for(lambda: b.counters(1).overflows) < 100
