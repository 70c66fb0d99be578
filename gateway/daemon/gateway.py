"""One host's end: the pump, the sockets and the commands, around an endpoint that the caller opened."""

import contextlib
import os
from collections.abc import AsyncIterator, Callable

import structlog
import trio

from gateway.config import Config, HostPort, Keyring, Transport, read_keyring
from gateway.daemon.admin import logs
from gateway.daemon.admin.control import Reply, Request, default_socket
from gateway.daemon.admin.control_server import control_socket, serve_control
from gateway.daemon.admin.serving import Serving
from gateway.datapath import Pump
from gateway.errors import GatewayError, InputError
from gateway.host.endpoint import Endpoint
from gateway.host.linux import notify, tun
from gateway.host.linux.interfaces import watch_network
from gateway.host.linux.sfp import read_receive_dbm
from gateway.status.health.diagnosis import bind_fault
from gateway.status.history.file import history_path
from gateway.status.history.recorder import Recorder
from gateway.status.past import Past
from gateway.status.snapshot import Carried, Status
from gateway.tunnel.hub import Hub
from gateway.tunnel.links.link_set import Links, require_an_interface
from gateway.tunnel.session.handshake import require_cryptography
from gateway.tunnel.site import Site, pump_settings

LIGHT_INTERVAL_S = 1
NO_LIGHT_INTERVAL_S = 30

log = structlog.get_logger()


class Gateway:
    """Made by `open_gateway`."""

    def __init__(
        self, config: Transport, endpoint: Endpoint, carries: Carried, pump: Pump, tasks: trio.Nursery
    ) -> None:
        self.config, self.pump, self._endpoint = config, pump, endpoint
        self.links = Links(pump, tasks)
        self.links.on_ports = self._follow
        self.history = Recorder(history_path(config) if isinstance(config, Config) else None)
        self.far: Site | Hub
        if isinstance(config, Config) and config.sites is not None:
            self.far = Hub(config, endpoint, pump, self.links, tasks)
        else:
            self.far = Site(config, endpoint, carries, pump, self.links)
            tasks.start_soon(_watch_light, self.far)
        self.far.on_stir = self.history.catch_up
        self.far.on_up_or_down = lambda: notify.status(self.far.summary)
        self.metrics = Serving(self._serve_metrics)
        self.config_file: str | None = None
        self.reload: Callable[[], None] = lambda: None
        self.reload_error: str | None = None
        self.restarting = False  # this run ends, and another follows
        pump.set_joining(config.offloads == "on" and not tun.mishandles_joined_udp(os.uname().release))

    def configure(self, config: Transport, keys: Keyring) -> None:
        """Loses no packet."""
        self.metrics.move_to(config.metrics)
        self.config = config
        self.links.configure(config)
        self.pump.set_threads(config.threads)
        self._follow()
        if isinstance(self.far, Hub):
            self.far.configure(config, keys.sites)
        else:
            self.far.configure(config, keys.own)

    def snapshot(self, site: str = "") -> Status:
        """Raises InputError if there is no such site."""
        if site:
            return self._hub().snapshot_of(site)
        status = self.far.snapshot()
        beside = {
            "drops": status.drops | {"device": self._endpoint.dropped_packets()},
            "metrics_error": self.metrics.error,
            "reload_error": self.reload_error,
            "dropped_log_lines": logs.dropped_lines(),
            "config_file": self.config_file,
        }
        return status.model_copy(update=beside | self._endpoint.describe())

    def recall(self, seconds: float, most: int | None = None, site: str = "") -> Past:
        if site:
            self._hub().require(site)
        return self.history.read(seconds, most, site)

    def handle(self, request: Request) -> Reply:
        reply = None
        if request.command == "history":
            reply = Reply(history=self.recall(request.since_s, site=request.site))
        elif request.command == "reload":
            self.reload()
        elif request.command != "status":
            reply = (self._hub() if request.site else self.far).handle(request)
        return reply or Reply(status=self.snapshot(request.site))

    def look_at_network(self) -> None:
        """Raises OSError if it should be tried again."""
        self.far.look()  # for the addresses that the pump uses now
        self.links.refresh()
        self._endpoint.follow(self.config, self.links.configured.values())

    def _hub(self) -> Hub:
        if not isinstance(self.far, Hub):
            raise InputError("this gateway is no hub, and has one far end: name no site.")
        return self.far

    def _follow(self) -> None:
        with contextlib.suppress(OSError):  # status tells of it, and the next look tries again
            self._endpoint.follow(self.config, self.links.configured.values())

    async def _serve_metrics(self, address: HostPort, task_status: trio.TaskStatus[None]) -> None:
        from gateway.daemon.admin.http import serve_http  # slow to import, and seldom needed
        from gateway.daemon.admin.pages import Pages

        await serve_http(address, Pages(self.snapshot, self.recall), task_status=task_status)


async def _watch_light(site: Site) -> None:
    while True:
        await trio.sleep(LIGHT_INTERVAL_S)
        monitors = list(site.monitor.link_monitors.values())
        for each in monitors:
            interface = each.link.config.interface
            each.receive_dbm = await trio.to_thread.run_sync(read_receive_dbm, interface)
        if all(each.receive_dbm is None for each in monitors):
            await trio.sleep(NO_LIGHT_INTERVAL_S)


def _instance_name(config: Transport) -> str:
    if isinstance(config, Config) and config.wire:
        return f"{config.role}-{config.wire}"
    service = "udp" if isinstance(config, Config) and not config.folder else "file"
    return f"{config.role}-{config.device_name or f'{service}{os.getpid()}'}"


@contextlib.asynccontextmanager
async def open_gateway(config: Transport, endpoint: Endpoint, carries: Carried) -> AsyncIterator[Gateway]:
    """Runs the gateway for the length of the block."""
    keys = read_keyring(config)
    require_an_interface(config)
    require_cryptography()
    path = config.control or default_socket(_instance_name(config))
    with control_socket(path) as listener, Pump(pump_settings(config, endpoint)) as pump:
        pump.attach(endpoint.port, endpoint.descriptor)
        async with trio.open_nursery() as tasks:
            gateway = Gateway(config, endpoint, carries, pump, tasks)
            try:
                gateway.configure(config, keys)
                for link in gateway.links.values():
                    if (fault := bind_fault(link)) and fault[0] != "no-address":
                        raise GatewayError(f"link {link.name}: {fault[1]}")
                if (
                    endpoint.problem and endpoint.problem.cause == "routes"
                ):  # traffic would go where it must not
                    raise GatewayError(endpoint.problem.message)
                links = ",".join(config.links)
                log.info("started", role=config.role, carries=carries, links=links, control=path)
                tasks.start_soon(gateway.far.run)
                tasks.start_soon(gateway.metrics.run)
                tasks.start_soon(gateway.history.run, gateway.snapshot, lambda: gateway.far.is_quiet)
                tasks.start_soon(watch_network, gateway.look_at_network)
                tasks.start_soon(serve_control, listener, gateway.handle)
                yield gateway
            finally:
                tasks.cancel_scope.cancel()
                with trio.CancelScope(shield=True):
                    await gateway.far.say_goodbye(restarting=gateway.restarting)
                gateway.links.close()
