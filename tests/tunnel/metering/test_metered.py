"""Reserves and quotas between real gateways. tests/datapath/test_reserve.py has the timing and the cost."""

import json
import signal

import pytest

from gateway.lab.wire import LASER, RADIO
from tests.daemon.test_speedtest import speedtest
from tests.network import INNER_B, wait_for
from tests.traffic import Stream
from tests.tunnel.links.test_sharing import links_of


def on_the_wire(host, interface="rf"):
    """The bytes of the IP packets that have crossed it, both ways."""
    counters = json.loads(host.run(f"ip -s -j link show {interface}"))[0]["stats64"]
    return sum(way["bytes"] - 14 * way["packets"] for way in counters.values())


def wait_until_stopped(*ends):
    for end in ends:
        end.wait_until(lambda now: now.links["fso"].up and not now.links["rf"].up)
        end.wait_for_cause("rf", "quota")


def test_a_reserve_named_at_one_end_rests_at_both_and_takes_over(site):
    links = site.emulate()
    ends = site.tunnel("--fso fso --rekey 1s --max-delay 5s", tx="--rf rf,role=reserve", rx="--rf rf")
    for end in ends:
        end.wait_until(lambda now: now.links["rf"].role == "reserve" and now.links["rf"].up)

    def rests():
        """Through new keys, twice. A host that stalls wakes it, so this may take a second try."""
        before, handshakes = on_the_wire(site.a), ends[0].status().handshakes
        ends[0].wait_until(lambda now: now.handshakes >= handshakes + 2)
        return on_the_wire(site.a) - before < 500

    with Stream(site, per_second=100) as out, Stream(site, per_second=100, backwards=True) as back:
        wait_for(rests)
        assert [end.status().links["rf"].problem for end in ends] == [None, None]
        links["fso"].change(loss=1)
        ends[0].wait_until(lambda now: not now.links["fso"].up)
        out.assert_nothing_lost()
        back.assert_nothing_lost()
    assert [end.status().outages for end in ends] == [0, 0]


def test_a_server_with_one_port_tells_a_reserve_apart_and_counts_its_callers_together(site, van):
    links = links_of("lte", "sat").replace("lte]", 'lte]\nrole = "reserve"')
    rx = site.b.gateway("rx --link wan=eth0,quota=20GB --max-delay 5s")
    tx = van.start("max_delay = '5s'\n" + links)
    for end in rx, tx:
        end.wait_until(
            lambda now: (
                {name: link.role for name, link in now.links.items() if link.up and not link.problem}
                == {"sat": "active", "lte": "reserve"}
            )
        )
    with Stream(site, size=1200, backwards=True) as stream:
        stream.flows(200)
        van.internet.run("ip link set wwan1 down")
        stream.flows(200)
        stream.assert_nothing_lost()
    rx.wait_until(lambda now: all(link.quota.used_bytes > 400 * 1200 for link in now.links.values()))


def test_a_quota_warns_stops_both_ends_and_outlasts_a_restart(site):
    site.cable("fso"), site.cable("rf", 1)
    ends = site.tunnel("--fso fso", tx="--rf rf,rate=20M", rx="--rf rf,rate=20M,quota=1MB")
    far, here = ends
    here.wait_up("fso", "rf")
    site.a.run(f"raptor-gw drain fso --control {ends[0].control}")

    def use(share):
        while here.status().links["rf"].quota.share < share:
            site.a.attempt(f"ping -q -c 10 -i 0.002 -W 0.1 -s 1200 {INNER_B}")

    use(0.8)
    warned = far.wait_for_cause("rf", "quota-low").links["rf"]
    assert warned.up
    assert not warned.quota.set_here
    use(1)
    site.a.run(f"raptor-gw drain fso --for 0 --control {ends[0].control}")
    wait_until_stopped(here, far)
    used = here.status().links["rf"].quota.used_bytes
    assert used == pytest.approx(on_the_wire(site.a), rel=0.02)
    sent = far.status().links["rf"].counters.sent_datagrams

    here.stop(signal.SIGKILL)
    here.start()
    wait_until_stopped(here, far)
    assert here.status().links["rf"].quota.spent
    assert here.status().links["rf"].counters.sent_datagrams == 0
    wait_for(lambda: site.a.pings(INNER_B))
    assert far.status().links["rf"].counters.sent_datagrams == sent
    assert "of 1 MB" in site.a.run(f"raptor-gw status --control {here.control}")


def test_the_only_link_stops_at_its_quota_and_returns_when_that_is_raised(site):
    site.cable("rf")
    config = site.folder / "tx.toml"
    text = 'role = "tx"\n[links.rf]\ninterface = "rf"\nquota = "{}"\nquota-day = 15\n'
    config.write_text(text.format("300kB"))
    tx, rx = site.a.gateway(f"run {config}"), site.b.gateway("rx --rf rf")
    tx.wait_up()
    with Stream(site, size=1200):
        for end in tx, rx:
            end.wait_for_cause(None, "quota")
    tx.wait_until(lambda now: not now.links["rf"].up)
    config.write_text(text.format("20GB"))
    assert tx.reload().links["rf"].quota.used_bytes >= 300_000
    wait_for(lambda: site.a.pings(INNER_B))


def test_a_speed_test_spares_the_links_that_the_far_end_meters(site):
    site.emulate({"fso": LASER.but(mbps=100), "rf": RADIO, "lte": RADIO})
    tx, _ = site.tunnel(
        "--fso fso", tx="--rf rf --link lte=lte", rx="--rf rf,quota=20GB --link lte=lte,role=reserve"
    )
    tx.wait_until(lambda now: now.links["rf"].quota and now.links["lte"].role == "reserve")
    tx.wait_up("fso", "rf")
    links = json.loads(speedtest(site.a, tx, "--json").stdout)["links"]
    for name in "rf", "lte":
        assert links[name]["spared"]
        assert links[name]["outbound_mbit"] < 0.2 < links["fso"]["outbound_mbit"]
