import math

from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from gateway.daemon.admin.metrics import Metrics
from gateway.problem import Problem
from gateway.status.counters import ClassCounters, LinkCounters
from gateway.status.snapshot import ClassStatus, Direction, FarEnd
from tests.ops.tools import gateway_status, link_status, needs, run


def exposition(status):
    return generate_latest(Metrics(status)).decode()


def samples(status):
    families = text_string_to_metric_families(exposition(status))
    return {
        (s.name.removeprefix("raptor_gw_"), *s.labels.values()): s.value for f in families for s in f.samples
    }


@needs("promtool")
def test_promtool_finds_nothing_to_fault():
    checked = run("promtool", "check", "metrics", input=exposition(gateway_status()))
    assert checked.returncode == 0, checked.stderr


def test_figures_are_in_base_units_and_directions_are_apart():
    fso = link_status(
        outbound=Direction(up=True, rate_mbit=1000, loss=0.25, queue_ms=1),
        inbound=Direction(receive_dbm=-31),
        counters=LinkCounters(fades=(1, 0, 2, *[0] * 8, 4), faded_s=9, receive_errors=5),
    )
    found = samples(gateway_status(links={"fso": fso}, marked_packets=6, express_packets=8))
    expected = {
        ("marked_packets_total",): 6,
        ("express_packets_total",): 8,
        ("link_errors_total", "receive", "fso"): 5,
        ("link_up", "send", "fso"): 1,
        ("link_up", "receive", "fso"): 0,
        ("link_rate_bytes_per_second", "send", "fso"): 125e6,
        ("link_loss_ratio", "send", "fso"): 0.25,
        ("link_queue_seconds", "send", "fso"): 0.001,
        ("link_rtt_seconds", "fso"): 0.002,
        ("link_power_dbm", "receive", "fso"): -31,
        ("link_fade_seconds_bucket", "0.002", "fso"): 1,
        ("link_fade_seconds_bucket", "0.008", "fso"): 3,
        ("link_fade_seconds_count", "fso"): 7,
        ("link_fade_seconds_sum", "fso"): 9,
    }
    assert {key: found[key] for key in expected} == expected


def test_what_is_not_known_is_nan_and_a_fault_has_its_cause():
    dark = link_status(
        up=False, outbound=Direction(), inbound=Direction(), problem=Problem("dark", "it is dark")
    )
    found = samples(gateway_status(links={"fso": dark}, far=None))
    of_way = "link_loss_ratio", "link_rate_bytes_per_second", "link_queue_seconds", "link_power_dbm"
    unknown = [
        ("far_age_seconds",),
        ("link_rtt_seconds", "fso"),
        *((name, "receive", "fso") for name in of_way),
    ]
    assert [key for key in unknown if not math.isnan(found[key])] == []
    assert found["link_problem", "dark", "fso"] == 1


def test_the_far_end_s_text_stays_a_label():
    version = '1"} 1\nraptor_gw_up{a="\\'
    assert samples(gateway_status(far=FarEnd(version=version)))["info", version, "tx", ""] == 1


def test_each_class_has_its_counters():
    counters = ClassCounters(
        offered_bytes=900, sent_bytes=800, sent_packets=8, dropped_packets=1, waited_s=0.5
    )
    found = samples(gateway_status(classes={"video": ClassStatus(counters=counters)}))
    names = "offered_bytes", "sent_bytes", "sent_packets", "dropped_packets", "wait_seconds"
    assert [found[f"class_{name}_total", "video"] for name in names] == [900, 800, 8, 1, 0.5]
