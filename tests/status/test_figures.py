"""Each figure and cause against the truth, on virtual time."""

import random

import pytest
import trio

from gateway.datapath import Control
from gateway.status.counters import LinkCounters
from gateway.tunnel.control_message import ControlMessage


def logged(world, event):
    return [each for each in world.log if each["event"] == event]


def cut(world, loss=1):
    for cable in world.cables.values():
        cable.loss = loss


@pytest.mark.parametrize(("seed", "idle_s"), [(1, 0), (2, 30)])
async def test_outages_are_counted_and_dated_to_the_second(world, seed, idle_s):
    ends, draw, total_s = await world.pair("fso", "rf"), random.Random(seed), 0
    for outages in range(1, 4):
        await trio.sleep(idle_s + draw.uniform(2, 5))
        cut(world)
        await trio.sleep(seconds := draw.uniform(3, 25))
        for status in (end.status() for end in ends):
            assert (status.up, status.outages) == (False, outages)
            assert [each.state_s for each in (status, *status.links.values())] == pytest.approx(
                [seconds] * 3, abs=1
            )
        cut(world, 0)
        await trio.sleep(3)
        total_s += seconds + 3 - ends[0].status().state_s
        assert ends[0].status().state_s > 2
        assert ends[0].status().unavailable_s == pytest.approx(total_s, abs=outages)
    told = [each["length_s"] for each in logged(world, "outage over")]
    assert sum(told) == pytest.approx(sum(end.status().unavailable_s for end in ends), abs=0.01)


async def test_each_link_has_its_own_dark_time(world):
    ends = await world.pair("fso", "rf")
    before = [end.status() for end in ends]
    for name, loss, seconds in ("fso", 1, 20), ("rf", 1, 15), ("rf", 0, 20), ("fso", 0, 5):
        world.cables[name].loss = loss
        await trio.sleep(seconds)
    for old, new in zip(before, (end.status() for end in ends), strict=True):
        fso, rf = (new.links[name].counters - old.links[name].counters for name in ("fso", "rf"))
        assert (fso.dark_s, rf.dark_s, new.unavailable_s) == pytest.approx((55, 15, 15), abs=1.5)
        assert (fso.down_s, new.degraded_s - old.degraded_s) == pytest.approx(
            (40, 40), abs=2
        )  # of two spells


@pytest.mark.parametrize("per_second", [0.2, 20])
async def test_loss_is_named_while_it_lasts_and_nothing_else_is_blamed(world, per_second):
    tx, rx = await world.pair("fso", "rf")
    await tx.stream(5, per_second)
    world.cables["fso"].forth_loss = 0.3
    await tx.stream(10, per_second)
    assert "outbound" in tx.status().links["fso"].problem.detail
    assert "inbound" in rx.status().links["fso"].problem.detail
    assert tx.status().links["fso"].outbound.loss == pytest.approx(0.3, abs=0.15)
    assert (tx.cause("fso"), rx.cause("fso"), tx.cause("rf")) == ("lossy", "lossy", None)
    world.cables["fso"].forth_loss = 0
    await tx.stream(10, per_second)
    assert (tx.cause("fso"), rx.cause("fso"), tx.status().far.problems) == (None, None, {})


async def test_a_link_that_is_back_from_an_outage_is_not_called_lossy(world):
    ends = await world.pair("fso", "rf")
    world.cables["fso"].loss = 1
    await ends[0].stream(3)
    world.cables["fso"].loss = 0
    for _ in range(20):
        await ends[0].stream(0.2)
        assert "lossy" not in [end.cause("fso") for end in ends]
    assert [each["cause"] for each in logged(world, "link down")] == ["dark"] * 2


async def test_a_loss_that_too_few_frames_tell_is_unknown(world):
    tx, rx = await world.pair("fso", "lte", links={"lte": {"role": "reserve"}})
    await trio.sleep(2)
    assert tx.status().links["lte"].up
    assert tx.status().links["lte"].outbound.loss is rx.status().links["lte"].inbound.loss is None
    for _ in range(10):
        await trio.sleep(7)
        assert tx.status().links["fso"].outbound.loss == rx.status().links["fso"].inbound.loss == 0


