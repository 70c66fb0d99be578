"""Ways in which other tunnels have failed their users, where it takes real sockets to show the outcome."""

import os
import re
import socket
from pathlib import Path

import pytest

from gateway.lab.wire import LASER, RADIO
from tests.network import INNER_B, wait_for
from tests.ops.tools import needs
from tests.traffic import Connection, Stream


def assert_in_use(end, link):
    before = end.wait_up(link).links[link].counters.received_datagrams
    end.wait_until(lambda now: now.links[link].counters.received_datagrams > before)


def test_a_link_that_is_bad_one_way_still_serves_the_other(site):
    links = site.emulate()
    tx, rx = site.tunnel()
    with Stream(site) as forth, Stream(site, backwards=True) as back:
        for name, link in links.items():
            tx.wait_up("fso", "rf")
            link.forward.change(loss=0.5)
            tx.wait_until(lambda now, name=name: now.links[name].outbound.loss > 0.1)
            link.forward.change(loss=1)
            at_tx = tx.wait_until(lambda now, name=name: not now.links[name].up).links[name]
            at_rx = rx.wait_for_cause(name, "deaf").links[name]
            assert (at_tx.inbound.up, at_rx.outbound.up, at_rx.inbound.up) == (True, True, False)
            link.forward.change(loss=0)
        forth.assert_nothing_lost()
        back.assert_nothing_lost()


def test_links_join_by_themselves_however_they_were_missing(site):
    site.cable("rf", 1)
    tx, rx = site.tunnel()
    assert wait_for(lambda: tx.events("link down"))[0]["cause"] == "absent"
    connection = Connection(site)
    with Stream(site) as stream:
        for host in site.a, site.b:
            host.run("sysctl net.ipv6.conf.default.disable_ipv6=1")
        site.cable("fso", addresses=False)
        tx.wait_for_cause("fso", "no-address")
        site.a.run("ip address add 10.98.0.1/24 dev fso")
        site.b.run("ip address add 10.98.0.2/24 dev fso")
        assert_in_use(tx, "fso")

        site.a.run("ip link set fso down")
        tx.wait_for_cause("fso", "down")
        rx.wait_for_cause("fso", "no-carrier")
        site.a.run("ip link set fso up")
        assert_in_use(tx, "fso")

        descriptors = tx.descriptors()
        for _ in range(3):
            site.a.run("ip link delete fso")
            connection.assert_carries(100_000)
            site.cable("fso")
            assert_in_use(tx, "fso")
        wait_for(lambda: tx.descriptors() <= descriptors)
        stream.assert_nothing_lost()


def lose_neighbour_questions(site, host, link):
    """Until the rules are flushed, `host` counts and drops them. The kernels would not ask twice."""
    for each in site.a, site.b:
        each.run(*(f"sysctl net.ipv{version}.neigh.{link}.retrans_time_ms=600000" for version in "46"))
    for family, match in ("arp", "arp operation request"), ("ip6", "icmpv6 type nd-neighbor-solicit"):
        host.run(
            f"nft 'add table {family} t; add chain {family} t in {{ type filter hook input priority 0; }}'",
            f"nft add rule {family} t in iifname {link} {match} counter drop",
        )


def lost_questions(host):
    return sum(map(int, re.findall(r"packets (\d+)", host.run("nft list ruleset"))))


@needs("nft")
@pytest.mark.parametrize("links", ["--fso fso", "--fso fso --rf rf"], ids=["alone", "beside-another"])
@pytest.mark.parametrize("over_ipv4", [True, False], ids=["arp", "ndp"])
def test_a_link_is_used_although_a_fade_took_its_neighbour_discovery(site, links, over_ipv4):
    for host in site.a, site.b:
        host.run("sysctl net.ipv6.conf.default.accept_dad=0")
        host.run(f"sysctl net.ipv6.conf.default.disable_ipv6={over_ipv4:d}")
    site.cable("fso", addresses=over_ipv4)
    site.cable("rf", 1)
    lose_neighbour_questions(site, site.a, "fso")
    site.b.gateway(f"rx {links}").status()
    tx = site.a.gateway(f"tx {links}")
    wait_for(lambda: lost_questions(site.a) >= 5, "rx to ask again and again")
    site.a.run("nft flush ruleset")
    assert_in_use(tx, "fso")


