"""A link works wherever a plain program's packets would: addresses, routing rules, firewalls and offloads."""

import time

import pytest

from gateway.host.linux.tun import mishandles_joined_udp
from tests.host.test_device import assert_udp_bursts_pass
from tests.network import INNER_B, wait_for
from tests.ops.tools import needs
from tests.traffic import Connection, Stream
from tests.van import SERVER, script


def test_answers_leave_from_the_address_that_was_called(site, van):
    script(
        site.b,
        """ip address add 203.0.113.3/24 dev eth0; ip address add 2001:db8:3::3/64 dev eth0 preferred_lft 0
        ip address add 192.0.2.7/32 dev lo""",
    )
    van.internet.run("ip route add 192.0.2.7 via 203.0.113.2")
    peers = {"v4": "203.0.113.3:6330", "v6": "[2001:db8:3::3]:6331", "anycast": "192.0.2.7:6332"}
    tx = site.a.gateway("tx " + " ".join(f"--link {name}=wwan0,peer={peer}" for name, peer in peers.items()))
    site.b.gateway(
        "rx " + " ".join(f"--link {name}=eth0,listen=:{peer[-4:]}" for name, peer in peers.items())
    )
    status = tx.wait_until(lambda now: all(link.up and link.inbound.up for link in now.links.values()))
    assert {name: link.peer for name, link in status.links.items()} == peers
    Connection(site).assert_carries(1_000_000)


def test_any_address_of_a_name_and_any_source_that_rules_route_will_do(site, van):
    van.addresses = [*(f"203.0.113.{number}" for number in (*range(10, 20), 2, 30)), "2001:db8:3::99"]
    script(
        site.a,
        """ip route delete default dev wwan1; ip address add 10.2.0.9/24 dev wwan1
        ip route add default via 10.2.0.1 table 7; ip rule add from 10.2.0.9 lookup 7""",
    )
    site.b.gateway("rx --link one=eth0 --link two=eth0,listen=:6331")
    tx = van.start(
        """role = "tx"
        links.one = { interface = "wwan0", peer = "vpn.example.net:6330" }
        links.two = { interface = "wwan1", peer = "vpn.example.net:6331" }"""
    )
    assert [link.peer for link in tx.wait_up("one", "two").links.values()] == [
        f"{SERVER}:6330",
        f"{SERVER}:6331",
    ]


@pytest.mark.parametrize("listen", ["10.98.0.2", "[fd98::2]"])
def test_a_search_is_heard_where_rx_listens_at_one_address(site, listen):
    for host in site.a, site.b:
        host.run("sysctl net.ipv6.conf.default.accept_dad=0")
    site.cable("fso")
    site.cable("rf", 1)
    for number, host in enumerate((site.a, site.b), 1):
        host.run(f"ip address add fd98::{number}/64 dev fso")
    tx, _ = site.tunnel("--rf rf", tx="--fso fso", rx=f"--fso fso,listen={listen}:6330")
    assert tx.wait_up("fso").links["fso"].peer == f"{listen}:6330"


@pytest.mark.parametrize("routed", [False, True], ids=["peer", "router"])
def test_a_next_hop_with_a_new_mac_is_found_again(site, van, routed):
    far, peer = (site.b, SERVER) if routed else (van.internet, "10.1.0.1")
    far.gateway(f"rx --fso {'eth0' if routed else 'wwan0'}")
    tx = site.a.gateway(f"tx --fso wwan0,peer={peer}")
    tx.wait_up()
    # Left alone, the kernel would keep the old MAC for ten minutes. The far side never asks for ours.
    site.a.run("sysctl net.ipv4.neigh.wwan0.delay_first_probe_time=600")
    ours = site.a.run("cat /sys/class/net/wwan0/address").strip()
    script(
        van.internet,
        f"""nft 'add table arp t; add chain arp t out {{ type filter hook output priority 0; }}'
        nft add rule arp t out oifname wwan0 arp operation request drop
        ip link set wwan0 address 02:00:00:00:00:99
        ip neighbour replace 10.1.0.2 lladdr {ours} dev wwan0 nud permanent""",
    )
    began = time.monotonic()
    wait_for(lambda: "02:00:00:00:00:99" in site.a.run("ip neighbour show 10.1.0.1"))
    wait_for(lambda: site.a.pings(INNER_B))
    print(f"back after {time.monotonic() - began:.2f} s")


def test_a_long_fade_does_not_cost_the_peer_s_mac(site):
    links = site.emulate()
    tx, _ = site.tunnel()
    tx.wait_up("fso")
    links["fso"].change(loss=1)
    tx.wait_until(lambda now: not now.links["fso"].up and now.links["fso"].state_s > 1.5)
    wait_for(lambda: "lladdr" in site.a.run("ip neighbour show 10.98.0.2"))


@needs("nft")
def test_a_path_that_drops_batches_gets_single_datagrams(site):
    site.cable("fso")
    site.b.run(
        "nft 'add table inet t; add chain inet t in { type filter hook input priority 0; }'",
        "nft add rule inet t in iifname fso meta length gt 1500 drop",
    )
    tx, _ = site.tunnel("--fso fso", tx="--max-delay 10s")
    connection = Connection(site)

    def is_named():
        connection.assert_carries(2_000_000)
        problem = tx.status().links["fso"].problem
        return problem and problem.cause == "no-gso"

    wait_for(is_named)
    before = tx.status().links["fso"].counters
    connection.assert_carries(10_000_000)
    assert tx.status().links["fso"].counters.lost_bytes - before.lost_bytes < 1_000_000


@needs("nft")
def test_with_offloads_off_every_packet_is_single(site):
    site.cable("fso")
    site.b.run(
        "nft 'add table inet t; add chain inet t in { type filter hook input priority 0; }'",
        "nft add rule inet t in meta length gt 1500 counter",
    )
    site.tunnel("--fso fso --offloads off")
    with Stream(site) as stream:
        Connection(site).assert_carries(2_000_000)
        stream.assert_once_and_in_order()
    assert assert_udp_bursts_pass(site.a, site.b, INNER_B, site.b) >= 1
    assert "packets 0 " in site.b.run("nft list ruleset")


def test_udp_is_not_joined_on_the_kernels_that_mishandle_it():
    assert all(map(mishandles_joined_udp, ["6.2.0-39-generic", "6.6.25", "6.7.12", "6.8.4"]))
    assert not any(map(mishandles_joined_udp, ["6.1.0-18-amd64", "6.6.26", "6.8.5", "6.12.1", "7.0"]))
