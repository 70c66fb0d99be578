"""What a tunnel carries. Each kind of endpoint is opened as an async context manager."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal

import trio

from gateway.config import Transport
from gateway.datapath import Framing, Port, Pump
from gateway.problem import Problem

Carried = Literal["tun", "tap", "wire", "udp-listen", "udp-forward", "send", "receive"]


@dataclass(kw_only=True)
class Endpoint:
    """Where packets come from and go to. It is given to a pump with `attach(port, descriptor)`."""

    framing: Framing
    port: Port
    descriptor: int
    # Its own work, if it has any, given the pump and a way to read the present settings.
    serve: Callable[[Pump, Callable[[], Transport]], Awaitable[None]] = lambda *_: trio.sleep_forever()
    describe: Callable[[], dict[str, object]] = dict  # the fields of the status that are its own
    carrier: bool = False  # if it starts true, it stays so while the tunnel comes back from a restart
    problem: Problem | None = None
    blocked: bool = False  # the problem lets no traffic pass
    # The gateway sets this. Call it after a change of `problem` or `blocked` outside `follow`.
    changed: Callable[[], None] = lambda: None
    stays: bool = False  # what it has made on the host outlives this run

    def keep(self) -> None:
        """The start has succeeded: from now on, what it has made should outlive a crash."""

    def set_carrier(self, up: bool) -> None:
        """Tells the endpoint's users whether the far end can be reached. It does not block."""
        self.carrier = up

    def tunnel_changed(self) -> None:
        """The keys, the far end's run or the state of a link may have changed. It does not block."""

    def follow(self, config: Transport) -> None:
        """Keeps the host in step with the settings. Raises OSError if it should be tried again."""

    def dropped_packets(self) -> int:
        """Those that the kernel dropped before the pump could read them."""
        return 0
