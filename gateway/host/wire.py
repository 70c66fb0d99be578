"""An Ethernet port, joined to the far end's as by a cable. native/pump/frame_*.c move its frames.

The port is *held* down while the tunnel is, so that the switch sees the cable cut. A port with no carrier
blocks the tunnel, so the far end holds its port. The first is never held itself, and a held port blocks
nothing: otherwise the two ends would keep each other down.
"""

import errno
import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import trio

from gateway.config import Transport
from gateway.datapath import Framing, Port, Pump
from gateway.errors import GatewayError, InputError
from gateway.host import wire_port
from gateway.host.endpoint import Endpoint
from gateway.host.linux import netlink
from gateway.host.linux.interfaces import Interface, find_interface
from gateway.problem import Problem

NEGOTIATION_S = 10  # what a port may take to find its link; 10GBASE-T needs most of that
RETURN_S = 1  # for the tunnel to come up after the carrier has, so that the port is not held meanwhile

NEEDS_PRIVILEGE = "run as root, or run `raptor-gw setup` with --wire, which grants the service CAP_NET_RAW"


class Wire(Endpoint):
    def __init__(self, port: Interface) -> None:
        self._socket = wire_port.open_socket(port)
        super().__init__(
            framing=Framing.WIRE, port=Port.WIRE, descriptor=self._socket.fileno(), serve=self._serve
        )
        self.name, self._index = port.name, port.index
        self.stays = wire_port.Former.recorded(port) is not None
        self.carrier, self._held = port.up, not port.up
        self._has_run = False
        self._pump: Pump | None = None
        self._negotiating_until = self._returning_until = -math.inf
        self._timer = trio.CancelScope()

    def keep(self) -> None:
        self.stays = self._has_run = True

    def set_carrier(self, up: bool) -> None:
        self.carrier = up
        self._look_at(trio.current_time())

    def follow(self, config: Transport) -> None:
        self._look()

    async def _serve(self, pump: Pump, config: Callable[[], Transport]) -> None:
        self._pump = pump
        while True:
            self._timer, before = trio.CancelScope(), self.problem
            try:
                self._look()
            except OSError:
                self._look_at(trio.current_time() + RETURN_S)
            if self.problem != before:
                self.changed()
            with self._timer:
                await trio.sleep_forever()

    def dropped_packets(self) -> int:
        return self._pump.io_statistics().port_overflows if self._pump else 0

    def close(self) -> None:
        """A gateway that was stopped is a cut cable. One that could not start leaves the port as it was."""
        with self._socket, suppress(OSError):
            if port := find_interface(self.name):
                if self.stays != self._has_run:
                    netlink.set_link(port.index, state="down")
                if not self.stays:
                    wire_port.release(port)

    def _look_at(self, when: float) -> None:
        self._timer.deadline = min(self._timer.deadline, when)

    def _look(self) -> None:
        now, port = trio.current_time(), find_interface(self.name)
        if port and port.index != self._index and self._pump:
            self._take_over(port, self._pump)
        problem = self._diagnose(port, now)
        if self.problem and not problem:
            self._returning_until = now + RETURN_S
        self.problem, self.blocked = problem, problem is not None
        holds = not (self.carrier or problem or now < self._returning_until)
        if port and (port.up if holds else self._held):
            netlink.set_link(port.index, state="down" if holds else "up")
            self._negotiating_until = -math.inf if holds else now + NEGOTIATION_S
        self._held = holds
        for due in self._negotiating_until, self._returning_until:
            if due > now:
                self._look_at(due)

    def _diagnose(self, port: Interface | None, now: float) -> Problem | None:
        if not port:
            return Problem(
                cause="port-down", detail=f"there is no interface {self.name}", cure="plug it in again"
            )
        if port.lower_up:
            self._negotiating_until = -math.inf
        if self._held or port.lower_up or now < self._negotiating_until:
            return None
        if not port.up:
            return Problem(
                cause="port-down", detail=f"{self.name} is down", cure=f"run `ip link set {self.name} up`"
            )
        return Problem(
            cause="port-down",
            detail=f"{self.name} has no carrier",
            cure="check its cable, and the switch's port",
        )

    def _take_over(self, port: Interface, pump: Pump) -> None:
        """Of a card that was plugged in again."""
        wire_port.claim(port)
        self._socket.close()
        self._socket = wire_port.open_socket(port)
        self.descriptor = self._socket.fileno()
        pump.attach(self.port, self.descriptor)
        self._index, self._held = port.index, not port.up


def require_a_free_port(name: str) -> Interface:
    """Raises InputError for one that the host itself seems to need."""
    if not (port := find_interface(name)):
        raise InputError(f"there is no interface {name}: give --wire one that `ip link` lists.")
    if not port.ethernet:
        raise InputError(f"{name} is no Ethernet port: give --wire the one that leads to the switch.")
    if port.master:
        raise InputError(
            f"{name} belongs to {port.master}, and a wire needs it alone: run `ip link set {name} nomaster`."
        )
    addresses = [each for each in port.addresses if not each.ip.is_link_local]
    if addresses and not wire_port.Former.recorded(port):
        raise InputError(
            f"{name} has the address {addresses[0]}, at which --wire would cut this host off: "
            "choose another port, or take the address away, in the network's settings too."
        )
    return port


@asynccontextmanager
async def open_wire(name: str) -> AsyncIterator[Wire]:
    port = require_a_free_port(name)
    try:
        wire = Wire(port)
    except OSError as error:
        raise _explain(port, error) from None
    try:
        try:
            wire_port.claim(port)
        except OSError as error:
            raise _explain(port, error) from None
        yield wire
    finally:
        wire.close()


def _explain(port: Interface, error: OSError) -> GatewayError:
    denied = error.errno in (errno.EPERM, errno.EAFNOSUPPORT)  # the latter is how systemd forbids the socket
    cure = (
        NEEDS_PRIVILEGE if denied else "the kernel needs sch_ingress and cls_bpf, and the port no XDP program"
    )
    return GatewayError(f"cannot make a wire of {port.name} ({error.strerror}): {cure}.")
