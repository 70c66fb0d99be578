import pytest

from gateway.datapath import Drop
from gateway.lab.pair import SimulatedPair
from tests.datapath.scenes import BEAM, LINKS, MAST, assert_all_arrives, measure, share

IP_AND_UDP_BYTES = 28


@pytest.mark.parametrize("mtu", [1280, 1401, 1500, 4000, 9000])
def test_the_mtu_is_found_to_the_byte(mtu):
    net = SimulatedPair(1, {"fso": BEAM.but(mtu=mtu)})
    net.a.set_link("fso", datagram_bytes=9000 - IP_AND_UDP_BYTES)
    net.run(1500)
    assert net.a.link("fso").datagram_bytes == mtu - IP_AND_UDP_BYTES


def test_random_loss_is_not_taken_for_a_small_mtu():
    net = SimulatedPair(1, {"fso": BEAM.but(loss=0.2)})
    net.run(1000)
    sizes = []
    for _ in range(300):
        net.run(200)
        sizes.append(net.a.link("fso").datagram_bytes)
    assert sizes.count(1472) > 295


def test_a_link_with_a_small_mtu_does_not_tax_the_others():
    net = SimulatedPair(1, {"fso": BEAM, "rf": MAST.but(mtu=1280)})
    flow = net.a.offer(mbps=300, size=9000)
    measure(net, after_ms=1000, for_ms=300)
    assert share(net, flow) > 0.97


@pytest.mark.parametrize("links", [LINKS, {"fso": BEAM}], ids=["two links", "one link"])
def test_an_mtu_that_shrinks_and_grows_under_load_strands_nothing(links):
    net = SimulatedPair(1, links)
    flow = net.a.offer(mbps=10, size=(60, 9000))
    for mtu, within_ms in (1500, 100), (1300, 1000), (1500, 8000):
        net.fso.change(mtu=mtu)
        net.run_until(
            lambda mtu=mtu: net.a.link("fso").datagram_bytes == mtu - IP_AND_UDP_BYTES, within_ms=within_ms
        )
    flow.stop()
    net.run_until_idle()
    assert flow.longest_gap_ms < 200
    assert flow.delivered == flow.sent - net.a.statistics().drops[Drop.CODEL]


@pytest.mark.parametrize("mbps", [0, 10])
def test_a_link_that_passes_only_small_frames_is_not_up(mbps):
    net = SimulatedPair(1, LINKS)
    flow = net.a.offer(mbps=mbps or 0.001)
    net.run(300)
    net.fso.change(mtu=600)
    net.run(3000)
    for _ in range(100):
        net.run(50)
        assert not net.a.link("fso").up
    assert_all_arrives(net, flow)
    net.fso.change(mtu=0)
    net.run_until(lambda: net.a.link("fso").up, within_ms=2000)
