"""Links of unlike delays: adding one must not cost goodput, nor ping its quick way."""

import pytest

from gateway.lab.pair import SimulatedPair
from gateway.lab.wire import Conditions
from tests.benchmarks.promise import fetch
from tests.datapath.scenes import flicker, measure, share


def link(mbps, delay_ms, **more):
    buffer_bytes = max(round(mbps * 125 * (20 + delay_ms)), 50_000)
    return Conditions(mbps=mbps, delay_ms=delay_ms, **{"buffer_bytes": buffer_bytes} | more)


def pair(*links):
    net = SimulatedPair(1, {f"link{i}": each for i, each in enumerate(links)})
    net.run(1500)
    return net


def new_connection_mbps(*links):
    """In its first two seconds, and in the next three."""
    net = pair(*links)
    flow, rates = net.a.tcp(), []
    for for_ms in 2000, 3000:
        measure(net, after_ms=0, for_ms=for_ms)
        rates.append(flow.mbps)
    return rates


MIXES = {
    "farther by 5 ms": (link(100, 0.1), link(10, 5)),
    "farther by 30 ms": (link(100, 0.1), link(10, 30)),
    "farther by 300 ms": (link(100, 0.1), link(10, 300)),
    "nearer": (link(100, 25), link(10, 1)),
    "a little nearer": (link(100, 25), link(20, 10)),
    "much nearer": (link(100, 100), link(5, 1)),
    "nearer, and too slow for the ACKs": (link(100, 25), link(1, 1)),
    "nearer and lossy": (link(100, 25), link(10, 1, loss=0.3)),
    "slight and fading": (link(88, 17), link(2, 0.3, weather=flicker(1, lit_ms=60))),
    "slight and farther, beside a lossy one": (link(56, 3.5, loss=0.3), link(1, 26)),
}


@pytest.mark.parametrize("mix", MIXES)
def test_a_slower_link_costs_a_new_connection_nothing(mix):
    fast, added = MIXES[mix]
    for both, alone in zip(new_connection_mbps(fast, added), new_connection_mbps(fast), strict=True):
        assert both > 0.95 * alone


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("size", [30_000, 300_000, 3_000_000])
def test_a_fetch_is_as_quick_as_on_the_near_link_alone(size, hidden):
    def took_ms(**options):
        net = pair(link(40, 280, loss=0.005), link(8, 25, buffer_bytes=300_000))
        net.run(3000)
        return fetch(net, size, hidden=hidden, **options)

    assert took_ms() < 1.1 * took_ms(beside="link1")


def test_slow_start_goes_on_into_a_far_link():
    net = pair(link(40, 280), link(8, 25))
    flow = net.a.tcp(after_ms=1000)
    measure(net, after_ms=4000, for_ms=2000)
    assert share(net, flow) > 0.8
    assert flow.lost == 0


def test_what_waited_for_a_repair_does_not_overflow_a_vpn_s_socket():
    net = pair(link(60, 20))
    flow = net.a.tcp(hidden=True, window_bytes=500_000)
    net.run(3000)
    net.links["link0"].forward.black_out(for_ms=20)
    measure(net, after_ms=300, for_ms=500)
    assert share(net, flow) > 0.9


def test_a_connection_keeps_to_a_near_link_that_is_as_fast():
    net = pair(link(50, 25), link(50, 1))
    chat = net.a.tcp(window_bytes=3000, size=100)
    measure(net, after_ms=0, for_ms=500)
    assert chat.latency_ms() < 5


@pytest.mark.parametrize("mbps", [1, 10, 100, 1000])
def test_a_far_link_s_rate_is_known_before_its_first_load(mbps):
    far = pair(link(mbps, 50)).a.link("link0")
    assert far.rate_bps == pytest.approx(mbps * 1e6, rel=0.1)
    assert far.sent_bytes < 50_000 + mbps * 125 * 30  # 30 ms of its time


def test_a_policer_s_burst_is_not_taken_for_a_far_link_s_rate():
    net = pair(link(30, 25, policer=True, buffer_bytes=50_000))
    assert net.a.link("link0").rate_bps < 40e6


def test_a_slight_link_takes_over_when_the_other_goes_dark():
    net = pair(link(100, 1), link(2, 20, loss=0.05))
    flow = net.a.offer(mbps=110)
    measure(net, after_ms=1000, for_ms=1000)
    assert net.a.link("link1").source_symbols < 50
    net.links["link0"].change(loss=1)
    measure(net, after_ms=2000, for_ms=3000)
    assert share(net, flow) > 0.7


def test_a_slight_link_that_has_grown_is_used_again():
    net = pair(link(50, 1), link(1, 10, buffer_bytes=200_000))
    flow = net.a.offer(mbps=90, size=9000)
    net.run(2000)
    net.links["link1"].change(mbps=30)
    measure(net, after_ms=12_000, for_ms=1000)
    assert share(net, flow) > 0.9


def test_a_fade_within_the_longest_delay_loses_nothing_on_a_far_link():
    net = pair(link(20, 200))
    flow = net.a.offer(mbps=1, for_ms=2000)
    net.run(1000)
    net.links["link0"].forward.black_out(for_ms=300)
    net.run_until_idle()
    assert net.b.statistics().lost_blocks == 0
    assert flow.delivered == flow.sent
