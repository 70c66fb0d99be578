"""The rate that a live stream can be sent at."""

import statistics

from gateway.datapath import LinkRole
from tests.datapath.homes import home, modem, symbols

DISH = modem(10, 10, 20)


def follow(net, seconds):
    """An encoder that looks ten times a second. Returns its mean rate, and the share of frames in time."""
    rates, pieces = [], []
    for _ in range(10 * seconds):
        rates.append(max(net.a.statistics().send_bps / 1e6, 0.5))
        pieces.append(net.a.video(mbps=rates[-1], for_ms=100))
        net.run(100)
    net.run(500)
    return statistics.fmean(rates), statistics.fmean(piece.frames_in_time() for piece in pieces)


def test_a_stream_that_follows_it_nearly_fills_steady_links_and_is_never_late():
    mbps, in_time = follow(home(LinkRole.ACTIVE, sat=DISH), 5)
    assert 0.75 * 30 < mbps < 0.93 * 30
    assert in_time == 1


def test_it_falls_with_a_link_and_returns_with_it():
    net = home(LinkRole.ACTIVE, sat=DISH)
    net.at(net.now_ms + 2000, lambda: net.links["lte"].change(mbps=4))
    assert follow(net, 10)[1] > 0.95
    assert net.a.statistics().send_bps < 14e6
    net.links["lte"].change(mbps=20)
    follow(net, 6)
    assert net.a.statistics().send_bps > 22e6


def test_it_leaves_out_an_overflow_link_until_that_stands_in():
    net = home(sat=DISH)
    assert follow(net, 5)[0] > 7
    assert symbols(net.a, "lte") < 0.02 * symbols(net.a, "sat")
    net.links["sat"].change(loss=1)
    assert follow(net, 3)[0] > 5


def test_it_is_zero_in_the_dark():
    net = home(LinkRole.ACTIVE)
    for link in net.links.values():
        link.change(loss=1)
    net.run(1000)
    assert net.a.statistics().send_bps == 0
