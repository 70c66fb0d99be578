"""status, drain and doctor, typed beside a running pair."""

import json
import os
import signal
import tarfile

import pytest

from gateway.config import write_key
from tests.network import COMMAND, INNER_B, wait_for
from tests.ops.tools import run, succeed


def test_status_and_drain_follow_the_links(site):
    links = site.emulate()
    tx, rx = site.tunnel()
    tx.wait_until(lambda now: now.far and all(link.up for link in now.links.values()))
    tx.wait_until(
        lambda now: not now.far.problems
    )  # its first message may be from before its last link came up
    here = f"--control {tx.control}"

    shown = json.loads(site.a.run(f"raptor-gw status --json {here}"))
    assert shown["up"]
    assert shown["links"]["rf"].keys() >= {"up", "rate_mbit", "loss", "rtt_ms"}

    assert "FAIL" not in succeed(COMMAND, "doctor", "--control", tx.control)

    site.a.run(f"raptor-gw drain fso --for 1h {here}")
    rx.wait_until(lambda now: now.links["fso"].role == "drained")
    assert "fso: drained for another 59 min" in site.a.run(f"raptor-gw status {here}")
    refused = site.a.attempt(f"raptor-gw drain rf {here}")
    assert refused.returncode == 2
    assert "only link" in refused.stderr
    site.a.run(f"raptor-gw drain fso --for 0 {here}")
    assert tx.status().links["fso"].role == "active"
    assert site.a.pings(INNER_B)

    watcher = site.a.start(f"raptor-gw status --watch {here}")
    wait_for(lambda: "100%" in watcher.log())
    for link in links.values():
        link.change(loss=1)
    wait_for(lambda: "DOWN for" in watcher.log() and " 0%" in watcher.log())
    assert site.a.attempt(f"raptor-gw status {here}").returncode == 1
    tx.stop()
    wait_for(lambda: "no gateway runs" in watcher.log())
    assert watcher.stop(signal.SIGINT) == 0


def test_doctor_tells_a_silent_peer_from_a_wrong_key_and_swapped_cables(site):
    site.cable("fso", 0, far_name="rf")
    site.cable("rf", 1, far_name="fso")
    bundle = site.folder / "bundle.tar.gz"

    def failures(gateway, cause):
        gateway.wait_for_cause("fso", cause)
        done = site.b.attempt(f"raptor-gw doctor --control {gateway.control} --bundle {bundle}")
        assert done.returncode == 1
        return " ".join(line for line in done.stdout.splitlines() if line.startswith("FAIL link fso"))

    rx = site.b.gateway("rx --fso fso --rf rf")
    assert "check that tx runs" in failures(rx, "silent")
    write_key(site.folder / "other")
    stranger = site.a.gateway("tx --fso fso --rf rf", key=site.folder / "other")
    assert "same key" in failures(rx, "wrong-key")
    stranger.stop()
    site.a.gateway("tx --fso fso --rf rf")
    assert "swap the cables" in failures(rx, "swapped")
    with tarfile.open(bundle) as archive:
        assert json.load(archive.extractfile("raptor-gw-bundle/status.json"))["role"] == "rx"


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("status", 1, "no gateway runs at absent.sock"),
        ("status --json --watch", 2, "keep one"),
        ("drain fso --for soon", 2, "not a time"),
        ("drain fso --for 999h", 2, "7 days"),
    ],
)
def test_a_mistake_gets_one_line(line, code, cause):
    done = run(COMMAND, *line.split(), env=os.environ | {"RAPTOR_GW_CONTROL": "absent.sock"})
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (code, "", 1)
    assert cause in done.stderr
