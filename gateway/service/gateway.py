"""One end of a tunnel: the pump, its links and its session, around an endpoint that the caller opened."""

import contextlib
import math
import os
import time
from collections.abc import AsyncIterator, Sequence

import structlog
import trio

from gateway.config import Config, HostPort, Transport, read_keys
from gateway.datapath import (
    ClassRule,
    Code,
    Feedback,
    Framing,
    Pump,
    Settings,
    Statistics,
    Switching,
    TrafficClass,
)
from gateway.errors import GatewayError
from gateway.service.admin import logs
from gateway.service.admin.control import Reply, Request, default_socket
from gateway.service.admin.control_server import control_socket, serve_control
from gateway.service.admin.serving import Serving
from gateway.service.endpoints import Endpoint
from gateway.service.health.diagnosis import bind_fault
from gateway.service.health.monitor import Monitor
from gateway.service.history.file import history_path
from gateway.service.history.recorder import Recorder
from gateway.service.links.link_set import Links, require_an_interface
from gateway.service.linux import notify, tun
from gateway.service.linux.interfaces import watch_network
from gateway.service.linux.sfp import read_receive_dbm
from gateway.service.session.base import Session
from gateway.service.session.handshake import require_cryptography
from gateway.service.session.one_way import Announcer, Listener
from gateway.service.session.tunnel import Tunnel
from gateway.service.session.two_way import Initiator, Responder
from gateway.service.speedtest.tester import Tester
from gateway.service.status.control_message import ControlMessage
from gateway.service.status.snapshot import Carried, Status

# How often the counters are read. The pump rings at a change, so these serve only timers and running totals.
IMPAIRED_POLL_S = 0.5  # while all is well, it is enough to read them as control messages come and go
FRESH_DARK_POLL_S = 0.1  # for the first FRESH_DARK_S, in which tx may have to start calling
FRESH_DARK_S = 1
NEW_KEYS_POLL_S = 0.005
NEW_KEYS_S = 0.3
SHORTEST_WAIT_S = 0.001  # so that even a late turn hears the doorbell
NEIGHBOUR_RETRY_S = 0.1
MESSAGE_INTERVAL_S = 1
GOODBYES = 3
LIGHT_INTERVAL_S = 1
NO_LIGHT_INTERVAL_S = 30

# By role and whether it is one-way.
_SESSIONS: dict[tuple[str, bool], type[Session]] = {
    ("tx", False): Initiator,
    ("rx", False): Responder,
    ("tx", True): Announcer,
    ("rx", True): Listener,
}

log = structlog.get_logger()


