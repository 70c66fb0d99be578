import pytest

from gateway.datapath import Code, Drop, Feedback, Settings, Switching
from gateway.lab.pair import Host, SimulatedPair
from gateway.lab.wire import LASER, RADIO, Step
from tests.datapath.scenes import BEAM, LINKS, MAST, assert_all_arrives, flicker, measure, share, total

WEATHERS = {
    "clear": {},
    "flicker": {"weather": flicker(1)},
    "quick flicker": {"weather": flicker(2, lit_ms=4, dark_ms=2)},
    "random loss": {"loss": 0.2},
    "dark": {"loss": 1},
    "long cuts": {"weather": [Step(400), Step(400, loss=1)]},
    "reordering": {"reorder": 0.05, "duplicate": 0.02},
}


def tcp_through(weather, links=LINKS, **options):
    net = SimulatedPair(1, links, **options)
    flow, ping = net.a.tcp(), net.a.ping(after_ms=50)
    net.run(1000)
    net.fso.change(**weather)
    measure(net, after_ms=0, for_ms=1500)
    return net, flow, ping


@pytest.mark.parametrize("weather", WEATHERS)
def test_tcp_gets_the_sum_of_what_survives_and_ping_does_not_notice(weather):
    net, flow, ping = tcp_through(WEATHERS[weather])
    assert share(net, flow) > 0.9
    assert_all_arrives(net, ping, ping.replies)
    assert ping.latency_ms(99) < 6
    # Replies travel with no bulk traffic, so they have no second copy until the first fade has begun.
    assert ping.replies.latency_ms(98) < 8
    assert ping.replies.latency_ms(100) < 25


def test_hosts_that_stall_cost_little_and_draw_no_repair():
    net, flow, _ = tcp_through({}, hosts=Host(wake_ms=0.1, stall_every_ms=30, stall_ms=4))
    assert share(net, flow) > 0.93
    assert total(net.a, "repair_bytes") < 0.01 * total(net.a, "sent_bytes")


def test_a_gigabit_is_found_within_a_tenth_of_a_second():
    net = SimulatedPair(1, {"fso": LASER})
    net.run(500)
    flow = net.a.offer(mbps=1100, size=65000)
    measure(net, after_ms=100, for_ms=50)
    assert share(net, flow) > 0.95


def test_ten_gigabits_are_filled():
    net = SimulatedPair(1, {"fso": LASER.but(mbps=10_000, buffer_bytes=4_000_000)})
    flow = net.a.offer(mbps=10_000, size=65000)
    measure(net, after_ms=100, for_ms=30)
    assert share(net, flow) > 0.95


def test_unequal_links_are_each_filled_and_each_rate_is_told():
    net = SimulatedPair(1, LINKS)
    net.fso.change(loss=0.2)
    net.a.offer(mbps=300)
    measure(net, after_ms=4000, for_ms=1)
    for name, loss in ("fso", 0.2), ("rf", 0):
        link = net.a.link(name)
        assert link.rate_measured
        assert link.rate_bps == pytest.approx(LINKS[name].mbps * 1e6, rel=0.03)
        assert link.loss == pytest.approx(loss, abs=0.03)


@pytest.mark.parametrize("delay_ms", [0, 5, 30, 300])
def test_a_second_link_never_lowers_the_goodput(delay_ms):
    _, alone, _ = tcp_through({}, {"fso": BEAM})
    _, both, _ = tcp_through({}, {"fso": BEAM, "rf": MAST.but(delay_ms=delay_ms)})
    assert both.mbps > alone.mbps * (1.07 if delay_ms == 0 else 0.99)


@pytest.mark.parametrize("told", [0, 2], ids=["untold", "told twice the rate"])
def test_a_rate_that_changes_is_followed_with_no_standing_queue(told):
    net = SimulatedPair(1, {"rf": RADIO.but(buffer_bytes=6_000_000)})
    net.a.set_link("rf", ceiling_bps=told * 96e6)
    flow, ping = net.a.offer(mbps=120), net.a.ping()
    for mbps in 96, 20, 96:
        net.rf.change(mbps=mbps)
        measure(net, after_ms=300, for_ms=300)
        assert share(net, flow) > 0.93
        assert ping.replies.latency_ms() < 8


