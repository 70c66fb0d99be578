"""The rules of the handshake, on a virtual clock: what is sent, and which keys reach the pump."""

import random
from types import SimpleNamespace

import pytest

from gateway.config import HostPort, Transport, from_flags
from gateway.datapath import Feedback, Handshake
from gateway.tunnel.session.base import REKEY_DATAGRAMS
from gateway.tunnel.session.one_way import Announcer, Receiver
from gateway.tunnel.session.two_way import Initiator, Responder

OLD, NEW = bytes(32), bytes(range(32))
MAC_BYTES = 16


class End:
    """A session, and what stands for its pump and its one link."""

    number, round_trip_s, heard_at, silent, may_call_over_tcp = 0, 0, -1e9, False, False

    def __init__(self, kind, keys=(OLD,), carries="tun", **flags):
        if kind in (Announcer, Receiver):
            flags["feedback"] = "none"
        self.config = from_flags(Transport, "rx", {"fso": "eth1", **flags})
        self.added, self.outbox = [], []
        self.statistics = SimpleNamespace(
            key_changes=0, receive_id=0, sealed=0, peer=0, dozing=False, opened=()
        )
        self.listener, self.has_keys = self, False
        pump = SimpleNamespace(
            add_keys=self.add_keys, forget_keys=self.forget_keys, statistics=lambda: self.statistics
        )
        self.session = kind(pump, {0: self}, {0: self}, carries)
        self.session.configure(self.config, keys, farewell=None)

    def add_keys(self, keys):
        assert not self.has_keys or keys.receive_id != self.statistics.receive_id
        self.added.append(keys)
        if keys.confirmed:
            self.confirm()

    def confirm(self):
        self.has_keys = True
        self.statistics.key_changes += 1
        self.statistics.receive_id, self.statistics.sealed = self.added[-1].receive_id, 0
        self.statistics.peer = self.added[-1].peer

    def forget_keys(self):
        self.has_keys = False

    def rests(self, now):
        return False

    def take_call(self, now, calling_s):
        return True

    def suggest_address(self, address, now):
        pass

    def retry_neighbour(self, address):
        pass

    def destinations(self):
        return [HostPort("192.0.2.1", 6330)]

    def send(self, datagram, address):
        self.outbox.append(datagram[:-MAC_BYTES])

    def turn(self, now, messages=()):
        """What it sends, given these."""
        handshakes = [Handshake(0, ("::ffff:192.0.2.1", 6330, 0, 0), message) for message in messages]
        self.session.update(SimpleNamespace(datapath=self.statistics, availability=self, now=now), handshakes)
        sent, self.outbox = self.outbox, []
        return sent


def shake(tx, rx, now):
    hellos, before = tx.turn(now), len(tx.added)
    replies = rx.turn(now, hellos)
    tx.turn(now, replies)
    tx.turn(now)
    if len(tx.added) > before:
        rx.confirm()
        rx.turn(now)
    return hellos, replies


def test_both_ends_get_the_same_keys_and_only_tx_uses_them_at_once():
    tx, rx = End(Initiator), End(Responder)
    shake(tx, rx, 0)
    (ours,), (theirs,) = tx.added, rx.added
    assert (ours.send, ours.send_id, ours.cipher) == (theirs.receive, theirs.receive_id, theirs.cipher)
    assert (ours.receive, ours.receive_id) == (theirs.send, theirs.send_id)
    assert ours.send != ours.receive
    assert (ours.peer, theirs.peer) == (rx.session.instance, tx.session.instance)
    assert (ours.confirmed, theirs.confirmed) == (True, False)


def test_keys_change_by_time_by_volume_and_in_the_dark():
    tx, rx = End(Initiator, rekey="10s"), End(Responder)
    shake(tx, rx, 0)
    assert not tx.turn(9.9)
    shake(tx, rx, 10)
    tx.statistics.sealed = REKEY_DATAGRAMS
    shake(tx, rx, 11)
    tx.silent, tx.heard_at = True, 11.7
    assert not tx.turn(11.8)
    shake(tx, rx, 12)
    assert len({keys.send for keys in tx.added}) == len({keys.receive_id for keys in rx.added}) == 4


