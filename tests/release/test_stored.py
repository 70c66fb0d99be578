"""What the last release stored opens whole. That release writes each file, as it would for a user."""

import re

from tests.network import INNER_B, wait_for
from tests.release.releases import CURRENT
from tests.traffic import Connection


def test_its_token_and_the_files_of_its_setup_open(last, tmp_path):
    options = ["--fso", "lo", "--no-start", "--config-dir"]
    near, far = tmp_path / "near", tmp_path / "far"
    (token,) = re.findall(r"rgw1\w+", last.run("setup", "tx", *options, near).stdout)
    assert CURRENT.python("-m", "gateway", "setup", "rx", *options, far, "--join", "-", input=token).stdout
    assert (far / "key").read_text() == (near / "key").read_text()
    assert CURRENT.run("check", near / "roof.toml").returncode == 0


def test_its_history_and_its_quota_count_go_on(site, last):
    links = site.emulate()
    control = site.folder / "tx.sock"
    line = f"tx --fso fso,quota=1GB --rf rf --state-dir {site.folder}/state --control {control}"

    def start(release):
        end = release.start(site.a, line)
        wait_for(lambda: end.events("tunnel up"), "the tunnel")
        return end

    def ask(release, command):
        return release.json(command, "--control", control)

    def used_bytes(release):
        return ask(release, "status")["links"]["fso"]["quota"]["used_bytes"]

    def past_events(release):
        return [event for event in ask(release, "history")["events"] if not event["ongoing"]]

    site.b.gateway("rx --fso fso --rf rf")
    old = start(last)
    wait_for(lambda: site.a.pings(INNER_B))
    Connection(site).assert_carries(2_000_000)
    links["rf"].change(loss=1)
    wait_for(lambda: any(event["link"] == "rf" for event in ask(last, "history")["events"]), "the outage")
    links["rf"].change(loss=0)
    wait_for(lambda: any(event["link"] == "rf" for event in past_events(last)), "the outage's end")
    events, samples, used = past_events(last), ask(last, "history")["links"]["fso"], used_bytes(last)
    assert used > 1_000_000
    assert old.stop() == 0

    start(CURRENT)
    wait_for(lambda: not ask(CURRENT, "history")["storage_error"], "the history's file")
    kept = [{key: event[key] for key in events[0]} for event in past_events(CURRENT)]
    assert [event for event in events if event not in kept] == []
    assert set(samples["time"]) <= set(ask(CURRENT, "history")["links"]["fso"]["time"])
    assert used_bytes(CURRENT) >= used
