"""An overflow link: what it carries, and what it leaves alone."""

import pytest

from gateway.datapath import LinkRole
from gateway.lab.pair import SimulatedPair
from tests.datapath.homes import LTE, WEAK_DISH, bill, call, home, modem, symbols
from tests.datapath.scenes import BEAM, assert_all_arrives, flicker, measure

BACKGROUND = 8  # the DSCP CS1


@pytest.mark.parametrize("sat", [modem(60, 10, 20), modem(60, 10, 50)], ids=["nearer", "farther"])
def test_a_film_and_a_call_leave_it_at_rest(sat):
    net = home(sat=sat)
    pieces = [net.a.tcp(object_bytes=2_500_000, after_ms=4000 * piece) for piece in range(3)]
    call(net, 12_000)
    assert bill(net, 12_000)["lte"] < 1500
    assert max(piece.took_ms for piece in pieces) < 2000


@pytest.mark.parametrize("kind", [{}, {"control": "bbr"}, {"hidden": True}], ids=["cubic", "bbr", "hidden"])
def test_a_long_download_gets_both_links_and_then_it_rests(kind):
    net = home(sat=WEAK_DISH)
    flow = net.a.tcp(**kind)
    measure(net, after_ms=7000, for_ms=3000)
    assert flow.mbps > 17
    flow.stop()
    net.run(3000)
    assert bill(net, 10_000)["lte"] < 500


@pytest.mark.parametrize("sat_ms", [20, 60])
def test_it_takes_only_what_exceeds_the_active_link_even_if_it_is_quicker(sat_ms):
    net = home(sat=modem(10, 10, sat_ms))
    flow = net.a.offer(mbps=13)
    net.run(4000)
    lost = flow.lost
    net.start_measuring()
    billed = bill(net, 4000)
    assert flow.lost == lost
    assert flow.mbps == pytest.approx(13, rel=0.03)
    assert billed["lte"] < 0.65 * billed["sat"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("ways", [("forward", "back"), ("forward",), ("back",)], ids="+".join)
def test_a_call_loses_nothing_in_fades_and_returns_after_them(seed, ways):
    net = home(seed=seed)
    flow = call(net, 20_000)
    for _ in range(3):
        net.run(3507)
        for way in ways:
            getattr(net.links["sat"], way).black_out(for_ms=1500)
        net.run(1500)
    net.run(1500)
    assert bill(net, 2000)["lte"] < 500
    assert_all_arrives(net, flow, flow.replies)
    assert flow.replies.latency_ms(99) < 150


def test_a_lone_packet_finds_it_when_the_active_link_has_just_failed():
    net = home()
    net.run(30_000)
    net.links["sat"].change(loss=1)
    ping = net.b.ping(every_ms=1000, for_ms=1)
    net.run(1000)
    assert ping.replies.latency_ms() < 350


def test_fades_that_are_over_before_it_could_help_cost_nothing():
    net = home(sat=BEAM.but(mbps=50, weather=flicker(1, dark_ms=3)))
    before = symbols(net.a, "lte")
    flow = net.a.offer(mbps=5)
    net.run(5000)
    assert symbols(net.a, "lte") == before
    assert_all_arrives(net, flow)


def test_background_traffic_never_uses_it():
    net = home(sat=WEAK_DISH)
    before = symbols(net.a, "lte")
    flow = net.a.offer(mbps=3, dscp=BACKGROUND)
    net.run(3000)
    net.links["sat"].black_out(for_ms=5000)
    net.run(2000)
    assert net.a.statistics().open_bytes == 0  # or else polls would ask for it, on the modem
    net.run(4000)
    measure(net, after_ms=0, for_ms=2000)
    assert symbols(net.a, "lte") == before
    assert flow.mbps > 0.8


def test_background_traffic_stays_off_it_while_other_traffic_is_on_it():
    net = home()
    net.links["sat"].change(loss=1)
    net.run(1000)
    television, other = net.a.offer(mbps=3, dscp=BACKGROUND), net.a.offer(mbps=3)
    net.run(2000)
    assert_all_arrives(net, other)
    assert television.delivered == 0


def test_alone_it_is_an_ordinary_link():
    net = SimulatedPair(1, {"lte": LTE})
    for end in net.a, net.b:
        end.set_link("lte", role=LinkRole.OVERFLOW)
    flow = net.a.tcp(after_ms=500)
    measure(net, after_ms=4000, for_ms=2000)
    assert flow.mbps > 17


def test_a_reserve_sleeps_while_it_stands_in():
    net = SimulatedPair(1, {"sat": WEAK_DISH, "lte": LTE, "last": LTE})
    for end in net.a, net.b:
        end.set_link("lte", role=LinkRole.OVERFLOW)
        end.set_link("last", role=LinkRole.RESERVE)
    net.run(2000)
    flow = call(net, 10_000)
    net.links["sat"].change(loss=1)
    net.run(3000)
    assert symbols(net.b, "last") == 0
    net.links["lte"].change(loss=1)
    net.run(3000)
    assert_all_arrives(net, flow, flow.replies)
