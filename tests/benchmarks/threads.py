"""How fast one end can send with one thread and with two, on a machine too small for two ends.

It sends a one-way stream without repair, over loopback to a socket that nobody reads, so the far end costs
next to nothing. The source does take its share of the cores.

    sudo .venv/bin/python -m tests.benchmarks.threads [ROUNDS]
"""

import socket
import statistics
import sys
import time

from gateway.datapath import Feedback
from tests.benchmarks.load import UDP_GRO
from tests.pump.pair import pair, udp_socket

WARM_UP_S, SECONDS = 0.5, 1.5
SO_SNDBUFFORCE = 32
RECORD = bytes(65_000)
# With no rate to pace it, the stream fills its window. A small one stays in the cache.
CACHED = {"max_delay_ns": 2_000_000, "window_bytes": 4_000_000}


def measure(threads):
    """Gbit/s of records, and the cores that the pump's threads took."""
    with (
        pair(links=0, feedback=Feedback.NONE, overhead=0, **CACHED) as (end, _),
        udp_socket() as sink,
    ):
        sink.setsockopt(socket.SOL_UDP, UDP_GRO, 1)
        end.open_link(0, ceiling_bps=1e12)
        end.pump.set_peer(0, sink.getsockname())
        end.pump.set_threads(threads)
        end.records.settimeout(None)
        end.records.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 1 << 20)
        for seconds in WARM_UP_S, SECONDS:
            began_s, sent_bytes, cpu_s = time.monotonic(), 0, time.process_time() - time.thread_time()
            while time.monotonic() - began_s < seconds:
                sent_bytes += end.records.send(RECORD)
        return 8e-9 * sent_bytes / SECONDS, (time.process_time() - time.thread_time() - cpu_s) / SECONDS


def main():
    counts = 1, 2
    rounds = [
        [measure(threads) for threads in counts] for _ in range(int(sys.argv[1]) if sys.argv[1:] else 7)
    ]
    for threads, results in zip(counts, zip(*rounds, strict=True), strict=True):
        gbit, cores = map(statistics.median, zip(*results, strict=True))
        print(f"--threads {threads}: {gbit:.1f} Gbit/s on {cores:.2f} cores")


if __name__ == "__main__":
    main()
