"""A real Prometheus, with the shipped config and rules, scrapes a running pair through a fade."""

import contextlib
import json
import re
import shutil
import urllib.parse
import urllib.request

from gateway.lab.wire import Step
from tests.network import INNER_B, wait_for
from tests.ops.tools import MONITORING, needs, run
from tests.tunnel.hub.hubs import HubFiles, calling

GATEWAY, PROMETHEUS = "127.0.0.1:9464", "127.0.0.1:9090"  # in a namespace of the test's own
VARIABLES = {"$instance": GATEWAY, "$__rate_interval": "1m", "$__range": "5m"}


def get(host, url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return host.call(lambda: direct.open(f"http://{url}", timeout=30).read().decode())


def query(host, expression, site=""):
    for name, value in (VARIABLES | {"$site": site}).items():
        expression = expression.replace(name, value)
    with contextlib.suppress(OSError):  # until the server is ready
        reply = json.loads(get(host, f"{PROMETHEUS}/api/v1/query?query={urllib.parse.quote(expression)}"))
        return [sample["value"][1] for sample in reply["data"]["result"]]


def start_prometheus(host):
    folder = shutil.copytree(MONITORING, host.site.folder / "monitoring")
    config = folder / "prometheus.yml"
    config.write_text(config.read_text().replace("5s", "200ms"))
    host.start(
        f"prometheus --config.file={config} --storage.tsdb.path={folder} --web.listen-address={PROMETHEUS}"
    )


def dashboard_queries():
    """By the title of the panel."""
    panels = json.loads((MONITORING / "grafana" / "dashboard.json").read_text())["panels"]
    return [(panel["title"], target["expr"]) for panel in panels for target in panel.get("targets", ())]


@needs("prometheus")
def test_the_dashboard_shows_one_site_of_a_hub_and_all(site, van):
    start_prometheus(site.b)
    files = HubFiles(site, 2, metrics=GATEWAY)
    files.start()
    site.a.gateway(calling(1), key=files.key(1))
    queries = dict(dashboard_queries())
    wait_for(lambda: query(site.b, queries["Tunnel"], "van1") == ["1"], "van1 to be up")
    assert query(site.b, queries["Tunnel"], "van2") == ["0"]
    assert query(site.b, queries["Sites that are up"]) == ["1"]
    wait_for(lambda: len(query(site.b, queries["The ten busiest"])) == 2)
    assert run("promtool", "check", "metrics", input=get(site.b, f"{GATEWAY}/metrics")).returncode == 0


@needs("prometheus")
def test_every_query_of_the_dashboard_returns_data(site):
    start_prometheus(site.a)
    links = site.emulate()
    site.tunnel("--fso fso --rf rf,quota=20GB", tx=f"--metrics {GATEWAY}")
    site.a.start(f"ping -q -i 0.005 -s 1400 {INNER_B}")

    def see(expression):
        return wait_for(lambda: query(site.a, expression), expression)

    see('raptor_gw_link_up{link="fso", direction="send"} == 1')
    links["fso"].change(weather=[Step(ms=50), Step(ms=30, loss=1)])
    see('increase(raptor_gw_link_fade_seconds_bucket{link="fso", le="0.128"}[1m]) > 0')
    links["fso"].change(loss=1)
    see('ALERTS{alertname="RaptorGwOnRadioOnly"}')
    links["fso"].change(loss=0, weather=[])
    see('raptor_gw_link_down_seconds_total{link="fso"} > 0 and on (link) raptor_gw_link_up == 1')
    see('raptor_gw_link_lost_bytes_total{link="fso"} > 0')
    see('raptor_gw_packets_total{direction="receive"} > 100 and on () raptor_gw_lost_blocks_total == 0')

    assert dashboard_queries()
    for _, expression in dashboard_queries():
        values = query(site.a, expression)
        assert values, expression
        assert "NaN" not in values or "power_dbm" in expression, expression  # an emulated link has no SFP

    exposition = get(site.a, f"{GATEWAY}/metrics")
    assert run("promtool", "check", "metrics", input=exposition).returncode == 0
    alerts = (MONITORING / "alerts.yml").read_text()
    named = set(re.findall(r"(?<!:)\braptor_gw_(?!files_)\w+", alerts))  # a tunnel has no files
    assert named <= set(re.findall(r"^\w+", exposition, re.MULTILINE))
