"""A reload takes all of a change or none, on virtual time. test_reload.py has real daemons."""

import pytest
import trio

from gateway.errors import GatewayError, InputError
from tests.virtual import SERVER, Socket


def write_keys(world, end, *names):
    end.settings["key_file"].write_text("".join(world.key(name).read_text() for name in names))


@pytest.mark.parametrize("obstacle", ["port", "routes"])
async def test_a_change_that_fails_halfway_changes_nothing(world, obstacle):
    tx, rx = await world.pair("fso", "rf")
    followed = []

    def follow(config):
        followed.append(config)
        if obstacle == "routes" and config.code == "r10":
            raise OSError("the kernel refuses")

    rx.endpoint.follow, before = follow, rx.gateway.config
    write_keys(world, rx, "another")
    rx.settings |= {
        "code": "r10",
        "links": {"rf": rx.settings["links"]["rf"], "new": {"interface": "server", "listen": ":7000"}},
    }
    with (
        Socket(world, "server", 7000 if obstacle == "port" else 7001),
        pytest.raises(GatewayError) as refusal,
    ):
        await rx.reload()
    assert refusal.value.exit_code == 1
    await trio.sleep(5)
    status = rx.status()
    assert (status.handshakes, status.outages, list(status.links)) == (1, 0, ["fso", "rf"])
    assert status.reload_error == str(refusal.value)
    assert [before] == [rx.gateway.config] == (followed[-1:] or [before])
    assert tx.status().links["fso"].state_s > 5


async def test_a_key_file_that_is_gone_is_the_answer(world):
    tx, _ = await world.pair("fso")
    tx.settings["key_file"].unlink()
    with pytest.raises(InputError, match="there is no key"):
        await tx.reload()
    assert tx.status().up


@pytest.mark.parametrize("first", [0, 1], ids=["tx", "rx"])
@pytest.mark.parametrize("delay_s", [0.002, 0.3])
async def test_the_manuals_change_of_key_loses_nothing(world, nursery, first, delay_s):
    ends = await world.pair("fso")
    world.cables["fso"].delay_s = delay_s
    world.key("old").write_text(world.key("tx.key").read_text())
    await trio.sleep(15)

    async def change():
        for keys in ("old", "new"), ("new",):
            for end in ends[first], ends[1 - first]:
                write_keys(world, end, *keys)
                await end.reload()
                await trio.sleep(12)

    before = [end.status().outages for end in ends]
    nursery.start_soon(change)
    sent = await ends[0].stream(50, per_second=5)
    await trio.sleep(2)
    assert ends[1].pump_of().delivered == sent
    assert [end.status().outages for end in ends] == before


@pytest.mark.parametrize("remover", [0, 1], ids=["tx", "rx"])
async def test_removing_the_key_in_use_beside_another_loses_nothing(world, nursery, remover):
    world.key("tx.key").write_text(world.key("new").read_text() + world.key("old").read_text())
    ends = await world.pair("fso")
    sent = await ends[0].stream(1)
    write_keys(world, ends[remover], "new")
    await ends[remover].reload()
    sent += await ends[0].stream(2)
    assert ends[1].pump_of().delivered == sent
    assert [(end.status().handshakes, end.status().outages) for end in ends] == [(2, 0)] * 2


async def test_a_replaced_key_is_shut_out_at_once_and_the_new_one_let_in(world):
    hub = await world.hub("van1", "van2")
    world.key("stolen").write_text(world.key("van1").read_text())
    thief, _ = await world.site("thief", key="stolen"), await world.site("van2")
    await trio.sleep(2)
    assert await thief.stream(1) == hub.pump_of("van1").delivered

    world.key("van1").write_text(world.key("fresh").read_text())
    await hub.reload()
    hub.pump_of("van1").delivered.clear()
    await thief.stream(0.1)
    van = await world.site("van1")
    await thief.stream(1)
    assert (van.status().up, thief.status().up, hub.cause(site="van1")) == (True, False, None)
    assert await van.stream(1) == hub.pump_of("van1").delivered
    assert (hub.status("van2").handshakes, hub.status("van2").outages) == (1, 0)


async def test_a_hello_that_waits_under_a_removed_key_is_worth_nothing(world):
    rx = await world.rx("fso", key="rx.key")
    world.key("tx.key").write_text(world.key("rx.key").read_text())
    tx = await world.tx("fso", key="tx.key")
    await trio.sleep(0.003)  # rx has answered, and tx has yet to use the keys
    write_keys(world, rx, "new")
    await rx.reload()
    await tx.stream(2)
    assert (tx.status().handshakes, rx.status().handshakes, rx.pump_of().delivered) == (1, 0, [])


@pytest.mark.parametrize("roof", [0, 1], ids=["tx", "rx"])
@pytest.mark.parametrize("change", ["key", "port"])
async def test_a_roof_that_a_change_cuts_off_comes_back_though_nobody_waits(world, roof, change):
    ends = await world.pair("fso")
    if change == "key":
        write_keys(world, ends[roof], "wrong")
    else:
        ends[roof].settings["links"]["fso"] |= {"listen": ":7000"} if roof else {"peer": f"{SERVER}:7000"}
    with trio.move_on_after(30):
        await ends[roof].reload(60)
    assert not ends[roof].status().up
    with pytest.raises(GatewayError, match="earlier reload"):
        await ends[roof].reload()
    await trio.sleep(33)
    assert [end.status().up for end in ends] == [True, True]
    assert "old settings and keys are back" in ends[roof].status().reload_error


@pytest.mark.parametrize("roof", [0, 1], ids=["tx", "rx"])
async def test_a_change_is_confirmed_as_soon_as_the_other_roof_follows(world, nursery, roof):
    ends = await world.pair("fso")
    for end in ends:
        write_keys(world, end, "new")

    async def follow():
        await trio.sleep(20)
        await ends[1 - roof].reload()

    nursery.start_soon(follow)
    began = trio.current_time()
    await ends[roof].reload(60)
    assert trio.current_time() - began == pytest.approx(21, abs=1.5)
    await trio.sleep(60)
    assert (ends[roof].status().up, ends[roof].status().reload_error) == (True, None)


async def test_a_hub_confirms_by_the_sites_that_were_up(world):
    hub = await world.hub("van1", "parked")
    await world.site("van1")
    await trio.sleep(20)
    await hub.reload(5)
    world.key("van1").write_text(world.key("wrong").read_text())
    with pytest.raises(GatewayError, match="site van1 was not reached in 5 s"):
        await hub.reload(5)
    await trio.sleep(2)
    assert hub.status("van1").up