@needs("nft")
def test_a_named_peer_is_asked_for_again(site):
    site.cable("fso")
    lose_neighbour_questions(site, site.b, "fso")
    site.a.gateway("tx --fso fso,peer=10.98.0.2")
    assert wait_for(lambda: lost_questions(site.b) >= 2, "tx to ask again")


def test_a_neighbour_entry_that_the_operator_made_is_left_alone(site):
    site.cable("fso")
    site.a.run("ip neighbour add 10.98.0.2 lladdr 02:00:00:00:00:02 dev fso nud permanent")
    tx = site.a.gateway("tx --fso fso,peer=10.98.0.2")
    tx.wait_until(lambda now: now.links["fso"].peer and now.uptime_s > 1)
    assert "PERMANENT" in site.a.run("ip neighbour show 10.98.0.2")


def test_a_new_address_is_followed_at_either_end_or_both(site):
    site.cable("rf")
    tx, rx = site.tunnel("--rf rf")
    with Stream(site) as stream:
        for changes in {site.a: 11}, {site.b: 12}, {site.a: 21, site.b: 22}:
            for host, number in changes.items():
                host.run("ip address flush dev rf", f"ip address add 10.98.0.{number}/24 dev rf")
            for host, number in changes.items():
                other, peer = rx if host is site.a else tx, f"10.98.0.{number}:"
                other.wait_until(lambda now, peer=peer: now.links["rf"].peer.startswith(peer))
            stream.assert_once_and_in_order()


@needs("nft")
def test_a_changed_nat_mapping_is_followed_and_a_blocked_port_is_left(site):
    site.cable("fso")
    site.cable("rf", 1)
    site.a.run(
        "ip address add 10.98.1.9/32 dev lo",  # on rf, tx would call from it too, and get a second mapping
        "nft 'add table ip t; add chain ip t nat { type nat hook postrouting priority 100; }'",
        "nft add rule ip t nat oifname rf snat to 10.98.1.9",
    )
    tx, rx = site.tunnel("--fso fso", tx="--rf rf,peer=10.98.1.2", rx="--rf rf")
    first = rx.wait_up("rf").links["rf"].peer
    assert first.startswith("10.98.1.9:")
    with Stream(site) as stream:
        site.a.run("nft 'flush chain ip t nat; add rule ip t nat oifname rf snat to 10.98.1.1'")
        site.b.run(
            "nft 'add table ip t; add chain ip t in { type filter hook input priority 0; }'",
            f"nft add rule ip t in iifname rf udp sport {first.partition(':')[2]} drop",
        )
        rx.wait_until(lambda now: now.links["rf"].peer.startswith("10.98.1.1:"))
        assert_in_use(tx, "rf")
        stream.assert_nothing_lost()


def test_either_end_or_both_may_be_killed_and_started_again(site):
    site.cable("fso")
    tx, rx = site.tunnel("--fso fso")
    connection = Connection(site)
    with Stream(site) as stream:
        for victims in [rx], [tx], [tx, rx]:
            stream.flows()
            for end in victims:
                end.kill()
                end.start()
            for end in victims:
                end.wait_up()
            stream.assert_once_and_in_order()
    connection.assert_carries(100_000)


