"""The installed command between two hosts, from its start to its end."""

import json
import shlex
import signal

import pytest

from gateway.config import write_key
from gateway.lab.wire import LASER, RADIO, Step
from tests.network import COMMAND, INNER_B, PATIENCE_S, wait_for
from tests.traffic import Connection, Stream

FADES = [Step(ms=20), Step(ms=10, loss=1), Step(ms=7), Step(ms=3, loss=1)]
WITHOUT_GRO = """
#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>
int setsockopt(int socket, int level, int name, const void *value, unsigned bytes) {
    if (level != 17 || name != 104) /* UDP_GRO */
        return syscall(SYS_setsockopt, socket, level, name, value, bytes);
    errno = ENOPROTOOPT;
    return -1;
}
"""


@pytest.mark.parametrize("order", [("tx", "rx"), ("rx", "tx")], ids=" first, then ".join)
def test_the_two_lines_work_as_typed_and_leave_nothing_behind(site, order):
    site.emulate({"eth1": LASER.but(mbps=100, weather=FADES), "eth2": RADIO.but(mbps=20)})
    hosts, ends = {"tx": site.a, "rx": site.b}, {}
    # `ip netns exec` gives each command its own mounts, so the host's /etc and /run stay as they are.
    for folder in "etc/raptor-gw", "run":
        (site.folder / folder).mkdir(parents=True)
    site.key.rename(site.folder / "etc/raptor-gw/key")
    mounts = f"mount -t overlay none -o lowerdir={site.folder}/etc:/etc /etc"
    mounts += f" && mount --bind {site.folder}/run /run"

    def typed(line):
        return shlex.join(["sh", "-c", f"{mounts} && exec {COMMAND} {line}"])

    for role in order:
        ends[role] = hosts[role].start(typed(f"{role} --fso eth1 --rf eth2"))
        wait_for(lambda role=role: ends[role].events("started"))
    wait_for(lambda: site.a.pings(INNER_B))

    def status_after_a_repair():
        """The radio may carry the first megabytes alone, while the laser's ends still look for each other."""
        Connection(site).assert_carries(5_000_000)
        status = json.loads(site.b.run(typed("status --json")))
        return status["traffic"]["repaired_blocks"] > 0 and status

    status = wait_for(status_after_a_repair)
    assert (status["up"], status["role"], status["links"]["rf"]["up"]) == (True, "rx", True)
    assert ends["tx"].stop(signal.SIGINT) == 0
    wait_for(lambda: [event["cause"] for event in ends["rx"].events("tunnel down")][-1:] == ["peer-left"])
    assert ends["rx"].stop(signal.SIGTERM) == 0
    assert all("rgw0" not in host.run("ip link") for host in hosts.values())
    assert not list(site.folder.glob("run/raptor-gw/*"))


def test_bare_cables_need_no_addresses_and_the_ends_agree_on_the_rest(site):
    for host in site.a, site.b:
        host.run("sysctl net.ipv6.conf.default.accept_dad=0")  # only to save the test a second
    site.cable("fso", addresses=False)
    site.cable("rf", addresses=False)
    tx, _ = site.tunnel(tx="--code r10 --feedback bit", rx="--code short --window 4MB")
    Connection(site).assert_carries(1_000_000)
    status = tx.wait_until(lambda now: all(link.far_name and not link.problem for link in now.links.values()))
    for name, link in status.links.items():
        assert (link.far_name, link.up) == (name, True)
        assert link.peer.startswith("[fe80::")
    assert status.far.version == status.version


def test_two_ends_on_loopback_need_no_privilege(site):
    server, client = site.a.socket(), site.a.socket()
    server.bind(("127.0.0.1", 7002))
    for line in (
        "rx --fso lo,listen=127.0.0.1:7000 --rf lo,listen=[::1]:7000 --udp-forward 127.0.0.1:7002",
        "tx --fso lo,peer=localhost:7000 --rf lo,peer=[::1]:7000 --udp-listen 127.0.0.1:7001",
    ):
        path = site.folder / f"{line[:2]}.sock"
        end = site.a.start(
            f"setpriv --bounding-set -all raptor-gw {line} --key-file {site.key} --control {path}", path
        )
    end.wait_up("fso", "rf")
    client.sendto(b"question", ("127.0.0.1", 7001))
    question, asker = server.recvfrom(100)
    server.sendto(question + b" answered", asker)
    assert client.recv(100) == b"question answered"


def test_with_different_keys_nothing_passes_and_both_logs_say_what_to_check(site):
    site.cable("fso")
    write_key(other := site.folder / "other")
    tx, rx = site.a.gateway("tx --fso fso"), site.b.gateway("rx --fso fso", key=other)
    wait_for(lambda: any(event["cause"] == "wrong-key" for event in rx.events("tunnel down")))
    assert "same key" in wait_for(lambda: tx.events("tunnel down"))[0]["detail"]
    assert rx.status().links["fso"].counters.sent_datagrams == tx.status().handshakes == 0
    for end, key in (tx, site.key), (rx, other):
        assert key.read_text()[:20] not in end.log() + end.status().model_dump_json()