class Gateway:
    """Made by `open_gateway`. Its times are those of `time.monotonic`, like the pump's."""

    def __init__(
        self, config: Transport, endpoint: Endpoint, carries: Carried, pump: Pump, tasks: trio.Nursery
    ) -> None:
        self.pump, self._endpoint, self._tasks = pump, endpoint, tasks
        self.links = Links(pump, tasks, lambda: self._session.path_challenges())
        self._session: Session = _SESSIONS[config.role, config.one_way](pump, self.links, carries)
        self._session.listeners = self.links.configured
        self.tunnel = Tunnel(config, self.links, self._session)
        self.monitor = Monitor(self.tunnel, carries, time.monotonic())
        self.history = Recorder(history_path(config) if isinstance(config, Config) else None)
        self._speedtest = Tester(self.tunnel, tasks, self.snapshot, self._tell_far_end)
        self._settings = _settings(config, endpoint)
        self.metrics = Serving(self._serve_metrics)
        self.config_file: str | None = None
        self._wait = trio.CancelScope()
        self._message_due = -math.inf
        self._was_up = [False]  # the tunnel, then each link
        self.links.on_ports = self._follow
        self.tunnel.carrier = endpoint.carrier
        self.tunnel.await_restart(time.monotonic())
        pump.set_joining(config.offloads == "on" and not tun.mishandles_joined_udp(os.uname().release))

    @property
    def config(self) -> Transport:
        return self.tunnel.config

    def configure(self, config: Transport, keys: Sequence[bytes]) -> None:
        """Loses no packet."""
        self.metrics.move_to(config.metrics)
        self.tunnel.config = config
        self._session.configure(config, keys)
        self.links.configure(config)
        self.pump.set_threads(config.threads)
        self._follow()
        self._tell_far_end()

    def snapshot(self) -> Status:
        now = time.monotonic()
        self.monitor.observe(self.pump.statistics(), self.pump.io_statistics(), now)
        status = self.monitor.status(now)
        beside = {
            "drops": status.drops | {"device": self._endpoint.dropped_packets()},
            "metrics_error": self.metrics.error,
            "dropped_log_lines": logs.dropped_lines(),
            "files": self._endpoint.describe_files(),
            "config_file": self.config_file,
        }
        return status.model_copy(update=beside)

    def handle(self, request: Request) -> Reply:
        match request.command:
            case "history":
                return Reply(history=self.history.read(request.since_s))
            case "speedtest-start":
                self._speedtest.start(request.seconds, use_metered=request.metered)
            case "speedtest-stop":
                self._speedtest.stop()
            case "drain":
                self.links.drain(request.link, request.seconds, time.monotonic())
                event = "link drained" if request.seconds else "drain ended"
                log.info(event, link=request.link, for_s=request.seconds)
                self._tell_far_end()
        if request.command.startswith("speedtest"):
            return Reply(speedtest=self._speedtest.progress)
        return Reply(status=self.snapshot())

    def look_at_network(self) -> None:
        """Raises OSError if it should be tried again."""
        self._wait.cancel()
        self._update(self.pump.statistics(), time.monotonic())  # for the addresses that the pump uses now
        self.links.refresh()
        self._endpoint.follow(self.config, self.links.configured.values())

    async def run(self) -> None:
        while True:
            due = self._turn(time.monotonic())
            with trio.move_on_after(max(due - time.monotonic(), SHORTEST_WAIT_S)) as self._wait:
                await trio.lowlevel.wait_readable(self.pump)

    async def watch_light(self) -> None:
        while True:
            await trio.sleep(LIGHT_INTERVAL_S)
            monitors = list(self.monitor.link_monitors.values())
            for each in monitors:
                interface = each.link.config.interface
                each.receive_dbm = await trio.to_thread.run_sync(read_receive_dbm, interface)
            if all(each.receive_dbm is None for each in monitors):
                await trio.sleep(NO_LIGHT_INTERVAL_S)

    async def say_goodbye(self) -> None:
        """Spares the far end its hold-down, and tells it that no fault is to blame."""
        if any(link.up for link in self.links.values()) and not self.config.one_way:
            for _ in range(GOODBYES):
                self.pump.send_control(self.monitor.control_message(time.monotonic(), leaving=True).pack())
                await trio.sleep(0.01)

    def _turn(self, now: float) -> float:
        """Returns when the next is due."""
        self.pump.take_change()
        handshakes = list(iter(self.pump.take_handshake, None))
        if handshakes:  # whether one is answered depends on who has just been heard
            self._update(self.pump.statistics(), now)
        for handshake in handshakes:
            self._session.receive(handshake, now)
        statistics = self.pump.statistics()
        if message := (data := self.pump.take_control()) and ControlMessage.unpack(data):
            self.tunnel.receive(message, statistics, now)
        due = self._session.tick(statistics, now)
        self._update(statistics, now)
        self._speedtest.hear()
        for link in self.links.values():
            if link.retry_peer(now):
                due = min(due, now + NEIGHBOUR_RETRY_S)
        # A message that is nearly due answers the far end's, so that an idle end wakes once for both.
        early_s = MESSAGE_INTERVAL_S / 2 if message else 0
        if now + early_s >= self._message_due and self._session.agreement and not self.config.one_way:
            self.pump.send_control(self.monitor.control_message(now, self._speedtest.message()).pack())
            self._message_due = now + MESSAGE_INTERVAL_S
        quota_due = now + min(link.meter.next_look_s for link in self.links.values())
        return min(due, quota_due, self._poll_due(statistics, now))

    def _update(self, statistics: Statistics, now: float) -> None:
        io = self.pump.io_statistics()
        if io.port_closed and (device := self.config.device_name):
            raise GatewayError(f"the device {device} was deleted: start the gateway again.")
        self.tunnel.endpoint_problem, self.tunnel.blocked = self._endpoint.problem, self._endpoint.blocked
        far = self.tunnel.far
        self.links.admit(self.config, far if far and far.instance == statistics.peer else None, io.callers)
        self.tunnel.update(statistics, io, now)
        self.monitor.observe(statistics, io, now)
        self.monitor.judge(now)
        agreement = self._session.agreement
        settings = _settings(self.config, self._endpoint, agreement.feedback if agreement else None)
        if settings != self._settings:
            self.pump.configure(settings)
            self._settings = settings
        if self.tunnel.carrier != self._endpoint.carrier:
            self._endpoint.set_carrier(self.tunnel.carrier)
        if self.tunnel.up != self._was_up[0]:
            notify.status(self.monitor.summary)
        is_up = [self.tunnel.up, *(link.up and not link.meter.spent for link in self.links.values())]
        if is_up != self._was_up:
            self._was_up, self._message_due = is_up, -math.inf

    def _poll_due(self, statistics: Statistics, now: float) -> float:
        dark_s, up = statistics.dark_ns / 1e9, self.tunnel.up
        if not up and now - self._session.added_at < NEW_KEYS_S:
            return now + NEW_KEYS_POLL_S
        # One-way, the pump cannot tell darkness.
        if self.config.one_way or 0 < dark_s < FRESH_DARK_S:
            wait_s = FRESH_DARK_POLL_S
        elif up and not dark_s and all(link.up for link in self.links.values()):
            return self._message_due
        else:
            wait_s = IMPAIRED_POLL_S
        if up and dark_s:
            wait_s = min(wait_s, max(self.config.hold_down_s - dark_s, NEW_KEYS_POLL_S))
        return now + wait_s

    def _follow(self) -> None:
        with contextlib.suppress(OSError):  # status tells of it, and the next look tries again
            self._endpoint.follow(self.config, self.links.configured.values())

    def _tell_far_end(self) -> None:
        self._message_due = -math.inf
        self._update(self.pump.statistics(), time.monotonic())
        self._wait.cancel()

    async def _serve_metrics(self, address: HostPort, task_status: trio.TaskStatus[None]) -> None:
        from gateway.service.admin.http import serve_http  # slow to import, and seldom needed
        from gateway.service.admin.pages import Pages

        await serve_http(address, Pages(self.snapshot, self.history.read), task_status=task_status)


