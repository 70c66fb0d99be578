"""What the history says of a story."""

import pytest

from gateway.problem import Problem
from tests.status.history.story import Story

UNPLUGGED = Problem("no-carrier", "eth1 has no carrier", "check its cable")
DEAF = Problem("deaf", "nothing comes {back}", "check this receiver")


@pytest.fixture
async def story(nursery):
    story = Story()
    nursery.start_soon(story.recorder.run)
    await story.play(20)
    return story


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ({"fso": {"up": False}}, "fso faded out for 4 s."),
        ({"fso": {"up": False, "problem": UNPLUGGED}}, "fso was down for 4 s: eth1 has no carrier."),
        ({"fso": {"up": False, "problem": Problem("lossy", "-")}}, "fso faded out for 4 s."),
        ({"fso": {"loss": 0.4}}, "fso had 40% loss outbound, for 4 s."),
        ({"fso": {"problem": DEAF}}, "fso was impaired for 4 s: nothing comes {back}."),
        ({"rf": {"rate": 10}}, "rf fell in outbound rate from 96 to 10 Mbit/s, for 4 s."),
        ({"rf": {"rtt_ms": 300}}, "rf rose in delay from 2 to 300 ms a round trip, for 4 s."),
        ({"rf": {"drain_left_s": 5}}, "rf was drained for 4 s."),
    ],
)
async def test_a_trouble_makes_one_event(autojump_clock, story, trouble, message):
    began = story.recorder.read(1).until
    await story.play(4, **trouble)
    assert [(event.ongoing, "for at least" in event.message) for event in story.events()] == [(True, True)]
    await story.play(20)
    (event,) = story.events()
    assert (event.link, event.message, event.seconds, event.ongoing) == (*trouble, message, 4, False)
    assert (event.time - began).total_seconds() in (0, 1)


async def test_an_outage_has_its_true_length_and_each_link_its_own_event(autojump_clock, story):
    await story.play(20, fso={"up": False})
    await story.play(15, up=False)
    await story.play(20, fso={"up": False})
    await story.play(30)
    await story.play(175, up=False)
    await story.play(2)
    assert story.messages() == [
        "fso faded out for 55 s.",
        "The tunnel was down for 15 s: every link is dark.",
        "rf was down for 15 s.",
        "The tunnel was down for 2 min 55 s: every link is dark.",
        "fso was down for 2 min 55 s.",
        "rf was down for 2 min 55 s.",
    ]


async def test_no_number_of_fades_hides_an_outage(autojump_clock, story):
    await story.play(5, up=False)
    for _ in range(30):
        await story.play(11, fso={"frames": 10}, rf={"frames": 10})
        await story.play(1, fso={"up": False})
    past = story.recorder.read(3600, 20)
    assert [event.kind for event in past.events] == ["start", "outage", *["dark"] * 20]
    assert past.omitted_events == 12


async def test_small_and_brief_troubles_make_none(autojump_clock, story):
    await story.play(2, fso={"loss": 0.4}, rf={"rate": 10})
    await story.play(60, fso={"loss": 0.02}, rf={"rate": 80, "rtt_ms": 20})
    await story.play(60, rf={"rate": 10, "ceiling_mbit": 10})  # as the operator asked
    assert story.messages() == []


async def test_a_link_that_flaps_makes_one_event(autojump_clock, story):
    for _ in range(50):
        await story.play(1, fso={"up": False})
        await story.play(5)
    await story.play(20)
    await story.play(1, fso={"up": False})
    await story.play(1)
    assert story.messages() == [
        "fso faded out on and off, for 50 s out of 4 min 55 s.",
        "fso faded out for 1 s.",
    ]


@pytest.mark.parametrize(
    ("waited_s", "told"), [(3, []), (30, ["The tunnel did not come up for 30 s: every link is dark."])]
)
async def test_the_first_meeting_is_no_outage_and_hides_none(autojump_clock, waited_s, told):
    async with Story().recorded() as story:
        await story.play(waited_s, up=False)
        await story.play(2)
        await story.play(1, up=False)
        await story.play(1)
        of_tunnel = [event.message for event in story.events() if not event.link]
    assert of_tunnel == [*told, "The tunnel was down for 1 s: every link is dark."]


async def test_the_last_hour_is_by_the_second_and_the_rest_in_means(autojump_clock, story):
    await story.play(60 - story.recorder.read(1).until.second)
    await story.play(30, fso={"loss": 0.4})
    await story.play(60)
    fine, day, month = (story.recorder.read(since_s) for since_s in (3600, 86400, 30 * 86400))
    assert (fine.step_s, day.step_s, month.step_s) == (1, 60, 1800)
    assert day.links["fso"]["out_loss"][-2:] == [0.2, 0]
    assert set(month.links["rf"]["in_mbit"]) == {3}


async def test_an_idle_tunnel_is_seldom_looked_at_and_its_chart_has_every_second(autojump_clock, story):
    await story.play(10, fso={"frames": 10}, rf={"frames": 10})
    looks = story.looks
    await story.play(400, fso={"frames": 10}, rf={"frames": 10})
    assert story.looks - looks < 55
    series = story.recorder.read(400).links["fso"]
    assert len(series["time"]) >= 399
    assert set(series["out_mbit"]) == {0.12}
