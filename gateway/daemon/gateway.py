"""One host's end: it joins the tunnel, its status and its history, and answers every request."""

import contextlib
import os
from collections.abc import AsyncIterator

import structlog
import trio

from gateway.config import Config, HostPort, Keyring, Transport, read_keyring
from gateway.daemon.admin import logs
from gateway.daemon.admin.control import Reply, Request, default_socket
from gateway.daemon.admin.control_server import control_socket, serve_control
from gateway.daemon.admin.serving import Serving
from gateway.daemon.reloader import Reloader
from gateway.daemon.speedtest.tester import SpeedTests
from gateway.datapath import Pump
from gateway.errors import InputError
from gateway.host.endpoint import Carried, Endpoint
from gateway.host.linux import notify
from gateway.host.linux.interfaces import watch_network
from gateway.status.aim import Aiming
from gateway.status.history.file import history_path
from gateway.status.history.recorder import Recorder
from gateway.status.monitor import Monitor
from gateway.status.past import Past
from gateway.status.snapshot import Status
from gateway.tunnel.links.listener import require_an_interface
from gateway.tunnel.messenger import Verdict
from gateway.tunnel.peer import Peer
from gateway.tunnel.session.handshake import require_cryptography
from gateway.tunnel.tuning import datapath_settings
from gateway.tunnel.tunnel import Tunnel

log = structlog.get_logger()


class Gateway:
    """Made by `open_gateway`."""

    keys: Keyring  # set by configure

    def __init__(
        self, config: Transport, endpoint: Endpoint, carries: Carried, pump: Pump, tasks: trio.Nursery
    ) -> None:
        self.pump, self._endpoint = pump, endpoint
        self.history = Recorder(
            history_path(config) if isinstance(config, Config) else None,
            lambda site: self.snapshot(site, sites=False),
        )
        self.aiming = Aiming(self.snapshot, self.probe, trio.current_time)
        self.tunnel = Tunnel(config, endpoint, carries, pump, tasks, self._judge)
        self._monitor = Monitor(self._notice)
        self._speedtests = SpeedTests(tasks)
        self.metrics = Serving(self._serve_metrics)
        self.reloader: Reloader | None = None
        self.restarting = False  # this run ends, and another follows
        self._told_summary = ""

    @property
    def config(self) -> Transport:
        return self.tunnel.config

    @property
    def summary(self) -> str:
        if self.tunnel.is_hub:
            return f"{len(self._monitor.up)} of {len(self.tunnel.peers)} sites are up"
        return "up" if self._monitor.up else "down: see raptor-gw status"

    def configure(self, config: Transport, keys: Keyring) -> None:
        """Loses no packet. A GatewayError leaves all as it was."""
        self.tunnel.configure(config, keys)
        self.keys = keys
        self._monitor.forget_removed(self.tunnel)
        self.history.follow([site for site in self.tunnel.peers if site])
        self.metrics.move_to(config.metrics)

    def snapshot(self, site: str = "", *, sites: bool = True) -> Status:
        """Raises InputError if there is no such site."""
        if site:
            return self._monitor.of_peer(self.tunnel.peer(site))
        if self.tunnel.is_hub:
            status = self._monitor.of_hub(self.tunnel, with_sites=sites)
        else:
            status = self._monitor.of_peer(self.tunnel.peer(""))
        beside = {
            "drops": status.drops | {"device": self._endpoint.dropped_packets()},
            "metrics_error": self.metrics.error,
            "dropped_log_lines": logs.dropped_lines(),
            "fixed_settings": self.config.fixed_settings,
            "reload_error": self.reloader and self.reloader.error,
            "config_file": self.reloader and self.reloader.config_file,
        }
        return status.model_copy(update=beside | self._endpoint.describe())

    def recall(self, seconds: float, most: int | None = None, site: str = "") -> Past:
        if site:
            self.tunnel.peer(site)
        return self.history.read(seconds, most, site)

    def probe(self, site: str, link: str) -> str | None:
        """Has both ends send probes on a link for a moment. Returns why one of them will not."""
        return self.tunnel.peer(site).probe(link)

    async def answer(self, request: Request) -> Reply:
        """Raises GatewayError to refuse."""
        match request.command:
            case "aim":
                return Reply(aim=self.aiming.read(request.site, request.link))
            case "history":
                return Reply(history=self.recall(request.since_s, site=request.site))
            case "speedtest-start" | "speedtest" | "speedtest-stop":
                return Reply(speedtest=self._speedtests.answer(self.tunnel.peer(request.site), request))
            case "drain":
                self.tunnel.peer(request.site).drain(request.link, request.seconds)
            case "reload":
                if not self.reloader:
                    raise InputError("a transfer of files cannot reload: stop it, and start it again.")
                await self.reloader.reload(request.seconds)
        return Reply(status=self.snapshot(request.site, sites=request.command == "status"))

    def _judge(self, peer: Peer) -> Verdict:
        self._speedtests.hear(peer)
        return self._monitor.judge(peer)

    def _notice(self, site: str) -> None:
        self.history.notice(site)
        if (summary := self.summary) != self._told_summary:
            self._told_summary = summary
            notify.status(summary)

    async def _serve_metrics(self, address: HostPort, task_status: trio.TaskStatus[None]) -> None:
        from gateway.daemon.admin.http import serve_http  # slow to import, and seldom needed
        from gateway.daemon.admin.pages import Pages

        await serve_http(
            address, Pages(self.snapshot, self.recall, self.aiming.read), task_status=task_status
        )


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
    with control_socket(path) as listener, Pump(datapath_settings(config, endpoint)) as pump:
        pump.attach(endpoint.port, endpoint.descriptor)
        async with trio.open_nursery() as tasks:
            gateway = Gateway(config, endpoint, carries, pump, tasks)
            try:
                gateway.configure(config, keys)
                log.info(
                    "started", role=config.role, carries=carries, links=",".join(config.links), control=path
                )
                tasks.start_soon(gateway.tunnel.run)
                tasks.start_soon(gateway.metrics.run)
                tasks.start_soon(gateway.history.run)
                tasks.start_soon(watch_network, gateway.tunnel.look_at_network)
                tasks.start_soon(serve_control, listener, gateway.answer)
                yield gateway
            finally:
                tasks.cancel_scope.cancel()
                with trio.CancelScope(shield=True):
                    await gateway.tunnel.close(restarting=gateway.restarting)