def test_rx_asks_for_new_keys_when_it_is_the_one_that_sends():
    tx, rx = End(Initiator), End(Responder)
    shake(tx, rx, 0)
    rx.statistics.sealed = REKEY_DATAGRAMS - 1
    rx.turn(1)
    assert not rx.session.wants_keys
    rx.statistics.sealed = 2**23 - 1_000_000  # a second before the limit, at a million datagrams a second
    rx.turn(1)
    tx.session.wants_keys = rx.session.wants_keys  # as its control message says
    shake(tx, rx, 2)
    assert (len(tx.added), len(rx.added), rx.session.wants_keys) == (2, 2, False)


def test_a_restart_gets_the_session_at_once_and_a_rival_not_even_in_a_fade():
    first, rival, restarted, rx = End(Initiator), End(Initiator), End(Initiator), End(Responder)
    shake(first, rx, 0)
    for tenth in range(1, 60):
        rx.heard_at = min(tenth / 10, 3)
        shake(rival, rx, tenth / 10)
    assert not rival.added
    assert (rival.session.clash(6).cause, rx.session.clash(6).cause) == ("clash", "clash")
    shake(restarted, rx, 6)
    assert rx.statistics.peer == restarted.session.instance
    shake(rival, rx, 12)
    assert rx.statistics.peer == rival.session.instance
    assert rival.session.clash(12) is rx.session.clash(12) is None


def test_a_rival_does_not_get_in_between_the_heartbeats_of_a_dozing_tunnel():
    first, rival, rx = End(Initiator), End(Initiator), End(Responder)
    shake(first, rx, 0)
    rx.statistics.dozing = True
    rx.turn(20)
    for tenth in range(200, 260):
        rx.heard_at = tenth // 8 * 0.8
        shake(rival, rx, tenth / 10)
    assert not rival.added


def test_calls_grow_rare_only_while_nothing_waits_to_be_sent():
    def calls(*, dozing):
        tx = End(Initiator)
        tx.statistics.dozing = dozing
        return sum(bool(tx.turn(tenth / 10)) and tenth >= 200 for tenth in range(400))

    assert calls(dozing=True) <= 10 < 30 < calls(dozing=False)


def test_a_reply_that_takes_longer_than_a_hello_lives_still_counts():
    tx, rx = End(Initiator), End(Responder)
    late = rx.turn(0, tx.turn(0))
    for tenth in range(1, 50):
        tx.turn(tenth / 10)
    tx.turn(5, late)
    assert tx.added[0].send == rx.added[0].receive


def test_recorded_handshakes_install_no_keys_twice():
    tx, rx = End(Initiator, rekey="1s"), End(Responder)
    recorded = [shake(tx, rx, now) for now in range(300)]
    hellos, replies = [hello for (hello,), _ in recorded], [reply for _, (reply,) in recorded]
    assert not rx.turn(400, hellos)
    tx.turn(400)
    tx.turn(400, replies)
    assert len(tx.added) == len(rx.added) == 300


def test_recordings_get_a_restarted_rx_no_further_than_keys_that_wait():
    tx, rx = End(Initiator), End(Responder)
    hellos, _ = shake(tx, rx, 0)
    restarted = End(Responder)
    restarted.turn(1, hellos * 20)
    (keys,) = restarted.added
    assert not keys.confirmed
    assert keys.receive != rx.added[0].receive


def test_the_id_of_the_keys_in_use_is_never_given_out_again():
    tx, rx = End(Initiator), End(Responder)
    shake(tx, rx, 0)
    for _ in range(300):
        rx.turn(1, End(Initiator).turn(0))
    assert rx.added[0].receive_id not in {keys.receive_id for keys in rx.added[1:]}


