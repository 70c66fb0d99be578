"""A second implementation of docs/dev/protocol.md, against the real datapath and against a recording."""

import hmac
import io
import itertools
import json
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305

from gateway.codes import Decoder
from gateway.datapath import Cipher, ClassRule, Code, Keys, LinkSettings, Settings, TrafficClass
from gateway.datapath.structs import to_struct
from gateway.native import ffi, lib

TO_B, TO_A = bytes(range(32)), bytes(range(32, 64))
PACKETS = [b"ping", bytes(range(200)) * 8, bytes(range(251)) * 8]
CASES = [(Cipher.AES_256_GCM, code) for code in Code] + [(Cipher.CHACHA20_POLY1305, Code.RAPTORQ)]
EXPRESS, VIDEO = 1, 3
READS_SHORT_FIELD, SYMBOL_FIELD = 3, 4
AS_VIDEO = (ClassRule(TrafficClass.VIDEO),)


class End:
    def __init__(self, side, cipher, code=Code.RAPTORQ, rules=()):
        self.now_ns = 1_000_000_000
        settings = to_struct(Settings(code=code, rules=rules))
        self.handle = ffi.gc(lib.rg_datapath_new(settings, 1, self.now_ns), lib.rg_datapath_free)
        send, receive = (TO_B, TO_A) if side == "a" else (TO_A, TO_B)
        keys = Keys(
            cipher=cipher, send=send, receive=receive, send_id=7, receive_id=7, peer=1, confirmed=True
        )
        assert lib.rg_datapath_set_link(
            self.handle, 3, to_struct(LinkSettings(ceiling_bps=20e6)), self.now_ns
        )
        assert lib.rg_datapath_add_keys(self.handle, to_struct(keys), self.now_ns)
        self.delivered = []

    def step(self, datagrams):
        """A millisecond passes. Returns what it sends."""
        self.now_ns += 1_000_000
        for each in datagrams:
            copy = ffi.new("uint8_t[]", each)
            assert lib.rg_datapath_receive(self.handle, 3, copy, len(each), self.now_ns, self.now_ns)
        size = ffi.new("size_t *")
        while packet := lib.rg_datapath_peek(self.handle, size, self.now_ns):
            self.delivered.append(ffi.buffer(packet, size[0])[:])
            lib.rg_datapath_consume(self.handle)
        sent, burst = [], ffi.new("rg_burst *")
        while lib.rg_datapath_emit(self.handle, burst, self.now_ns, self.now_ns):
            data = io.BytesIO(ffi.buffer(burst.bytes))
            sent += [data.read(length) for length in burst.lengths[0 : burst.count]]
        return sent


def converse(cipher, code, rules=()):
    """Returns what reached b, and what b sent. Outside the express lane, symbols 2 to 5 are lost."""
    a, b = End("a", cipher, code, rules), End("b", cipher)
    to_b, to_a, answers, bulk_symbols = [], [], [], 0
    for step in range(60):
        if step == 10:
            for packet in PACKETS:
                lib.rg_datapath_offer(a.handle, packet, len(packet), a.now_ns)
        sent = []
        for each in a.step(answers):
            is_bulk_symbol = lane_of(unseal(each, TO_B, cipher)) not in (None, EXPRESS)
            bulk_symbols += is_bulk_symbol
            sent += [] if is_bulk_symbol and 2 <= bulk_symbols <= 5 else [each]
        answers = b.step(sent)
        to_b += sent
        to_a += answers
    assert b.delivered == PACKETS
    return to_b, to_a


def unseal(datagram, key, cipher):
    link_key = hmac.digest(key, b"raptor-gw link %d" % (datagram[0] - 0x80), "sha256")
    aead = (AESGCM if cipher == Cipher.AES_256_GCM else ChaCha20Poly1305)(link_key)
    return aead.decrypt(datagram[:6] + bytes(6), datagram[6:], None)


class Fields(io.BytesIO):
    def fixed(self, size):
        return int.from_bytes(self.read(size), "little")

    def varying(self):
        byte = self.read(1)[0]
        return byte if byte < 0x80 else byte - 0x80 + (self.varying() << 7)


def lane_of(message):
    """None unless it is a whole symbol."""
    return None if message[0] >> 6 else message[6 if is_short(message) else 9] >> 6 << 1 | message[0] >> 2 & 1


def is_short(message):
    return message[0] & 0xC3 == 3


def read_short(message):
    """Its block's number, and the block."""
    fields = Fields(message[1:])
    number, mask = fields.fixed(4), fields.fixed(2)
    return number, bytes(fields.fixed(mask >> place & 1) for place in range(14)) + fields.read()


def read_packets(messages):
    decoders, blocks = {}, {}
    for message in messages:
        if message[0] >> 6 == 2:
            message = read_report(message)["fields"].get(SYMBOL_FIELD, message)
        if is_short(message):
            number, block = read_short(message)
            blocks[lane_of(message) != EXPRESS, number] = block
            continue
        fields = Fields(message)
        lead, number, length, size, esi = (fields.fixed(count) for count in (1, 4, 3, 2, 2))
        name, size = (lane_of(message) != EXPRESS, number), size % 2**14  # express first
        if lead >> 6 or name in blocks:
            continue
        if size == length:
            blocks[name] = fields.read()
            continue
        code = ("raptorq", "r10", "short")[lead & 3]
        decoder = decoders.setdefault(name, Decoder(length, symbol_size=size, code=code))
        if decoder.add(esi, fields.read().ljust(size, b"\0")):
            blocks[name] = decoder.data()
    packets = []
    for (is_bulk, _), block in sorted(blocks.items()):
        fields = Fields(block[4 * is_bulk :])
        while length := fields.fixed(3):
            packets.append(fields.read(length))
    return packets


