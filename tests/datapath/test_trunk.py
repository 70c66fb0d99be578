"""The queues see inside a trunk's frames. Two datapaths share a link of 20 Mbit/s, on a virtual clock."""

import random
from collections import defaultdict
from dataclasses import replace

import pytest

from gateway.datapath import Cipher, ClassRule, Framing, Keys, LinkSettings, Settings, TrafficClass
from gateway.datapath.structs import read_statistics, to_struct
from gateway.native import ffi, lib
from tests.frames import CONTROL, EF, backbone, frame, mpls, pppoe, pseudowire, qinq, udp, vlan

WRAPPERS = {
    "vlan": vlan,
    "qinq": qinq,
    "pppoe": lambda inner, number=7: vlan(pppoe(inner, number)),
    "mpls": mpls,
    "pseudowire": pseudowire,
    "bare pseudowire": lambda inner, number=7: pseudowire(inner, number, control_word=b"", to=b"\x45" * 6),
    "backbone": backbone,
}


class Trunk:
    """Each frame gets a number in its last four bytes."""

    def __init__(self, framing=Framing.WIRE, mbps=20, **settings):
        self._lead = bytes(1 if framing is Framing.WIRE else 10)
        self._now_ns, self._sent, self._burst = 10**9, [], ffi.new("rg_burst *")
        self.delays_ms, self.counts, self.altered, self._last = defaultdict(list), defaultdict(int), 0, {}
        self._ends = [
            ffi.gc(
                lib.rg_datapath_new(to_struct(Settings(framing=framing, **settings)), 1, 1),
                lib.rg_datapath_free,
            )
            for _ in "ab"
        ]
        keys = Keys(
            cipher=Cipher.AES_256_GCM,
            send=b"a" * 32,
            receive=b"b" * 32,
            send_id=1,
            receive_id=1,
            peer=1,
            confirmed=True,
        )
        for end, own in zip(
            self._ends, (keys, replace(keys, send=keys.receive, receive=keys.send)), strict=True
        ):
            assert lib.rg_datapath_set_link(
                end, 0, to_struct(LinkSettings(ceiling_bps=mbps * 1e6)), self._now_ns
            )
            assert lib.rg_datapath_add_keys(end, to_struct(own), self._now_ns)
        self.run(20)

    def offer(self, name, data):
        packet = self._lead + data[:-4] + len(self._sent).to_bytes(4)
        self._sent.append((name, packet, self._now_ns))
        self.counts[name] += 1
        lib.rg_datapath_offer(self._ends[0], packet, len(packet), self._now_ns)

    def run(self, for_ms, each_ms=lambda ms: None):
        for ms in range(for_ms):
            each_ms(ms)
            for _ in range(2):
                self._now_ns += 500_000
                self._pass(*self._ends)
                self._pass(*reversed(self._ends))
                self._deliver()

    def statistics(self):
        struct = ffi.new("rg_statistics *")
        lib.rg_datapath_statistics(self._ends[0], struct, self._now_ns)
        return read_statistics(struct)

    def class_of(self, data):
        before = self.statistics().classes
        self.offer(object(), data)
        (found,) = (name for name, now in self.statistics().classes.items() if now != before[name])
        return found

    def is_prompt(self, name):
        return len(self.delays_ms[name]) == self.counts[name] and max(self.delays_ms[name]) < 10

    def _pass(self, sender, receiver):
        burst, now_ns = self._burst, self._now_ns
        while lib.rg_datapath_emit(sender, burst, now_ns, now_ns):
            at = burst.bytes
            for size in burst.lengths[0 : burst.count]:
                lib.rg_datapath_receive(receiver, 0, at, size, now_ns, now_ns)
                at += size

    def _deliver(self):
        size = ffi.new("size_t *")
        while data := lib.rg_datapath_peek(self._ends[1], size, self._now_ns):
            packet = ffi.buffer(data, size[0])[:]
            lib.rg_datapath_consume(self._ends[1])
            number = int.from_bytes(packet[-4:])
            name, sent, sent_ns = self._sent[number]
            assert number > self._last.get(name, -1), f"{name} was reordered"
            self._last[name] = number
            self.altered += packet != sent
            self.delays_ms[name].append((self._now_ns - sent_ns) / 1e6)


def beside_a_flood(trunk, flood, light, every_ms=20):
    """30 Mbit/s of the frames in `flood`, which are of 1250 bytes, and then time for the last light one."""

    def each_ms(ms):
        for number in range(3 * ms, 3 * ms + 3):
            trunk.offer(("flood", number % len(flood)), flood[number % len(flood)])
        for name, data in light.items() if 300 <= ms < 1480 and not ms % every_ms else ():
            trunk.offer(name, data)

    trunk.run(1500, each_ms)


