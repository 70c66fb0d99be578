"""The aiming meter of whole gateways, on virtual time."""

import pytest
import trio


async def readings(end, seconds, link="fso"):
    """As a page asks for them."""
    found = []
    for _ in range(round(seconds / 0.2)):
        await trio.sleep(0.2)
        found.append(end.gateway.aiming.read("", link)[link])
    return found


def shares(found):
    return [way.share for each in found for way in (each.inbound, each.outbound)]


@pytest.mark.parametrize("links", [("fso",), ("fso", "rf")])
@pytest.mark.parametrize("at_rx", [False, True])
async def test_it_is_within_5_points_in_a_second_on_an_idle_tunnel(world, links, at_rx):
    end = (await world.pair(*links))[at_rx]
    await trio.sleep(60)
    assert set(shares(await readings(end, 1))) - {None} <= {each / 1e4 for each in range(9900, 10001)}
    for through in 1, 0.25, 0.2, 0.6:
        world.cables["fso"].loss = 1 - through
        found = (await readings(end, 1.6))[4:]
        assert shares(found) == pytest.approx([through] * 8, abs=0.05)


async def test_probes_end_with_the_meter(world):
    tx, _ = await world.pair("fso")
    await readings(tx, 1)
    await trio.sleep(5)
    probed = world.cables["fso"].datagrams
    await trio.sleep(5)
    assert world.cables["fso"].datagrams - probed < 200 < probed / 10


@pytest.mark.parametrize("setting", [{"quota": "1GB"}, {"role": "backup"}, {"role": "reserve"}])
async def test_a_metered_link_gets_no_probes_and_its_reading_tells_how_coarse_it_is(world, setting):
    _, rx = await world.pair("fso", "lte", tx={"links": {"lte": setting}})
    await trio.sleep(20)
    before = world.cables["lte"].datagrams
    await readings(rx, 1, "fso")
    found = await readings(rx, 15, "lte")
    assert world.cables["lte"].datagrams - before < 16 * 25
    assert "metered" in found[-1].unprobed
    assert all(
        each.inbound.share is None or (each.inbound.share == 1 and each.inbound.margin > 0.01)
        for each in found
    )


async def test_what_only_the_far_end_can_tell_is_not_known_once_the_only_link_is_cut(world):
    tx, _ = await world.pair("fso")
    await readings(tx, 1)
    world.cables["fso"].loss = 1
    for each in (await readings(tx, 6))[4:]:
        assert (each.inbound.share, each.outbound.share, each.outbound.dbm) == (0, None, None)
        assert "nothing is heard" in each.outbound.unknown


async def test_a_beam_that_is_dark_one_way_reads_0_that_way_alone(world):
    tx, _ = await world.pair("fso", "rf")
    world.cables["fso"].forth_loss = 1
    assert set(map(tuple, (shares([each]) for each in (await readings(tx, 3))[5:]))) == {(1, 0)}


async def test_a_one_way_sender_knows_nothing_and_its_receiver_does(world):
    tx, rx = await world.pair("fso", feedback="none", tx={"links": {"fso": {"rate": "10M"}}})
    assert set(shares(await readings(tx, 2))) == {None}
    assert shares(await readings(rx, 4))[-2:] == [1, None]


async def test_a_wrong_key_gives_no_figure(world):
    rx = await world.rx("fso", key="another")
    await world.tx("fso")
    assert set(shares(await readings(rx, 2))) == {None}
    assert rx.cause() == "wrong-key"
