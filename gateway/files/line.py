"""This end of the socket pair that records go through, and what the pump knows of their fate."""

import errno
import fcntl
import math
import select
import socket
import struct
import termios
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress

from gateway.config import Transport
from gateway.datapath import MAX_PACKET_BYTES, Framing, Port, Pump, PumpStatistics, Statistics
from gateway.errors import GatewayError
from gateway.files.records import Failed, Record, decode, encode
from gateway.host.endpoint import Endpoint

BUFFER_BYTES = 2 << 20
SO_SNDBUFFORCE = 32
POLL_S = 0.01
WAKE_S = 0.1  # the longest that anything here blocks before it looks whether it should stop
REFUSED_S = 2  # long enough for a far end that only changed its port to be heard again
LAST_WORD_S = 2


class StoppedError(GatewayError):
    def __init__(self) -> None:
        super().__init__("it was stopped.")


class FarEndError(GatewayError):
    """One that the far end need not be told of."""


class FarEndGoneError(FarEndError):
    pass


@contextmanager
def open_records() -> Iterator[tuple[Endpoint, socket.socket]]:
    """An endpoint for the pump, and the socket that is joined to it."""
    ours, pumps = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with ours, pumps:
        for each in ours, pumps:
            try:
                each.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, BUFFER_BYTES)
            except PermissionError:
                each.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, BUFFER_BYTES)
        yield Endpoint(framing=Framing.STREAM, port=Port.RECORDS, descriptor=pumps.fileno()), ours


class Line:
    """All of it blocks, and belongs in a transfer's threads. After `stop`, it raises StoppedError."""

    def __init__(self, records: socket.socket, pump: Pump, config: Callable[[], Transport]) -> None:
        self._socket, self._pump, self.config = records, pump, config
        self._stop = threading.Event()
        self._pump_lock = threading.Lock()
        self._pump_is_gone = False

    def stop(self) -> None:
        self._stop.set()

    def release_pump(self) -> None:
        """A thread that hangs on a pipe may outlive the pump, and must not call it then."""
        with self._pump_lock:
            self._pump_is_gone = True

    def check(self) -> None:
        if self._stop.is_set():
            raise StoppedError

    def sleep(self, seconds: float) -> None:
        if self._stop.wait(seconds):
            raise StoppedError

    def statistics(self) -> Statistics:
        with self._using_pump():
            return self._pump.statistics()

    def io_statistics(self) -> PumpStatistics:
        with self._using_pump():
            return self._pump.io_statistics()

    def try_put(self, record: Record) -> bool:
        """False if there was no room, after a short wait for some."""
        try:
            self._socket.sendmsg(encode(record), (), socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)
        except BlockingIOError:
            self._wait(select.POLLOUT, WAKE_S)
            return False
        return True

    def put(self, record: Record) -> None:
        self.check()
        while not self.try_put(record):
            self.check()

    def get(self, within_s: float = WAKE_S) -> Record | None:
        """None if nothing came."""
        while True:
            self.check()
            try:
                if record := decode(memoryview(self._socket.recv(MAX_PACKET_BYTES, socket.MSG_DONTWAIT))):
                    return record
            except BlockingIOError:
                if not within_s or not self._wait(select.POLLIN, within_s):
                    return None

    def flush(self) -> None:
        """Waits until everything has been delivered, or one way, sent."""
        while not self._is_flushed():
            self.sleep(POLL_S)

    def say_last(self, record: Record) -> None:
        """Gives the far end a moment to get it, even after `stop`."""
        deadline = time.monotonic() + LAST_WORD_S
        while not self.try_put(record) and time.monotonic() < deadline:
            pass
        while not self._is_flushed() and time.monotonic() < deadline:
            time.sleep(POLL_S)

    def wait_for_keys(self) -> None:
        while not self.statistics().keyed:
            self.sleep(POLL_S)

    @contextmanager
    def telling_of_failure(self) -> Iterator[None]:
        try:
            yield
        except GatewayError as error:
            if not isinstance(error, FarEndError) and self.statistics().keyed:
                with suppress(OSError):
                    self.say_last(Failed(str(error)))
            raise

    def has_unread(self) -> bool:
        return self._waiting(termios.FIONREAD)

    @contextmanager
    def _using_pump(self) -> Iterator[None]:
        with self._pump_lock:
            if self._pump_is_gone:
                raise StoppedError
            yield

    def _is_flushed(self) -> bool:
        return not (
            self._waiting(termios.TIOCOUTQ) or (now := self.statistics()).queued_bytes or now.open_bytes
        )

    def _wait(self, event: int, seconds: float) -> bool:
        poll = select.poll()
        poll.register(self._socket, event)
        return bool(poll.poll(seconds * 1000))

    def _waiting(self, request: int) -> bool:
        return bool(struct.unpack("i", fcntl.ioctl(self._socket, request, bytes(4)))[0])


@contextmanager
def helper_thread(line: Line, work: Callable[[], object]) -> Iterator[Future[object]]:
    """Runs `work` until the block ends, which stops the line."""
    with ThreadPoolExecutor(1) as thread:
        try:
            yield thread.submit(work)
        finally:
            line.stop()


class FarEnd:
    """Watches over the far end, once that has been heard. With no timeout, it is never given up."""

    def __init__(self, line: Line, name: str, timeout: float | None) -> None:
        self._line, self._name, self._timeout = line, name, timeout
        self.instance = line.statistics().peer  # changes when it restarts
        self._looked_at = self._backlog_at = self._accepted_at = -math.inf

    def check(self) -> None:
        """Raises FarEndGoneError once it is silent or refuses. Cheap enough to call for each record."""
        self._line.check()
        if (now := time.monotonic()) - self._looked_at < WAKE_S:
            return
        # While this thread was busy, nobody saw whether the far end was there.
        was_away, self._looked_at = now - self._looked_at > REFUSED_S / 2, now
        statistics = self._line.statistics()
        self.instance = statistics.peer
        heard_ns = max(link.heard_ns for link in statistics.links)
        if self._timeout is None or not heard_ns:
            return
        if was_away or not self._is_refused(statistics, heard_ns):
            self._accepted_at = now
        if self._line.has_unread():  # its last words may be among these
            self._backlog_at = self._accepted_at = now
        if now - self._accepted_at > REFUSED_S:
            raise FarEndGoneError(f"the {self._name} has stopped")
        if now - max(self._backlog_at, heard_ns / 1e9) > self._timeout:
            raise FarEndGoneError(f"the {self._name} was silent for {self._timeout:g} s (see --timeout)")

    def _is_refused(self, statistics: Statistics, heard_ns: int) -> bool:
        """Whether the last news is that nobody listens any more where the far end was."""
        return any(
            link.heard_ns and each.last_errno == errno.ECONNREFUSED and each.last_error_ns > heard_ns
            for link, each in zip(statistics.links, self._line.io_statistics().sockets, strict=True)
        )
