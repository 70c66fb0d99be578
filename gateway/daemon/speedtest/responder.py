"""This end's part in a test that the far end runs."""

import contextlib
import hmac
import ipaddress
import os
from collections.abc import Callable

import structlog
import trio

from gateway.daemon.speedtest.flow import PORT, Device, Flow, greeting
from gateway.status.control_message import SpeedtestMessage
from gateway.status.speedtest import MAX_SECONDS

LONGEST_S = 2 * MAX_SECONDS + 30  # should the far end never say that it is done
GREETING_WITHIN_S = 5
MAX_CONNECTIONS = 8

log = structlog.get_logger()


class Responder:
    def __init__(self, tasks: trio.Nursery, tell_far_end: Callable[[], None]) -> None:
        self._tasks, self._tell_far_end = tasks, tell_far_end
        self._asked, self._serving = 0, trio.CancelScope()
        self._port = trio.Lock()  # an earlier test's sockets may still be closing
        self.answer = SpeedtestMessage()

    def hear(self, asked: int, device: str | None) -> None:
        if asked != self._asked:
            self._serving.cancel()
            self._asked, self._serving, self.answer = asked, trio.CancelScope(), SpeedtestMessage()
            if asked and device:
                self._tasks.start_soon(self._serve, asked, device, self._serving)

    async def _serve(self, number: int, name: str, scope: trio.CancelScope) -> None:
        with scope, trio.move_on_after(LONGEST_S):
            async with self._port:
                await self._listen(number, name)

    async def _listen(self, number: int, name: str) -> None:
        with contextlib.ExitStack() as stack:
            listeners = []
            try:
                device = Device(name)
                for version in device.addresses:  # a new IPv6 address cannot be bound for a second or two
                    listener, address = device.socket("::" if version == 6 else "0.0.0.0", PORT)
                    await stack.enter_context(listener).bind(address)
                    listener.listen()
                    listeners.append(trio.SocketListener(listener))
            except OSError as error:
                self._answer(SpeedtestMessage(answers=number, error=os.strerror(error.errno or 0)))
                return
            log.info("the far end runs a speed test")
            self._answer(
                SpeedtestMessage(
                    answers=number, addresses=tuple(map(ipaddress.ip_address, device.addresses.values()))
                )
            )
            connections = trio.CapacityLimiter(MAX_CONNECTIONS)

            async def converse(stream: trio.SocketStream) -> None:
                with contextlib.suppress(OSError, trio.TooSlowError):
                    if connections.available_tokens:
                        async with connections:
                            await _take_part(stream.socket, number)

            await trio.serve_listeners(converse, listeners)

    def _answer(self, message: SpeedtestMessage) -> None:
        self.answer = message
        self._tell_far_end()


async def _take_part(connection: trio.socket.SocketType, number: int) -> None:
    with trio.fail_after(GREETING_WITHIN_S):
        said = await connection.recv(len(greeting(number, "inbound")))
    if hmac.compare_digest(said, greeting(number, "inbound")):
        await Flow(connection).send()
    elif hmac.compare_digest(said, greeting(number, "outbound")):
        await Flow(connection).receive()