def test_a_typed_rate_is_a_ceiling():
    net = SimulatedPair(1, {"rf": RADIO})
    net.a.set_link("rf", ceiling_bps=30e6)
    flow = net.a.offer(mbps=100)
    measure(net, after_ms=200, for_ms=500)
    assert 27 < flow.mbps < 28.1


def test_a_longer_route_is_not_taken_for_a_queue():
    net = SimulatedPair(1, {"rf": RADIO.but(buffer_bytes=1_000_000)})
    flow = net.a.offer(mbps=100)
    net.run(500)
    net.rf.change(delay_ms=20)
    measure(net, after_ms=1500, for_ms=500)
    assert share(net, flow) > 0.93


@pytest.mark.parametrize("drift_ppm", [-200, 200])
def test_clocks_that_drift_apart_change_nothing(drift_ppm):
    net = SimulatedPair(1, {"rf": MAST.but(mbps=10)}, hosts=(Host(drift_ppm=drift_ppm), Host()))
    flow, ping = net.a.offer(mbps=12), net.a.ping(every_ms=100)
    measure(net, after_ms=30_000, for_ms=1000)
    assert share(net, flow) > 0.93
    assert ping.replies.latency_ms() < 9


@pytest.mark.parametrize(
    "bottleneck",
    [
        {"policer": True, "buffer_bytes": 30_000},
        {"buffer_bytes": 10_000},
        {"policer": True, "buffer_bytes": 30_000, "loss": 0.1},
    ],
)
def test_a_bottleneck_without_a_queue_is_not_flooded(bottleneck):
    net = SimulatedPair(1, {"rf": RADIO.but(**bottleneck)})
    flow = net.a.offer(mbps=120)
    net.run(1000)
    before = net.rf.forward.statistics().overflowed
    measure(net, after_ms=0, for_ms=2000)
    assert share(net, flow) > 0.9
    assert net.rf.forward.statistics().overflowed - before < 0.15 * 16_000


def test_a_far_link_with_a_small_buffer_is_not_overrun():
    net = SimulatedPair(1, {"fso": BEAM.but(mbps=100, delay_ms=50, buffer_bytes=400_000)})
    flow = net.a.offer(mbps=200)
    measure(net, after_ms=1500, for_ms=1000)
    assert share(net, flow) > 0.9
    assert net.a.link("fso").rate_bps == pytest.approx(100e6, rel=0.05)


def test_a_window_that_limits_says_so():
    net = SimulatedPair(1, {"fso": BEAM.but(delay_ms=20)}, Settings(window_bytes=500_000))
    flow = net.a.offer(mbps=200)
    measure(net, after_ms=1000, for_ms=1000)
    assert 70 < flow.mbps < 110
    assert net.a.statistics().window_full_ns > 500e6


def repair_per_source_symbol(net, for_ms):
    source, repair = total(net.a, "source_symbols"), total(net.a, "repair_symbols")
    net.run(for_ms)
    return (total(net.a, "repair_symbols") - repair) / (total(net.a, "source_symbols") - source)


def test_repair_follows_the_loss():
    net = SimulatedPair(1, {"fso": BEAM})
    flow = net.a.offer(mbps=100, after_ms=20)
    for loss in 0, 0.01, 0.1, 0.3, 0:
        net.fso.change(loss=loss)
        net.run(500)
        overhead = repair_per_source_symbol(net, 500)
        assert loss / (1 - loss) * 0.8 <= overhead <= loss / (1 - loss) * 1.3 + 0.04 * bool(loss) + 0.002
    assert_all_arrives(net, flow)


