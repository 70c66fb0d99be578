"""What a tunnel carries. Each module here opens one kind of endpoint, as an async context manager."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import trio

from gateway.config import Transport
from gateway.datapath import Framing, Port, Pump
from gateway.service.status.snapshot import Files


@dataclass(frozen=True, kw_only=True)
class Endpoint:
    """Where packets come from and go to. It is given to a pump with `attach(port, descriptor)`."""

    framing: Framing
    port: Port
    descriptor: int
    # Tells the endpoint's users whether the far end can be reached. It starts as False, and does not block.
    set_carrier: Callable[[bool], None] = lambda up: None
    # Its own work, if it has any, given the pump and a way to read the present settings.
    serve: Callable[[Pump, Callable[[], Transport]], Awaitable[None]] = lambda *_: trio.sleep_forever()
    describe_files: Callable[[], Files | None] = lambda: None
