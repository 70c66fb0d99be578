import pytest

from gateway.datapath import Drop, LinkRole, Settings
from gateway.lab.pair import SimulatedPair
from gateway.lab.wire import RADIO
from tests.datapath.scenes import BEAM, LINKS, MAST, assert_all_arrives, flicker, measure, share


@pytest.mark.parametrize("dark_ms", [5, 50, 500, 10_000])
@pytest.mark.parametrize("idle_ms", [0, 60_000])
def test_a_dark_beam_leaves_no_gap_of_20_ms(dark_ms, idle_ms):
    net = SimulatedPair(1, LINKS)
    net.run(100 + idle_ms)
    flow = net.a.offer(mbps=10, for_ms=dark_ms + 400)
    net.at(net.now_ms + (0 if idle_ms else 200), lambda: net.fso.black_out(for_ms=dark_ms))
    net.run_until_idle()
    assert flow.delivered == flow.sent
    assert flow.longest_gap_ms < 20


def test_a_fade_is_noticed_within_milliseconds_and_counted_with_its_length():
    net = SimulatedPair(1, LINKS)
    net.a.offer(mbps=300)
    net.run(500)
    net.fso.black_out(for_ms=20)
    assert net.run_until(lambda: net.a.link("fso").dark_ns, within_ms=10, every_ms=0.1) < 6
    net.run(50)
    link = net.a.link("fso")
    assert (link.up, link.dark_ns, sum(link.fades)) == (True, 0, 1)
    assert link.faded_ns == pytest.approx(20e6, rel=0.15)


def test_the_first_light_after_a_minute_is_used_at_once():
    net = SimulatedPair(1, {"fso": BEAM, "rf": MAST.but(mbps=4)})
    flow = net.a.offer(mbps=200, for_ms=300, size=9000)
    net.run(400)
    net.fso.black_out(for_ms=60_000)
    net.run(59_800)
    flow = net.a.offer(mbps=250, size=9000)
    net.run(200)
    assert not net.a.link("fso").up
    measure(net, after_ms=20, for_ms=30)
    assert share(net, flow) > 0.8


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize("loss", [0.5, 1])
def test_each_direction_lives_and_dies_alone(name, loss):
    net = SimulatedPair(1, LINKS)
    net.run(200)
    net.links[name].forward.change(loss=loss)
    there, back = net.a.offer(mbps=10), net.b.offer(mbps=300)
    measure(net, after_ms=1000, for_ms=500)
    assert there.mbps == pytest.approx(10, rel=0.05)
    assert back.mbps > 0.9 * 274 * 0.93
    assert net.a.link(name).up == (loss < 1)
    assert net.b.link(name).up
    assert_all_arrives(net, there)


@pytest.mark.parametrize("dark_ms", [50, 400, 1000, 30_000])
def test_after_total_darkness_every_loss_is_counted_and_traffic_flows_at_once(dark_ms):
    net = SimulatedPair(1, LINKS)
    flow = net.a.offer(mbps=5, size=4000, for_ms=dark_ms + 1000)
    net.run(300)
    for link in net.links.values():
        link.black_out(for_ms=dark_ms)
    net.run(dark_ms)
    ping = net.a.ping(every_ms=1, for_ms=100)
    net.run_until(lambda: ping.replies.delivered, within_ms=25)
    net.run_until_idle()
    drops = net.a.statistics().drops
    assert (drops[Drop.ABANDONED] > 0) == (net.b.statistics().lost_blocks > 0) == (dark_ms > 500)
    assert flow.sent - flow.delivered <= drops[Drop.ABANDONED] + drops[Drop.EXPIRED] + drops[Drop.CODEL]


def test_a_backup_only_probes_until_it_is_needed_and_then_loses_nothing():
    net = SimulatedPair(1, {"fso": BEAM, "rf": RADIO})
    for end in net.a, net.b:
        end.set_link("rf", role=LinkRole.BACKUP)
    net.run(100)
    flow, ping = net.a.offer(mbps=50), net.a.ping()
    net.run(2000)
    for end in net.a, net.b:
        assert end.link("rf").sent_bytes == end.link("rf").feedback_bytes < 20_000
    net.fso.black_out(for_ms=1000)
    net.run(1200)
    symbols = net.a.link("rf").source_symbols
    net.run(500)
    assert net.a.link("rf").source_symbols == symbols > 0
    assert_all_arrives(net, flow, ping, ping.replies)
    assert flow.longest_gap_ms < 20


