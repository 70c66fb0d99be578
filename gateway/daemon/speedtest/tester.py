"""Runs a test from this end, and has this end take its part in the far end's."""

import contextlib
import secrets
from collections.abc import Callable
from typing import NamedTuple

import structlog
import trio

from gateway.daemon.speedtest import metered
from gateway.daemon.speedtest.flow import PORT, Device, Flow, Way, greeting
from gateway.daemon.speedtest.responder import Responder
from gateway.errors import GatewayError, InputError
from gateway.status.control_message import SpeedtestMessage
from gateway.status.snapshot import LinkCounters, Status
from gateway.status.speedtest import MAX_SECONDS, LinkPart, Progress, Result
from gateway.tunnel.session.tunnel import Tunnel

ANSWER_WITHIN_S = 10
CONNECT_WITHIN_S = 5
WARM_UP = 0.2  # the share of the time that is left to TCP's slow start, and not counted
LOOK_S = 0.05  # so that a spared link is back before the hold-down ends

log = structlog.get_logger()


class _Measured(NamedTuple):
    mbit: float
    links: dict[str, tuple[float, float]]  # Mbit/s and loss


class Tester:
    def __init__(
        self,
        tunnel: Tunnel,
        tasks: trio.Nursery,
        snapshot: Callable[[], Status],
        tell_far_end: Callable[[], None],
    ) -> None:
        self._tunnel, self._tasks, self._snapshot, self._tell_far_end = tunnel, tasks, snapshot, tell_far_end
        self._responder = Responder(tasks, tell_far_end)
        self._number, self._running = 0, trio.CancelScope()
        self._spared: list[str] = []
        self.progress = Progress()

    def message(self) -> SpeedtestMessage:
        return self._responder.answer.model_copy(update={"asks": self._number})

    def hear(self) -> None:
        """Call it when the far end's control message may have changed."""
        far = self._tunnel.far and self._tunnel.far.speedtest
        self._responder.hear(far.asks if far else 0, self._tunnel.config.device_name)

    def start(self, seconds: float, *, use_metered: bool) -> None:
        config = self._tunnel.config
        if config.one_way or not config.device_name:
            raise InputError(
                "a speed test needs a tunnel with a device and feedback: read the rates in status."
            )
        if not 1 <= seconds <= MAX_SECONDS:
            raise InputError(f"a speed test takes 1 to {MAX_SECONDS} s each way: give such a time.")
        if self.progress.phase != "over" or self._responder.answer.answers:
            raise InputError("a speed test is running, from this end or the far one: wait until it is over.")
        self._running, self.progress = trio.CancelScope(), Progress(phase="asking")
        self._tasks.start_soon(self._run, config.device_name, seconds, use_metered)

    def stop(self) -> None:
        self._running.cancel()

    async def _run(self, device: str, seconds: float, use_metered: bool) -> None:
        outcome = Progress(error="the test was stopped: run it again.")
        longest_s = ANSWER_WITHIN_S + 2 * (CONNECT_WITHIN_S + seconds)
        sparing = metered.spared(self._tunnel, longest_s, self._tell_far_end)
        self._number, self._spared = secrets.randbits(63) + 1, []
        with self._running:
            try:
                self._require_a_way()
                with contextlib.nullcontext(list[str]()) if use_metered else sparing as self._spared:
                    outcome = Progress(result=await self._test(Device(device), seconds))
            except* GatewayError as failed:
                outcome = Progress(error=str(failed.exceptions[0]))
            except* OSError:
                outcome = Progress(
                    error="the test's connection broke: see status at both ends, and run it again."
                )
        await trio.lowlevel.checkpoint()  # when the gateway stops, there is nobody to tell
        self._number, self.progress = 0, outcome
        self._tell_far_end()
        if result := outcome.result:
            log.info("speed test", outbound_mbit=result.outbound_mbit, inbound_mbit=result.inbound_mbit)

    async def _test(self, device: Device, seconds: float) -> Result:
        answer = await self._ask()
        if answer.error:
            raise GatewayError(
                f"the far end cannot listen at TCP port {PORT} ({answer.error}): free that port."
            )
        hosts = [
            host
            for host in sorted(answer.addresses, key=lambda host: host.version)
            if host.version in device.addresses
        ]
        if not hosts:
            raise GatewayError("the ends' devices have no addresses of one family: give each an --address.")
        out = await self._measure(device, str(hosts[0]), "outbound", seconds)
        back = await self._measure(device, str(hosts[0]), "inbound", seconds)
        links = {
            name: LinkPart(
                outbound_mbit=mbit,
                inbound_mbit=back.links[name][0],
                outbound_loss=loss,
                inbound_loss=back.links[name][1],
                spared=name in self._spared,
            )
            for name, (mbit, loss) in out.links.items()
            if name in back.links
        }
        return Result(outbound_mbit=out.mbit, inbound_mbit=back.mbit, links=links)

    async def _ask(self) -> SpeedtestMessage:
        self._tell_far_end()
        with trio.move_on_after(ANSWER_WITHIN_S):
            while True:
                if far := self._tunnel.far:
                    if far.speedtest is None:
                        raise GatewayError(
                            f"the far end's release ({far.version}) is too old for speedtest: "
                            "upgrade it, or run iperf3 at both ends."
                        )
                    if far.speedtest.answers == self._number:
                        return far.speedtest
                await self._wait(LOOK_S)
        raise GatewayError("the far end did not take part: check that it has a device, and read its log.")

    async def _measure(self, device: Device, host: str, way: Way, seconds: float) -> _Measured:
        self.progress = Progress(phase=way)
        connection, address = device.socket(host, PORT)
        with connection:
            try:
                with trio.fail_after(CONNECT_WITHIN_S):
                    await connection.connect(address)
            except (OSError, trio.TooSlowError):
                raise GatewayError(
                    f"cannot reach TCP port {PORT} at {host}: let the firewalls pass it in the tunnel."
                ) from None
            await connection.send(greeting(self._number, way))
            flow = Flow(connection)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(flow.send if way == "outbound" else flow.receive)
                await self._wait(WARM_UP * seconds)
                before, earlier_bytes = self._snapshot(), flow.arrived_bytes()
                await self._wait((1 - WARM_UP) * seconds)
                after, later_bytes = self._snapshot(), flow.arrived_bytes()
                nursery.cancel_scope.cancel()
        to_mbit = 8e-6 / (after.uptime_s - before.uptime_s)
        links = {
            name: _part(before.links[name].counters, link.counters, way, to_mbit)
            for name, link in after.links.items()
            if name in before.links
        }
        return _Measured(round((later_bytes - earlier_bytes) * to_mbit, 2), links)

    async def _wait(self, seconds: float) -> None:
        with trio.move_on_after(seconds):
            while True:
                self._require_a_way()
                await trio.sleep(LOOK_S)

    def _require_a_way(self) -> None:
        if not self._tunnel.up:
            raise GatewayError("the tunnel is down: `raptor-gw status` tells why.")
        if self._spared:
            metered.require_a_free_link(self._tunnel)


def _part(old: LinkCounters, new: LinkCounters, way: Way, to_mbit: float) -> tuple[float, float]:
    if way == "outbound":
        tried, lost = new.sent_bytes - old.sent_bytes, new.lost_bytes - old.lost_bytes
        arrived_bytes = max(tried - lost, 0)
    else:
        lost = max(new.missed_datagrams - old.missed_datagrams, 0)
        tried = lost + new.received_datagrams - old.received_datagrams
        arrived_bytes = new.received_bytes - old.received_bytes
    return round(arrived_bytes * to_mbit, 2), round(min(lost / max(tried, 1), 1), 4)
