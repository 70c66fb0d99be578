"""Links whose rate swings, that stall, and that others use too."""

import statistics

import pytest

from gateway.datapath import Drop, Settings
from gateway.lab.flows import TCP_SHARE
from gateway.lab.pair import SimulatedPair
from gateway.lab.synthetic import draw_link
from gateway.lab.wire import Conditions, Step
from tests.datapath.scenes import assert_all_arrives, measure, total

MODEM = Conditions(mbps=20, delay_ms=20, buffer_bytes=1_500_000)


def tcp_share(seed, kinds, control="cubic"):
    net = SimulatedPair(
        seed, {f"{kind}{i}": draw_link(kind, f"{seed} {i}", ms=9000) for i, kind in enumerate(kinds)}
    )
    flow = net.a.tcp(control=control, after_ms=500)
    measure(net, after_ms=3000, for_ms=6000)
    return flow.goodput_mbps / (net.capacity_mbps() * TCP_SHARE)


@pytest.mark.parametrize("control", ["cubic", "bbr"])
@pytest.mark.parametrize("kinds", [["cellular"], ["wifi"], ["cellular", "cellular"]], ids="+".join)
def test_tcp_fills_links_whose_rate_swings(kinds, control):
    assert statistics.median(tcp_share(seed, kinds, control) for seed in range(3)) > 0.8


def test_tcp_fills_a_satellite_beside_a_slow_near_link():
    geo = Conditions(mbps=20, delay_ms=280, loss=0.005, buffer_bytes=2_000_000)
    net = SimulatedPair(1, {"geo": geo, "near": MODEM.but(mbps=5)})
    flow, ping = net.a.tcp(after_ms=2000), net.a.ping(after_ms=2000)
    measure(net, after_ms=8000, for_ms=10_000)
    assert flow.goodput_mbps > 0.8 * 25 * TCP_SHARE
    assert ping.replies.latency_ms(95) < 80


def test_a_stalled_modem_is_not_fed_and_nothing_is_sent_twice():
    net = SimulatedPair(1, {"lte": MODEM})
    net.a.offer(mbps=25)
    net.run(2000)
    repair = total(net.a, "repair_symbols")
    net.links["lte"].forward.stall(for_ms=400)
    net.run(399)
    assert net.links["lte"].forward.statistics().waiting_bytes < 20 * 125 * 100  # 100 ms of its rate
    net.run(600)
    assert total(net.a, "repair_symbols") - repair < 10


def test_the_others_repair_around_a_link_that_stalls():
    net = SimulatedPair(1, {"one": MODEM, "two": MODEM.but(delay_ms=25)})
    video = net.a.video(mbps=8, after_ms=500)
    for at_ms in range(2000, 6000, 1000):
        net.at(at_ms, lambda: net.links["one"].stall(for_ms=400))
    measure(net, after_ms=1500, for_ms=5000)
    assert video.frames_in_time(150) == 1
    assert_all_arrives(net, video)


def test_tcp_keeps_its_window_through_a_dip():
    dips = [Step(1500, mbps=100), Step(500, mbps=40)]
    net = SimulatedPair(1, {"leo": MODEM.but(mbps=100, weather=dips)})
    flow = net.a.tcp(after_ms=500)
    measure(net, after_ms=4000, for_ms=6000)
    assert flow.goodput_mbps > 0.9 * net.capacity_mbps() * TCP_SHARE


def shared(buffer_bytes, plain_flows, *, plain_first=False, links=1, seed=1):
    """The goodput of a flow in the tunnel, and of the flows beside it, through 50 Mbit/s."""
    bottleneck = Conditions(mbps=50, delay_ms=10, buffer_bytes=buffer_bytes, tick_ms=0.1)
    net = SimulatedPair(
        seed, {"wan": bottleneck} | {f"more{i}": Conditions(through="wan") for i in range(1, links)}
    )
    inner = net.a.tcp(after_ms=500 + 2000 * plain_first)
    plain = [net.a.tcp(beside="wan", after_ms=2500 - 2000 * plain_first) for _ in range(plain_flows)]
    measure(net, after_ms=6500, for_ms=12_000)
    return inner.goodput_mbps, sum(flow.goodput_mbps for flow in plain)


