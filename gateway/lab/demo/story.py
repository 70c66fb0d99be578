"""The demo's course: the weather that it passes through, and what it measures."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple

from gateway.config import HostPort
from gateway.errors import GatewayError
from gateway.lab.demo.gateways import LOOPBACK, bound_socket, free_ports, gateways
from gateway.lab.demo.messages import MESSAGE_BYTES, Messages
from gateway.lab.emulate import between_sockets
from gateway.lab.skies import TOUR
from gateway.lab.wire import LASER, MOST_MBPS, RADIO, Link, WireStatistics

LINKS = {"fso": LASER, "rf": RADIO}

_TWIN = (
    "laser alone"  # a third link, with no gateway, that gets the laser's weather and a copy of each message
)
_MOMENT_S = 0.25
_START_WITHIN_S = 30


@dataclass(frozen=True)
class LinkMoment:
    lit: float  # the share of its capacity that the weather spared
    mbit: float  # that arrived


@dataclass(frozen=True)
class Moment:
    """A short stretch of the demo, or a whole phase. The counts are of messages, since the start."""

    phase: str
    elapsed_s: float
    mbit: float
    links: dict[str, LinkMoment]
    sent: int
    delivered: int
    corrupt: int
    laser_alone_lost: int


@dataclass(frozen=True)
class Outcome:
    whole: Moment
    phases: list[Moment]


class _Reading(NamedTuple):
    at_s: float
    delivered: int
    wires: dict[str, WireStatistics]


class _Meter:
    def __init__(self, messages: Messages, links: Mapping[str, Link]) -> None:
        self._messages, self._links = messages, links
        self.start = self.read()

    def read(self) -> _Reading:
        wires = {name: link.forward.statistics() for name, link in self._links.items()}
        return _Reading(time.monotonic(), self._messages.delivered, wires)

    def since(self, before: _Reading, phase: str) -> Moment:
        now, messages = self.read(), self._messages
        megabits_per_byte_s = 8e-6 / (now.at_s - before.at_s)
        links = {}
        for name in LINKS:
            old, new = before.wires[name], now.wires[name]
            links[name] = LinkMoment(
                lit=(new.capacity_bits - old.capacity_bits) / (new.air_bits - old.air_bits),
                mbit=(new.arrived_bytes - old.arrived_bytes) * megabits_per_byte_s,
            )
        return Moment(
            phase=phase,
            elapsed_s=now.at_s - self.start.at_s,
            mbit=(now.delivered - before.delivered) * MESSAGE_BYTES * megabits_per_byte_s,
            links=links,
            sent=messages.sent,
            delivered=messages.delivered,
            corrupt=messages.corrupt,
            laser_alone_lost=now.wires[_TWIN].erased,
        )


def run(
    seconds: float, seed: int, show: Callable[[Moment], None], metrics: HostPort | None = None
) -> Outcome:
    """Ctrl-C ends it early, with the outcome so far. Raises GatewayError."""
    weathers = [phase.weather(seconds, seed) for phase in TOUR]
    phases = []
    with _stage(seed, metrics) as (messages, links, check_gateways):
        meter = _Meter(messages, links)
        with suppress(KeyboardInterrupt):
            for phase, weather in zip(TOUR, weathers, strict=True):
                for name in "fso", _TWIN:
                    links[name].change(weather=weather)
                began = meter.read()
                ends_s = began.at_s + phase.share * seconds
                while (last := meter.read()).at_s < ends_s:
                    messages.flow(min(last.at_s + _MOMENT_S, ends_s))
                    check_gateways()
                    show(meter.since(last, phase.name))
                phases.append(meter.since(began, phase.name))
        messages.finish()
        return Outcome(meter.since(meter.start, "in all"), phases)


@contextmanager
def _stage(
    seed: int, metrics: HostPort | None
) -> Iterator[tuple[Messages, dict[str, Link], Callable[[], None]]]:
    """source -> tx -> the emulator's near sockets -> rx -> sink"""
    with ExitStack() as stack:
        source, sink, twin_source, twin_sink = (bound_socket(stack) for _ in range(4))
        near = {name: bound_socket(stack) for name in (*LINKS, _TWIN)}
        entrance, *far = free_ports(1 + len(LINKS))
        source.connect((LOOPBACK, entrance))
        twin_source.connect(near[_TWIN].getsockname())

        routes = {_TWIN: (near[_TWIN], twin_sink.getsockname())}
        tx = ["--udp-listen", f"{LOOPBACK}:{entrance}", *(["--metrics", str(metrics)] if metrics else [])]
        rx = ["--udp-forward", f"{LOOPBACK}:{sink.getsockname()[1]}"]
        for name, port in zip(LINKS, far, strict=True):
            routes[name] = near[name], (LOOPBACK, port)
            tx += [f"--{name}", f"lo,mtu=1500,peer={LOOPBACK}:{near[name].getsockname()[1]}"]
            rx += [f"--{name}", f"lo,mtu=1500,listen={LOOPBACK}:{port}"]
        check_gateways = stack.enter_context(gateways({"rx": rx, "tx": tx}))
        # The twin is never short of capacity, so it loses only what the weather takes.
        conditions = LINKS | {_TWIN: LASER.but(mbps=MOST_MBPS)}
        links = stack.enter_context(between_sockets(routes, conditions, seed=seed))

        messages = Messages(source, sink, twin_source)
        deadline_s = time.monotonic() + _START_WITHIN_S
        while not messages.greet():
            check_gateways()
            if time.monotonic() > deadline_s:
                raise GatewayError("the demo's gateways did not meet: let the firewall pass UDP on loopback.")
        yield messages, links, check_gateways
