"""Runs a test from this end."""

import secrets
from collections.abc import Callable
from typing import NamedTuple

import trio

from gateway.daemon.admin.control import Request
from gateway.daemon.speedtest.flow import PORT, Device, Flow, Way, greeting
from gateway.daemon.speedtest.server import Server
from gateway.errors import GatewayError, InputError
from gateway.status.recent import link_counters
from gateway.status.speedtest import MAX_SECONDS, LinkPart, Progress, Result
from gateway.tunnel.control_message import SpeedtestMessage
from gateway.tunnel.peer import Peer

ANSWER_WITHIN_S = 10
CONNECT_WITHIN_S = 5
WARM_UP = 0.2  # the share of the time that is left to TCP's slow start, and not counted


class SpeedTests:
    def __init__(self, tasks: trio.Nursery) -> None:
        self._tasks, self._server = tasks, Server(tasks)
        self._latest: dict[str, _Test] = {}  # by site
        self.hear = self._server.hear

    def answer(self, peer: Peer, request: Request) -> Progress:
        test, config = self._latest.get(peer.site), peer.config
        if request.command == "speedtest-start":
            if config.one_way or not config.device_name:
                raise InputError(
                    "a speed test needs a tunnel with a device and feedback: read the rates in status."
                )
            if not 1 <= request.seconds <= MAX_SECONDS:
                raise InputError(f"a speed test takes 1 to {MAX_SECONDS} s each way: give such a time.")
            if (test and test.progress.phase != "over") or self._server.is_asked_by(peer):
                raise InputError(
                    "a speed test is running, from this end or the far one: wait until it is over."
                )
            test = self._latest[peer.site] = _Test(peer, request.seconds, use_metered=request.metered)
            self._tasks.start_soon(test.run, config.device_name)
        elif request.command == "speedtest-stop" and test:
            test.scope.cancel()
        return test.progress if test else Progress()


class _Measured(NamedTuple):
    mbit: float
    links: dict[str, tuple[float, float]]  # Mbit/s and loss


class _Test:
    def __init__(self, peer: Peer, seconds: float, *, use_metered: bool) -> None:
        self._peer, self._seconds, self._number = peer, seconds, secrets.randbits(63) + 1
        # Those that may cost money are drained at both ends.
        self._spared = [path for path in peer.paths.values() if path.may_cost and not use_metered]
        self.scope, self.progress = trio.CancelScope(), Progress(phase="asking")

    async def run(self, device: str) -> None:
        outcome = Progress(error="the test was stopped: run it again.")
        with self.scope:
            try:
                outcome = Progress(result=await self._test(Device(device)))
            except* GatewayError as failed:
                outcome = Progress(error=str(failed.exceptions[0]))
            except* OSError:
                outcome = Progress(
                    error="the test's connection broke: see status at both ends, and run it again."
                )
        self._announce(0, 0)
        self.progress = outcome
        if result := outcome.result:
            self._peer.log.info(
                "speed test", outbound_mbit=result.outbound_mbit, inbound_mbit=result.inbound_mbit
            )

    def _announce(self, number: int, seconds: float) -> None:
        for path in self._spared:
            path.drains["speedtest"] = trio.current_time() + seconds
        self._peer.speedtest = self._peer.speedtest.model_copy(update={"asks": number})
        self._peer.update_soon()

    async def _test(self, device: Device) -> Result:
        answer = await self._ask()
        if answer.error:
            raise GatewayError(
                f"the far end cannot listen at TCP port {PORT} ({answer.error}): free that port."
            )
        hosts = [host for host in answer.addresses if host.version in device.addresses]
        if not hosts:
            raise GatewayError("the ends' devices have no addresses of one family: give each an --address.")
        host = str(min(hosts, key=lambda host: host.version))
        out, back = (
            await self._measure(device, host, "outbound"),
            await self._measure(device, host, "inbound"),
        )
        links = {
            name: LinkPart(
                outbound_mbit=mbit,
                inbound_mbit=back.links[name][0],
                outbound_loss=loss,
                inbound_loss=back.links[name][1],
                spared=any(path.name == name for path in self._spared),
            )
            for name, (mbit, loss) in out.links.items()
            if name in back.links
        }
        return Result(outbound_mbit=out.mbit, inbound_mbit=back.mbit, links=links)

    async def _ask(self) -> SpeedtestMessage:
        def answer() -> SpeedtestMessage | None:
            told = self._peer.far and self._peer.far.speedtest
            return told if told and told.answers == self._number else None

        self._require_a_way()
        self._announce(self._number, ANSWER_WITHIN_S + 2 * (CONNECT_WITHIN_S + self._seconds))
        await self._wait(ANSWER_WITHIN_S, answer)
        if not (found := answer()):
            raise GatewayError("the far end did not take part: check that it has a device, and read its log.")
        return found

    async def _measure(self, device: Device, host: str, way: Way) -> _Measured:
        self.progress, peer = Progress(phase=way), self._peer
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
                await self._wait(WARM_UP * self._seconds)
                before, earlier_bytes = peer.pump.read(trio.current_time()), flow.arrived_bytes()
                await self._wait((1 - WARM_UP) * self._seconds)
                after, later_bytes = peer.pump.read(trio.current_time()), flow.arrived_bytes()
                nursery.cancel_scope.cancel()
        to_mbit, links = 8e-6 / (after.now - before.now), {}
        for number, path in peer.paths.items():
            part = link_counters(after, number) - link_counters(before, number)
            arrived, loss = (
                (part.arrived_bytes, part.outbound_loss)
                if way == "outbound"
                else (part.received_bytes, part.inbound_loss)
            )
            links[path.name] = round(arrived * to_mbit, 2), round(loss or 0, 4)
        return _Measured(round((later_bytes - earlier_bytes) * to_mbit, 2), links)

    async def _wait(self, seconds: float, is_done: Callable[[], object] = bool) -> None:
        with trio.move_on_after(seconds):
            await self._peer.wait_until(lambda: self._require_a_way() or is_done())

    def _require_a_way(self) -> bool:
        if not self._peer.up:
            raise GatewayError("the tunnel is down: `raptor-gw status` tells why.")
        now, paths = trio.current_time(), self._peer.paths.values()
        if self._spared and not any(
            each.up and each.role(now) == "active" and not each.may_cost for each in paths
        ):
            raise GatewayError(
                "only links that may be metered work: mend another, or give --metered to use them."
            )
        return False
