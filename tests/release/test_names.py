"""What was written for the last release still works. That release supplies the lists."""

import json
import re
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.network import INNER_B, wait_for
from tests.release.releases import CURRENT

QUICK_RUNS = [
    "bench --block 16 --time 1ms",
    "demo --seconds 1",
    "doctor --control {folder}/none.sock",
    "emulate --seconds 0.1 --fso listen=127.0.0.1:{port},to=127.0.0.1:{sink}",
    "plan {folder}/weather.csv --range 1km --terminal {sheets}/laser-1g.toml"
    " --terminal {sheets}/radio-60ghz.toml",
    "simulate codes --block 16 --trials 10",
    "simulate packets --trials 10",
    "simulate terrestrial --range 1km --trials 10",
    "simulate uav --trials 10",
]
# These need a running gateway, a state folder, or minutes.
NOT_QUICK = {"history", "missing", "simulate cost", "simulate hybrid", "site list", "speedtest", "status"}
SCRAPE = "from urllib.request import urlopen; print(urlopen('http://127.0.0.1:9464/metrics').read().decode())"


def keys_of(value, path=""):
    """The path of every key."""
    if isinstance(value, dict):
        return {key for name, inner in value.items() for key in keys_of(inner, f"{path}.{name}")} | {path}
    if isinstance(value, list):
        return {key for inner in value for key in keys_of(inner, f"{path}[]")} | {path}
    return {path}


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def surfaces(last, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    (folder / "weather.csv").write_text("time,visibility_km\n2024-01-01T00:00,20\n2024-01-01T01:00,0.5\n")

    def ask(release):
        places = {"folder": folder, "sheets": last.tree / "configs/terminals"}
        lines = [line.format(**places, port=free_port(), sink=free_port()) for line in QUICK_RUNS]
        done = release.python(Path(__file__).with_name("surface.py"), *lines)
        assert done.returncode == 0, done.stderr
        found = json.loads(done.stdout)
        return found | {"json": dict(zip(QUICK_RUNS, found["json"], strict=True))}

    with ThreadPoolExecutor() as threads:
        return list(threads.map(ask, (last, CURRENT)))


def test_flags_python_names_and_json_keys_remain(surfaces):
    old, new = surfaces
    assert {"tx --max-delay", "simulate uav --seed", "send --timeout"} <= set(old["flags"])
    assert set(old["flags"]) - set(new["flags"]) == set()
    assert {"Decoder.add_many(esis=)", "Encoder(symbol_size in place 1)"} <= set(old["python"])
    assert set(old["python"]) - set(new["python"]) == set()
    with_json = {flag.removesuffix(" --json") for flag in old["flags"] if flag.endswith(" --json")}
    not_run = {name for name in with_json if not any(run.startswith(name) for run in QUICK_RUNS)}
    assert not_run == NOT_QUICK
    assert keys_of(old["json"]) - keys_of(new["json"]) == set()


def test_the_python_examples_of_its_manual_run(last):
    examples = re.findall(r"(?s)```python\n(.*?)```", (last.tree / "docs/codes.md").read_text())
    assert len(examples) == 3
    done = CURRENT.python("-c", "\n".join(examples))
    assert done.returncode == 0, done.stderr


def test_its_configs_load_with_its_key(last, tmp_path, monkeypatch):
    assert last.run("keygen", tmp_path / "key").returncode == 0
    monkeypatch.setenv("RAPTOR_GW_KEY_FILE", str(tmp_path / "key"))
    configs = sorted(last.tree.glob("configs/*.toml"))
    with ThreadPoolExecutor(2) as threads:
        checks = list(threads.map(lambda config: CURRENT.run("check", config), configs))
    assert [(check.returncode, check.stderr) for check in checks] == [(0, "")] * 7
    assert not any("no key" in check.stdout for check in checks)


def test_status_keys_and_metrics_remain_in_a_tunnel_under_its_key(site, last):
    site.key.unlink()
    assert last.run("keygen", site.key).returncode == 0
    site.emulate()
    options = "--fso fso --rf rf --metrics 127.0.0.1:9464"
    old, new = last.start(site.a, f"tx {options}"), CURRENT.start(site.b, f"rx {options}")
    wait_for(lambda: site.a.pings(INNER_B))

    def settled_status(release, end):
        status = json.loads(release.run("status", "--json", "--control", end.control).stdout)
        links = status["links"].values()
        far_is_well = status["far"] and not status["far"]["problems"]
        return far_is_well and all(link["up"] and link["far_name"] for link in links) and status

    def series(host):
        families = text_string_to_metric_families(host.run(f'{sys.executable} -c "{SCRAPE}"'))
        return {
            (family.type, sample.name, label, None if sample.name.endswith("_info") else value)
            for family in families
            for sample in family.samples
            for label, value in sample.labels.items() or [("", "")]
        }

    old_keys = keys_of(wait_for(lambda: settled_status(last, old)))
    assert ".links.fso.rate_mbit" in old_keys
    gone = old_keys - keys_of(wait_for(lambda: settled_status(CURRENT, new)))
    assert gone == {".fixed_settings.address"}  # a reload can change it
    old_series = series(site.a)
    assert ("gauge", "raptor_gw_link_up", "link", "fso") in old_series
    assert old_series - series(site.b) == set()
