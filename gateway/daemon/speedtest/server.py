"""This end's part in the tests that far ends run. All share one port, and each has its own number."""

import contextlib
import hmac
import ipaddress
import os

import trio

from gateway.daemon.speedtest.flow import PORT, Device, Flow, greeting
from gateway.status.speedtest import MAX_SECONDS
from gateway.tunnel.control_message import SpeedtestMessage
from gateway.tunnel.peer import Peer

LONGEST_S = 2 * MAX_SECONDS + 30  # should the far end never say that it is done
GREETING_WITHIN_S = 5
CONNECTIONS_PER_TEST = 8


class Server:
    def __init__(self, tasks: trio.Nursery) -> None:
        self._tasks = tasks
        self._asked: dict[Peer, int] = {}  # the number of each test that runs
        self._listening: trio.CancelScope | None = None
        self._addresses: tuple[str, ...] = ()
        self._port = trio.Lock()  # an earlier test's sockets may still be closing
        self._connections = 0

    def hear(self, peer: Peer) -> None:
        asks = peer.far.speedtest.asks if peer.far and peer.far.speedtest else 0
        if (
            asks
            and asks != peer.speedtest.answers
            and peer not in self._asked
            and (device := peer.config.device_name)
        ):
            self._asked[peer] = asks
            self._tasks.start_soon(self._take_part, peer, asks, device)

    async def _take_part(self, peer: Peer, number: int, device: str) -> None:
        def answer(**fields: object) -> None:
            peer.speedtest = SpeedtestMessage.model_validate(fields | {"asks": peer.speedtest.asks})
            peer.update_soon()

        try:
            async with self._port:
                if not self._listening:
                    await self._tasks.start(self._listen, Device(device))
        except OSError as error:
            answer(answers=number, error=os.strerror(error.errno or 0))
        else:
            peer.log.info("the far end runs a speed test")
            answer(answers=number, addresses=tuple(map(ipaddress.ip_address, self._addresses)))
        with trio.move_on_after(LONGEST_S):
            await peer.wait_until(
                lambda: not (peer.far and peer.far.speedtest and peer.far.speedtest.asks == number)
            )
            answer()
        del self._asked[peer]
        if not self._asked and self._listening:
            self._listening.cancel()
            self._listening = None

    def is_asked_by(self, peer: Peer) -> bool:
        return peer in self._asked

    async def _listen(self, device: Device, task_status: trio.TaskStatus[None]) -> None:
        with contextlib.ExitStack() as stack:
            listeners = []
            for version in device.addresses:  # a new IPv6 address cannot be bound for a second or two
                listener, address = device.socket("::" if version == 6 else "0.0.0.0", PORT)
                await stack.enter_context(listener).bind(address)
                listener.listen()
                listeners.append(trio.SocketListener(listener))
            with trio.CancelScope() as self._listening:
                self._addresses = tuple(device.addresses.values())
                task_status.started()
                await trio.serve_listeners(self._converse, listeners)

    async def _converse(self, stream: trio.SocketStream) -> None:
        self._connections += 1
        try:
            if self._connections <= CONNECTIONS_PER_TEST * len(self._asked):
                with trio.fail_after(GREETING_WITHIN_S):
                    said = await stream.socket.recv(len(greeting(0, "inbound")))
                for number in list(self._asked.values()):
                    if hmac.compare_digest(said, greeting(number, "inbound")):
                        await Flow(stream.socket).send()
                    elif hmac.compare_digest(said, greeting(number, "outbound")):
                        await Flow(stream.socket).receive()
        except (OSError, trio.TooSlowError):
            pass
        finally:
            self._connections -= 1
