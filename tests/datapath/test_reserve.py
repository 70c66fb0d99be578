"""A reserve link: what it costs at rest, and how it takes over."""

import itertools

import pytest

from gateway.datapath import RESERVE_KEEPALIVE_S, LinkRole
from gateway.lab.pair import SimulatedPair
from gateway.lab.wire import RADIO
from tests.datapath.scenes import BEAM, assert_all_arrives, flicker

MONTH_MS = 31 * 86_400_000
MODEM = RADIO.but(mbps=20, delay_ms=30)


def with_reserve(seed=1, beam=BEAM, modem=MODEM):
    net = SimulatedPair(seed, {"fso": beam, "rf": modem})
    for end in net.a, net.b:
        end.set_link("rf", role=LinkRole.RESERVE)
    net.run(2000 * RESERVE_KEEPALIVE_S)  # a new link polls more often
    return net


def cost(net):
    return sum(end.link("rf").sent_bytes for end in (net.a, net.b))


@pytest.mark.parametrize("loss", [0, 0.05, 1])
def test_at_rest_it_costs_under_150_mb_a_month_and_keeps_a_nat_open(loss):
    net, sent_ms, run_ms = with_reserve(modem=MODEM.but(loss=loss)), [], 3_700_000
    net.tap(lambda datagram: sent_ms.append(datagram.at_ms) if datagram[1:3] == ("a", "rf") else None)
    net.run(run_ms)
    assert cost(net) * MONTH_MS / run_ms < 150e6
    assert (
        max(b - a for a, b in itertools.pairwise([*sent_ms, net.now_ms])) <= 1000 * RESERVE_KEEPALIVE_S + 100
    )
    assert net.a.link("rf").up == net.b.link("rf").up == (loss < 1)


@pytest.mark.parametrize("loaded", [False, True])
def test_turbulence_costs_nothing_more(loaded):
    calm, stormy = with_reserve(), with_reserve(beam=BEAM.but(weather=flicker(1)))
    if loaded:
        stormy.a.offer(mbps=20)
    for net in calm, stormy:
        net.run(20_000 if loaded else 600_000)
    assert stormy.a.link("rf").source_symbols == 0
    assert cost(stormy) <= 1.05 * cost(calm)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("ways", [("forward", "back"), ("forward",), ("back",)], ids="+".join)
def test_it_takes_over_within_a_second_loses_nothing_and_rests_again(seed, ways):
    net = with_reserve(seed)
    flows = net.a.offer(mbps=2), net.b.offer(mbps=2)
    net.run(1000 + 37 * seed)
    for way in ways:
        getattr(net.fso, way).change(loss=1)
    net.run(3000)
    for way in ways:
        getattr(net.fso, way).change(loss=0)
    net.run(1500)
    before = cost(net)
    net.run(3000)
    assert cost(net) - before < 500  # a keepalive each way
    assert_all_arrives(net, *flows)
    assert max(flow.longest_gap_ms for flow in flows) < 1000


@pytest.mark.parametrize("after_ms", range(0, 800, 100))
def test_an_idle_tunnel_never_counts_as_dark_while_its_reserve_works(after_ms):
    net = with_reserve()
    net.fso.change(loss=1)
    net.run(after_ms)
    assert not net.a.statistics().dark_ns
    flow = net.a.offer(mbps=1, for_ms=100)
    net.run(1000 - after_ms)
    assert flow.delivered == flow.sent > 0


def test_a_reserve_that_fails_at_rest_is_noticed_and_so_is_its_return():
    net = with_reserve()
    for loss in 1, 0:
        net.rf.change(loss=loss)
        net.run_until(lambda loss=loss: net.a.link("rf").up != loss, within_ms=25_000, every_ms=100)


def test_a_reserve_that_is_alone_carries():
    net = SimulatedPair(1, {"rf": MODEM})
    for end in net.a, net.b:
        end.set_link("rf", role=LinkRole.RESERVE)
    flow = net.a.offer(mbps=2)
    net.run(1000)
    assert_all_arrives(net, flow)
