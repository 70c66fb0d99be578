"""Ready-made messages through two real one-way pumps."""

import contextlib
import os
import struct

from gateway.datapath import Cipher, Drop, Feedback, Framing, Keys, Pump, Settings
from tests.pump.pair import End, udp_socket

HEADER = struct.Struct("<BH")
LEAD = bytes([0xFA])  # a control message with an ack delay


def test_messages_cross_two_links_as_they_are():
    with contextlib.ExitStack() as stack:
        settings = Settings(framing=Framing.STREAM, feedback=Feedback.NONE)
        a, b = (End(stack.enter_context(Pump(settings)), stack) for _ in "ab")
        key = os.urandom(32)
        for end in a, b:
            end.open_records()
            keys = {"send": key, "receive": key, "send_id": 1, "receive_id": 1}
            end.pump.add_keys(Keys(cipher=Cipher.AES_256_GCM, peer=7, confirmed=True, **keys))
        for link in range(2):
            a.open_link(link, ceiling_bps=5e6)
            listener = stack.enter_context(udp_socket())
            b.pump.set_listener(link, listener.fileno())
            a.pump.set_peer(link, listener.getsockname())

        sent = []
        a.records.send(HEADER.pack(0, 100) + bytes(150))
        for size in 1450, 30, 1450:
            messages = [LEAD + os.urandom(size - 1) for _ in range(30)]
            a.records.send(HEADER.pack(0, size) + b"".join(messages))
            sent += messages
        received = []
        while len(received) < len(sent):
            batch = b.records.recv(70000)
            _, size = HEADER.unpack_from(batch)
            received += [batch[at : at + size] for at in range(HEADER.size, len(batch), size)]
        assert sorted(received) == sorted(sent)
        statistics = a.pump.statistics()
        assert (statistics.drops[Drop.OVERFLOW], statistics.queued_bytes) == (1, 0)
        assert all(link.repair_symbols for link in statistics.links[:2])