def _settings(config: Transport, endpoint: Endpoint, agreed: Feedback | None = None) -> Settings:
    rules = config.classify if isinstance(config, Config) else ()
    return Settings(
        framing=endpoint.framing,
        feedback=agreed or Feedback(config.feedback),
        switching=Switching(config.switching),
        code=Code(config.code),
        block_symbols=config.block or 0,
        window_bytes=config.window or 0,
        max_delay_ns=round(config.max_delay * 1e9),
        overhead=config.overhead,
        max_overhead=config.max_overhead,
        bypass=config.one_way and endpoint.framing is Framing.STREAM,
        rules=tuple(ClassRule(TrafficClass(rule.traffic_class), *rule[1:]) for rule in rules),
    )


def _instance_name(config: Transport) -> str:
    service = "udp" if isinstance(config, Config) and not config.folder else "file"
    return f"{config.role}-{config.device_name or f'{service}{os.getpid()}'}"


@contextlib.asynccontextmanager
async def open_gateway(config: Transport, endpoint: Endpoint, carries: Carried) -> AsyncIterator[Gateway]:
    """Runs the gateway for the length of the block."""
    keys = read_keys(config.key_file)
    require_an_interface(config)
    require_cryptography()
    path = config.control or default_socket(_instance_name(config))
    with control_socket(path) as listener, Pump(_settings(config, endpoint)) as pump:
        pump.attach(endpoint.port, endpoint.descriptor)
        async with trio.open_nursery() as tasks:
            gateway = Gateway(config, endpoint, carries, pump, tasks)
            try:
                gateway.configure(config, keys)
                for link in gateway.links.values():
                    if (fault := bind_fault(link)) and fault[0] != "no-address":
                        raise GatewayError(f"link {link.name}: {fault[1]}")
                if endpoint.problem and not endpoint.blocked:  # traffic would go where it must not
                    raise GatewayError(endpoint.problem.message)
                links = ",".join(config.links)
                log.info("started", role=config.role, carries=carries, links=links, control=path)
                tasks.start_soon(gateway.run)
                tasks.start_soon(gateway.metrics.run)
                tasks.start_soon(gateway.watch_light)
                tasks.start_soon(gateway.history.run, gateway.snapshot)
                tasks.start_soon(watch_network, gateway.look_at_network)
                tasks.start_soon(serve_control, listener, gateway.handle)
                yield gateway
            finally:
                tasks.cancel_scope.cancel()
                with trio.CancelScope(shield=True):
                    await gateway.say_goodbye()
                gateway.links.close()
