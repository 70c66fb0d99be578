"""Serves a listener's clients so that idle ones, in any number, shut out neither new ones nor the gateway.

When a listener has its fill, or the process runs short of descriptors, the oldest client is closed.
"""

import errno
import math
import resource
from collections.abc import Awaitable, Callable, Sequence

import structlog
import trio

SPARED_DESCRIPTORS = 6  # for netlink, and for a link's new socket
WARNING_INTERVAL_S = 600
RETRY_S = 0.02

_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
_SHORT = "too few descriptors, so the oldest clients are closed: raise `ulimit -n` or LimitNOFILE"
_FULL = "too many clients, so the oldest are closed"

Converse = Callable[[trio.SocketStream], Awaitable[None]]

log = structlog.get_logger()


class _Clients:
    """Those of every listener, the oldest first, since all draw on the same descriptors."""

    def __init__(self) -> None:
        self.open: dict[trio.CancelScope, Converse] = {}
        self._warned_at = -math.inf

    def close_oldest(self, scopes: list[trio.CancelScope], why: str) -> None:
        for scope in scopes[:1]:
            scope.cancel()
            del self.open[scope]
        if trio.current_time() - self._warned_at > WARNING_INTERVAL_S:
            self._warned_at = trio.current_time()
            log.warning(why)


_clients: trio.lowlevel.RunVar[_Clients] = trio.lowlevel.RunVar("clients")


async def serve_clients(listeners: Sequence[trio.SocketListener], converse: Converse, limit: int) -> None:
    """Closes the listeners when it is cancelled."""
    _clients.set(clients := _clients.get(_Clients()))

    async def serve(stream: trio.SocketStream, scope: trio.CancelScope) -> None:
        try:
            with scope, stream.socket:
                await converse(stream)
        finally:
            clients.open.pop(scope, None)

    async def accept(listener: trio.SocketListener) -> None:
        with listener.socket:
            while True:
                try:
                    stream = await listener.accept()
                except OSError as error:
                    if error.errno not in _SHORTAGES:
                        raise
                    clients.close_oldest(list(clients.open), _SHORT)
                    await trio.sleep(RETRY_S)
                    await trio.lowlevel.wait_readable(listener.socket)
                    continue
                own = [scope for scope, each in clients.open.items() if each is converse]
                # Descriptors are given out lowest first, so a high one means that few are left.
                left = resource.getrlimit(resource.RLIMIT_NOFILE)[0] - stream.socket.fileno()
                if len(own) >= limit or (own and left <= SPARED_DESCRIPTORS):
                    clients.close_oldest(own, _FULL if len(own) >= limit else _SHORT)
                clients.open[scope := trio.CancelScope()] = converse
                nursery.start_soon(serve, stream, scope)

    async with trio.open_nursery() as nursery:
        for listener in listeners:
            nursery.start_soon(accept, listener)
