"""Rules that give traffic a class. Simulated flows go from port 32768 and up to port 5201."""

from ipaddress import ip_network

import pytest

from gateway.datapath import MAX_RULES, ClassRule, Framing, Settings, TrafficClass
from gateway.lab.pair import SimulatedPair
from tests.datapath.scenes import MAST, assert_all_arrives, measure

VOICE, VIDEO, BEST_EFFORT, BACKGROUND = TrafficClass
ICMP, TCP, UDP = 1, 6, 17
EF = 46


def pair(*rules, **settings):
    return SimulatedPair(1, {"rf": MAST}, Settings(rules=rules, **settings))


def classes_in_use(end):
    return {name for name, each in end.statistics().classes.items() if each.offered_packets}


def class_of(*rules, framing=Framing.IP, **flow):
    net = pair(*rules, framing=framing)
    net.a.offer(mbps=1, size=200, **flow)
    net.run(20)
    (only,) = classes_in_use(net.a)
    return only


@pytest.mark.parametrize("framing", [Framing.IP, Framing.ETHERNET])
@pytest.mark.parametrize(
    ("conditions", "matches_ipv4", "matches_ipv6"),
    [
        ({}, True, True),
        ({"protocol": UDP}, True, True),
        ({"protocol": TCP}, False, False),
        ({"ports": (5201, 5201)}, True, True),
        ({"ports": (32768, 65535)}, True, True),
        ({"ports": (1, 5200)}, False, False),
        ({"ports": (5202, 32767)}, False, False),
        ({"network": ip_network("10.0.0.1/32")}, True, False),
        ({"network": ip_network("10.0.0.0/9")}, True, False),
        ({"network": ip_network("10.128.0.0/9")}, False, False),
        ({"network": ip_network("0.0.0.0/0")}, True, False),
        ({"network": ip_network("fd00::1/128")}, False, True),
        ({"network": ip_network("fc00::/7")}, False, True),
        ({"network": ip_network("fc00::/8")}, False, False),
        ({"protocol": UDP, "ports": (5201, 5201), "network": ip_network("10.0.0.0/8")}, True, False),
        ({"protocol": TCP, "ports": (5201, 5201), "network": ip_network("10.0.0.0/8")}, False, False),
    ],
)
def test_a_packet_must_meet_every_condition(framing, conditions, matches_ipv4, matches_ipv6):
    found = [class_of(ClassRule(VIDEO, **conditions), framing=framing, ipv6=ipv6) for ipv6 in (False, True)]
    assert found == [VIDEO if matches else BEST_EFFORT for matches in (matches_ipv4, matches_ipv6)]


def test_the_first_rule_that_matches_wins_and_the_dscp_comes_last():
    misses = ClassRule(VIDEO, TCP)
    assert class_of(misses, ClassRule(BACKGROUND, UDP), ClassRule(VIDEO), dscp=EF) == BACKGROUND
    assert class_of(misses, dscp=EF) == VOICE


def test_the_last_rule_of_a_full_table_counts_and_one_more_is_refused():
    rules = [ClassRule(VOICE, TCP)] * (MAX_RULES - 1) + [ClassRule(VIDEO, UDP)]
    assert class_of(*rules) == VIDEO
    with pytest.raises(ValueError, match="the limit is 64"):
        pair(*rules, ClassRule(VIDEO))


def test_one_rule_serves_both_directions_and_a_ping_has_no_ports():
    net = pair(
        ClassRule(BACKGROUND, TCP, (5201, 5201)), ClassRule(VIDEO, ports=(1, 65535)), ClassRule(VOICE, ICMP)
    )
    net.a.tcp()
    net.a.ping()
    net.run(200)
    assert classes_in_use(net.a) == classes_in_use(net.b) == {BACKGROUND, VOICE}


def test_only_a_rule_without_conditions_matches_the_udp_service():
    assert class_of(ClassRule(VOICE, UDP), ClassRule(VIDEO), framing=Framing.DATAGRAM) == VIDEO


def beside_downloads(*rules):
    net = pair(*rules)
    stream = net.a.offer(mbps=8)
    for _ in range(8):
        net.a.tcp()
    measure(net, after_ms=1000, for_ms=1000)
    return stream, net.a.statistics().classes


def test_a_rule_saves_an_unmarked_stream_from_a_crowd_of_downloads():
    assert beside_downloads()[0].mbps < 4
    stream, classes = beside_downloads(ClassRule(VIDEO, UDP))
    assert stream.mbps == pytest.approx(8, rel=0.03)
    assert classes[VIDEO].dropped_packets == 0 < classes[BEST_EFFORT].dropped_packets


def test_every_packet_of_a_class_is_counted_as_sent_or_dropped():
    net = pair(ClassRule(VIDEO, UDP))
    flood, ping = net.a.offer(mbps=50, for_ms=500), net.a.ping()
    net.run(2000)
    assert_all_arrives(net, ping)
    video, rest = (net.a.statistics().classes[name] for name in (VIDEO, BEST_EFFORT))
    assert (video.offered_packets, video.sent_packets) == (flood.sent, flood.delivered)
    assert video.dropped_packets == flood.sent - flood.delivered > 0
    assert (rest.sent_packets, rest.sent_bytes, rest.dropped_packets) == (ping.sent, rest.offered_bytes, 0)
    assert video.waited_ns / video.sent_packets > 5e6 > rest.waited_ns / rest.sent_packets
