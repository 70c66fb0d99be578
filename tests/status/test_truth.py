"""Status names the true cause, and counts what is lost."""

import json
import re

import yaml

from gateway.lab.wire import LASER
from tests.lab.namespaces import two_namespaces
from tests.network import INNER_B, Host, wait_for
from tests.ops.test_prometheus import get
from tests.ops.tools import MONITORING, needs, succeed
from tests.traffic import Stream
from tests.van import SERVER


def doctor(host, end):
    return json.loads(host.attempt(f"raptor-gw doctor --json --control {end.control}").stdout)


def test_nothing_is_lost_within_max_delay_and_with_a_shorter_hold_down_every_drop_is_counted(site):
    links = site.emulate()
    tx, rx = site.tunnel("--fso fso --rf rf --max-delay 60s", rx="--hold-down 300ms")
    with Stream(site, per_second=50) as stream:
        stream.flows()
        for link in links.values():
            link.change(loss=1)
        wait_for(lambda: "NO-CARRIER" in site.b.run("ip link show rgw0"))
        before = rx.status().drops["device"]
        site.b.attempt("ping -c 20 -i 0.02 -W 0.1 10.99.0.1")
        assert rx.status().drops["device"] - before >= 20
        tx.wait_until(lambda now: now.links["fso"].state_s > 2 and not now.links["fso"].up)
        for link in links.values():
            link.change(loss=0)
        stream.assert_nothing_lost()
    assert tx.status().outages == 0


def test_a_device_that_is_down_is_named_at_both_ends_until_the_cure_is_run(site):
    site.cable("fso")
    tx, rx = site.tunnel("--fso fso", tx="--metrics 127.0.0.1:9464")
    site.a.run("ip link set rgw0 down")
    assert not tx.wait_for_cause(None, "device-down").up
    assert not rx.wait_for_cause(None, "far-device").up
    assert "\nraptor_gw_up 0" in get(site.a, "127.0.0.1:9464/metrics")
    (failure,) = [each["message"] for each in doctor(site.a, tx) if each["level"] == "fail"]
    site.a.run(re.search("`(.*)`", failure)[1])
    wait_for(lambda: site.a.pings(INNER_B))
    assert tx.wait_up().problem is None


def test_a_link_that_loses_most_frames_is_never_ok(site):
    links = site.emulate()
    tx, rx = site.tunnel()
    links["fso"].forward.change(loss=0.7)
    with Stream(site):
        for end in tx, rx:
            end.wait_for_cause("fso", "lossy")
        assert {each["level"] for each in doctor(site.a, tx) if each["subject"] == "link fso"} - {"warn"} == {
            "fail"
        }
        links["fso"].forward.change(loss=0)
        tx.wait_until(lambda now: now.links["fso"].problem is None)


def test_strict_rp_filter_is_named_until_the_cure_is_run(site, van):
    site.b.gateway("rx --link one=eth0 --link two=eth0,listen=:6331")
    tx = site.a.gateway(f"tx --link one=wwan0,peer={SERVER} --link two=wwan1,peer={SERVER}:6331")
    tx.wait_up("one", "two")
    site.a.run("sysctl net.ipv4.conf.all.rp_filter=1")
    site.a.run(re.search("`(.*)`", tx.wait_for_cause("two", "rp-filter").links["two"].problem.message)[1])
    tx.wait_until(lambda now: now.links["two"].inbound.up and not now.links["two"].problem)


def test_of_two_hosts_with_one_key_the_first_keeps_the_session_and_all_name_the_clash(site):
    site.cable("fso")
    second = Host(site, "c", site.stack.enter_context(two_namespaces())[0])
    site.b.run(
        f"ip link add rf up type veth peer name rf netns {second.namespace}",
        "ip address add 10.98.1.2/24 dev rf",
    )
    second.run(
        "sysctl net.ipv6.conf.rf.disable_ipv6=1", "ip link set rf up", "ip address add 10.98.1.1/24 dev rf"
    )
    tx, rx = site.tunnel("--fso fso", rx="--rf rf")
    with Stream(site) as stream:
        rival = second.gateway("tx --rf rf")
        assert "10.98.1.1" in rx.wait_for_cause(None, "clash").problem.message
        assert [end.wait_for_cause(None, "clash").up for end in (tx, rx, rival)] == [True, True, False]
        stream.assert_nothing_lost()
    assert rx.status().handshakes == 1


@needs("promtool")
def test_a_healthy_one_way_tunnel_sets_off_no_alert(site):
    site.emulate({"fso": LASER.but(mbps=100), "rf": LASER.but(mbps=20)})
    ends = site.tunnel(
        "--feedback none --metrics 127.0.0.1:9464",
        tx="--fso fso,rate=90M --rf rf,rate=15M",
        rx="--fso fso --rf rf",
    )
    series = []
    for host, end in zip((site.a, site.b), ends, strict=True):
        assert not any(link.problem for link in end.wait_up("fso", "rf").links.values())
        for name, labels, value in re.findall(
            r"(?m)^(\w+)(?:{(.*)})? (\S+)$", get(host, "127.0.0.1:9464/metrics")
        ):
            if name.endswith(("_up", "_ok", "_blocks_total")):
                series.append(
                    {"series": f'{name}{{instance="{host.side}",{labels}}}', "values": f"{value}x30"}
                )

    def assert_firing(expected):
        check = {
            "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
            "eval_time": "20m",
            "exp_samples": expected,
        }
        case = {"interval": "1m", "input_series": series, "promql_expr_test": [check]}
        (path := site.folder / "test.yml").write_text(
            yaml.safe_dump({"rule_files": [str(MONITORING / "alerts.yml")], "tests": [case]})
        )
        succeed("promtool", "test", "rules", path)

    assert_firing([])
    for each in series:
        if each["series"].startswith('raptor_gw_link_up{instance="b"') and "fso" in each["series"]:
            each["values"] = "0x30"
    assert_firing([{"labels": '{alertname="RaptorGwOnRadioOnly"}', "value": 1}])
