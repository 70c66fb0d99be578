"""The results of a simulated flow. native/sim sends its packets and checks each on arrival."""

import math
import statistics
from typing import Any

from gateway.lab.wire import FULL_FRAME_BYTES, MTU_BYTES, nanoseconds
from gateway.native import ffi, lib

TCP_HEADER_BYTES = 52  # with IPv4's, and timestamps
TCP_SHARE = (MTU_BYTES - TCP_HEADER_BYTES) / FULL_FRAME_BYTES  # the payload of a full frame
SEND_BUFFER_BYTES = 3_500_000  # Linux refills one of 4 MiB once a third of it is free
VIDEO_FRAME_MS = 20


class Flow:
    """Counts run from the flow's start. Rate, latency and gap run from the pair's last `start_measuring`."""

    def __init__(self, sim: Any, number: int, *, start_ns: int = 0, replies: bool = False) -> None:
        self._start_ns = start_ns
        self._sim, self._number, self._replies = sim, number, replies

    @property
    def replies(self) -> "Flow":
        """The echoes of a ping or the acknowledgements of TCP. Their latency is that of the round trip."""
        return Flow(self._sim, self._number, replies=True)

    @property
    def sent(self) -> int:
        return int(self._tally().sent)

    @property
    def sent_bytes(self) -> int:
        return int(self._tally().sent_bytes)

    @property
    def delivered(self) -> int:
        return int(self._tally().delivered)

    @property
    def delivered_bytes(self) -> int:
        return int(self._tally().delivered_bytes)

    @property
    def lost(self) -> int:
        """Packets that a later one has passed. Those sent since may still be on their way."""
        return int(self._tally().skipped)

    @property
    def marked(self) -> int:
        return int(self._tally().marked)

    @property
    def mbps(self) -> float:
        tally = self._tally()
        return float(8e3 * tally.measured_bytes / max(tally.measured_ns, 1))

    @property
    def longest_gap_ms(self) -> float:
        """The longest time with a packet outstanding and none delivered, up to the latest delivery."""
        return float(self._tally().longest_gap_ns / 1e6)

    def latency_ms(self, percentile: float = 100) -> float:
        """Rounded up by 3% at most. Infinite if nothing was delivered."""
        latency_ns: int = lib.rg_sim_latency(self._sim, self._number, self._replies, percentile / 100)
        return latency_ns / 1e6 if latency_ns >= 0 else math.inf

    def stop(self) -> None:
        lib.rg_sim_stop_flow(self._sim, self._number)

    def __repr__(self) -> str:
        return (
            f"<sent {self.sent}, delivered {self.delivered}, lost {self.lost}, {self.mbps:.1f} Mbit/s, "
            f"p50 {self.latency_ms(50):.2f} ms, p99 {self.latency_ms(99):.2f} ms, "
            f"gap {self.longest_gap_ms:.2f} ms>"
        )

    def _tally(self) -> Any:
        tally = ffi.new("rg_tally *")
        lib.rg_sim_tally(self._sim, self._number, self._replies, tally)
        return tally

    def _samples_ms(self, period_ns: int, until_ns: int) -> list[float]:
        """Those from the start of measuring until this time. Infinite where there is none."""
        count = ffi.new("size_t *")
        samples = lib.rg_sim_samples(self._sim, self._number, count)
        from_ns = lib.rg_sim_now(self._sim) - self._tally().measured_ns
        first, end = (-((self._start_ns - time_ns) // period_ns) for time_ns in (from_ns, until_ns))
        return [(i < count[0] and samples[i] / 1e6) or math.inf for i in range(first, end)]


class TcpFlow(Flow):
    @property
    def took_ms(self) -> float:
        """From its start until its last object had arrived. Infinite before that."""
        return float(self._tally().took_ns / 1e6) or math.inf

    @property
    def goodput_mbps(self) -> float:
        """Without headers, as iperf3 counts. Its limit is TCP_SHARE of the links' capacity."""
        tally = self._tally()
        return float(
            8e3 * (tally.measured_bytes - TCP_HEADER_BYTES * tally.measured) / max(tally.measured_ns, 1)
        )

    @property
    def rtt_ms(self) -> float:
        """The median over time of the smoothed round trip, which `ss -i` shows. Infinite if there is none."""
        samples = self._samples_ms(lib.RG_SIM_RTT_SAMPLE_NS, lib.rg_sim_now(self._sim))
        return statistics.median([ms for ms in samples if ms < math.inf] or [math.inf])


class VideoFlow(Flow):
    frame_packets: int

    def frame_delays_ms(self, *, older_than_ms: float = 0) -> list[float]:
        """How long each frame took to arrive whole. Infinite for one that has not."""
        period_ns = nanoseconds(VIDEO_FRAME_MS)
        ended_ns = self._start_ns + self.sent // self.frame_packets * period_ns
        return self._samples_ms(
            period_ns, min(lib.rg_sim_now(self._sim) - nanoseconds(older_than_ms), ended_ns)
        )

    def frames_in_time(self, deadline_ms: float = 150) -> float:
        """Their share, of the frames whose deadline has passed. Zero if there are none."""
        delays = self.frame_delays_ms(older_than_ms=deadline_ms)
        return sum(ms <= deadline_ms for ms in delays) / max(len(delays), 1)
