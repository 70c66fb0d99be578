"""`raptor-gw speedtest` between real gateways. tests/benchmarks/watching.py compares it with iperf3."""

import json
import signal
import socket

import pytest

from gateway.daemon.admin.control import ask_speedtest
from gateway.daemon.speedtest.flow import PORT
from gateway.lab.wire import LASER, RADIO
from tests.network import INNER_A, INNER_B, wait_for
from tests.ops.tools import needs
from tests.traffic import Stream


def speedtest(host, gateway, options=""):
    return host.attempt(f"raptor-gw speedtest --seconds 1 --control {gateway.control} {options}")


def wait_for_phase(gateway, phase):
    return wait_for(
        lambda: (now := ask_speedtest("speedtest", gateway.control)).phase == phase and now, phase
    )


def test_each_direction_and_each_link_is_measured_beside_a_call(site):
    site.emulate(
        {"fso": (LASER.but(mbps=30), LASER.but(mbps=5)), "rf": (RADIO.but(mbps=10), RADIO.but(mbps=5))}
    )
    tx, _ = site.tunnel()
    tx.wait_up("fso", "rf")
    with Stream(site, per_second=50) as call:
        done = speedtest(site.a, tx, "--json")
        call.assert_nothing_lost()
    result = json.loads(done.stdout)
    fso, rf = result["links"]["fso"], result["links"]["rf"]
    assert 0 < result["inbound_mbit"] < 12 < result["outbound_mbit"] < 44
    assert fso["outbound_mbit"] > rf["outbound_mbit"] > 1
    assert result["outbound_mbit"] == pytest.approx(fso["outbound_mbit"] + rf["outbound_mbit"], rel=0.3)
    wait_for(lambda: f":{PORT}" not in site.b.run("ss -tan"), "the far end to close its port")


def test_a_backup_is_spared_and_is_back_when_it_is_needed(site):
    links = site.emulate()
    tx, rx = site.tunnel("--fso fso", tx="--rf rf,role=backup", rx="--rf rf")
    rx.wait_until(lambda now: now.links["rf"].role == "backup" and now.links["rf"].up and now.links["fso"].up)
    ask_speedtest("speedtest-start", rx.control, seconds=60)
    wait_for_phase(rx, "outbound")
    tx.wait_until(lambda now: now.links["rf"].role == "drained")
    assert "is running" in speedtest(site.a, tx).stderr

    links["fso"].change(loss=1)
    assert "--metered" in wait_for_phase(rx, "over").error
    tx.wait_until(lambda now: now.up and now.links["rf"].role == "backup")
    assert "--metered" in speedtest(site.b, rx).stderr
    assert json.loads(speedtest(site.b, rx, "--metered --json").stdout)["links"]["rf"]["outbound_mbit"] > 1


@needs("nft")
def test_what_is_in_the_way_is_named_and_ctrl_c_ends_a_test(site):
    site.emulate()
    tx, _ = site.tunnel("--fso fso --tap")
    for host, address in (site.a, INNER_A), (site.b, INNER_B):  # so the test must use the bridge
        host.run("ip address flush dev rgw0", "ip link add br0 up type bridge", "ip link set rgw0 master br0")
        host.run(f"ip address add {address}/24 dev br0")
    with site.b.socket(kind=socket.SOCK_STREAM) as other:
        other.bind((INNER_B, PORT))
        other.listen()
        done = speedtest(site.a, tx)
    assert (done.returncode, "already in use" in done.stderr) == (1, True)

    command = site.a.start(f"raptor-gw speedtest --seconds 60 --control {tx.control}")
    wait_for_phase(tx, "outbound")
    stranger = site.a.socket(kind=socket.SOCK_STREAM)
    stranger.connect((INNER_B, PORT))
    stranger.send(bytes(8) + b"i")
    with pytest.raises(ConnectionResetError):
        stranger.recv(1)
    assert command.stop(signal.SIGINT) == 130
    assert "stopped" in wait_for_phase(tx, "over").error

    site.b.run(
        "nft add table inet t",
        "nft 'add chain inet t c { type filter hook input priority 0; }'",
        f"nft add rule inet t c tcp dport {PORT} reject",
    )
    assert "firewalls" in speedtest(site.a, tx).stderr
