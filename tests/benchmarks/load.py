"""What the benchmarks share: a site of their own, loads of TCP and UDP, and a process's costs."""

import ctypes
import itertools
import os
import random
import signal
import socket
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from tests.lab.namespaces import two_namespaces
from tests.network import Site

PERIOD_BYTES = 4_000_037  # a prime, so that no shift by whole packets goes unseen
READ_BYTES = 1 << 18
UDP_SEGMENT, UDP_GRO, SO_RCVBUFFORCE = 103, 104, 33


@contextmanager
def new_site():
    """The processes' logs are printed only after a failure."""
    if os.geteuid() != 0:
        sys.exit("This makes network namespaces: run it with sudo.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        tempfile.TemporaryDirectory() as folder,
        two_namespaces() as namespaces,
        closing(Site(Path(folder), namespaces)) as site,
    ):
        yield site
        for process in site.processes:
            if process.child.poll() is None:
                process.stop()
        site.processes.clear()


class Load:
    """One CUBIC flow from a to b, for the length of a `with` block. Every byte is compared on arrival."""

    def __init__(self, site, address, protocol=0):
        listener, self._near = (
            host.socket(kind=socket.SOCK_STREAM, protocol=protocol) for host in (site.b, site.a)
        )
        self._near.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        listener.bind(("0.0.0.0", 0))
        listener.listen()
        self._near.connect((address, listener.getsockname()[1]))
        self._near.settimeout(None)
        self._far = site.stack.enter_context(listener.accept()[0])
        self._pattern = random.randbytes(PERIOD_BYTES)
        self.received_bytes = self.wrong_reads = 0
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._send, self._receive)]

    @property
    def alive(self):
        return all(thread.is_alive() for thread in self._threads)

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        for each in self._near, self._far:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()

    def _send(self):
        with suppress(OSError):
            while True:
                self._near.sendall(self._pattern)

    def _receive(self):
        expected, buffer = self._pattern * 2, memoryview(bytearray(READ_BYTES))
        with suppress(OSError):
            while count := self._far.recv_into(buffer):
                self.wrong_reads += not expected.startswith(
                    buffer[:count], self.received_bytes % PERIOD_BYTES
                )
                self.received_bytes += count


class Flood:
    """UDP from a to b at a steady rate, in flows that take turns.

    Source and sink batch with GSO and GRO, or they would be the limit. With `singly`, the kernel hands the
    gateway each packet by itself all the same, as it does for most programs.
    """

    def __init__(self, site, address, *, port=0, payload_bytes, batch=32, flows=1, singly=True):
        if singly:
            site.a.run("ethtool -K rgw0 tx-udp-segmentation off")
        self._payload_bytes, self._batch = payload_bytes, batch
        self._sink = site.b.socket()
        self._sink.setsockopt(socket.SOL_UDP, UDP_GRO, 1)
        self._sink.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 32 << 20)
        self._sink.settimeout(0.5)
        self._sink.bind((address, port))
        self._sources = [site.a.socket() for _ in range(flows)]
        for source in self._sources:
            source.setsockopt(socket.SOL_UDP, UDP_SEGMENT, payload_bytes)
            source.connect(self._sink.getsockname())

    def run(self, per_s, seconds):
        """Returns how many packets were sent, and how many arrived."""
        with ThreadPoolExecutor(1) as thread:
            arrived = thread.submit(self._count_arrivals)
            return self._offer(per_s, seconds), arrived.result()

    def _offer(self, per_s, seconds):
        batch, sources = bytes(self._payload_bytes * self._batch), itertools.cycle(self._sources)
        sent, began = 0, time.monotonic()
        while (elapsed := time.monotonic() - began) < seconds:
            if sent > elapsed * per_s:
                time.sleep(self._batch / per_s)
            else:
                sent += next(sources).send(batch) // self._payload_bytes
        return sent

    def _count_arrivals(self):
        received_bytes, buffer = 0, bytearray(65536)
        with suppress(TimeoutError):
            while True:
                received_bytes += self._sink.recv_into(buffer)
        return received_bytes // self._payload_bytes


def cpu_seconds(process):
    clock = ctypes.c_int()
    assert ctypes.CDLL(None).clock_getcpuclockid(process.child.pid, ctypes.byref(clock)) == 0
    return time.clock_gettime(clock.value)


def memory_mb(process):
    resident_pages = int(Path(f"/proc/{process.child.pid}/statm").read_text().split()[1])
    return resident_pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def descriptors(process):
    return sum(1 for _ in Path(f"/proc/{process.child.pid}/fd").iterdir())


def read_bytes(process):
    return int(Path(f"/proc/{process.child.pid}/io").read_text().split()[1])


class Meter:
    """The processor time of these processes, from now on."""

    def __init__(self, ends):
        self._ends = ends
        self._began_s, self._before = time.monotonic(), list(map(cpu_seconds, ends))
        self._threads_before = self._thread_seconds()

    def _thread_seconds(self):
        files = (
            path for end in self._ends for path in Path(f"/proc/{end.child.pid}/task").glob("*/schedstat")
        )
        return {path: int(path.read_text().split()[0]) / 1e9 for path in files}

    def busiest_thread(self):
        """Its share of a core."""
        spent = (now - self._threads_before.get(path, 0) for path, now in self._thread_seconds().items())
        return max(spent) / (time.monotonic() - self._began_s)

    def read(self):
        """The seconds that have passed, and each process's share of a core."""
        seconds = time.monotonic() - self._began_s
        spent = (cpu_seconds(end) - before for end, before in zip(self._ends, self._before, strict=True))
        return seconds, [each / seconds for each in spent]