@pytest.mark.parametrize("framing", [Framing.WIRE, Framing.ETHERNET])
@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_one_subscribers_flood_delays_no_call(wrap, framing):
    trunk = Trunk(framing)
    calls = {
        "marked": frame(wrap(udp(size=200, dscp=EF), 8)),
        "same addresses": frame(wrap(udp(size=200), 8)),
        "same subscriber": frame(wrap(udp(6000, 200), 7)),
        "IPv6": frame(wrap(udp(size=200, version=6), 7)),
    }
    beside_a_flood(trunk, [frame(wrap(udp(size=1220), 7))], calls)
    assert [name for name in calls if not trunk.is_prompt(name)] == []
    assert max(trunk.delays_ms["flood", 0]) > 300


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_marks_and_rules_count_under_every_header(wrap):
    trunk = Trunk(rules=(ClassRule(TrafficClass.VIDEO, 17, (554, 554)),))
    for version in 4, 6:
        assert trunk.class_of(frame(wrap(udp(size=99, dscp=EF, version=version)))) == "voice"
        assert trunk.class_of(frame(wrap(udp(554, 99, version=version)))) == "video"
        assert trunk.class_of(frame(wrap(udp(size=99, version=version)))) == "best_effort"


@pytest.mark.parametrize("wrap", [vlan, qinq, mpls])
@pytest.mark.parametrize("inner", [udp(size=99), (0x88E5, b"\x2c" * 99)], ids=["no DSCP", "no IP"])
def test_priority_bits_count_where_there_is_no_dscp(wrap, inner):
    trunk = Trunk()
    found = [trunk.class_of(frame(wrap(inner, priority=bits))) for bits in range(8)]
    assert found == ["best_effort", "background", "best_effort", "video", "video", "voice", "voice", "voice"]
    assert trunk.class_of(frame(wrap(udp(size=99, dscp=8), priority=5))) == "background"


def test_a_subscriber_cannot_pass_as_the_network():
    assert Trunk().class_of(frame(pppoe(udp(size=99, to_port=3784)))) == "best_effort"


@pytest.mark.parametrize(
    ("flood", "drowned"),
    [
        ([frame(vlan(udp(port, 1230, dscp=dscp))) for port in range(500) for dscp in (0, EF, EF)], ""),
        ([frame(vlan(udp(port, 1230, to_port=3784))) for port in range(500)], "BFD"),
        ([CONTROL["LLDP"].ljust(1250)], "LLDP"),
    ],
    ids=["voice", "BFD", "LLDP"],
)
def test_control_frames_survive_a_flood_of(flood, drowned):
    trunk = Trunk()
    light = {name: data for name, data in CONTROL.items() if not (drowned and drowned in name)}
    beside_a_flood(trunk, flood, light, every_ms=20)
    assert [name for name in light if not trunk.is_prompt(name)] == []


@pytest.mark.parametrize("control_word", ["numbered", "before samples", "none"])
def test_a_pseudowire_that_only_looks_like_ip_stays_in_order(control_word):
    rng, trunk = random.Random(1), Trunk()

    def each_ms(ms):
        for _ in range(5):
            noise = rng.randbytes(rng.randrange(100, 1400))
            inside = {
                "numbered": (ms + 1).to_bytes(4) + frame(udp(rng.randrange(9), len(noise))),
                "before samples": bytes(4) + noise,
                "none": rng.choice([b"\x45", b"\x60"]) + noise,
            }
            trunk.offer("line", frame(mpls((0, inside[control_word]))))

    trunk.run(500, each_ms)
    assert len(trunk.delays_ms["line"]) > 1000


def test_thousands_of_light_flows_leave_the_express_lane_to_voice_and_ping():
    trunk, crowd = Trunk(mbps=1000), [frame(vlan(udp(port, 200))) for port in range(2000)]

    def each_ms(ms):
        for number in range(20 * ms, 20 * ms + 20):
            trunk.offer(number % len(crowd), crowd[number % len(crowd)])

    trunk.run(200, each_ms)
    before = trunk.statistics().express_packets
    trunk.offer("voice", frame(udp(size=200, dscp=EF)))
    for port in range(20):  # a few will share a queue with a flow of the crowd
        trunk.offer(("ping", port), frame(udp(port, 84)))
    trunk.run(300, each_ms)
    assert 12 < trunk.statistics().express_packets - before <= 21
    assert all(map(trunk.is_prompt, list(trunk.counts)))


@pytest.mark.parametrize(("framing", "marks"), [(Framing.WIRE, False), (Framing.ETHERNET, True)])
def test_a_wire_never_marks_a_frame(framing, marks):
    trunk = Trunk(framing)
    beside_a_flood(trunk, [frame(pppoe(udp(size=1220, ecn=2)))], {})
    assert bool(trunk.altered) == marks
