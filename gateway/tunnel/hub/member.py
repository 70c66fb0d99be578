"""A site as its hub holds it: with a pump and a task of its own, and a status that may be a moment old."""

import math
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager

import structlog
import trio

from gateway.config import Config
from gateway.datapath import Framing, Port, Pump, SitePump
from gateway.host.endpoint import Endpoint
from gateway.status.snapshot import Status
from gateway.tunnel.hub.site_links import SiteLinks
from gateway.tunnel.links.link import Link
from gateway.tunnel.site import LONGEST_MESSAGE_INTERVAL_S, Site, pump_settings

OLDEST_S = LONGEST_MESSAGE_INTERVAL_S + 1  # by then, a routine turn is late
_HUBS_DROPS = "endpoint", "udp_clients", "socket_buffer"


class Member:
    def __init__(
        self, name: str, config: Config, hub: Pump, listeners: dict[int, Link], tasks: trio.Nursery
    ) -> None:
        self._name = name
        endpoint = Endpoint(framing=Framing.IP, port=Port.DEVICE, descriptor=-1)  # the device is the hub's
        self.pump = SitePump(hub, pump_settings(config, endpoint))
        self.site = Site(config, endpoint, "tun", self.pump, SiteLinks(self.pump, tasks, listeners))
        self._given: object = None
        self._scope = trio.CancelScope()
        self._status: Status | None = None
        self._status_at = -math.inf
        tasks.start_soon(self._run)

    def naming(self) -> AbstractContextManager[None]:
        """Puts the site's name on all that is logged within."""
        return structlog.contextvars.bound_contextvars(site=self._name)

    def configure(self, config: Config, keys: Sequence[bytes]) -> None:
        if (config, keys) != self._given:
            self._given = config, keys
            with self.naming():
                self.site.configure(config, keys)

    def remove(self) -> None:
        self._scope.cancel()

    def status(self, *, fresh: bool = False) -> Status:
        """In a crowd, as of the site's last turn: every change of state brings one."""
        site, monitor, now = self.site, self.site.monitor, time.monotonic()
        if fresh or site.crowding == 1 or now - monitor.observed_at > OLDEST_S:
            site.observe(now)
        if self._status is None or self._status_at != monitor.observed_at:
            self._status_at = monitor.observed_at
            status = monitor.status(self._status_at)
            drops = {reason: count for reason, count in status.drops.items() if reason not in _HUBS_DROPS}
            drops["wrong_source"] = monitor.io.foreign_packets
            self._status = status.model_copy(update={"drops": drops, "fixed_settings": {}})
        return self._status

    async def _run(self) -> None:
        with self._scope, self.naming():
            await self.site.run()
        # Only when it is removed: at a stop, it has yet to say goodbye.
        self.pump.close()
