from rich.console import Console

from gateway.cli.status_view import Meter, render
from gateway.problem import Problem
from gateway.status.aim import LinkAim, Reading
from gateway.status.counters import ClassCounters, Traffic
from gateway.status.snapshot import ClassStatus, Direction, FarEnd
from tests.ops.tools import gateway_status, link_status


def drawn(status):
    return lines_of(render(status))


def lines_of(renderable):
    console = Console(width=80, color_system=None)
    with console.capture() as capture:
        console.print(renderable)
    return [" ".join(line.split()) for line in capture.get().splitlines()]


def test_each_direction_and_both_ends_are_shown():
    out = Direction(up=True, rate_mbit=1000, used_mbit=640, loss=0.125, mtu=1500, receive_dbm=-12)
    fso = link_status(outbound=out, inbound=Direction(receive_dbm=-40), state_s=600)
    far = FarEnd(
        traffic=Traffic(received_blocks=997, repaired_blocks=40, lost_blocks=3),
        problems={"fso": Problem("dark", "at the far end, it is dark", "check the beam")},
    )
    lines = drawn(gateway_status(links={"fso": fso}, far=far, sending_mbit=560))
    assert "fso 10 min 2.00 out up ~1000 640.0 12.5% 1500 -12.0" in lines
    assert "in DOWN - - - - -40.0" in lines
    assert "out 560.0 Mbit/s; of 1,000 blocks, 40 repaired and 3 lost" in lines
    assert "! fso: at the far end, it is dark: check the beam." in lines


def test_the_far_end_s_text_stays_text():
    assert "far: [/bold]?[2J," in " ".join(drawn(gateway_status(far=FarEnd(host="[/bold]\x1b[2J"))))


def test_the_meter_shows_what_is_known_and_why_the_rest_is_not():
    aim = LinkAim(Reading(0.25, 0.02), Reading(unknown="nothing is heard"), "it may be metered")
    assert lines_of(Meter("_-#").update({"lte": aim}))[1:] == [
        "lte out - - nothing is heard",
        "in 25% 2% _",
        "lte is slow to read without probes: it may be metered.",
    ]


def test_a_far_end_that_is_not_heard_is_not_said_to_run():
    far = FarEnd(host="roof-b", version="2", uptime_s=600, age_s=175)
    assert "far: roof-b, last heard 2 min 55 s ago, release 2" in drawn(gateway_status(up=False, far=far))


def test_a_hub_says_in_words_what_is_wrong_with_a_site():
    lossy = link_status(problem=Problem("lossy", "it loses 30%", "aim it"))
    lines = drawn(gateway_status(sites={"van1": gateway_status(links={"lte": lossy})}))
    assert "van1 degraded 0 s 1/1 2.0 0.0 0.0 lte: it loses 30%" in lines


def test_one_way_only_the_direction_in_use_is_shown():
    lines = drawn(gateway_status(one_way=True, links={"fso": link_status(inbound=Direction())}))
    assert any(line.startswith("fso") and " out up " in line for line in lines)
    assert not any("DOWN" in line for line in lines)


def test_the_classes_that_have_had_traffic_are_shown():
    counters = ClassCounters(offered_packets=9000, dropped_packets=1200)
    video = ClassStatus(offered_mbit=50, sent_mbit=45, delay_ms=12.5, loss=0.1, counters=counters)
    classes = {"voice": ClassStatus(), "video": video, "background": ClassStatus(counters=counters)}
    lines = drawn(gateway_status(classes=classes))
    assert {"video 50.0 45.0 12.50 10.0% 1,200", "background 0.0 0.0 - 0.0% 1,200"} <= set(lines)
    assert not any(line.startswith("voice") for line in lines)
