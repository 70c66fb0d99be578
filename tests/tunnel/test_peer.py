"""Roles, probes, restarts and a hub's sites, on virtual time."""

import gc
import tracemalloc

import pytest
import trio

from gateway.datapath import Control
from gateway.errors import InputError
from gateway.tunnel.control_message import ControlMessage, LinkReport
from gateway.tunnel.tuning import HUB_WINDOWS_BYTES


def roles(ends, link):
    return [end.status().links[link].role for end in ends]


async def test_a_drain_holds_at_both_ends_of_an_idle_tunnel_and_ends_on_time(world):
    ends = await world.pair("fso", "rf")
    await ends[0].ask("drain", link="fso", seconds=100)
    with pytest.raises(InputError, match="only link that works"):
        await ends[0].ask("drain", link="rf", seconds=100)
    for _ in range(99):
        await trio.sleep(1)
        assert roles(ends, "fso") == ["drained"] * 2
    assert ends[1].status().links["fso"].drain_left_s == pytest.approx(1, abs=0.2)
    await trio.sleep(1.1)
    assert roles(ends, "fso") == ["active"] * 2


async def test_a_drain_holds_when_the_other_link_fails_and_can_be_ended(world):
    ends = await world.pair("fso", "rf")
    await ends[0].ask("drain", link="fso", seconds=600)
    world.cables["rf"].loss = 1
    await trio.sleep(2)
    assert all("drained link" in end.status().problem.detail for end in ends)
    await ends[0].ask("drain", link="fso", seconds=0)
    await trio.sleep(0.1)
    assert await ends[0].stream(1) == ends[1].pump_of().delivered


async def test_a_drain_outlasts_a_speed_test_that_spares_the_same_link(world):
    ends = await world.pair("fso", "rf", tx={"links": {"rf": {"quota": "1GB"}}})
    await ends[0].ask("drain", link="rf", seconds=600)
    ends[0].gateway.tunnel.peer("").path_named("rf").drains["speedtest"] = trio.current_time() + 5
    await trio.sleep(20)
    assert roles(ends, "rf") == ["drained"] * 2


@pytest.mark.parametrize("role", ["backup", "reserve", "drained"])
async def test_a_role_named_at_one_end_holds_at_both(world, role):
    ends = await world.pair("fso", "rf", rx={"links": {"rf": {"role": role}}})
    for _ in range(12):
        await trio.sleep(5)
        assert roles(ends, "rf") == [role] * 2
        assert [end.cause("rf") for end in ends] == [None, None]


async def test_a_quota_stops_its_link_within_a_few_packets(world):
    tx, rx = await world.pair("rf", tx={"links": {"rf": {"quota": "400kB"}}})
    await trio.sleep(20)
    while tx.cause("rf") != "quota":
        await tx.stream(0.004, 500, size=1200)
    assert tx.status().links["rf"].quota.used_bytes == pytest.approx(400_000, abs=5000)
    await trio.sleep(10)
    passed = world.cables["rf"].datagrams
    await tx.stream(60, 1)
    assert (world.cables["rf"].datagrams, rx.cause()) == (passed, "quota")


@pytest.mark.parametrize("loss", [0, 0.75])
async def test_an_open_meter_has_both_ends_probe_one_link_and_no_other_for_a_moment(world, loss):
    tx, _ = await world.pair("fso", "lte", tx={"links": {"lte": {"quota": "1GB"}}})
    fso, lte = world.cables["fso"], world.cables["lte"]
    fso.loss = loss
    await trio.sleep(20)
    assert tx.gateway.probe("", "lte") == "it may be metered"
    assert tx.gateway.probe("", "fso") is None
    await trio.sleep(0.2)
    before, on_lte = tx.status().links["fso"].counters, lte.datagrams
    await trio.sleep(1)
    second = tx.status().links["fso"].counters - before
    assert 1000 < min(second.sent_datagrams, second.inbound_datagrams) <= second.sent_datagrams < 2500
    assert (second.inbound_loss, 1 - second.arrived_bytes / second.sent_bytes) == pytest.approx(
        (loss, loss), abs=0.05
    )
    assert lte.datagrams - on_lte < 60
    await trio.sleep(3)
    passed = fso.datagrams
    await trio.sleep(1)
    assert fso.datagrams - passed < 300


