"""What whole gateways are billed on a link that rests, and what status says of it, on virtual time."""

import pytest
import trio

MONTH_S = 30 * 86400


def with_role(role, **more):
    return {"links": {"lte": {"role": role} | more}}


async def bytes_a_month(cable, seconds):
    before = cable.ip_bytes
    await trio.sleep(seconds)
    return (cable.ip_bytes - before) * MONTH_S / seconds


@pytest.mark.parametrize("side", ["tx", "rx"])
async def test_an_overflow_link_set_at_one_end_rests_at_both_and_carries_a_cut(world, side):
    ends = await world.pair("sat", "lte", **{side: with_role("overflow")})
    await trio.sleep(40)
    assert await bytes_a_month(world.cables["lte"], 300) < 100e6
    assert [(end.status().links["lte"].role, end.status().health) for end in ends] == [("overflow", "up")] * 2
    world.cables["sat"].loss = 1
    packets = await ends[0].stream(2)
    await trio.sleep(1)
    assert ends[1].status().traffic.delivered_packets == len(packets)


@pytest.mark.parametrize("role", ["reserve", "overflow"])
@pytest.mark.parametrize("gone", [0, 1], ids=["tx is off", "rx is off"])
async def test_it_stays_nearly_silent_while_the_far_end_is_off_and_finds_it_again(world, role, gone):
    ends = await world.pair("sat", "lte", tx=with_role(role))
    await trio.sleep(5)
    await ends[gone].stop(kill=True)
    world.cables["sat"].loss = 1
    await trio.sleep(300)
    assert await bytes_a_month(world.cables["lte"], 200) < 100e6
    await ends[gone].start()
    await trio.sleep(12)
    assert [end.status().up for end in ends] == [True, True]


async def test_it_returns_by_itself_after_a_long_time_without_any_link(world):
    ends = await world.pair("sat", "lte", tx=with_role("overflow"))
    await trio.sleep(5)
    world.cables["sat"].loss = world.cables["lte"].loss = 1
    await trio.sleep(60)
    world.cables["lte"].loss = 0
    await trio.sleep(4)
    assert [end.status().up for end in ends] == [True, True]


@pytest.mark.parametrize("quota", [{}, {"quota": "500GB"}])
async def test_status_tells_where_the_bytes_went_and_what_the_month_will_come_to(world, quota):
    tx, rx = await world.pair("lte", tx=with_role("active", **quota))
    await tx.stream(40, 10, size=1000)
    assert tx.status().links["lte"].usage.month_bytes is None
    before = world.cables["lte"].ip_bytes
    await tx.stream(80, 10, size=1000)
    per_s = (world.cables["lte"].ip_bytes - before) / 80
    for link in tx.status().links["lte"], rx.status().links["lte"]:
        usage = link.usage
        assert usage.traffic_bytes == pytest.approx(1200 * 1100, rel=0.02)
        assert usage.repair_bytes < 0.01 * usage.traffic_bytes < usage.upkeep_bytes
        month = link.quota.used_bytes + per_s * link.quota.renews_in_s if quota else per_s * MONTH_S
        assert usage.month_bytes == pytest.approx(month, rel=0.05)
