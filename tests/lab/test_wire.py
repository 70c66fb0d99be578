"""The wire model, against what arithmetic says of each setting."""

import itertools
import math
import random
from contextlib import nullcontext

import pytest

from gateway.lab.wire import DATAGRAM_FRAMING_BYTES, Conditions, Step, Wire, make_links, nanoseconds
from gateway.native import ffi, lib

# At 10 Mbit/s, this payload is in the air for 1 ms.
PAYLOAD = 1250 - DATAGRAM_FRAMING_BYTES


class Bench:
    def __init__(self, seed="1", **conditions):
        self.now_ns = 0
        self.wire = Wire(
            Conditions(**{"mbps": 10, "buffer_bytes": 10**8, **conditions}),
            lambda: nullcontext(self.now_ns),
            framing_bytes=DATAGRAM_FRAMING_BYTES,
            seed=seed,
        )
        self.sent, self.arrivals, self.frames = 0, {}, []

    def send(self, count, size=PAYLOAD):
        for _ in range(count):
            lib.rg_wire_send(self.wire.handle, self.sent.to_bytes(4).ljust(size), size, self.now_ns)
            self.sent += 1
        return self

    def run(self, until_ms=10**6):
        """Wakes only at the wire's deadlines, and returns each frame's time of arrival by its number."""
        size, arrival = ffi.new("size_t *"), ffi.new("int64_t *")
        while (deadline := lib.rg_wire_deadline(self.wire.handle)) <= nanoseconds(until_ms):
            self.now_ns = deadline
            while frame := lib.rg_wire_take(self.wire.handle, size, arrival, deadline):
                assert arrival[0] == deadline
                self.frames.append(ffi.buffer(frame, size[0])[:])
                self.arrivals[int.from_bytes(self.frames[-1][:4])] = deadline / 1e6
        self.now_ns = nanoseconds(until_ms)
        return self.arrivals


def test_frames_queue_for_the_air_and_the_buffer_drops_the_rest():
    bench = Bench(delay_ms=5, buffer_bytes=2500).send(5)
    assert bench.run() == {0: 6, 1: 7, 2: 8}
    assert bench.wire.statistics().overflowed == 2


def test_a_policer_passes_its_burst_at_once_and_then_its_rate():
    bench = Bench(policer=True, buffer_bytes=12_500, delay_ms=1)
    assert bench.send(30).run(4) == dict.fromkeys(range(10), 1)
    assert len(bench.send(30).run()) == 14


def test_a_change_reaches_the_frames_that_are_waiting():
    bench = Bench().send(6)
    bench.run(1.5)
    bench.wire.change(mbps=5)
    bench.wire.black_out(for_ms=3)
    assert bench.run() == {0: 1, 1: 2, 4: 8, 5: 10}


def test_weather_repeats_and_an_erased_frame_uses_its_air_time():
    bench = Bench(weather=[Step(2), Step(1, loss=1), Step(1, mbps=20)]).send(8)
    assert bench.run(8) == {0: 1, 1: 2, 3: 3.5, 4: 4, 5: 5, 6: 6}
    statistics = bench.wire.statistics()
    assert (statistics.air_bits, statistics.capacity_bits) == pytest.approx((100_000, 80_000))


@pytest.mark.parametrize("size", [100, 1400])
def test_bit_errors_spare_small_frames_and_plain_loss_does_not(size):
    arrived = len(Bench(mbps=1000, loss=0.2, ber=1e-4).send(10_000, size).run())
    expected = 0.8 * math.exp(-1e-4 * 8 * (size + DATAGRAM_FRAMING_BYTES))
    assert arrived / 10_000 == pytest.approx(expected, abs=0.02)


def test_the_mtu_counts_the_ip_packet():
    assert list(Bench(mtu=1300).send(1, 1273).send(1, 1272).run()) == [1]


