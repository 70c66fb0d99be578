"""The simulator itself: that it repeats, that its traffic behaves, and that its checks can fail."""

import pytest

from gateway.datapath import Drop, Framing, Settings
from gateway.lab.end import Verdict
from gateway.lab.pair import DeliveryError, Host, SimulatedPair
from gateway.lab.wire import RADIO, Step
from gateway.native import ffi, lib


def radio_pair(seed=1, **conditions):
    return SimulatedPair(seed, {"rf": RADIO.but(**conditions)})


def test_a_run_depends_only_on_its_seed():
    def record(seed):
        net = SimulatedPair(seed, hosts=Host(stall_every_ms=20, stall_ms=3, drift_ppm=50))
        net.fso.change(loss=0.1, jitter_ms=0.2)
        datagrams = net.record()
        net.a.offer(mbps=20, size=(60, 3000))
        net.run(100)
        return datagrams

    assert record(1) == record(1) != record(2)


@pytest.mark.parametrize("framing", Framing)
@pytest.mark.parametrize("ipv6", [False, True])
def test_a_constant_flow_keeps_its_rate(framing, ipv6):
    net = SimulatedPair(1, {"rf": RADIO}, Settings(framing=framing), told=True)
    flow = net.b.offer(mbps=1.2, size=1500, after_ms=100, for_ms=500, ipv6=ipv6, ecn=True)
    net.run(600)
    assert flow.mbps == pytest.approx(1.2)
    assert flow.sent == flow.delivered == 50


def test_a_ping_takes_the_round_trip_and_shows_a_stall():
    net = radio_pair(delay_ms=10)
    ping = net.a.ping(every_ms=5, after_ms=200)
    net.run(500)
    assert 10 < ping.latency_ms(50) < 12
    assert 20 < ping.replies.latency_ms(50) < 24
    net.b.stall(for_ms=60)
    net.run(200)
    assert 60 <= ping.longest_gap_ms < 70


def test_tcp_is_bounded_by_its_window():
    net = radio_pair(delay_ms=20)
    flow = net.a.tcp(window_bytes=30_000)
    net.run(1000)
    net.start_measuring()
    net.run(1000)
    assert 5 < flow.mbps <= 8 * 0.03 / 0.04


def test_a_slow_reader_slows_a_stream():
    settings = Settings(framing=Framing.STREAM, window_bytes=500_000)
    net = SimulatedPair(1, {"rf": RADIO}, settings, hosts=Host(read_mbps=10))
    flow = net.a.stream(size=5000, for_ms=1000)
    net.run(1000)
    assert flow.mbps == pytest.approx(10, rel=0.05)
    net.run_until_idle()
    assert flow.delivered == flow.sent


def test_capacity_counts_what_the_weather_spares():
    net = SimulatedPair()
    net.run(30)
    net.start_measuring()
    net.fso.forward.change(weather=[Step(10), Step(10, loss=1)])
    net.at(80, lambda: net.rf.change(mbps=48))
    net.run(100)
    assert net.capacity_mbps() == pytest.approx(500 + 72)
    assert net.capacity_mbps("fso", back=True) == pytest.approx(1000)


def test_a_recorded_datagram_can_be_injected():
    net = radio_pair()
    datagrams = net.record()
    net.a.ping(for_ms=20)
    net.run(50)
    assert net.b.inject("rf", next(each.data for each in datagrams if each.sender == "a")) is Verdict.REFUSED
    assert net.b.statistics().drops[Drop.REPLAY] == 1


def test_a_tap_can_lose_datagrams_and_its_errors_surface():
    net = radio_pair()
    net.tap(lambda datagram: False)
    ping = net.a.ping()
    net.run(50)
    assert (ping.sent, ping.delivered) == (5, 0)
    net.tap(lambda datagram: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        net.run(1000)


@pytest.mark.parametrize(("flipped", "fault"), [(None, "twice"), (5, "nobody sent"), (-1, "nobody sent")])
def test_the_sink_notices_a_repeated_or_changed_packet(flipped, fault):
    """A twin pair yields the first packet of the flow, which is then offered once more."""
    net, twin = (SimulatedPair(9, {"rf": RADIO}, Settings(framing=Framing.DATAGRAM)) for _ in range(2))
    twin.b.pause_reader(for_ms=1000)
    for each in net, twin:
        each.a.offer(mbps=1, size=200, for_ms=1)
        each.run(100)
    size = ffi.new("size_t *")
    packet = bytearray(ffi.buffer(lib.rg_datapath_peek(twin.b._live, size, twin.b.clock_ns), size[0]))
    if flipped:
        packet[flipped] ^= 1
    net.a.offer_packet(bytes(packet))
    with pytest.raises(DeliveryError, match=f"seed 9, .*{fault}"):
        net.run(100)


def test_plain_flows_share_a_link_with_the_tunnel():
    net = radio_pair(mbps=20, delay_ms=5, buffer_bytes=50_000)
    plain = [net.a.tcp(beside="rf") for _ in range(2)]
    ping = net.a.ping()
    net.run(5000)
    assert sum(flow.mbps for flow in plain) == pytest.approx(20 * 1500 / 1538, rel=0.05)
    assert all(flow.mbps > 6 for flow in plain)
    assert ping.replies.latency_ms(50) > 20
    assert net.b.statistics().delivered_packets == ping.delivered > 480
    assert net.capacity_mbps() == pytest.approx(20)
