"""The simulator's TCP and video on a bare link, against what is known of the real ones."""

import math

import pytest

from gateway.lab.flows import TCP_SHARE
from gateway.lab.pair import SimulatedPair
from gateway.lab.wire import Conditions

BDP_BYTES = 100_000


def bare(**changes):
    """20 Mbit/s and a round trip of 40 ms, with the tunnel down."""
    net = SimulatedPair(1, {"rf": Conditions(mbps=20, delay_ms=20, buffer_bytes=BDP_BYTES).but(**changes)})
    net.a.kill()
    net.b.kill()
    return net


def settled(net, control, *, for_ms=20_000):
    flow = net.a.tcp(control=control, beside="rf")
    net.run(5000)
    net.start_measuring()
    net.run(for_ms)
    return flow


def test_cubic_fills_a_deep_buffer_and_bbr_leaves_it_empty():
    cubic, bbr = (settled(bare(buffer_bytes=5 * BDP_BYTES), control) for control in ("cubic", "bbr"))
    assert cubic.goodput_mbps == pytest.approx(20 * TCP_SHARE, rel=0.01)
    assert 170 < cubic.rtt_ms < 241
    assert bbr.goodput_mbps == pytest.approx(20 * TCP_SHARE, rel=0.05)
    assert 40 < bbr.rtt_ms < 50


def test_random_loss_holds_cubic_to_the_mathis_rate_and_bbr_not():
    cubic, bbr = (settled(bare(loss=0.01), control) for control in ("cubic", "bbr"))
    assert cubic.goodput_mbps == pytest.approx(1448 * 8e-3 / 40 * math.sqrt(1.5 / 0.01), rel=0.25)
    assert bbr.goodput_mbps > 16


def test_hystart_ends_slow_start_before_the_buffer_overflows():
    net = bare(buffer_bytes=3 * BDP_BYTES)
    flow = net.a.tcp(beside="rf")
    net.run(1000)
    assert flow.mbps > 12
    assert net.rf.forward.statistics().overflowed == 0


def test_bbr_empties_the_path_every_ten_seconds():
    net = bare()
    flow, slow_at_ms = net.a.tcp(control="bbr", beside="rf"), []
    for _ in range(250):
        net.start_measuring()
        net.run(100)
        if flow.mbps < 3 and net.now_ms > 1000:
            slow_at_ms.append(net.now_ms)
    assert {ms // 1000 for ms in slow_at_ms} == {10, 20}


@pytest.mark.parametrize("control", ["cubic", "bbr"])
def test_a_timeout_in_a_stall_is_undone_and_one_in_a_fade_backs_off(control):
    def next_half_second(trouble):
        net = bare()
        flow = settled(net, control, for_ms=0)
        getattr(net.rf.forward, trouble)(for_ms=1200)
        net.run(1200)
        net.start_measuring()
        net.run(500)
        soon = flow.mbps
        net.run(5000)
        assert flow.mbps > 12
        return soon

    assert next_half_second("stall") > 15
    assert next_half_second("black_out") < 2


def test_a_video_frame_counts_once_it_is_whole_and_in_time():
    net = bare(buffer_bytes=10**6)
    video = net.a.video(mbps=4.8, beside="rf", for_ms=2000)
    net.at(499, lambda: net.rf.black_out(for_ms=1.2))
    net.at(999, lambda: net.rf.stall(for_ms=141))
    net.run(3000)
    delays = video.frame_delays_ms()
    assert (len(delays), video.sent, video.delivered) == (100, 1000, 999)
    assert delays[0] == pytest.approx(20 + 10 * 1266 * 8e-3 / 20, abs=0.1)
    assert delays[25] == math.inf
    assert video.frames_in_time(150) == 0.97  # the stall makes two late