def test_jitter_keeps_the_order_and_reordering_does_not():
    jittered = Bench(jitter_ms=5).send(500).run()
    assert list(jittered) == list(range(500))
    assert 4 < max(ms - number - 1 for number, ms in jittered.items()) <= 5
    held = [ms - number - 1 for number, ms in Bench(reorder=0.2, reorder_ms=3).send(1000).run().items()]
    assert set(held) == {0, 3}
    assert 150 < held.count(3) < 250


def test_a_tick_releases_frames_in_batches():
    assert list(Bench(tick_ms=2).send(4).run().values()) == [2, 2, 4, 4]


def test_duplicates_and_flipped_bits():
    twice, flipped = Bench(duplicate=1).send(1), Bench(corrupt=1).send(1)
    twice.run()
    flipped.run()
    first, second = twice.frames
    assert first == second
    assert (int.from_bytes(first) ^ int.from_bytes(flipped.frames[0])).bit_count() == 1


def test_the_seed_decides_the_losses():
    first, again, other = (Bench(seed, loss=0.5).send(100).run() for seed in "112")
    assert first == again != other


@pytest.mark.parametrize("bad", [{"mbps": 0}, {"loss": math.nan}, {"delay_ms": -1}, {"weather": [Step(0)]}])
def test_impossible_conditions_are_refused(bad):
    with pytest.raises(ValueError, match="give"):
        Bench(**bad)


def test_a_frames_air_time_spans_steps_and_waits_through_a_stall():
    weather = [Step(0.5), Step(3, stalled=True), Step(1, mbps=2.5), Step(100, mbps=5, delay_ms=7)]
    bench = Bench(weather=weather).send(2)
    assert bench.run(20) == {0: 12, 1: 14}
    assert bench.wire.statistics().capacity_bits == pytest.approx(5000 + 2500 + 15.5 * 5000)


def test_a_stall_fills_the_buffer_and_ends_with_its_weather():
    bench = Bench(weather=[Step(10, stalled=True)], buffer_bytes=2500).send(3)
    assert bench.run(25) == {}
    bench.wire.change(weather=[])
    assert bench.run(30) == {0: 26, 1: 27}
    bench.wire.stall(for_ms=5)
    assert bench.send(1).run()[3] == 36


def test_a_stalled_policer_passes_nothing():
    bench = Bench(policer=True, weather=[Step(5, stalled=True), Step(5)])
    bench.send(3).run(6)
    assert bench.send(1).run() == {3: 6}


@pytest.mark.parametrize("seed", range(10))
def test_a_full_wire_carries_what_any_trace_allows(seed):
    rng = random.Random(seed)
    weather = [
        Step(rng.uniform(0.01, 5), mbps=rng.uniform(0.1, 30), stalled=rng.random() < 0.3) for _ in range(50)
    ]
    bench = Bench(weather=weather).send(2000)
    arrived = len(bench.run(500))
    assert arrived == bench.wire.statistics().capacity_bits // 10_000 > 100


def test_jitter_can_hold():
    bench = Bench(jitter_ms=0.9, jitter_hold_ms=5).send(49)
    delays = [round(ms - number - 1, 6) for number, ms in bench.run().items()]
    assert [len(list(run)) for _, run in itertools.groupby(delays)] == [4] + [5] * 9


def test_frames_that_waited_together_arrive_together():
    assert list(Bench(aggregate_bytes=4000).send(6).run().values()) == [1, 4, 4, 4, 6, 6]


def test_links_through_one_bottleneck_share_its_rate_and_buffer():
    one, two = Bench(), Bench()
    conditions = {
        "one": Conditions(mbps=10, delay_ms=5, buffer_bytes=3750),
        "two": Conditions(through="one", delay_ms=20),
    }
    links = make_links(conditions, lambda: nullcontext(0), framing_bytes=DATAGRAM_FRAMING_BYTES, seed=1)
    one.wire, two.wire = links["one"].forward, links["two"].forward
    for bench in one, two, one, two, two:
        bench.send(1)
    assert two.run(100) == {0: 27, 1: 29}
    assert one.run(100) == {0: 6, 1: 8}
    assert (one.wire.statistics().overflowed, two.wire.statistics().overflowed) == (0, 1)