@pytest.mark.parametrize("buffer_bytes", [32_000, 500_000])
class TestSharing:
    @pytest.mark.parametrize("plain_first", [False, True])
    def test_neither_the_tunnel_nor_a_plain_flow_starves(self, buffer_bytes, plain_first):
        assert min(shared(buffer_bytes, 1, plain_first=plain_first)) > 12

    def test_four_plain_flows_get_most_but_not_all(self, buffer_bytes):
        inner, plain = zip(*(shared(buffer_bytes, 4, seed=seed) for seed in (1, 2, 3)), strict=True)
        assert min(inner) > 5
        assert sum(plain) / len(plain) > 25  # one run's sawtooth moves it by 4

    def test_two_links_through_one_bottleneck_fill_it(self, buffer_bytes):
        assert shared(buffer_bytes, 0, links=2)[0] > 42


@pytest.mark.parametrize("loss", [0.005, 0.2])
def test_steady_erasure_on_a_far_link_is_not_congestion(loss):
    net = SimulatedPair(1, {"rf": MODEM.but(mbps=50, loss=loss)})
    flow = net.a.offer(mbps=60, size=9000, after_ms=500)
    measure(net, after_ms=2500, for_ms=3000)
    assert flow.mbps > 0.8 * net.capacity_mbps()


def test_far_links_with_small_buffers_lose_nothing_that_fits():
    links = {
        name: Conditions(mbps=mbps, delay_ms=50, buffer_bytes=64_000)
        for name, mbps in (("one", 300), ("two", 50))
    }
    net = SimulatedPair(1, links)
    flow = net.a.offer(mbps=200, after_ms=500, for_ms=2500)
    net.run_until_idle()
    assert flow.delivered > 0.995 * flow.sent


@pytest.mark.parametrize("mbps", [0.5, 3])
def test_a_small_connection_does_not_move_another_flow_to_the_far_link(mbps):
    far = Conditions(mbps=100, delay_ms=300, buffer_bytes=5_000_000)
    net = SimulatedPair(1, {"near": Conditions(mbps=10, delay_ms=1), "far": far})
    flow = net.a.offer(mbps=mbps, after_ms=3000)
    net.a.tcp(window_bytes=200, size=200, after_ms=4000, for_ms=1500)
    measure(net, after_ms=4000, for_ms=4000)
    assert flow.latency_ms() < 25
    assert_all_arrives(net, flow)


@pytest.mark.parametrize("max_overhead", [0.05, 0.5])
def test_many_calls_on_a_lossy_link_keep_to_the_budget(max_overhead):
    net = SimulatedPair(
        1, {"rf": Conditions(mbps=50, delay_ms=25, loss=0.02)}, Settings(max_overhead=max_overhead)
    )
    calls = [net.a.offer(mbps=0.08, size=200, after_ms=500 + i / 5) for i in range(100)]
    flow = net.a.tcp(after_ms=500)
    net.run(4500)
    repair, sent = total(net.a, "repair_bytes"), total(net.a, "sent_bytes")
    measure(net, after_ms=0, for_ms=5000)
    assert flow.goodput_mbps > 28
    assert total(net.a, "repair_bytes") - repair < (0.025 + max_overhead) * (
        total(net.a, "sent_bytes") - sent
    )
    assert_all_arrives(net, *calls)


@pytest.mark.parametrize(("upload", "least_mbps"), [(False, 42.3), (True, 36)])
def test_acks_are_thinned_on_a_narrow_way_back(upload, least_mbps):
    down = Conditions(mbps=50, delay_ms=10)
    net = SimulatedPair(1, {"dsl": (down, down.but(mbps=1, buffer_bytes=64_000))})
    flow = net.a.tcp(after_ms=500)
    if upload:
        net.b.tcp(after_ms=500)
    measure(net, after_ms=4500, for_ms=8000)
    assert flow.goodput_mbps > least_mbps
    assert net.b.statistics().drops[Drop.THINNED] > 0


def test_a_rate_that_returns_under_light_traffic_is_found():
    net = SimulatedPair(1, {"lte": MODEM.but(mbps=1.7)})
    net.a.offer(mbps=3, for_ms=5000)
    net.a.offer(mbps=0.5)
    net.run(7000)
    assert net.a.link("lte").rate_bps < 2e6
    net.links["lte"].change(mbps=5)
    net.run_until(lambda: net.a.link("lte").rate_bps > 4e6, within_ms=6000, every_ms=100)


def test_no_cold_start_in_heavy_loss_keeps_the_rate_low():
    def finds_the_rate(seed):
        net = SimulatedPair(seed, {"rf": MODEM.but(loss=0.1)})
        net.a.offer(mbps=25, size=9000)
        net.run(1000)
        net.run_until(lambda: net.a.link("rf").rate_bps > 18e6, within_ms=600, every_ms=50)

    for seed in range(60):
        finds_the_rate(seed)