@pytest.mark.parametrize(("mbps", "least", "most"), [(2900, 0.13, 0.19), (3600, 0.11, 0.12)])
def test_long_blocks_get_a_margin_only_while_the_link_has_room(mbps, least, most):
    links = {"fso": LASER.but(mbps=4000, buffer_bytes=4_000_000, loss=0.1)}
    net = SimulatedPair(1, links, hosts=Host(wake_ms=0.3))
    net.a.offer(mbps=mbps, size=60_000, after_ms=20)
    net.run(400)
    assert least < repair_per_source_symbol(net, 200) < most


def test_clean_links_carry_little_but_data():
    net, _, _ = tcp_through({})
    extra = sum(total(end, field) for end in (net.a, net.b) for field in ("repair_bytes", "feedback_bytes"))
    assert extra < 0.02 * total(net.a, "sent_bytes") + 400_000  # the trains that time the links


@pytest.mark.parametrize("count", [2, 8])
def test_an_idle_tunnel_is_quiet(count):
    net = SimulatedPair(1, {f"link{i}": RADIO for i in range(count)})
    net.run(3000)
    sent, wakeups = net.a.link("link0").sent_bytes, net.a.wakeups
    net.run(10_000)
    assert (net.a.link("link0").sent_bytes - sent) * 8 / 10 < 40_000
    assert (net.a.wakeups - wakeups) / 10 < 30 * count


@pytest.mark.parametrize("code", list(Code))
def test_every_code_rides_through_fades(code):
    net = SimulatedPair(1, LINKS, Settings(code=code))
    net.fso.change(weather=flicker(3))
    flow = net.a.offer(mbps=250)
    measure(net, after_ms=500, for_ms=700)
    assert share(net, flow) > 0.85
    assert net.b.statistics().repaired_blocks > 0


def test_one_bit_of_feedback_beats_the_baselines():
    def reached(**settings):
        net, flow, _ = tcp_through({"weather": flicker(4)}, settings=Settings(**settings))
        return share(net, flow)

    assert reached(feedback=Feedback.BIT) > 0.85
    assert 0 < reached(switching=Switching.HARD) < 0.5
    assert 0 < reached(switching=Switching.ARQ) < 0.5


def test_hard_switching_fills_one_clear_link_and_moves_to_the_other():
    net = SimulatedPair(1, LINKS, Settings(switching=Switching.HARD))
    flow = net.a.offer(mbps=300, size=9000)
    measure(net, after_ms=500, for_ms=300)
    assert flow.mbps == pytest.approx(250 * 0.92, rel=0.05)
    net.fso.change(loss=1)
    measure(net, after_ms=100, for_ms=300)
    assert flow.mbps == pytest.approx(24 * 0.92, rel=0.07)
    assert total(net.a, "repair_symbols") == 0
    assert net.b.statistics().lost_blocks > 0


def test_stop_and_wait_sends_one_datagram_a_round_trip_and_loses_nothing():
    net = SimulatedPair(1, {"rf": RADIO.but(loss=0.02)}, Settings(switching=Switching.ARQ))
    flow = net.a.offer(mbps=1, size=5000, for_ms=1000)
    net.run_until_idle()
    assert flow.delivered == flow.sent
    flood = net.a.offer(mbps=50, size=9000)
    measure(net, after_ms=200, for_ms=1000)
    assert 3 < flood.mbps < 1438 * 8 / 2000


def test_a_policer_far_below_the_first_guess_is_found():
    net = SimulatedPair(1, {"rf": RADIO.but(mbps=2, policer=True, buffer_bytes=30_000, loss=0.1)})
    flow = net.a.offer(mbps=3, size=9000, after_ms=100)
    measure(net, after_ms=3000, for_ms=3000)
    assert share(net, flow) > 0.7


@pytest.mark.parametrize("seed", range(3))
def test_a_start_in_bad_weather_finds_the_rate(seed):
    net = SimulatedPair(seed, LINKS)
    net.fso.change(weather=flicker(seed), loss=0.1)
    flow = net.a.offer(mbps=300, size=9000)
    measure(net, after_ms=500, for_ms=500)
    assert share(net, flow) > 0.9


