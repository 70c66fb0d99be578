"""Whole gateways on virtual time, under known weather, kills and restarts. The history must be true."""

import random
import shutil

import pytest
import trio

from gateway.status.history.recorder import Recorder

EPOCH_S = 1_800_000_000.3


def wall_s():
    return EPOCH_S + trio.current_time()


class Recording:
    """Gives each run of a gateway the file as the last one left it."""

    def __init__(self, world, end):
        self._world, self.end, self._runs = world, end, 0
        self._begin()

    def _begin(self):
        gateway, self._scope, self._over = self.end.gateway, trio.CancelScope(), trio.Event()
        self._folder = self._world.folder / f"{id(self)}-{self._runs}"
        gateway.history = Recorder(
            self._folder / "history", lambda site: gateway.snapshot(site, sites=False), wall_s
        )
        gateway.history.follow(gateway.config.sites or ())
        self._world.nursery.start_soon(self._run, gateway.history)

    async def _run(self, recorder):
        with self._scope:
            await recorder.run()
        self._over.set()

    async def restart(self, *, kill, away_s):
        self._runs += 1
        following = self._world.folder / f"{id(self)}-{self._runs}"
        if kill:
            shutil.copytree(self._folder, following)
        self._scope.cancel()
        await self._over.wait()
        if not kill:
            shutil.copytree(self._folder, following)
        await self.end.stop(kill=kill)
        await trio.sleep(away_s)
        await self.end.start()
        self._begin()

    def events(self, *kinds, site=""):
        return [event for event in self.end.gateway.recall(3600, site=site).events if event.kind in kinds]


async def keep_busy(end):
    while True:
        await end.stream(1, per_second=5)


@pytest.mark.parametrize(("seed", "at_rx"), [(1, False), (2, True)])
async def test_events_are_true_to_a_second(world, seed, at_rx):
    draw, ends = random.Random(seed), await world.pair("fso", "rf")
    recording, truth = Recording(world, ends[at_rx]), []
    world.nursery.start_soon(keep_busy, ends[not at_rx])

    def cut(*names):
        for name, cable in world.cables.items():
            cable.loss = name in names
        return wall_s()

    for story in draw.sample(["fade", "outage", "fog", "kill", "kill in the dark", "restart"], 6):
        await trio.sleep(draw.uniform(14, 20))
        length_s, link = draw.uniform(4, 25), draw.choice(["fso", "rf"])
        dark = {"fade": [link], "fog": ["fso"], "kill": [], "restart": []}.get(story, ["fso", "rf"])
        began = cut(*dark)
        await trio.sleep(length_s)
        if story == "fog":  # and the radio fails within it
            failed = cut("fso", "rf")
            await trio.sleep(draw.uniform(4, 9))
            mended = cut("fso")
            truth += [(kind, name, failed, mended, 1) for kind, name in [("outage", None), ("dark", "rf")]]
            await trio.sleep(draw.uniform(4, 9))
        ended, slack_s = cut(), 10 if "kill" in story else 1
        truth += [("dark", name, began, ended, slack_s) for name in dark]
        truth += [("outage", None, began, ended, slack_s)] * (len(dark) == 2)
        if story in ("kill", "kill in the dark", "restart"):
            await recording.restart(kill=story != "restart", away_s=length_s)
            truth.append(("away", None, ended, wall_s(), slack_s))
    await trio.sleep(5)

    told = recording.events("dark", "outage", "away")
    for kind, link, began, ended, slack_s in truth:
        event = next(each for each in told if (each.kind, each.link) == (kind, link))
        told.remove(event)
        start_s, (start_slack_s, end_slack_s) = (
            event.time.timestamp(),
            (slack_s, 1) if kind == "away" else (1, slack_s),
        )
        assert start_s == pytest.approx(began, abs=start_slack_s), event
        assert start_s + event.seconds == pytest.approx(ended, abs=end_slack_s), event
        assert ("at least" in event.message, event.ongoing) == (slack_s > 1 and kind != "away", False), event
    assert told == []
    assert recording.events("outbound-loss", "inbound-loss", "impaired", "waiting") == []


async def test_an_outage_that_a_kill_cuts_short_keeps_its_length_and_the_gap_is_told(world):
    recording = Recording(world, (await world.pair("fso", "rf"))[0])
    await trio.sleep(60)
    for cable in world.cables.values():
        cable.loss = 1
    await trio.sleep(45)
    await recording.restart(kill=True, away_s=30)
    await trio.sleep(3)
    outage, away = recording.events("outage", "away")
    assert outage.message.startswith(
        ("The tunnel was down for at least 44 s: ", "The tunnel was down for at least 45 s: ")
    )
    assert away.message == "The gateway was not running for at most 31 s."


async def test_a_spell_of_loss_on_an_idle_tunnel_is_timed_once_traffic_begins(world):
    tx, _ = await world.pair("fso")
    recording = Recording(world, tx)
    await trio.sleep(41)
    world.nursery.start_soon(tx.stream, 14, 150, 1000)
    await trio.sleep(4)
    world.cables["fso"].forth_loss, began = 0.3, wall_s()
    await trio.sleep(6)
    world.cables["fso"].forth_loss = 0
    await trio.sleep(15)
    (event,) = recording.events("outbound-loss", "inbound-loss")
    assert event.time.timestamp() == pytest.approx(began, abs=1)
    assert event.time.timestamp() + event.seconds == pytest.approx(began + 6, abs=1)
    assert int(event.message.removeprefix("fso had ").partition("%")[0]) == pytest.approx(30, abs=6)


async def test_a_hub_ranks_its_sites_by_what_is_wrong_and_keeps_each_one_s_own_history(world):
    recording = Recording(world, await world.hub("a-lossy", "b-well", "c-worse", "d-off"))
    for name in "a-lossy", "b-well", "c-worse":
        await world.site(name)
    await trio.sleep(5)
    world.cables["a-lossy-lte"].loss = world.cables["a-lossy-sat"].loss = world.cables["c-worse-lte"].loss = (
        0.3
    )
    world.cables["c-worse-sat"].loss = 1
    await trio.sleep(40)
    sites = recording.end.status().sites
    assert [(name, site.health) for name, site in sites.items()] == [
        ("d-off", "down"),
        ("c-worse", "degraded"),
        ("a-lossy", "degraded"),
        ("b-well", "up"),
    ]
    lossy, well = (recording.end.gateway.recall(20, site=name) for name in ("a-lossy", "b-well"))
    assert list(well.links) == ["b-well-lte", "b-well-sat"]
    assert set(well.links["b-well-lte"]["in_loss"]) <= {0, None}
    losses = [each for each in lossy.links["a-lossy-lte"]["in_loss"] if each is not None]
    assert sum(losses) / len(losses) == pytest.approx(0.3, abs=0.1)
    assert [event.link for event in recording.events("dark", site="c-worse")] == ["c-worse/c-worse-sat"]
    assert recording.events("dark", site="b-well") == []
    assert list(recording.end.gateway.recall(20).links) == ["wan"]