def test_tun_against_tap_is_named_at_both_ends(site):
    site.cable("fso")
    for end in site.a.gateway("tx --fso fso --tap"), site.b.gateway("rx --fso fso"):
        assert "--tap" in end.wait_for_cause(None, "mismatch").problem.message
        assert "--tap" in end.log()


def test_fades_are_not_logged_and_an_outage_is_logged_once_with_the_carrier_down(site):
    links = site.emulate()
    tx, rx = site.tunnel("--fso fso --rf rf --hold-down 600ms")
    tx.wait_up("fso", "rf")
    while_rx_started = len(tx.events("link down"))
    links["fso"].change(weather=FADES)
    with Stream(site) as stream:
        stream.flows(200)
        for link in links.values():
            link.black_out(for_ms=120)
        stream.flows(200)
        stream.assert_nothing_lost()
        assert tx.status().outages == len(tx.events("link down")) - while_rx_started == 0

        for link in links.values():
            link.change(loss=1)
        for host in site.a, site.b:
            wait_for(lambda host=host: "NO-CARRIER" in host.run("ip link show rgw0"))
        for link in links.values():
            link.change(loss=0)
        stream.assert_once_and_in_order()
    (outage,) = wait_for(lambda: tx.events("outage over"))
    assert outage["length_s"] == pytest.approx(tx.status().unavailable_s, abs=0.1)
    assert outage["length_s"] >= 0.6
    assert outage["lost_packets"] > 0
    assert rx.wait_up().outages == 1


def test_one_way_nothing_goes_back_and_the_receiver_may_start_late_or_restart(site):
    site.b.run("sysctl net.ipv6.conf.default.disable_ipv6=1")  # so that the host itself is quiet too
    links = site.emulate({"fso": LASER.but(mbps=100, loss=0.05)})
    tx = site.a.gateway("tx --fso fso,rate=90M --feedback none --overhead 300% --rekey 1s")
    tx.wait_up()
    rx = site.b.gateway("rx --fso fso --feedback none")
    rx.wait_up()
    with Stream(site) as stream:  # a receiver that hears the next salt first reads nothing until it is in use
        stream.flows()
    with Stream(site) as stream:
        joined = rx.status().handshakes
        rx.wait_until(lambda now: now.handshakes >= max(3, joined + 2))
        stream.assert_nothing_lost()
        for end in rx, tx:
            end.kill()
            end.start()
            end.wait_up()
            stream.assert_once_and_in_order()
    assert links["fso"].back.statistics().offered == 0


def test_both_ends_tell_the_loss_of_full_frames_in_one_direction(site):
    links = site.emulate({"fso": LASER.but(mbps=20)})
    tx, rx = site.tunnel("--fso fso")
    links["fso"].forward.change(ber=3e-5)  # three full frames in ten, and few of the small ones

    def is_told(end, way):
        return 0.2 < getattr(end.status().links["fso"], way).loss < 0.4

    def agree_under_load():
        Connection(site).assert_carries(1_000_000)
        return is_told(tx, "outbound") and is_told(rx, "inbound")

    wait_for(agree_under_load)
    assert tx.status().links["fso"].inbound.loss < 0.05


def test_overload_is_marked_and_a_ping_passes_it(site):
    site.emulate({"rf": RADIO.but(mbps=1)})
    tx, _ = site.tunnel("--rf rf")
    with Stream(site, size=1400) as stream:
        before = tx.wait_until(lambda now: now.marked_packets, "ECN marks")
        wait_for(lambda: site.a.pings(INNER_B) and tx.status().express_packets > before.express_packets)
        wait_for(lambda: len(stream.received) >= 50)
    assert stream.received == sorted(set(stream.received))
    assert tx.status().drops["codel"] == 0


def test_refused_offloads_are_logged_once_and_traffic_passes(site):
    site.cable("fso")
    tx = site.a.gateway("tx --fso fso", environment=site.preload(WITHOUT_GRO))
    rx = site.b.gateway("rx --fso fso")
    for end in tx, rx:
        end.wait_up()
    Connection(site).assert_carries(1_000_000)
    warning = "UDP offloads are refused, so traffic will cost more CPU"
    wait_for(lambda: tx.events(warning))
    tx.stop()
    assert [(each["link"], each["gso"], each["gro"]) for each in tx.events(warning)] == [("fso", True, False)]
    assert not rx.events(warning)


def test_an_idle_pair_grows_quiet_and_still_sees_a_cut_and_carries_the_first_packet(site):
    for host in site.a, site.b:  # the kernel's own packets would be traffic
        host.run("sysctl net.ipv6.conf.default.router_solicitations=0")
    links = site.emulate()
    tx, _ = site.tunnel()
    wait_for(lambda: (far := tx.status().far) and far.age_s > 3, "rare messages", within=15 + PATIENCE_S)
    tx.wait_up("fso", "rf")
    links["fso"].change(loss=1)
    tx.wait_until(lambda now: now.up and not now.links["fso"].up)
    assert site.a.pings(INNER_B, "-W10")
    assert not tx.events("tunnel down")