def test_late_heartbeats_are_not_taken_for_a_slow_link():
    net = SimulatedPair(1, {"rf": RADIO})
    net.a.ping(every_ms=50)
    for delay_ms in 1, 15, 1, 30, 1:
        net.rf.change(delay_ms=delay_ms)
        net.run(250)
    assert net.a.link("rf").rate_bps >= 20e6  # the first guess


@pytest.mark.parametrize("size", [200, 1500])
@pytest.mark.parametrize("demand", [0.2, 1.2])
def test_a_thousand_sparse_flows_do_not_shut_out_seven_of_eight_links(size, demand):
    net = SimulatedPair(1, {f"link{i}": MAST.but(mbps=12) for i in range(8)})
    mbps = demand * 96 / 1000
    flows = [net.a.offer(mbps=mbps, size=size, after_ms=size * 8e-6 / mbps * i) for i in range(1000)]
    bulk, ping = net.a.offer(mbps=96, size=9000), net.a.ping(after_ms=300)
    measure(net, after_ms=700, for_ms=500)
    assert share(net, bulk, *flows) > 0.8
    assert ping.replies.latency_ms(99) < 20


def test_reports_do_not_flood_a_slow_way_back():
    net = SimulatedPair(1, {"rf": (RADIO.but(mbps=200), RADIO.but(mbps=1))})
    flow, ping = net.a.offer(mbps=220, size=9000), net.a.ping(every_ms=50)
    measure(net, after_ms=3000, for_ms=1000)
    assert share(net, flow) > 0.95
    assert ping.replies.latency_ms(50) < 20


def test_tcp_fills_fast_links_whose_acks_and_reports_share_two_megabits():
    net = SimulatedPair(1, {"fso": BEAM, "rf": (MAST.but(mbps=50), MAST.but(mbps=2))})
    flow, ping = net.a.tcp(after_ms=200), net.a.ping(after_ms=200)
    net.run(1500)
    net.fso.back.change(loss=1)
    measure(net, after_ms=1000, for_ms=1000)
    assert share(net, flow) > 0.85
    assert ping.replies.latency_ms(99) < 30


@pytest.mark.parametrize(("count", "mbps"), [(1, 4), (8, 24)])
def test_feedback_stays_small_on_a_slow_link_and_on_many(count, mbps):
    net = SimulatedPair(1, {f"link{i}": MAST.but(mbps=mbps) for i in range(count)})
    net.a.offer(mbps=1.1 * count * mbps, size=9000)

    def feedback_bytes():
        return total(net.a, "feedback_bytes") + total(net.b, "feedback_bytes")

    net.run(1000)
    feedback, sent = feedback_bytes(), total(net.a, "sent_bytes")
    net.run(1000)
    assert feedback_bytes() - feedback < 0.02 * (total(net.a, "sent_bytes") - sent)


@pytest.mark.parametrize("rates", [[2], [5], [100, 10], [250, 24], [24] * 8], ids=str)
def test_tcp_s_acks_add_little_repair_and_feedback(rates):
    net = SimulatedPair(1, {f"link{i}": MAST.but(mbps=mbps) for i, mbps in enumerate(rates)})
    net.a.tcp(after_ms=300)

    def extra_bytes():
        return sum(total(end, kind) for end in (net.a, net.b) for kind in ("repair_bytes", "feedback_bytes"))

    net.run(2000)
    extra, sent = extra_bytes(), total(net.a, "sent_bytes")
    net.run(2000)
    assert extra_bytes() - extra < 0.02 * (total(net.a, "sent_bytes") - sent)


@pytest.mark.parametrize("at_ms", range(4000, 4200, 23))
def test_a_slow_link_reports_a_loss_without_waiting_for_its_turn(at_ms):
    net = SimulatedPair(1, {"rf": MAST.but(mbps=3)})
    flow = net.a.offer(mbps=2.5)
    net.run(at_ms)
    net.start_measuring()
    net.rf.forward.black_out(for_ms=6)
    net.run(500)
    assert total(net.a, "repair_symbols") > 0
    assert flow.latency_ms() < 30


