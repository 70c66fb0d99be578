"""The history of real gateways."""

import json
import re

from gateway.daemon.admin.control import get_history
from tests.network import INNER_B, wait_for
from tests.ops.tools import needs, succeed


def event_of(gateway, kind, *, over=False):
    def look():
        events = get_history(3600, gateway.control).events
        return next((each for each in events if each.kind == kind and not (over and each.ongoing)), None)

    return wait_for(look, kind)


@needs("iperf3")
def test_a_fade_a_spell_of_loss_and_a_fall_in_rate_are_told_after_a_kill(site):
    links = site.emulate()
    tx, _ = site.tunnel()
    server = site.b.start("iperf3 --server --forceflush")
    wait_for(lambda: "listening" in server.log())
    site.a.start(f"iperf3 --client {INNER_B} --time 120")

    def full_seconds():
        rates = get_history(3600, tx.control).links.get("rf", {}).get("out_rate_mbit", [])
        return sum(rate is not None and rate > 17 for rate in rates)

    wait_for(lambda: full_seconds() >= 4, "the radio's usual rate")
    links["fso"].change(loss=0.4)
    links["rf"].change(mbps=3)
    event_of(tx, "outbound-loss")
    event_of(tx, "outbound-rate")
    links["fso"].black_out(for_ms=500)
    event_of(tx, "dark", over=True)
    tx.kill()
    tx.start()
    tx.wait_up()
    event_of(tx, "start")

    line = f"raptor-gw history --since 1h --control {tx.control}"
    events = {
        (event["link"], event["kind"]): event["message"]
        for event in json.loads(site.a.run(f"{line} --json"))["events"]
    }
    assert "faded out" in events["fso", "dark"]
    assert 30 <= int(re.search(r"(\d+)% loss", events["fso", "outbound-loss"])[1]) <= 50
    assert re.search(r"from (1[7-9]|2\d) to [1-5][. ]", events["rf", "outbound-rate"])
    assert "a kill" in events[None, "start"]
    assert events["fso", "dark"] in site.a.run(line)


def test_a_full_disk_touches_no_traffic(site, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    succeed("mount", "-t", "tmpfs", "-o", "size=4k", "tmpfs", disk)
    site.stack.callback(succeed, "umount", disk)
    (disk / "filler").write_bytes(bytes(4096))
    site.cable("fso")
    tx, _ = site.tunnel("--fso fso", tx=f"--state-dir {disk}")
    wait_for(lambda: "make room" in (get_history(60, tx.control).storage_error or ""), "the complaint")
    assert site.a.pings(INNER_B)

    succeed("mount", "-o", "remount,size=4m", disk)
    assert tx.stop() == 0
    tx.start()
    tx.status()
    wait_for(lambda: {"start", "stop"} <= {event.kind for event in get_history(60, tx.control).events})
    assert not any("kill" in event.message for event in get_history(60, tx.control).events)
