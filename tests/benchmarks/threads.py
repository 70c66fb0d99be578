"""How fast one end can send with one thread and with two, on a machine too small for two ends.

It sends a one-way stream without repair, over loopback to a socket that nobody reads, so the far end costs
next to nothing. So does the source: a gigabyte of records is queued before the clock starts.

    sudo .venv/bin/python -m tests.benchmarks.threads [ROUNDS]
"""

import operator
import socket
import statistics
import sys
import time

from gateway.datapath import Feedback
from tests.benchmarks.load import UDP_GRO
from tests.pump.pair import pair, udp_socket

SO_SNDBUFFORCE = 32
RECORD, RECORDS = bytes(65_000), 15_000
# With no rate to pace it, the stream fills its window. A small one stays in the cache.
CACHED = {"max_delay_ns": 2_000_000, "window_bytes": 4_000_000}


def measure(threads):
    """Gbit/s of records, and the cores that the pump's threads took."""
    with (
        pair(links=0, feedback=Feedback.NONE, overhead=0, **CACHED) as (end, _),
        udp_socket() as sink,
    ):
        sink.setsockopt(socket.SOL_UDP, UDP_GRO, 1)
        end.pump.set_threads(threads)
        end.records.setblocking(False)
        end.records.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, RECORDS * len(RECORD))
        for _ in range(RECORDS):  # with no link yet, they wait in the socket
            end.records.send(RECORD)
        end.pump.set_peer(0, sink.getsockname())
        end.open_link(0, ceiling_bps=1e12)
        began, ended = (progress(end, share * RECORDS * len(RECORD)) for share in (0.1, 0.9))
        sent_bytes, seconds, cpu_s = map(operator.sub, ended, began)
        return 8e-9 * sent_bytes / seconds, cpu_s / seconds


def progress(end, least_bytes):
    """The bytes sent, the time, and the pump's processor time, once so much has been sent."""
    while (sent_bytes := end.pump.statistics().links[0].sent_bytes) < least_bytes:
        time.sleep(0.01)
    return sent_bytes, time.monotonic(), time.process_time() - time.thread_time()


def main():
    counts = 1, 2
    rounds = [
        [measure(threads) for threads in counts] for _ in range(int(sys.argv[1]) if sys.argv[1:] else 15)
    ]
    for threads, results in zip(counts, zip(*rounds, strict=True), strict=True):
        gbit, cores = map(statistics.median, zip(*results, strict=True))
        print(f"--threads {threads}: {gbit:.1f} Gbit/s on {cores:.2f} cores")
    print(f"{statistics.median(two[0] / one[0] for one, two in rounds):.2f} times")


if __name__ == "__main__":
    main()
