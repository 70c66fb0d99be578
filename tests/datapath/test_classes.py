"""Each class has its share of the moment's capacity, and a lane of its own."""

import pytest

from gateway.datapath import Feedback, Settings
from gateway.lab.pair import SimulatedPair
from gateway.lab.wire import RADIO, Conditions, Step
from tests.datapath.scenes import LINKS, MAST, assert_all_arrives, flicker, measure, share

EF, AF41, CS1 = 46, 34, 8
SHARES = {EF: 1 / 4, AF41: 1 / 2, 0: 3 / 16, CS1: 1 / 16}


@pytest.mark.parametrize("feedback", [Feedback.COUNTS, Feedback.NONE], ids=["own lanes", "one lane"])
@pytest.mark.parametrize("mbps", [96, 10])
def test_floods_in_every_class_leave_each_its_share(mbps, feedback):
    net = SimulatedPair(1, {"rf": RADIO.but(mbps=mbps)}, Settings(feedback=feedback))
    flows = {dscp: net.a.offer(mbps=mbps, dscp=dscp) for dscp in SHARES}
    measure(net, after_ms=1000, for_ms=2000)
    sent = sum(flow.mbps for flow in flows.values())
    for dscp, flow in flows.items():
        assert flow.mbps / sent > 0.8 * SHARES[dscp]


@pytest.mark.parametrize("dscp", SHARES)
def test_a_class_that_is_alone_gets_everything(dscp):
    net = SimulatedPair(1, {"rf": MAST})
    flow = net.a.offer(mbps=30, dscp=dscp)
    measure(net, after_ms=500, for_ms=1000)
    assert share(net, flow) > 0.9


@pytest.mark.parametrize("flooded", [EF, 0, CS1])
def test_a_flood_of_many_flows_costs_video_no_frame(flooded):
    net = SimulatedPair(1, {"rf": RADIO}, Settings(window_bytes=2_000_000))
    video = net.a.video(mbps=25, dscp=AF41, after_ms=300)
    floods = [net.a.offer(mbps=3, dscp=flooded) for _ in range(100)]
    measure(net, after_ms=500, for_ms=1500)
    assert video.frames_in_time(50) == 1
    assert share(net, video, *floods) > 0.9


def test_video_survives_fog_beside_eight_tcp_flows():
    net = SimulatedPair(1, {"fso": RADIO.but(mbps=300), "rf": RADIO})
    video, flows = net.a.video(mbps=25, dscp=AF41, after_ms=100), [net.a.tcp(after_ms=100) for _ in range(8)]
    net.run(1000)
    net.fso.change(loss=1)
    measure(net, after_ms=0, for_ms=3000)
    assert video.frames_in_time(150) == 1
    assert share(net, video, *flows) > 0.93


def test_video_does_not_wait_for_the_far_link_that_tcp_fills():
    far = Conditions(mbps=40, delay_ms=200, buffer_bytes=3_000_000, loss=0.01)
    net = SimulatedPair(1, {"near": MAST, "far": far})
    video, flow = net.a.video(mbps=5, dscp=AF41, after_ms=2000), net.a.tcp(after_ms=2000)
    measure(net, after_ms=7000, for_ms=3000)
    assert flow.latency_ms(50) > 200
    assert video.frames_in_time(50) == 1


def test_a_stream_that_outlasts_a_dip_loses_nothing():
    net = SimulatedPair(1, {"rf": MAST.but(buffer_bytes=1_000_000, weather=[Step(1500), Step(400, mbps=10)])})
    video = net.a.video(mbps=15, after_ms=100)
    net.run(6000)
    assert_all_arrives(net, video)


def test_every_lane_rides_through_fades_and_a_restart():
    net = SimulatedPair(1, LINKS)
    net.fso.change(weather=flicker(1), loss=0.1)
    for restarted in net.a, net.b, net.a:
        flows = [
            end.offer(mbps=15, size=(60, 3000), dscp=dscp, after_ms=50)
            for dscp in SHARES
            for end in (net.a, net.b)
        ]
        net.run(500)
        for flow in flows:
            flow.stop()
        net.run_until_idle()
        assert all(flow.delivered > 0.95 * flow.sent for flow in flows)
        net.restart(restarted)


def test_the_lanes_share_one_window():
    net = SimulatedPair(1, {"rf": RADIO}, Settings(window_bytes=1_000_000, max_delay_ns=10**10))
    net.b.pause_reader(for_ms=2000)
    for dscp in SHARES:
        net.a.offer(mbps=30, dscp=dscp, after_ms=100)
    net.run(1500)
    assert 1_000_000 < net.a.statistics().open_bytes < 1_300_000