def test_the_wall_clock_changes_nothing(site):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    if library is None:
        pytest.skip("needs libfaketime")
    site.cable("fso")
    (clock := site.folder / "clock").write_text("-365d")
    fake = {
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": str(clock),
        "FAKETIME_NO_CACHE": "1",  # a cached offset would hide the jump for up to 2 s
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    site.b.gateway("rx --fso fso")
    tx = site.a.gateway("tx --fso fso --rekey 1s", environment=fake)
    tx.wait_up()
    wait_for(lambda: site.a.pings(INNER_B))
    with Stream(site) as stream:
        for offset in "+365d", "-730d", "+365d":
            (draft := site.folder / "draft").write_text(offset)
            draft.replace(clock)  # the gateway must never read it half written
            renewed_twice = tx.status().handshakes + 2
            tx.wait_until(lambda now, goal=renewed_twice: now.handshakes >= goal)
        stream.assert_nothing_lost()
    tx.stop()
    assert int(tx.events("stopping")[0]["time"][:4]) - int(tx.events("started")[0]["time"][:4]) >= 1


def test_every_size_passes_whatever_the_links_drop_and_nothing_is_fragmented(site):
    links = site.emulate({"fso": LASER.but(mbps=100), "rf": RADIO.but(mbps=20, mtu=1280)})
    tx, _ = site.tunnel("--fso fso --rf rf --mtu 9000")
    near, far = site.a.socket(), site.b.socket()
    far.bind((INNER_B, 0))

    def sweep():
        for size in [*range(1150, 1550, 7), 1572, 8972]:
            near.sendto(bytes(size), far.getsockname())
            assert len(far.recv(9000)) == size

    sweep()
    tx.wait_until(lambda now: [link.outbound.mtu for link in now.links.values()] == [1500, 1280])
    links["fso"].change(mtu=1300)
    with Stream(site, size=8000, per_second=200) as stream:
        sweep()
        tx.wait_until(lambda now: now.links["fso"].up and now.links["fso"].outbound.mtu <= 1300)
        links["fso"].change(mtu=600)
        assert not tx.wait_for_cause("fso", "small-mtu").links["fso"].up
        stream.assert_nothing_lost()
    assert site.a.run("nstat -asz IpFragCreates").split()[2] == "0"


@needs("nft")
def test_the_causes_of_a_dead_link_are_told_apart(site):
    site.cable("fso", 0, far_name="rf")
    site.cable("rf", 1, far_name="fso")
    for number, name in enumerate(["port", "route", "wall"], 2):
        site.cable(name, number)
    site.a.run(
        "nft 'add table inet t; add chain inet t out { type filter hook output priority 0; }'",
        "nft add rule inet t out oifname wall drop",
    )
    more = "--link port=port,peer=10.98.2.2:7000 --link route=route,peer=2001:db8::1 --link wall=wall"
    tx, rx = site.tunnel(tx=more, rx="--link port=port")
    causes = {"fso": "swapped", "port": "wrong-port", "route": "no-route", "wall": "firewall"}
    for link, cause in causes.items():
        tx.wait_for_cause(link, cause)
    assert tx.status().links["port"].counters.receive_errors > 0
    assert "port 6330" in rx.wait_for_cause("port", "silent").links["port"].problem.message


def test_a_backup_named_at_one_end_idles_both_ways_until_it_is_needed(site):
    links = site.emulate()
    ends = site.tunnel("--fso fso", tx="--rf rf,role=backup", rx="--rf rf")

    def symbols():
        counters = [end.status().links["rf"].counters for end in ends]
        return sum(each.source_symbols + each.repair_symbols for each in counters)

    ends[1].wait_until(lambda now: now.links["rf"].role == "backup" and now.links["fso"].up)
    with Stream(site, size=1000) as forth, Stream(site, size=1000, backwards=True) as back:
        before = symbols()
        forth.flows(500)
        idle = symbols()
        links["fso"].change(loss=1)
        forth.flows(300)
        forth.assert_nothing_lost()
        back.assert_nothing_lost()
        assert idle - before < (symbols() - idle) / 4  # a stalled host may make fso look dark for a moment


def test_recordings_and_junk_deliver_nothing_and_get_no_answer(site):
    site.cable("fso")
    site.cable("rf", 1)
    every_protocol, recorded = socket.htons(3), []
    tap = site.b.socket(socket.AF_PACKET, socket.SOCK_DGRAM, every_protocol)
    tap.bind(("fso", 3))
    site.a.run("ip link set fso gso_max_segs 1")
    _, rx = site.tunnel()
    stranger = site.a.socket()
    with Stream(site) as stream:
        while len(recorded) < 200:
            packet = tap.recv(2000)
            if packet[0] == 0x45 and packet[22:24] == (6330).to_bytes(2):
                recorded.append(packet[28:])
        before = rx.wait_up("fso", "rf")
        junk = [b"", b"\x01", b"\x80", *(os.urandom(size) for size in range(1, 1400, 20))]
        for address in "10.98.0.2", "10.98.1.2":
            for datagram in [each for each in recorded if each[0] & 0x80] + junk:
                stranger.sendto(datagram, (address, 6330))
        rx.wait_until(lambda now: now.drops["replay"] >= 100)
        stranger.setblocking(False)
        stream.flows(100)
        with pytest.raises(BlockingIOError):
            stranger.recv(2000)
        for hello in (each for each in recorded if each[0] == 1):
            stranger.sendto(hello, ("10.98.1.2", 6330))
        stream.flows(100)
        stream.assert_nothing_lost()
    after = rx.status()
    assert [link.peer for link in after.links.values()] == [link.peer for link in before.links.values()]
    assert after.outages == 0
