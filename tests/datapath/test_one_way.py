import pytest

from gateway.datapath import Feedback, Settings
from gateway.lab.pair import SimulatedPair
from tests.datapath.scenes import BEAM, LINKS, measure, total


def one_way(links=LINKS, **settings):
    return SimulatedPair(1, links, Settings(feedback=Feedback.NONE, **settings))


def test_traffic_arrives_with_the_overhead_that_was_typed_and_nothing_goes_back():
    net = one_way({name: link.but(loss=0.2) for name, link in LINKS.items()}, overhead=0.35, max_overhead=0)
    flow = net.a.offer(mbps=170, for_ms=1500)
    net.run_until_idle()
    assert flow.delivered > 0.99 * flow.sent
    assert total(net.a, "repair_symbols") / total(net.a, "source_symbols") == pytest.approx(0.35, abs=0.002)
    assert total(net.b, "sent_datagrams") == 0


def test_too_little_overhead_is_counted_and_tells_how_much_would_do():
    net = one_way({"fso": BEAM.but(loss=0.2)}, overhead=0.1, max_overhead=0)
    net.a.offer(mbps=150, for_ms=300)
    net.run_until_idle()
    heard = net.b.statistics()
    assert heard.lost_blocks == net.a.statistics().sent_blocks
    assert heard.worst_block_share == pytest.approx(1.1 * 0.8, abs=0.05)


@pytest.mark.parametrize("mbps", [30, 160])
def test_blocks_span_a_fade(mbps):
    net = one_way({"fso": BEAM}, overhead=0.35)
    flow = net.a.offer(mbps=mbps, for_ms=1000)
    net.at(500, lambda: net.fso.black_out(for_ms=25))
    net.run_until_idle()
    assert flow.delivered == flow.sent


def test_light_traffic_outlives_a_dark_link():
    net = one_way()
    net.fso.change(loss=1)
    flow = net.a.offer(mbps=5, for_ms=1000)
    net.run_until_idle()
    assert flow.delivered == flow.sent


@pytest.mark.parametrize("dark_ms", [100, 1000, 30_000])
def test_a_lost_block_does_not_hold_up_later_ones(dark_ms):
    net = one_way()
    flow = net.a.offer(mbps=2)
    net.run(500)
    for link in net.links.values():
        link.black_out(for_ms=dark_ms)
    measure(net, after_ms=dark_ms + 500, for_ms=500)
    assert net.b.statistics().lost_blocks > 0
    assert flow.mbps == pytest.approx(2, rel=0.1)
    assert flow.latency_ms() < 160


def test_the_receiver_waits_as_long_as_the_sender_takes():
    net = one_way()
    net.a.configure(max_delay_ns=20_000_000_000, max_overhead=0)
    flow = net.a.offer(mbps=0.03, size=3000, for_ms=5000)
    net.run_until_idle()
    assert flow.delivered == flow.sent