def test_an_idle_backup_proves_its_rate_once_an_hour():
    net = SimulatedPair(1, {"fso": BEAM, "rf": RADIO})
    net.a.set_link("rf", role=LinkRole.BACKUP)
    net.run(3_599_000)
    assert not net.a.link("rf").rate_measured
    net.run(2000)
    assert net.a.link("rf").rate_measured
    assert net.a.link("rf").rate_bps == pytest.approx(96e6, rel=0.05)


@pytest.mark.parametrize("role", [LinkRole.DRAINED, LinkRole.CLOSED])
def test_a_link_leaves_and_returns_with_no_lost_packet(role):
    net = SimulatedPair(1, LINKS)
    flow = net.a.offer(mbps=15, for_ms=900)
    net.at(300, lambda: net.a.set_link("fso", role=role))
    net.run(300)
    symbols = net.a.link("fso").source_symbols
    net.run(300)
    assert net.a.link("fso").source_symbols == symbols
    net.a.set_link("fso", role=LinkRole.ACTIVE)
    net.run_until_idle()
    assert net.a.link("fso").source_symbols > symbols
    assert flow.delivered == flow.sent


def test_light_traffic_does_not_wait_for_a_far_link():
    net = SimulatedPair(1, {"fso": BEAM, "rf": MAST.but(delay_ms=25)})
    flow = net.a.offer(mbps=100)
    measure(net, after_ms=500, for_ms=500)
    assert flow.latency_ms(99) < 2


def test_a_lone_ping_is_not_delayed_by_fades():
    net = SimulatedPair(1, LINKS)
    net.fso.change(weather=flicker(5))
    ping = net.a.ping(after_ms=200)
    measure(net, after_ms=200, for_ms=5000)
    assert_all_arrives(net, ping, ping.replies)
    assert ping.replies.latency_ms() < 3


def test_no_overhead_means_no_repair_until_something_is_lost():
    net = SimulatedPair(1, LINKS, Settings(max_overhead=0))
    ping = net.a.ping(after_ms=100, for_ms=500)
    net.run_until_idle()
    assert ping.replies.delivered == ping.sent
    assert net.b.statistics().surplus_symbols == 0


@pytest.mark.parametrize("role", [LinkRole.DRAINED, LinkRole.CLOSED])
def test_the_last_lit_link_may_leave_for_a_moment_in_a_long_fog(role):
    net = SimulatedPair(1, LINKS)
    net.run(100)
    net.fso.change(loss=1)
    flow = net.a.offer(mbps=10, after_ms=2000, for_ms=300)
    net.run(2200)
    net.a.set_link("rf", role=role)
    net.run(20)
    net.a.set_link("rf", role=LinkRole.ACTIVE)
    net.run_until_idle()
    assert net.a.statistics().drops[Drop.ABANDONED] == 0
    assert flow.delivered == flow.sent


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_start_on_a_faint_beam_is_not_taken_for_a_policer_and_holds_up_no_ping(seed):
    net = SimulatedPair(seed, {"fso": BEAM.but(ber=1.3e-4), "rf": MAST})  # four full frames in five are lost
    flow, ping = net.a.tcp(after_ms=200), net.a.ping(after_ms=200)
    measure(net, after_ms=1000, for_ms=2000)
    assert share(net, flow) > 0.85
    assert ping.replies.latency_ms() < 30


def test_what_a_new_link_loses_before_it_knows_its_peer_is_no_fade():
    net = SimulatedPair(1, {"fso": BEAM, "rf": MAST.but(delay_ms=25)})
    net.at(1, lambda: net.rf.black_out(for_ms=100))
    net.run(600)
    link = net.a.link("rf")
    assert (link.up, link.loss, sum(link.fades)) == (True, 0, 0)
