import hashlib
import select
import time

import pytest

from gateway.datapath import MAX_HANDSHAKE_BYTES, Handshake, Pump, PumpSettings, Settings, with_mac
from tests.network import PATIENCE_S, wait_for
from tests.pump.pair import handshakes, udp_socket

OLD, NEW, OTHER = (bytes([fill]) * 32 for fill in range(3))


class Receiver:
    def __init__(self, pump, addresses):
        self.pump, self.addresses = pump, addresses

    def send(self, source, datagrams, link=0):
        """Returns the messages that pass."""
        expected = self._judged(link) + len(datagrams)
        for datagram in datagrams:
            source.sendto(datagram, self.addresses[link])
        wait_for(lambda: self._judged(link) == expected)
        return [handshake.message for handshake in handshakes(self.pump)]

    def _judged(self, link):
        counts = self.pump.io_statistics().sockets[link]
        return counts.handshakes + counts.wrong_macs + counts.repeated_handshakes + counts.limited_handshakes


@pytest.fixture
def receiver():
    with Pump(Settings()) as pump, udp_socket() as first, udp_socket() as second:
        pump.set_listener(0, first.fileno())
        pump.set_listener(1, second.fileno())
        pump.configure(
            PumpSettings(
                datapath=Settings(),
                mac1_keys=(
                    OLD,
                    NEW,
                ),
            )
        )
        yield Receiver(pump, [first.getsockname(), second.getsockname()])


@pytest.fixture
def sender():
    with udp_socket() as opened:
        yield opened


def hellos(numbers):
    return [with_mac(OLD, b"\x01" + number.to_bytes(4)) for number in numbers]


@pytest.mark.parametrize("size", [1, 63, 64, 65, MAX_HANDSHAKE_BYTES])
def test_the_mac_is_keyed_blake2s(receiver, sender, size):
    message = b"\x01" * size
    datagram = message + hashlib.blake2s(message, key=NEW, digest_size=16).digest()
    assert with_mac(NEW, message) == datagram
    sender.sendto(datagram, receiver.addresses[1])
    assert select.select([receiver.pump], [], [], PATIENCE_S)[0]
    source = ("::ffff:127.0.0.1", sender.getsockname()[1], 0, 0)
    assert handshakes(receiver.pump) == [Handshake(1, source, message, "::ffff:127.0.0.1")]
    assert not select.select([receiver.pump], [], [], 0)[0]


def test_only_the_present_keys_pass(receiver, sender):
    assert receiver.send(sender, [with_mac(OLD, b"a"), with_mac(OTHER, b"b"), with_mac(NEW, b"c")]) == [
        b"a",
        b"c",
    ]
    receiver.pump.configure(PumpSettings(datapath=Settings(), mac1_keys=(NEW,)))
    assert receiver.send(sender, [with_mac(OLD, b"d"), with_mac(NEW, b"e")]) == [b"e"]
    receiver.pump.configure(PumpSettings(datapath=Settings(), mac1_keys=()))
    assert receiver.send(sender, [with_mac(NEW, b"f")]) == []
    assert receiver.pump.io_statistics().sockets[0].wrong_macs == 3


def test_any_changed_byte_fails(receiver, sender):
    good = with_mac(OLD, b"\x01hello")
    changed = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in range(len(good))]
    assert receiver.send(sender, [*changed, good[:-1], good + b"\0", good]) == [b"\x01hello"]


def test_a_handshake_passes_once_on_each_link(receiver, sender):
    hello = with_mac(OLD, b"\x01")
    assert receiver.send(sender, [hello] * 3) == receiver.send(sender, [hello] * 3, link=1) == [b"\x01"]


def test_a_flood_of_recordings_is_limited_and_spent_and_leaves_the_peer_its_share(receiver, sender):
    began = time.monotonic()
    with udp_socket() as peer:
        receiver.pump.set_peer(0, peer.getsockname())
        passed = sum(len(receiver.send(sender, hellos(range(n, n + 100)))) for n in range(0, 1000, 100))
        assert 16 <= passed <= 17 + 50 * (time.monotonic() - began)
        assert len(receiver.send(peer, hellos(range(1000, 1016)))) == 16
    for first in range(0, 1000, 100):
        receiver.send(sender, hellos(range(first, first + 100)))
    assert receiver.pump.io_statistics().sockets[0].repeated_handshakes == 1000


@pytest.mark.parametrize("message", [b"", b"\x80", bytes(MAX_HANDSHAKE_BYTES + 1)])
def test_what_could_not_pass_gets_no_mac(message):
    with pytest.raises(ValueError, match="a handshake has"):
        with_mac(OLD, message)