@pytest.mark.parametrize(
    ("at_tx", "at_rx"), [((NEW, OLD), (OLD,)), ((OLD,), (NEW, OLD)), ((NEW, OLD), (OLD, NEW))]
)
def test_one_key_in_common_is_enough(at_tx, at_rx):
    tx, rx = End(Initiator, at_tx), End(Responder, at_rx)
    shake(tx, rx, 0)
    assert tx.added[0].send in [keys.receive for keys in rx.added]


@pytest.mark.parametrize(
    ("at_tx", "at_rx", "word"),
    [("tun", "tap", "--tap"), ("udp-listen", "udp-listen", "--udp-forward"), ("send", "tun", "a file")],
)
def test_ends_that_cannot_work_together_both_name_the_setting(at_tx, at_rx, word):
    tx, rx = End(Initiator, carries=at_tx), End(Responder, carries=at_rx)
    shake(tx, rx, 0)
    for end in tx, rx:
        assert not end.added
        assert word in end.session.mismatch(0).message


@pytest.mark.parametrize(("sender", "receiver"), [(Initiator, Receiver), (Announcer, Responder)])
def test_a_one_way_end_and_a_two_way_end_are_told_apart_in_silence(sender, receiver):
    rx = End(receiver)
    assert not rx.turn(0, End(sender).turn(0))
    assert "--feedback none" in rx.session.mismatch(0).message


def test_the_kind_of_feedback_is_agreed():
    tx, rx = End(Initiator), End(Responder, feedback="bit")
    shake(tx, rx, 0)
    assert tx.session.agreement.feedback == rx.session.agreement.feedback == Feedback.BIT


def announce(tx, start, seconds, rx=None):
    sent = []
    for tick in range(round(seconds * 100)):
        sent += (messages := tx.turn(now := start + tick / 100))
        assert not (rx and rx.turn(now, messages))
        # The receiver is never behind the sender.
        assert not (rx and tx.added) or tx.added[-1].send in [keys.receive for keys in rx.added]
    return sent


def test_a_one_way_receiver_takes_each_salt_once_and_before_its_use():
    tx, rx = End(Announcer, rekey="1s"), End(Receiver)
    recorded = announce(tx, 0, 5, rx)
    rx.turn(60, recorded)
    assert [keys.receive for keys in rx.added] == [keys.send for keys in tx.added]
    assert len({keys.send for keys in tx.added}) == 4


def test_a_one_way_receiver_follows_a_restart_but_not_a_recording():
    earlier, tx, rx = announce(End(Announcer), 0, 1), End(Announcer), End(Receiver)
    recorded = announce(tx, 1, 1, rx)
    rx.turn(2, earlier)
    assert len(rx.added) == 1
    restarted = End(Announcer)
    announce(restarted, 2.5, 1, rx)
    rx.turn(60, recorded)
    assert [keys.peer for keys in rx.added if keys.peer] == [tx.session.instance, restarted.session.instance]


def test_a_one_way_receiver_keeps_its_sender_and_names_a_second():
    first, second, rx = End(Announcer), End(Announcer), End(Receiver)
    for tick in range(300):
        for sender in first, second:
            rx.turn(tick / 100, sender.turn(tick / 100))
    assert {keys.peer for keys in rx.added} == {first.session.instance}
    assert rx.session.clash(3).cause == "clash"


def test_a_one_way_sender_may_come_back_with_the_key_id_in_use(monkeypatch):
    monkeypatch.setattr("secrets.randbelow", lambda _: 7)
    first, second, rx = End(Announcer), End(Announcer), End(Receiver)
    announce(first, 0, 1, rx)
    announce(second, 2, 1, rx)
    assert first.added[0].send_id == second.added[0].send_id == rx.statistics.receive_id
    assert rx.session.agreement


@pytest.mark.parametrize("kind", [Initiator, Responder, Announcer, Receiver])
def test_nonsense_that_passed_mac1_installs_nothing(kind):
    end, draw = End(kind), random.Random(1)
    end.turn(0)
    end.turn(0, [bytes([draw.randrange(7)]) + draw.randbytes(draw.randrange(120)) for _ in range(1000)])
    assert not end.added
