import pytest

from gateway.datapath import Cipher, Drop
from gateway.lab.end import Verdict
from gateway.lab.pair import SimulatedPair
from tests.datapath.scenes import BEAM, LINKS, flicker


@pytest.mark.parametrize("cipher", list(Cipher))
def test_keys_change_with_no_lost_packet_and_no_nonce_twice(cipher):
    net = SimulatedPair(1, LINKS, cipher=cipher)
    net.fso.change(weather=flicker(1))
    recording = net.record()
    flows = [end.offer(mbps=10, for_ms=1000) for end in (net.a, net.b)]
    for at_ms in range(50, 1000, 50):
        net.at(at_ms, lambda: net.rekey(reply_ms=10))
    net.run_until_idle()
    assert all(flow.delivered == flow.sent for flow in flows)
    assert net.b.statistics().key_changes == 20
    assert len({(each.sender, each.data[:6]) for each in recording}) == len(recording)


def test_a_replay_on_any_link_or_back_at_its_sender_is_refused():
    net = SimulatedPair(1, LINKS)
    recording = net.record()
    flow = net.a.offer(mbps=5, for_ms=200)
    net.run(300)
    net.tap(None)
    net.run(10)
    verdicts = {end.inject(name, each.data) for each in recording for end in (net.a, net.b) for name in LINKS}
    assert verdicts == {Verdict.REFUSED}
    net.run_until_idle()
    assert flow.delivered == flow.sent


@pytest.mark.parametrize("cipher", list(Cipher))
def test_a_change_of_any_byte_is_refused_and_spoils_nothing(cipher):
    net = SimulatedPair(1, LINKS, cipher=cipher)
    net.run(50)
    held = []
    net.tap(lambda each: held.append(each) or False)
    net.run_until(lambda: any(each.sender == "a" for each in held), within_ms=200)
    datagram = next(each for each in held if each.sender == "a")
    for place in range(len(datagram.data)):
        changed = bytearray(datagram.data)
        changed[place] ^= 1
        assert net.b.inject(datagram.link, bytes(changed)) == Verdict.REFUSED
    assert net.b.inject(datagram.link, datagram.data) == Verdict.NEWEST


def test_old_keys_are_gone_after_ten_seconds():
    net = SimulatedPair(1, LINKS)
    held = []
    net.tap(lambda each: len(held) == 2 or each.sender == "b" or held.append(each) or False)
    net.run(50)
    net.rekey()
    net.run(9000)
    assert net.b.inject(held[0].link, held[0].data) == Verdict.AUTHENTIC
    net.run(2000)
    assert net.b.inject(held[1].link, held[1].data) == Verdict.REFUSED
    assert net.b.statistics().drops[Drop.NO_KEY] == 1


@pytest.mark.parametrize("side", "ab")
def test_traffic_flows_at_once_after_a_restart(side):
    net = SimulatedPair(1, LINKS)
    flows = [end.offer(mbps=100) for end in (net.a, net.b)]
    net.run(300)
    net.restart(getattr(net, side), down_ms=100)
    net.run(150)
    net.start_measuring()
    net.run(100)
    assert all(flow.mbps > 90 for flow in flows)


def test_a_datagram_that_10_ms_of_20_gigabits_have_passed_is_taken_once():
    net = SimulatedPair(1, {"fso": BEAM.but(mbps=20_000, buffer_bytes=10_000_000)}, told=True)
    net.run(50)
    held = []
    net.tap(lambda each: each.sender == "b" or held.append(each) or False)
    net.run_until(lambda: held, within_ms=200)
    net.tap(None)
    received = net.b.statistics().links[0].received_datagrams
    net.a.offer(mbps=18_000, size=65_000)
    net.run_until(lambda: net.b.statistics().links[0].received_datagrams > received + 16_000, within_ms=500)
    assert [net.b.inject("fso", held[0].data) for _ in range(2)] == [Verdict.AUTHENTIC, Verdict.REFUSED]