@pytest.mark.parametrize("trouble", [{"loss": 1}, {"mtu": 1280}, {"mtu": 1000}, {"ber": 2e-4}], ids=str)
def test_an_idle_tunnel_is_quiet_on_a_link_in_trouble(trouble):
    net = SimulatedPair(1, LINKS)
    net.run(1000)
    net.fso.change(**trouble)
    net.run(5000)
    sent = net.a.link("fso").sent_bytes
    net.run(20_000)
    assert (net.a.link("fso").sent_bytes - sent) * 8 / 20 < 50_000


def test_the_loss_of_full_frames_is_told_soon_after_the_first_load():
    net = SimulatedPair(1, {"fso": BEAM.but(ber=3e-5)})
    net.run(5000)
    net.a.offer(mbps=300, size=9000)
    measure(net, after_ms=0, for_ms=1500)
    assert net.a.link("fso").loss == pytest.approx(1 - net.capacity_mbps() / BEAM.mbps, abs=0.03)


@pytest.mark.parametrize("weather", ["flicker", "quick flicker", "long cuts"])
def test_the_loss_told_is_that_of_the_last_three_seconds(weather):
    net = SimulatedPair(1, {"fso": BEAM.but(mbps=100, **WEATHERS[weather]), "rf": MAST})
    net.a.offer(mbps=130, size=9000)
    for after_ms in 1000, 170, 430:
        measure(net, after_ms=after_ms, for_ms=3000)
        assert net.a.link("fso").loss == pytest.approx(1 - net.capacity_mbps("fso") / 100, abs=0.03)


def test_tcp_fills_a_link_whose_way_back_has_a_two_hundredth_of_the_rate():
    net = SimulatedPair(1, {"rf": (RADIO.but(mbps=200), RADIO.but(mbps=1))})
    flow = net.a.tcp(after_ms=1500)
    measure(net, after_ms=4500, for_ms=2000)
    assert share(net, flow) > 0.9


def test_a_window_that_is_not_given_follows_the_traffic_at_both_ends():
    far = LASER.but(mbps=3000, delay_ms=50, buffer_bytes=8_000_000)  # 37 MB are on their way
    net = SimulatedPair(1, {"fso": far}, told=True)
    flow = net.a.offer(mbps=3200, size=65_000)
    measure(net, after_ms=1700, for_ms=300)
    assert share(net, flow) > 0.95
    assert net.b.statistics().drops[Drop.WINDOW] == 0
    flow.stop()
    net.run(10_000)
    assert net.a.statistics().window_bytes == net.b.statistics().window_bytes == 32_000_000


def test_a_dozing_tunnel_sends_next_to_nothing_and_still_misses_a_link():
    net = SimulatedPair(1, LINKS)
    net.run(20_000)
    sent = net.a.link("fso").sent_datagrams
    net.run(60_000)
    assert net.a.link("fso").sent_datagrams - sent < 2 * 60
    net.fso.black_out(for_ms=5000)
    net.run_until(lambda: not net.a.link("fso").up, within_ms=2000)
    net.run(3000)
    net.run_until(lambda: net.a.link("fso").up, within_ms=3000)


@pytest.mark.parametrize("seed", range(1, 7))
@pytest.mark.parametrize("jitter_ms", [1, 5])
def test_a_policer_is_found_and_named_whatever_the_jitter(jitter_ms, seed):
    plan = RADIO.but(mbps=4, policer=True, buffer_bytes=100_000, delay_ms=20, jitter_ms=jitter_ms)
    net = SimulatedPair(seed, {"rf": plan})
    flow = net.a.tcp(after_ms=1000)
    net.run(5000)
    before = net.rf.forward.statistics()
    measure(net, after_ms=0, for_ms=5000)
    after = net.rf.forward.statistics()
    assert after.offered_bytes - before.offered_bytes < 1.15 * (after.arrived_bytes - before.arrived_bytes)
    assert share(net, flow) > 0.85
    assert net.a.link("rf").policed_bps == pytest.approx(4e6, rel=0.15)
