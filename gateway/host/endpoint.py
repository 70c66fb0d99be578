"""What a tunnel carries. Each kind of endpoint is opened as an async context manager."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass

import trio

from gateway.config import Transport
from gateway.datapath import Framing, Port, Pump
from gateway.status.snapshot import Files, Problem
from gateway.tunnel.links.link import Link


@dataclass(kw_only=True)
class Endpoint:
    """Where packets come from and go to. It is given to a pump with `attach(port, descriptor)`."""

    framing: Framing
    port: Port
    descriptor: int
    # Its own work, if it has any, given the pump and a way to read the present settings.
    serve: Callable[[Pump, Callable[[], Transport]], Awaitable[None]] = lambda *_: trio.sleep_forever()
    describe_files: Callable[[], Files | None] = lambda: None
    carrier: bool = False
    problem: Problem | None = None
    blocked: bool = False  # the problem lets no traffic pass

    def set_carrier(self, up: bool) -> None:
        """Tells the endpoint's users whether the far end can be reached. It does not block."""
        self.carrier = up

    def follow(self, config: Transport, links: Iterable[Link]) -> None:
        """Keeps the host in step with these. Raises OSError if it should be tried again."""

    def dropped_packets(self) -> int:
        """Those that the kernel dropped before the pump could read them."""
        return 0
