"""Checked traffic between the two hosts of a site."""

import random
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from tests.network import INNER_A, INNER_B, wait_for

ECN_CAPABLE = 2


class Stream:
    """Numbered UDP datagrams one way through the tunnel, for the length of a `with` block."""

    def __init__(self, site, *, per_second=500, size=200, backwards=False):
        near, far, address = (site.b, site.a, INNER_A) if backwards else (site.a, site.b, INNER_B)
        self._out, self._in = near.socket(), far.socket()
        # A busy host lets a queue stand. CoDel then marks these, so any loss is the tunnel's fault.
        self._out.setsockopt(socket.SOL_IP, socket.IP_TOS, ECN_CAPABLE)
        self._in.setsockopt(socket.SOL_SOCKET, 33, 8_000_000)  # SO_RCVBUFFORCE
        self._in.bind(("0.0.0.0", 0))
        self._in.settimeout(0.05)
        self._target, self._interval, self._size = (address, self._in.getsockname()[1]), 1 / per_second, size
        self.sent, self.received = 0, []
        self._sending = self._receiving = True
        self._threads = [threading.Thread(target=work) for work in (self._send, self._receive)]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._sending = self._receiving = False
        for thread in self._threads:
            thread.join()

    def flows(self, count=20):
        """Waits until datagrams that are sent from now on have arrived."""
        goal = self.sent + count
        wait_for(lambda: self.received and self.received[-1] >= goal, "traffic")

    def assert_nothing_lost(self):
        self.flows()
        received = self.received[:]
        assert received == list(range(len(received)))

    def assert_once_and_in_order(self):
        self.flows()
        received = self.received[:]
        assert received == sorted(set(received))

    def _send(self):
        while self._sending:
            with suppress(OSError):  # the device is gone while its gateway restarts
                self._out.sendto(struct.pack("I", self.sent).ljust(self._size), self._target)
            self.sent += 1
            time.sleep(self._interval)

    def _receive(self):
        while self._receiving:
            with suppress(TimeoutError):
                self.received.append(struct.unpack_from("I", self._in.recv(65536))[0])


class Connection:
    """One TCP connection from a to b."""

    def __init__(self, site, address=INNER_B):
        listener, self._near = site.b.socket(kind=socket.SOCK_STREAM), site.a.socket(kind=socket.SOCK_STREAM)
        listener.bind((address, 0))
        listener.listen()
        self._near.connect(listener.getsockname())
        self._far = site.stack.enter_context(listener.accept()[0])
        self._far.settimeout(self._near.gettimeout())

    def assert_carries(self, size):
        data, received = random.Random(size).randbytes(size), bytearray()
        with ThreadPoolExecutor(1) as thread:
            thread.submit(self._near.sendall, data)
            while len(received) < size:
                received += self._far.recv(1 << 20)
        intact = received == data
        assert intact