async def test_rates_are_of_the_last_second_and_nothing_is_being_sent_in_the_dark(world):
    tx, rx = await world.pair("fso", "rf")
    await trio.sleep(30)
    await tx.stream(1, 100, size=1246)
    assert (tx.status().sending_mbit, rx.status().receiving_mbit) == pytest.approx((1, 1), rel=0.1)
    cut(world)
    await tx.stream(0.4, 100, size=1246)
    assert tx.status().sending_mbit == 0
    cut(world, 0)
    await trio.sleep(3)
    assert tx.status().sending_mbit == rx.status().receiving_mbit == 0


async def test_the_far_ends_fault_comes_in_words_and_goes_with_it(world):
    tx, rx = await world.pair("fso", "rf")
    world.cables["fso"].forth_loss = 1
    await trio.sleep(3)
    problem = tx.status().far.problems["fso"]
    assert (problem.cause, problem.detail) == ("deaf", "at the far end, it hears nothing on the link")
    assert "transmitter" in problem.cure
    await rx.stop(kill=True)
    await trio.sleep(2)
    status = tx.status()
    assert (status.far.problems, status.links["rf"].inbound.rate_mbit) == ({}, 0)


async def test_an_address_is_never_said_to_have_no_address(world):
    tx = await world.tx("fso")
    assert tx.cause("fso") == "silent"
    assert not logged(world, "link down")


async def test_a_lost_carrier_is_named_at_once_with_its_cure(world):
    tx, _ = await world.pair("fso")
    world.cables["fso"].carrier = False
    tx.gateway.tunnel.look_at_network()
    await trio.sleep(1.5)
    problem = tx.status().problem
    assert (
        problem.message
        == "no link works, and on link fso, fso has no carrier: check its cable, and the terminal's power."
    )


async def test_a_peer_of_release_1_0_is_named_as_too_old(world):
    tx, _ = await world.pair("fso")
    peer = tx.gateway.tunnel.peer("")
    peer.handle([Control(ControlMessage(instance=peer.far.instance, serial=10**6, version="1.0.0").pack())])
    await trio.sleep(0.1)
    assert not tx.status().up
    assert "1.0.0, is too old" in tx.status().problem.detail


async def test_errored_seconds_are_exact_at_a_large_hub(world):
    hub = await world.hub(*(f"van{n}" for n in range(130)))
    await world.site("van7")
    await trio.sleep(2)
    cut(world)
    await hub.stream(10, per_second=10, site="van7")
    assert hub.status("van7").errored_s == pytest.approx(10, abs=1)


async def test_an_idle_gateway_sleeps_and_a_status_changes_nothing(world):
    tx, rx = await world.pair("fso", "rf")
    await tx.stream(30, per_second=0.2)
    reads = [end.pump_of().reads for end in (tx, rx)]
    await tx.stream(80, per_second=0.2)
    assert [
        end.pump_of().reads - before for end, before in zip((tx, rx), reads, strict=True)
    ] == pytest.approx([10, 10], abs=1)
    last_update = tx.gateway.tunnel.peer("").reading
    assert tx.status().far.age_s < 10
    assert tx.gateway.tunnel.peer("").reading is last_update


async def test_a_still_tunnel_repeats_its_message_until_one_packet_makes_it_untrue(world):
    tx, rx = await world.pair("fso", "rf")
    await trio.sleep(30)
    reads = rx.pump_of().reads
    await trio.sleep(80)
    assert rx.pump_of().reads == reads
    await tx.stream(1, per_second=1)
    await trio.sleep(8)
    far = tx.status().far
    assert (far.traffic.delivered_packets, far.uptime_s + far.age_s) == (1, pytest.approx(120, abs=1))


def test_counters_subtract_and_tell_their_loss():
    later = LinkCounters(
        sent_bytes=300, lost_bytes=60, received_datagrams=4, missed_datagrams=1, fades=(2,) * 12
    )
    between = later - LinkCounters(sent_bytes=100, lost_bytes=10, received_datagrams=1, fades=(1,) * 12)
    assert (between.outbound_loss, between.inbound_loss, between.fades) == (0.25, 0.25, (1,) * 12)
    assert (later - later).outbound_loss is (later - later).inbound_loss is None