@pytest.mark.parametrize("victim", [0, 1], ids=["tx", "rx"])
@pytest.mark.parametrize("away_s", [0, 3, 100])
async def test_either_end_may_be_killed_and_started_again(world, victim, away_s):
    ends = await world.pair("fso", "rf")
    await trio.sleep(20)
    await ends[victim].stop(kill=True)
    await trio.sleep(away_s)
    await ends[victim].start()
    await trio.sleep(2.5)
    assert await ends[victim].stream(1) == ends[1 - victim].pump_of().delivered


async def test_a_goodbye_ends_the_carrier_at_once_and_blames_no_link(world):
    tx, rx = await world.pair("fso")
    assert rx.endpoint.carrier
    await tx.stop()
    assert (rx.endpoint.carrier, rx.cause()) == (False, "peer-left")


async def test_a_blocked_endpoint_takes_the_tunnel_down_at_both_ends(world):
    tx, rx = await world.pair("fso")
    await trio.sleep(30)
    for blocked in True, False:
        tx.endpoint.blocked = blocked
        tx.endpoint.changed()
        await trio.sleep(0.01)
        assert (rx.endpoint.carrier, rx.cause()) == ((False, "far-device") if blocked else (True, None))


async def test_links_that_call_one_port_each_get_a_path(world):
    rx, tx = await world.rx("wan"), await world.tx("lte", "sat", ports=[6330, 6330])
    await trio.sleep(2)
    assert {name: link.up for name, link in rx.status().links.items()} == {"lte": True, "sat": True}
    del tx.settings["links"]["lte"]
    await tx.reload()
    await trio.sleep(2)
    assert {name: link.up for name, link in rx.status().links.items()} == {"wan": True}


async def test_a_site_may_come_back_with_other_links(world):
    hub, van = await world.hub("van"), await world.site("van")
    del van.settings["links"]["van-lte"]
    await van.reload()
    await trio.sleep(2)
    assert list(hub.status("van").links) == ["van-sat"]
    await van.stop(kill=True)
    await van.start()  # its one link now has another number
    await trio.sleep(2)
    assert {name: link.up for name, link in hub.status("van").links.items()} == {"van-sat": True}


async def test_a_hubs_totals_are_its_sites_and_outlast_them(world):
    hub = await world.hub("van1", "van2")
    vans = [await world.site(name) for name in ("van1", "van2")]
    await trio.sleep(1)
    for van in vans:
        await van.stream(1, 10)
    del hub.settings["sites"]["van1"]
    await hub.reload()
    assert (hub.status().traffic.delivered_packets, list(hub.status().sites)) == (20, ["van2"])


async def test_a_large_hubs_windows_are_bounded_together(world):
    hub = await world.hub(*(f"van{n}" for n in range(100)))
    assert (
        sum(hub.pump_of(name).statistics().window_bytes for name in hub.status().sites) <= HUB_WINDOWS_BYTES
    )


async def test_a_site_that_keeps_renaming_its_links_costs_no_memory(world):
    hub, _ = await world.hub("van"), await world.site("van")
    await trio.sleep(1)
    peer = hub.gateway.tunnel.peer("van")

    def rename(serials):
        for serial in serials:
            links = [LinkReport(number=(serial + n) % 8, name=f"{n}-{serial}") for n in range(4)]
            peer.handle(
                [Control(ControlMessage(instance=peer.far.instance, serial=serial, links=links).pack())]
            )
        world.log.clear()
        gc.collect()
        return sum(
            each.size
            for each in tracemalloc.take_snapshot()
            .filter_traces([tracemalloc.Filter(True, "*/gateway/*")])
            .statistics("filename")
        )

    tracemalloc.start()
    try:
        assert -rename(range(100, 150)) + rename(range(150, 400)) < 20_000
    finally:
        tracemalloc.stop()