def read_lane(fields):
    delivered = fields.fixed(4)
    return (
        delivered,
        [(fields.varying(), fields.varying()) for _ in range(fields.varying())],
        fields.varying(),
    )


def read_report(message):
    fields = Fields(message)
    lead, clock, lag = fields.fixed(1), fields.varying(), fields.varying()
    report = {"clock": clock, "lag": lag, "round": fields.fixed(1), "window": fields.varying()}
    report["oldest"] = [fields.fixed(4), fields.fixed(4)]
    heard = fields.fixed(1)
    layout = {
        "newest": 4,
        "age": 0,
        "bytes": 4,
        "reordering": 0,
        "rtt_probes": 1,
        "transit": 0,
        "round": 1,
        "largest": 0,
    }
    report["links"] = {
        link: {name: fields.fixed(size) if size else fields.varying() for name, size in layout.items()}
        for link in range(8)
        if heard >> link & 1
    }
    report["lanes"] = [read_lane(fields) for _ in range(2 if lead & 2 else 0)]
    assert lead & 4
    assert fields.varying() == 0  # max_delay
    report["fields"] = {}
    while kind := fields.fixed(1):
        value = Fields(fields.read(fields.fixed(2)))
        if kind > 2:
            report["fields"][kind] = value.read()
        else:
            lane = value.fixed(1)
            report["fields"][kind, lane] = read_lane(value) if kind == 2 else value.fixed(4)
    assert not any(fields.read())
    return report


@pytest.mark.parametrize(("cipher", "code"), CASES)
def test_the_page_is_enough_to_read_the_traffic(cipher, code):
    to_b, to_a = converse(cipher, code)
    assert read_packets(unseal(each, TO_B, cipher) for each in to_b) == PACKETS

    reports = [read_report(unseal(each, TO_A, cipher)) for each in to_a]
    heard = reports[-1]["links"][3]
    newest = [int.from_bytes(each[2:6], "little") for each in to_b].index(heard["newest"])
    assert heard["bytes"] == sum(map(len, to_b[: newest + 1]))
    assert reports[-1]["window"] == 32_000_000 // 1024
    assert reports[-1]["lanes"] == [(0xFFFFFF01, [], 2), (0xFFFFFF01, [], 2)]
    assert any(state > 2 for report in reports for lane in report["lanes"] for _, state in lane[1])


def test_the_page_is_enough_to_read_the_lane_of_a_class():
    cipher, code = CASES[0]
    to_b, to_a = converse(cipher, code, AS_VIDEO)
    messages = [unseal(each, TO_B, cipher) for each in to_b]
    assert set(map(lane_of, messages)) == {None, VIDEO}
    assert read_packets(messages) == PACKETS
    assert read_report(unseal(to_a[-1], TO_A, cipher))["fields"] == {(2, VIDEO): (0xFFFFFF01, [], 2)}


@pytest.mark.parametrize("offered", [True, False])
def test_short_symbols_go_only_to_an_end_that_says_it_reads_them(offered):
    cipher, code = CASES[0]
    a, b = End("a", cipher, code), End("b", cipher)
    aead = AESGCM(hmac.digest(TO_A, b"raptor-gw link 3", "sha256"))
    packets, to_b, answers = [bytes(10) + bytes([step]) * 50 for step in range(20, 60)], [], []
    for step in range(80):
        for end, packet in itertools.product((a, b), packets[max(step - 20, 0) : max(step - 19, 0)]):
            lib.rg_datapath_offer(end.handle, packet, len(packet), end.now_ns)
        to_b += (sent := a.step(answers))
        answers = b.step(sent)
        if not offered:  # its type becomes one that nobody knows
            answers = [
                each[:6] + aead.encrypt(each[:6] + bytes(6), renamed(unseal(each, TO_A, cipher)), None)
                for each in answers
            ]
    messages = [unseal(each, TO_B, cipher) for each in to_b]
    riders = [each for each in messages if each[0] >> 6 == 2 and SYMBOL_FIELD in read_report(each)["fields"]]
    assert b.delivered == a.delivered == read_packets(messages) == packets
    assert any(map(is_short, messages)) == bool(riders) == offered


def renamed(message):
    if message[0] >> 6 != 2 or READS_SHORT_FIELD not in read_report(message)["fields"]:
        return message
    return message.rstrip(b"\0")[:-1] + b"\x63\0\0"


def test_a_field_of_a_later_release_is_skipped():
    cipher, code = CASES[0]
    a, b = End("a", cipher, code, AS_VIDEO), End("b", cipher)
    link_key, answers = hmac.digest(TO_A, b"raptor-gw link 3", "sha256"), []
    for step in range(60):
        if step == 10:
            lib.rg_datapath_offer(a.handle, PACKETS[1], len(PACKETS[1]), a.now_ns)
        answers = [
            each[:6]
            + AESGCM(link_key).encrypt(each[:6] + bytes(6), unseal(each, TO_A, cipher) + b"\x63\2\0hi", None)
            for each in b.step(a.step(answers))
        ]
    assert b.delivered == [PACKETS[1]]


@pytest.mark.parametrize(("cipher", "code"), CASES)
def test_recorded_datagrams_are_still_read(cipher, code):
    recording = json.loads(Path(__file__).with_name("recorded.json").read_text())
    end = End("b", cipher)
    end.step(bytes.fromhex(each) for each in recording[f"{cipher} {code}"])
    assert end.delivered == PACKETS
