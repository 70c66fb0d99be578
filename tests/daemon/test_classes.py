"""Rules of real gateways, as status shows them."""

from tests.daemon.test_reload import FSO, Roof
from tests.network import INNER_B
from tests.traffic import Stream


def packets(end):
    return {name: each.counters.offered_packets for name, each in end.status().classes.items()}


def test_rules_come_from_flags_and_a_file_and_a_reload_changes_them(site):
    site.emulate()
    rx = site.b.gateway("rx --fso fso --classify video,port=9 --classify voice,protocol=icmp")
    tx = Roof(site.a, "tx", FSO + f'[[classify]]\nclass = "video"\nprotocol = "udp"\nnetwork = "{INNER_B}"\n')
    for end in tx.end, rx:
        end.wait_up()
    assert site.a.pings(INNER_B, "-W30")
    assert (packets(tx.end)["voice"], packets(rx)["voice"]) == (0, 1)

    with Stream(site) as stream:
        stream.assert_nothing_lost()
        status = tx.end.wait_until(lambda now: now.class_lanes and now.classes["video"].sent_mbit > 0)
        assert status.classes["video"].delay_ms is not None
        assert status.classes["background"].delay_ms is None

        assert "rule 1: 'bulk' is not a class" in tx.reload('classify = ["bulk"]\n' + FSO).reload_error
        assert tx.reload('classify = ["background,port=1024-65535"]\n' + FSO).reload_error is None
        before = packets(tx.end)
        stream.flows()
        after = packets(tx.end)
        assert after["video"] == before["video"]
        assert after["background"] > before["background"]


def test_a_udp_service_has_the_class_that_it_is_given(site):
    site.emulate()
    server = site.b.socket()
    server.bind(("127.0.0.1", 5004))
    tx, _ = site.tunnel(tx="--udp-listen 127.0.0.1:5004 --classify video", rx="--udp-forward 127.0.0.1:5004")
    site.a.socket().sendto(b"frame", ("127.0.0.1", 5004))
    assert server.recv(10) == b"frame"
    assert packets(tx) == {"voice": 0, "video": 1, "best_effort": 0, "background": 0}
