"""This end of the socket pair that records go through, and what the pump knows of their fate."""

import errno
import fcntl
import math
import os
import select
import socket
import struct
import termios
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

from gateway.config import Transport
from gateway.datapath import MAX_PACKET_BYTES, Pump, PumpStatistics, Statistics
from gateway.errors import GatewayError
from gateway.files.records import Failed, Record, decode, encode

LAST_WORD_S = 2
DRAIN_S = 0.01  # the pump tells nobody when its queue has run dry
REFUSED_S = 2  # long enough for a far end that only changed its port to be heard again
LOOK_S = 0.5  # nor does it tell of a refusal


class StoppedError(GatewayError):
    def __init__(self) -> None:
        super().__init__("it was stopped.")


class FarEndError(GatewayError):
    """One that the far end need not be told of."""


class Line:
    """All of it blocks, and belongs in a transfer's threads. After `stop`, it raises StoppedError."""

    def __init__(self, records: socket.socket, pump: Pump, config: Callable[[], Transport]) -> None:
        self._socket, self.config = records, config
        self._pump: Pump | None = pump
        self._pump_lock = threading.Lock()
        self._is_stopped = False
        # File objects, so that they stay open for as long as any thread has the line.
        self._stop, self._bell = (os.fdopen(os.eventfd(0, os.EFD_NONBLOCK), "rb", 0) for _ in range(2))

    def stop(self) -> None:
        self._is_stopped = True
        os.eventfd_write(self._stop.fileno(), 1)

    def wake(self) -> None:
        """Ends the present or the next `wait`."""
        os.eventfd_write(self._bell.fileno(), 1)

    def release_pump(self) -> None:
        """A thread that hangs on a pipe may outlive the pump, and must not call it then."""
        with self._pump_lock:
            self._pump = None

    def check(self) -> None:
        if self._is_stopped:
            raise StoppedError

    def sleep(self, seconds: float) -> None:
        self._poll({}, seconds)

    def wait(self, seconds: float, readable: int | None = None, *, events: int = 0) -> None:
        """Until `wake`, input on `readable`, or one of these poll events on the line. For one thread only."""
        wanted = {self._bell.fileno(): select.POLLIN, self._socket.fileno(): events}
        self._poll(wanted if readable is None else wanted | {readable: select.POLLIN}, seconds)
        self._bell.read(8)

    def wait_for_keys(self) -> None:
        while not self.statistics().keyed:
            self.wait(math.inf)

    def try_put(self, record: Record) -> bool:
        try:
            self._socket.send(encode(record), socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)
        except BlockingIOError:
            return False
        return True

    def put(self, record: Record) -> None:
        self.check()
        while not self.try_put(record):
            self._poll({self._socket.fileno(): select.POLLOUT}, math.inf)

    def try_get(self) -> Record | None:
        self.check()
        with suppress(BlockingIOError):
            while True:
                if record := decode(memoryview(self._socket.recv(MAX_PACKET_BYTES, socket.MSG_DONTWAIT))):
                    return record
        return None

    def get(self) -> Record:
        while not (record := self.try_get()):
            self._poll({self._socket.fileno(): select.POLLIN}, math.inf)
        return record

    def has_unread(self) -> bool:
        return self._holds(termios.FIONREAD)

    def flush(self) -> None:
        """Waits until everything has been delivered, or one way, sent."""
        while not self._is_flushed():
            self.sleep(DRAIN_S)

    def say_last(self, record: Record) -> None:
        """Gives the far end a moment to get it, even after `stop`."""
        deadline, is_put = time.monotonic() + LAST_WORD_S, False
        while time.monotonic() < deadline and not (is_put and self._is_flushed()):
            is_put = is_put or self.try_put(record)
            time.sleep(DRAIN_S)

    @contextmanager
    def telling_of_failure(self) -> Iterator[None]:
        try:
            yield
        except GatewayError as error:
            if not isinstance(error, FarEndError) and self.statistics().keyed:
                with suppress(OSError):
                    self.say_last(Failed(str(error)))
            raise

    def statistics(self) -> Statistics:
        with self._using_pump() as pump:
            return pump.statistics()

    def io_statistics(self) -> PumpStatistics:
        with self._using_pump() as pump:
            return pump.io_statistics()

    @contextmanager
    def _using_pump(self) -> Iterator[Pump]:
        with self._pump_lock:
            if not self._pump:
                raise StoppedError
            yield self._pump

    def _is_flushed(self) -> bool:
        return not (
            self._holds(termios.TIOCOUTQ) or (now := self.statistics()).queued_bytes or now.open_bytes
        )

    def _poll(self, wanted: Mapping[int, int], seconds: float) -> None:
        poll = select.poll()
        for descriptor, events in {**wanted, self._stop.fileno(): select.POLLIN}.items():
            poll.register(descriptor, events)
        poll.poll(None if seconds == math.inf else max(seconds, 0) * 1000)
        self.check()

    def _holds(self, request: int) -> bool:
        return bool(struct.unpack("i", fcntl.ioctl(self._socket, request, bytes(4)))[0])


class FarEnd:
    """Tells when the far end has gone, once it has been heard. Ask at least every LOOK_S while it matters."""

    def __init__(self, line: Line, name: str, timeout: float) -> None:
        self._line, self._name, self._timeout = line, name, timeout
        self._looked_at = self._backlog_at = self._accepted_at = -math.inf

    def why_gone(self) -> str | None:
        if (now := time.monotonic()) - self._looked_at < LOOK_S / 4:
            return None
        # While this thread was busy, nobody saw whether the far end was there.
        was_away, self._looked_at = now - self._looked_at > 2 * LOOK_S, now
        statistics = self._line.statistics()
        if not (heard_ns := max(link.heard_ns for link in statistics.links)):
            return None
        if was_away or not self._is_refused(statistics, heard_ns):
            self._accepted_at = now
        if self._line.has_unread():  # its last words may be among these
            self._backlog_at = self._accepted_at = now
        if now - self._accepted_at > REFUSED_S:
            return f"the {self._name} has stopped"
        if now - max(self._backlog_at, heard_ns / 1e9) > self._timeout:
            return f"the {self._name} was silent for {self._timeout:g} s (see --timeout)"
        return None

    def _is_refused(self, statistics: Statistics, heard_ns: int) -> bool:
        """Whether the last news is that nobody listens any more where the far end was."""
        return any(
            link.heard_ns and each.last_errno == errno.ECONNREFUSED and each.last_error_ns > heard_ns
            for link, each in zip(statistics.links, self._line.io_statistics().sockets, strict=True)
        )
