"""What the history says of a story."""

import pytest

from gateway.status.history.recorder import Recorder
from gateway.status.snapshot import Problem
from tests.status.history.story import Story

UNPLUGGED = Problem(cause="no-carrier", message="eth1 has no carrier: check its cable.")
DEAF = Problem(cause="deaf", message="nothing comes {back}: check this receiver.")


@pytest.fixture
def story():
    story = Story(Recorder(None))
    story.play(20)
    return story


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ({"fso": {"up": False}}, "fso faded out for 4 s."),
        ({"fso": {"up": False, "problem": UNPLUGGED}}, "fso was down for 4 s: eth1 has no carrier."),
        ({"fso": {"up": False, "problem": Problem(cause="lossy", message="-")}}, "fso faded out for 4 s."),
        ({"fso": {"loss": 0.4}}, "fso had 40% loss outbound, for 4 s."),
        ({"fso": {"problem": DEAF}}, "fso was impaired for 4 s: nothing comes {back}."),
        ({"rf": {"rate": 10}}, "rf fell in outbound rate from 96 to 10 Mbit/s, for 4 s."),
        ({"rf": {"rtt_ms": 300}}, "rf rose in delay from 2 to 300 ms a round trip, for 4 s."),
        ({"rf": {"drain_left_s": 5}}, "rf was drained for 4 s."),
        ({"up": False}, "The tunnel was down for 4 s: every link is dark."),
    ],
)
def test_a_trouble_makes_one_event(story, trouble, message):
    began_s = story.wall_s
    story.play(4, **trouble)
    assert [event.ongoing for event in story.recorder.read(3600).events] == [True]
    story.play(20)
    (event,) = story.recorder.read(3600).events
    assert (event.message, event.seconds, event.ongoing) == (message, 4, False)
    assert event.link == next(name for name in (*trouble, None) if name != "up")
    assert event.time.timestamp() == pytest.approx(began_s, abs=0.5)


def test_small_and_brief_troubles_make_none(story):
    story.play(2, fso={"loss": 0.4}, rf={"rate": 10})
    story.play(60, fso={"loss": 0.02}, rf={"rate": 80, "rtt_ms": 20})
    story.play(60, rf={"rate": 10, "ceiling_mbit": 10})  # as the operator asked
    assert story.messages() == []


def test_a_link_that_flaps_makes_one_event(story):
    for _ in range(50):
        story.play(1, fso={"up": False})
        story.play(5)
    story.play(20)
    story.play(1, fso={"up": False})
    assert story.messages() == ["fso faded out on and off, for 50 s out of 4 min.", "fso faded out for 1 s."]


@pytest.mark.parametrize(
    ("waited_s", "told"), [(3, []), (31, ["The tunnel did not come up for 30 s: every link is dark."])]
)
def test_the_first_meeting_is_no_outage_and_hides_none(waited_s, told):
    story = Story(Recorder(None))
    story.play(waited_s, up=False)
    story.play(2)
    story.play(1, up=False)
    assert story.messages() == [*told, "The tunnel was down for 1 s: every link is dark."]


def test_the_last_hour_is_by_the_second_and_the_rest_in_means():
    story = Story(Recorder(None))
    story.wall_s = story.wall_s // 1800 * 1800 - 1800
    story.play(31)
    story.play(30, fso={"loss": 0.4})
    story.play(60)
    fine, day, month = (story.recorder.read(since_s) for since_s in (3600, 86400, 30 * 86400))
    assert (fine.step_s, day.step_s, month.step_s) == (1, 60, 1800)
    assert day.links["fso"]["out_loss"][:2] == [pytest.approx(0.2, abs=0.01), pytest.approx(0, abs=0.01)]
    assert month.links["rf"]["in_mbit"] == [3]
