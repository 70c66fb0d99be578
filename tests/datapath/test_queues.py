import pytest

from gateway.datapath import Drop, Framing, Settings
from gateway.lab.pair import Host, SimulatedPair
from gateway.lab.wire import RADIO
from tests.datapath.scenes import LINKS, MAST, assert_all_arrives, flicker, measure, share

EF = 46


def radio(**changes):
    return SimulatedPair(1, {"rf": RADIO.but(**changes)})


def test_voice_and_ping_survive_a_gigabit_of_demand_on_the_radio():
    net = radio(buffer_bytes=6_000_000)
    flood = net.a.offer(mbps=1000, size=9000)
    ping, voice = net.a.ping(after_ms=300), net.a.offer(mbps=10, size=200, dscp=EF, after_ms=300)
    measure(net, after_ms=300, for_ms=700)
    assert max(voice.latency_ms(), ping.latency_ms()) < 7
    assert share(net, flood, voice) > 0.9
    assert_all_arrives(net, voice, ping)


def test_marked_traffic_goes_first_among_many_flows_but_cannot_starve_them():
    net = radio()
    plain = [net.a.offer(mbps=5) for _ in range(40)]
    urgent = net.a.offer(mbps=200, dscp=EF)
    measure(net, after_ms=500, for_ms=500)
    assert urgent.mbps / (urgent.mbps + sum(flow.mbps for flow in plain)) == pytest.approx(0.27, abs=0.04)


def test_flows_share_evenly_whatever_they_offer():
    net = radio()
    flows = [net.a.tcp() for _ in range(4)] + [net.a.offer(mbps=mbps) for mbps in (20, 50, 100, 200)]
    measure(net, after_ms=2000, for_ms=2000)
    rates = [flow.mbps for flow in flows]
    assert sum(rates) ** 2 / (len(rates) * sum(rate**2 for rate in rates)) > 0.97


@pytest.mark.parametrize("ipv6", [False, True])
@pytest.mark.parametrize("framing", [Framing.IP, Framing.ETHERNET])
def test_codel_marks_where_it_can_and_keeps_tcp_s_queue_short(ipv6, framing):
    net = SimulatedPair(1, {"rf": MAST}, Settings(framing=framing))
    marked, dropped = net.a.tcp(ecn=True, ipv6=ipv6), net.a.tcp(ipv6=ipv6)
    measure(net, after_ms=2000, for_ms=2000)
    assert marked.marked > 0
    assert (dropped.marked, dropped.lost > 0) == (0, True)
    assert max(marked.latency_ms(99), dropped.latency_ms(99)) < 25
    assert share(net, marked, dropped) > 0.93
    assert_all_arrives(net, marked)


def test_a_flow_that_changes_lane_stays_in_order():
    """The simulator raises at a packet that is out of order."""
    net = SimulatedPair(1, {name: link.but(loss=0.1) for name, link in LINKS.items()})
    net.fso.change(weather=flicker(1))
    net.a.offer(mbps=150)
    flows = [net.a.offer(mbps=mbps, size=(64, 3000), for_ms=2000) for mbps in (0.3, 0.6, 1, 2, 4)]
    net.run(2500)
    assert 0 < net.a.statistics().express_packets < sum(flow.sent for flow in flows)
    assert all(flow.delivered > 0.95 * flow.sent for flow in flows)


def test_the_queues_are_bounded_and_the_fattest_flow_pays():
    net = SimulatedPair(1, {"rf": MAST}, Settings(window_bytes=1_000_000))
    net.a.offer(mbps=300)
    modest = net.a.offer(mbps=5)
    net.run(1000)
    assert net.a.statistics().queued_bytes <= 500_000
    assert net.a.statistics().drops[Drop.OVERFLOW] > 0
    assert_all_arrives(net, modest)


def test_a_slow_reader_holds_a_stream_back_and_it_loses_nothing():
    settings = Settings(framing=Framing.STREAM, window_bytes=2_000_000)
    net = SimulatedPair(1, LINKS, settings, hosts=(Host(), Host(read_mbps=40)))
    stream = net.a.stream(for_ms=4000)
    net.at(1000, lambda: [link.black_out(for_ms=2000) for link in net.links.values()])
    measure(net, after_ms=500, for_ms=400)
    assert stream.mbps == pytest.approx(40, rel=0.1)
    assert stream.sent_bytes - stream.delivered_bytes < 3_500_000
    net.run_until_idle()
    assert stream.delivered == stream.sent


@pytest.mark.parametrize(("header_words", "marked"), [(5, True), (4, False), (0, False)])
def test_only_a_sound_ipv4_header_is_marked(header_words, marked):
    net = SimulatedPair(1, {"rf": MAST.but(mbps=10)})
    net.b.pause_reader(for_ms=1000)
    packet = bytes(10) + bytes([0x40 | header_words, 2]) + bytes(1000)  # ECT(0), after the device's header
    for _ in range(1000):
        net.a.offer_packet(packet)
    net.run(900)
    statistics = net.a.statistics()
    assert (statistics.marked_packets > 0) == marked
    assert statistics.drops[Drop.EXPIRED] > 0  # so the queue stood for long enough
