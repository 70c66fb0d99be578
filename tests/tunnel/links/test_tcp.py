"""`tcp=PORT`: a link in a network that passes no UDP."""

import random
import socket
import struct
from contextlib import suppress

import pytest

from gateway.lab.emulate import link_address
from tests.network import INNER_B, wait_for
from tests.ops.tools import needs
from tests.traffic import Connection, Stream
from tests.tunnel.hub.hubs import HUB, HubFiles, address_of, wait_for_sites
from tests.van import SERVER, script

pytestmark = needs("nft")

FAR = link_address(0, 1)
STRANGERS = 128


def drop(host, match):
    """What arrives at this host, in place of whatever was dropped before."""
    chain = "add chain inet venue in { type filter hook prerouting priority 0; }"
    rule = f"add rule inet venue in {match} drop" if match else ""
    host.run(f"nft 'add table inet venue; {chain}; flush chain inet venue in; {rule}'")


def drop_udp(*hosts):
    for host in hosts:
        drop(host, "iifname lte meta l4proto udp")


def start(site):
    rx = site.b.gateway("rx --link lte=lte,tcp=443")
    return site.a.gateway(f"tx --link lte=lte,peer={FAR},tcp=443"), rx


def wait_on(transport, *ends):
    def uses_it(status):
        return status.up and status.links["lte"].over_tcp == (transport == "tcp")

    for end in ends:
        end.wait_until(uses_it, transport)


def connections(host):
    return len(host.run("ss --no-header --tcp state established sport = 443").splitlines())


def test_a_link_starts_over_tcp_outlives_a_restart_and_returns_to_udp(site):
    site.cable("lte")
    drop_udp(site.a, site.b)
    tx, rx = start(site)
    wait_on("tcp", tx, rx)
    Connection(site).assert_carries(20_000_000)
    rx.kill()
    rx.start()
    wait_on("tcp", rx)
    wait_for(lambda: site.a.pings(INNER_B))
    with Stream(site) as stream:
        stream.flows()
        for host in site.a, site.b:
            drop(host, "")
        wait_on("udp", tx, rx)
        stream.assert_nothing_lost()
    wait_for(lambda: not connections(site.b), "the connection's end")


@pytest.mark.parametrize("side", "ab")
def test_a_link_stays_on_tcp_while_udp_passes_in_one_direction_only(site, side):
    site.cable("lte")
    tx, rx = start(site)
    wait_on("udp", tx, rx)
    assert connections(site.b) == 0
    host = getattr(site, side)
    drop(host, "iifname lte meta l4proto udp counter")
    wait_on("tcp", tx, rx)
    with Stream(site, backwards=True) as stream:
        stream.flows()
        before = host.run("nft list table inet venue")
        wait_for(lambda: host.run("nft list table inet venue") != before, "a trial of UDP")
        stream.assert_nothing_lost()
    assert all(end.status().links["lte"].over_tcp for end in (tx, rx))


def test_a_connection_that_goes_silent_is_replaced(site):
    site.cable("lte")
    drop_udp(site.b)
    wait_on("tcp", *start(site))
    port = site.a.run("ss --no-header --tcp state established dport = 443").split()[2].rpartition(":")[2]
    drop(site.b, f"iifname lte meta l4proto udp drop; add rule inet venue in tcp sport {port}")
    wait_for(lambda: site.a.pings(INNER_B))


def test_strangers_get_no_byte_are_bounded_and_displace_no_link(site):
    site.cable("lte")
    drop_udp(site.b)
    wait_on("tcp", *start(site))

    def call(data=b""):
        stranger = site.a.socket(kind=socket.SOCK_STREAM)
        stranger.connect((FAR, 443))
        with suppress(ConnectionError):
            stranger.sendall(data)
        return stranger

    def is_cut_off_in_silence(stranger):
        with suppress(ConnectionError):
            return stranger.recv(1) == b""
        return True

    noise = random.Random(1)
    frames = b"".join(struct.pack("<H", size) + noise.randbytes(size) for size in range(1, 1500))
    with Stream(site) as stream:
        stream.flows()
        for junk in b"GET / HTTP/1.1\r\n\r\n", bytes(10), frames:
            assert is_cut_off_in_silence(call(junk))
        idle = [call() for _ in range(2 * STRANGERS)]
        assert is_cut_off_in_silence(idle[STRANGERS - 1])
        assert connections(site.b) <= STRANGERS + 1
        assert is_cut_off_in_silence(idle[-1])
        stream.assert_nothing_lost()
    assert connections(site.b) == 1


def test_a_guarded_site_behind_nat_reaches_its_hub(site, van):
    drop(van.internet, "udp dport 6330")
    script(site.a, "sysctl net.ipv4.conf.all.rp_filter=1")
    files = HubFiles(site, 2, links={"wan": {"interface": "eth0", "tcp": 443}})
    hub = files.start()
    links = " ".join(f"--link m{n}=wwan{n},peer={SERVER},tcp=443" for n in range(2))
    site.a.gateway(f"tx {links} --address {address_of(1)}/16 --route default", key=files.key(1))
    status = wait_for_sites(hub, "van1", links=2)
    assert [link.over_tcp for link in status.sites["van1"].links.values()] == [True, True]
    wait_for(lambda: site.a.pings(HUB, "-s 4000"))


def test_a_port_that_is_taken_is_named(site):
    site.cable("lte")
    server = site.b.socket(kind=socket.SOCK_STREAM)
    server.bind(("", 443))
    server.listen()
    rx = site.b.gateway("rx --link lte=lte,tcp=443")
    assert rx.child.wait(30) == 1
    assert "TCP port 443 on lte is in use" in rx.log()
