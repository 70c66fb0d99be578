"""Keeps a server at the address that the settings name, whenever the host lets it have that."""

from collections.abc import Awaitable, Callable

import structlog
import trio

from gateway.config import HostPort
from gateway.errors import GatewayError

RETRY_S = 1

log = structlog.get_logger()


class Serving:
    def __init__(self, serve: Callable[..., Awaitable[None]]) -> None:
        """`serve(address, task_status=…)` raises GatewayError if it cannot listen."""
        self._serve = serve
        self._address: HostPort | None = None
        self._scope = trio.CancelScope()
        self.error: str | None = None

    def move_to(self, address: HostPort | None) -> None:
        if address != self._address:
            self._address = address
            self._scope.cancel()

    async def run(self) -> None:
        while True:
            self.error = None
            with trio.CancelScope() as self._scope:
                if self._address:
                    await self._keep(self._address)
                await trio.sleep_forever()

    async def _keep(self, address: HostPort) -> None:
        async with trio.open_nursery() as server:
            while True:
                try:
                    await server.start(self._serve, address)
                    break
                except (GatewayError, OSError) as error:
                    if str(error) != self.error:
                        log.warning("metrics are not served yet", detail=str(error))
                    self.error = str(error)
                await trio.sleep(RETRY_S)
            if self.error:
                log.info("metrics are served", address=address)
            self.error = None
