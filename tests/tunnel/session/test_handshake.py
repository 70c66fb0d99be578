"""Messages of the first release, which later ones must still read.

They were made from docs/dev/protocol.md with noiseprotocol, hashlib and zlib, and none of the gateway's code.
"""

import random
import zlib
from dataclasses import replace

import pytest

from gateway.datapath import MAX_CONTROL_BYTES, Cipher, Feedback
from gateway.status.counters import Traffic
from gateway.tunnel.control_message import ControlMessage, LinkReport
from gateway.tunnel.session import noise
from gateway.tunnel.session.handshake import (
    PROLOGUE,
    Announcement,
    Kind,
    SharedKey,
    TransportParameters,
    agree,
    find_mismatch,
)

KEY = SharedKey.split(bytes(range(32)))
NONCE = b"n" * 8
TX = TransportParameters(cipher=0, carries=1, feedback=0, key_id=7, instance=0xA1, serial=5)
RX = TransportParameters(cipher=1, carries=1, feedback=1, key_id=9, instance=0xB2)
HELLO = bytes.fromhex(
    "016e6e6e6e6e6e6e6e7b4e909bbe7ffe44c465a220037d608ee35897d31ef972f07f74892cb0f73f13a8317e7920854b52ec"
    "53a0a76449aa3b2abff570603ba4106e4861fb83743bdf3cb142c5f9385339631a80e1a00bfa2c633f2804aa95"
)
REPLY = bytes.fromhex(
    "026e6e6e6e6e6e6e6e0faa684ed28867b97f4a6a2dee5df8ce974e76b7018e3f22a1c4cf2678570f20cd831c8838b378948e"
    "23e452a5026a1499edcf5f1c50dd8cc207f67a4b7c01da234a95ffe2d4facdafb080e044269302313960207ff1"
)
TO_RX = bytes.fromhex("249a988e1cb727def0af0fdda438f877949a3477ee60578d2abe46ea2818986e")
TO_TX = bytes.fromhex("a301b95812b8d6f8da80458ca6e2e92d7ba8fc2b7e2466fe56019916938843a3")
ANNOUNCEMENT = bytes.fromhex(
    "030000000000000003333333333333333333333333333333333333333333333333333333333333333340527c5e7c6a1ead13"
    "77957967c6ffb7c9b4f00cf202f4796a357c6e12060a90c95524d2524f1de66a87ef359c399d26a77659ec7fbd"
)
DATA_KEY = bytes.fromhex("0ce7af675c103cb5e87ecc7762e15ace559ceff7a8ada1cc373e863b2b79a2f2")
MESSAGE = bytes.fromhex(
    "789c3d8ec10ac3300c437fa5f83c463bd642f72b638434755868e240e23246e9bfcfce61373d21593e2050654b0ee1d10dd3"
    "70e9a06209360ade05deb9b24828397b10fe58e26a36fc5671b9ec285eb48c45eba2b958ef83133a204ad72c31bb4dc3b753"
    "a3811a3c0fa03d2dff1ad9846da68d941c1badc506c255ad264d44cf46fbf375d49c0c9bb404fd709ec448bcebc1b1efcfd7"
    "f903b8914210"
)


def test_the_recorded_handshake():
    first, second = (byte * 32 for byte in (b"\x11", b"\x22"))
    initiator = noise.Initiator(PROLOGUE, KEY.noise, TX.pack(), first)
    responder = noise.Responder(PROLOGUE, KEY.noise, HELLO[9:-16])
    assert KEY.frame(Kind.HELLO, initiator.hello, NONCE) == HELLO
    assert KEY.frame(Kind.REPLY, responder.reply(RX.pack(), second)[0], NONCE) == REPLY
    payload, keys = initiator.finish(REPLY[9:-16])
    assert (TransportParameters.unpack(responder.payload), TransportParameters.unpack(payload)) == (TX, RX)
    assert (keys.to_responder, keys.to_initiator) == (TO_RX, TO_TX)
    for agreed in agree(KEY, TX, RX), agree(KEY, RX, TX):
        assert (agreed.cipher, agreed.feedback) == (Cipher.CHACHA20_POLY1305, Feedback.BIT)


def test_the_recorded_announcement():
    announcement, parameters, count = Announcement.read(KEY, ANNOUNCEMENT[:-16])
    assert (announcement.data_key, parameters, count) == (DATA_KEY, replace(TX, carries=4, feedback=2), 3)
    assert announcement.frame(parameters, count) == ANNOUNCEMENT


def test_the_recorded_message():
    link = LinkReport(number=1, name="rf", role="drained", drain_left_s=9.5, rate_mbit=96, mtu=1500)
    message = ControlMessage(
        instance=0xA1, serial=4, host="roof", wants_keys=True, traffic={"lost_blocks": 2}, links=[link]
    )
    assert ControlMessage.unpack(MESSAGE) == ControlMessage.unpack(message.pack()) == message


def test_a_later_release_works_while_it_still_speaks_our_version():
    later = TransportParameters.unpack(replace(RX, highest_version=3, cipher=9).pack() + b"new fields")
    assert find_mismatch(TX, later) is None
    assert agree(KEY, TX, later).cipher == Cipher.CHACHA20_POLY1305
    assert "2 to 3: upgrade" in find_mismatch(TX, replace(later, lowest_version=2)).message
    assert "later release" in find_mismatch(TX, replace(later, carries=99)).message


def test_the_fullest_message_fits_a_datagram():
    draw = random.Random(1)

    def text(length):
        return "".join(
            draw.choices("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789", k=length)
        )

    links = [
        LinkReport(
            number=number,
            name=text(32),
            role="drained",
            rate_measured=True,
            loss=round(draw.random(), 4),
            mtu=draw.randrange(9000),
            problem=text(11),
            **{
                key: round(draw.uniform(0, 1e5), 2)
                for key in ("drain_left_s", "rate_mbit", "queue_ms", "receive_dbm")
            },
        )
        for number in range(8)
    ]
    traffic = {name: draw.getrandbits(64) for name in Traffic.model_fields}
    message = ControlMessage(
        instance=draw.getrandbits(64),
        serial=2**40,
        host=text(64),
        version=text(12),
        traffic=traffic,
        links=links,
    )
    assert len(message.pack()) < 0.9 * MAX_CONTROL_BYTES


@pytest.mark.parametrize(
    "fields",
    [
        b'"uptime_s": NaN',
        b'"traffic": {"lost_blocks": -1}',
        b'"links": [{"number": 8, "name": ""}]',
        b'"host": "%s"' % (b"x" * 10**6),
    ],
    ids=["NaN", "negative", "ninth link", "a megabyte"],
)
def test_a_message_of_nonsense_is_ignored(fields):
    assert ControlMessage.unpack(zlib.compress(b'{"instance": 1, "serial": 1, %s}' % fields)) is None


def test_the_far_ends_text_cannot_drive_a_terminal():
    assert (
        ControlMessage.unpack(zlib.compress(rb'{"instance": 1, "serial": 1, "host": "a\u001b[2J\n"}')).host
        == "a?[2J?"
    )
