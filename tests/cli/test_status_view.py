import pytest
from rich.console import Console

from gateway.cli.status_view import render, shares_through
from gateway.status.snapshot import (
    ClassCounters,
    ClassStatus,
    Direction,
    FarEnd,
    LinkCounters,
    Problem,
    Traffic,
)
from tests.ops.tools import gateway_status, link_status


def drawn(status):
    console = Console(width=80, color_system=None)
    with console.capture() as capture:
        console.print(render(status))
    return [" ".join(line.split()) for line in capture.get().splitlines()]


def test_each_direction_and_both_ends_are_shown():
    out = Direction(up=True, rate_mbit=1000, used_mbit=640, loss=0.125, mtu=1500, receive_dbm=-12)
    fso = link_status(outbound=out, inbound=Direction(receive_dbm=-40), state_s=600)
    far = FarEnd(
        traffic=Traffic(received_blocks=997, repaired_blocks=40, lost_blocks=3),
        problems={"fso": Problem(cause="dark", message="check the beam")},
    )
    lines = drawn(gateway_status(links={"fso": fso}, far=far, sending_mbit=560))
    assert "fso 10 min 2.00 out up ~1000 640.0 12.5% 1500 -12.0" in lines
    assert "in DOWN - - - - -40.0" in lines
    assert "out 560.0 Mbit/s; of 1,000 blocks, 40 repaired and 3 lost" in lines
    assert "! fso, at the far end: check the beam" in lines


def test_the_far_end_s_text_stays_text():
    assert "far: [/bold]?[2J," in " ".join(drawn(gateway_status(far=FarEnd(host="[/bold]\x1b[2J"))))


def test_the_meter_shows_the_last_moment_alone():
    before = LinkCounters(sent_bytes=9000, lost_bytes=9000, missed_datagrams=500)
    after = LinkCounters(sent_bytes=10_000, lost_bytes=9250, received_datagrams=9, missed_datagrams=501)
    assert shares_through(link_status(counters=before), link_status(counters=after)) == pytest.approx(
        (0.75, 0.9)
    )


def test_the_meter_reads_zero_on_a_dark_link():
    dark = link_status(outbound=Direction(), inbound=Direction())
    assert shares_through(dark, dark) == (0, 0)
    sending = link_status(
        outbound=Direction(), inbound=Direction(up=True), counters=LinkCounters(sent_bytes=900)
    )
    assert shares_through(dark, sending) == (0, 0), "no report comes, so none of it is counted as lost"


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
