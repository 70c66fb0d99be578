"""Keeps a hub's sites in step with its config. To the gateway, it is as one site is."""

import functools
import time
from collections.abc import Callable, Mapping, Sequence

import structlog
import trio

from gateway.config import Config, Transport
from gateway.daemon.admin.control import Reply, Request
from gateway.datapath import Pump
from gateway.errors import InputError
from gateway.host.endpoint import Endpoint
from gateway.status.snapshot import Status
from gateway.textfile import printable
from gateway.tunnel.hub.member import Member
from gateway.tunnel.hub.overview import Overview
from gateway.tunnel.links.link_set import Links
from gateway.tunnel.site import require_the_device

SITES_AT_FULL_PACE = 12  # up to here, each is tended as often as a pair's far end
LOOK_S = 1

log = structlog.get_logger()


class Hub:
    """Its device always has a carrier, since one site's outage is not another's."""

    def __init__(
        self, config: Config, endpoint: Endpoint, pump: Pump, links: Links, tasks: trio.Nursery
    ) -> None:
        self._config, self._endpoint, self._pump, self._tasks = config, endpoint, pump, tasks
        self._listeners = links.configured
        self._members: dict[str, Member] = {}
        self._overview = Overview(self._listeners, time.monotonic())
        self.on_up_or_down: Callable[[], None] = lambda: None
        self.on_stir: Callable[[], None] = lambda: None
        pump.set_networks([])
        endpoint.set_carrier(True)

    @property
    def is_quiet(self) -> bool:
        return all(member.site.is_quiet for member in self._members.values())

    @property
    def summary(self) -> str:
        up = sum(member.site.tunnel.up for member in self._members.values())
        return f"{up} of {len(self._members)} sites are up"

    def configure(self, config: Transport, keys: Mapping[str, Sequence[bytes]]) -> None:
        """Leaves alone each site whose keys and settings stay."""
        assert isinstance(config, Config)
        self._config, sites = config, config.sites or {}
        self.on_stir()
        common = config.model_copy(update={"sites": {}})
        for name in self._members.keys() - sites.keys():
            self._members.pop(name).remove()
            log.info("site removed", site=name)
        for name in sites:
            if name not in self._members:
                self._members[name] = Member(name, common, self._pump, self._listeners, self._tasks)
                self._members[name].site.on_stir = self.on_stir
            self._members[name].site.crowding = max(len(sites) / SITES_AT_FULL_PACE, 1)
            self._members[name].configure(common, keys[name])
        self._pump.set_networks(
            (network, self._members[name].pump) for name, site in sites.items() for network in site.networks
        )

    def require(self, name: str) -> Member:
        if name not in self._members:
            raise InputError(f"there is no site {printable(name)}: name one that `raptor-gw status` lists.")
        return self._members[name]

    def snapshot(self) -> Status:
        sites = {name: member.status() for name, member in self._members.items()}
        statistics, io = self._pump.statistics(), self._pump.io_statistics()
        return self._overview.status(
            self._config, sites, statistics, io, self._endpoint.problem, time.monotonic()
        )

    def snapshot_of(self, name: str) -> Status:
        return self.require(name).status(fresh=True)

    def handle(self, request: Request) -> Reply | None:
        if not request.site:
            raise InputError("this gateway is a hub: say which site, with --site NAME.")
        member = self.require(request.site)
        with member.naming():
            return member.site.handle(request)

    def look(self) -> None:
        """Tells the sites of the device. They follow the sockets by themselves."""
        require_the_device(self._pump.io_statistics(), self._config)
        for member in self._members.values():
            member.site.endpoint.problem = self._endpoint.problem
            member.site.endpoint.blocked = self._endpoint.blocked

    async def run(self) -> None:
        told = None
        while True:
            self.look()
            if (summary := self.summary) != told:
                told = summary
                self.on_up_or_down()
            await trio.sleep(LOOK_S - time.time() % LOOK_S)  # with the history's sample, in one wake-up

    async def say_goodbye(self, *, restarting: bool) -> None:
        async with trio.open_nursery() as goodbyes:
            for member in self._members.values():
                goodbyes.start_soon(functools.partial(member.site.say_goodbye, restarting=restarting))
