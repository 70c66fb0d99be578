"""Serves a listener's clients so that idle ones, in any number, shut nobody out: the oldest is closed."""

import math
import resource
from collections.abc import Awaitable, Callable, Sequence

import structlog
import trio

DESCRIPTORS_PER_CLIENT = 16  # of the process's limit, so that the links always find one
WARNING_INTERVAL_S = 600
RETRY_S = 0.02

log = structlog.get_logger()


async def serve_clients(
    listeners: Sequence[trio.SocketListener],
    converse: Callable[[trio.SocketStream], Awaitable[None]],
    limit: int,
) -> None:
    """Closes the listeners when it is cancelled."""
    limit = min(limit, max(resource.getrlimit(resource.RLIMIT_NOFILE)[0] // DESCRIPTORS_PER_CLIENT, 1))
    clients: list[trio.CancelScope] = []
    warned_at = -math.inf

    async def serve(stream: trio.SocketStream, scope: trio.CancelScope) -> None:
        with scope, stream.socket:
            await converse(stream)
        if scope in clients:
            clients.remove(scope)

    async def accept(listener: trio.SocketListener) -> None:
        nonlocal warned_at
        with listener.socket:
            while True:
                try:
                    stream = await listener.accept()
                except OSError:  # short of descriptors or memory, for now
                    await trio.sleep(RETRY_S)
                    continue
                if len(clients) >= limit:
                    clients.pop(0).cancel()
                    if trio.current_time() - warned_at > WARNING_INTERVAL_S:
                        warned_at = trio.current_time()
                        log.warning("too many clients, so the oldest are closed")
                clients.append(trio.CancelScope())
                nursery.start_soon(serve, stream, clients[-1])

    async with trio.open_nursery() as nursery:
        for listener in listeners:
            nursery.start_soon(accept, listener)
