"""Emulated links. One model, in native/emulator, serves both the virtual clock and real time."""

import math
import random
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

from gateway.native import ffi, lib

FULL_FRAME_BYTES: int = lib.RG_WIRE_FULL_FRAME_BYTES
MTU_BYTES = 1500
ETHERNET_BYTES = FULL_FRAME_BYTES - MTU_BYTES  # what the air adds to an IP packet
DATAGRAM_FRAMING_BYTES = ETHERNET_BYTES + 28  # to the payload of UDP over IPv4
FRAME_FRAMING_BYTES = ETHERNET_BYTES - 14  # to an Ethernet frame

LEAST_MBPS, MOST_MBPS = 0.001, 1e6
LEAST_STEP_MS, MOST_MS = 0.01, 1e9
MOST_DELAY_MS = 10_000
MOST_BUFFER_BYTES = 1_000_000_000

# Gives the time in nanoseconds, and keeps others off the wires while it is entered.
Clock = Callable[[], AbstractContextManager[int]]


def _check(name: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise ValueError(f"{name} is {value:g}: give {least:g} to {most:g}")


class Step(NamedTuple):
    """A stretch of weather. Its losses and its delay come on top of the link's own."""

    ms: float
    loss: float = 0
    ber: float = 0
    mbps: float = 0  # 0 keeps the link's rate
    delay_ms: float = 0
    stalled: bool = False  # nothing leaves, and the buffer waits

    def check(self) -> None:
        _check("the duration in ms", self.ms, LEAST_STEP_MS, MOST_MS)
        _check("loss", self.loss, 0, 1)
        _check("ber", self.ber, 0, 1)
        _check("the rate in Mbit/s", self.mbps or LEAST_MBPS, LEAST_MBPS, MOST_MBPS)
        _check("the delay in ms", self.delay_ms, 0, MOST_DELAY_MS)


def _within(default: float, least: float, most: float) -> Any:
    return field(default=default, metadata={"bounds": (least, most)})


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """One direction of a link. Shares are from 0 to 1. Raises ValueError."""

    mbps: float = _within(1000, LEAST_MBPS, MOST_MBPS)  # in the air, with Ethernet's framing
    delay_ms: float = _within(0, 0, MOST_DELAY_MS)
    jitter_ms: float = _within(0, 0, MOST_DELAY_MS)  # up to this much more, in order
    jitter_hold_ms: float = _within(0, 0, MOST_DELAY_MS)  # how long one draw holds; 0 for one frame
    buffer_bytes: int = _within(500_000, 0, MOST_BUFFER_BYTES)
    policer: bool = False  # nothing waits: the buffer is the burst that may pass above the rate
    mtu: int = _within(0, 0, 65535)  # larger IP packets vanish; 0 for no limit
    loss: float = _within(0, 0, 1)  # whatever the frame's size
    ber: float = _within(0, 0, 1)  # a frame with a wrong bit is erased
    reorder: float = _within(0, 0, 1)  # frames held back for reorder_ms
    reorder_ms: float = _within(1, 0, MOST_DELAY_MS)
    duplicate: float = _within(0, 0, 1)
    corrupt: float = _within(0, 0, 1)  # frames that arrive with one bit flipped
    tick_ms: float = _within(0, 0, MOST_DELAY_MS)  # frames arrive in batches this far apart
    aggregate_bytes: int = _within(0, 0, MOST_BUFFER_BYTES)  # frames that waited together arrive together
    weather: Sequence[Step] = field(default=(), repr=False)  # played over and over
    # An earlier link, which the frames go through. This one then adds only its delay, losses and MTU.
    through: str = ""

    def __post_init__(self) -> None:
        for each in fields(self):
            if each.metadata:
                _check(each.name, getattr(self, each.name), *each.metadata["bounds"])

    def but(self, **changes: Any) -> "Conditions":
        return replace(self, **changes)


LASER = Conditions(mbps=1000, delay_ms=0.02, buffer_bytes=500_000)
RADIO = Conditions(mbps=96, delay_ms=1, buffer_bytes=250_000)

# The same conditions both ways, or those from a to b and then those from b to a.
LinkConditions = Conditions | tuple[Conditions, Conditions]


@dataclass(frozen=True)
class WireStatistics:
    """Totals since the wire was made. native/emulator/wire.h explains them."""

    offered: int
    offered_bytes: int
    arrived: int
    arrived_bytes: int
    erased: int
    overflowed: int
    too_large: int
    waiting_bytes: int
    air_bits: float
    capacity_bits: float


class Wire:
    """One direction of a link."""

    def __init__(self, conditions: Conditions, clock: Clock, *, framing_bytes: int, seed: str) -> None:
        self.conditions = conditions
        self._clock = clock
        self._framing_bytes = framing_bytes
        self._sharers: list[Wire] = []  # C points both ways, so each keeps the other alive
        with clock() as now_ns:
            handle = lib.rg_wire_new(self._settings(), random.Random(seed).getrandbits(64), now_ns)
        if handle == ffi.NULL:
            raise MemoryError("no room for a wire")
        self.handle = ffi.gc(handle, lib.rg_wire_free)
        self.change(weather=conditions.weather)

    def change(self, **changes: Any) -> None:
        """Replaces some of the Conditions. New `weather` starts from its beginning."""
        apply = self._prepare(changes)
        with self._clock() as now_ns:
            apply(now_ns)

    def black_out(self, *, for_ms: float) -> None:
        with self._clock() as now_ns:
            lib.rg_wire_black_out(self.handle, nanoseconds(for_ms), now_ns)

    def stall(self, *, for_ms: float) -> None:
        """Nothing leaves for this long, and the buffer waits."""
        with self._clock() as now_ns:
            lib.rg_wire_stall(self.handle, nanoseconds(for_ms), now_ns)

    def statistics(self) -> WireStatistics:
        struct = ffi.new("rg_wire_statistics *")
        with self._clock() as now_ns:
            lib.rg_wire_read_statistics(self.handle, struct, now_ns)
        return WireStatistics(*(getattr(struct, each.name) for each in fields(WireStatistics)))

    def _share(self, bottleneck: "Wire") -> None:
        lib.rg_wire_share(self.handle, bottleneck.handle)
        self._sharers.append(bottleneck)
        bottleneck._sharers.append(self)

    def _prepare(self, changes: dict[str, Any]) -> Callable[[int], None]:
        """Does the slow part of a change, and returns the part that needs the time."""
        if "through" in changes:
            raise ValueError("a link keeps the bottleneck that it was made with")
        conditions = self.conditions.but(**changes)
        for step in (weather := changes.get("weather", ())):
            step.check()
        rows = [
            (nanoseconds(ms), loss, ber, mbps * 1e6, nanoseconds(delay_ms), stalled)
            for ms, loss, ber, mbps, delay_ms, stalled in weather
        ]
        steps = ffi.new("rg_wire_step[]", rows)

        def apply(now_ns: int) -> None:
            if "weather" in changes and not lib.rg_wire_play(self.handle, steps, len(steps), now_ns):
                raise MemoryError(f"no room for {len(steps)} steps of weather")
            self.conditions = conditions
            lib.rg_wire_configure(self.handle, self._settings(), now_ns)

        return apply

    def _settings(self) -> Any:
        given = self.conditions
        settings = {
            "rate_bps": given.mbps * 1e6,
            "framing_bytes": self._framing_bytes,
            "largest_bytes": given.mtu and given.mtu + ETHERNET_BYTES,
            "buffer_bytes": round(given.buffer_bytes),
            "policer": given.policer,
            "delay_ns": nanoseconds(given.delay_ms),
            "jitter_ns": nanoseconds(given.jitter_ms),
            "jitter_hold_ns": nanoseconds(given.jitter_hold_ms),
            "aggregate_bytes": round(given.aggregate_bytes),
            "tick_ns": nanoseconds(given.tick_ms),
            "loss": given.loss,
            "bit_error_rate": given.ber,
            "reorder": given.reorder,
            "reorder_ns": nanoseconds(given.reorder_ms),
            "duplicate": given.duplicate,
            "corrupt": given.corrupt,
        }
        return ffi.new("rg_wire_settings *", settings)


class Link:
    """Two wires: `forward` from a to b, and `back`. Its methods act on both at one instant."""

    def __init__(self, conditions: LinkConditions, clock: Clock, *, framing_bytes: int, seed: str) -> None:
        forward, back = conditions if isinstance(conditions, tuple) else (conditions, conditions)
        self.forward = Wire(forward, clock, framing_bytes=framing_bytes, seed=f"{seed} forward")
        self.back = Wire(back, clock, framing_bytes=framing_bytes, seed=f"{seed} back")
        self._clock = clock

    def change(self, **changes: Any) -> None:
        prepared = self.forward._prepare(changes), self.back._prepare(changes)
        with self._clock() as now_ns:
            for apply in prepared:
                apply(now_ns)

    def black_out(self, *, for_ms: float) -> None:
        with self._clock() as now_ns:
            for wire in self.forward, self.back:
                lib.rg_wire_black_out(wire.handle, nanoseconds(for_ms), now_ns)

    def stall(self, *, for_ms: float) -> None:
        with self._clock() as now_ns:
            for wire in self.forward, self.back:
                lib.rg_wire_stall(wire.handle, nanoseconds(for_ms), now_ns)


def make_links(
    conditions: Mapping[str, LinkConditions], clock: Clock, *, framing_bytes: int, seed: int
) -> dict[str, Link]:
    """Raises ValueError if a link goes through one that it cannot."""
    links: dict[str, Link] = {}
    for name, each in conditions.items():
        link = Link(each, clock, framing_bytes=framing_bytes, seed=f"{seed} {name}")
        for direction in "forward", "back":
            wire = getattr(link, direction)
            if other := wire.conditions.through:
                if other not in links or getattr(links[other], direction).conditions.through:
                    raise ValueError(
                        f"link {name} cannot go through {other}: name an earlier link that goes through none"
                    )
                wire._share(getattr(links[other], direction))
        links[name] = link
    return links


def make_bypass(link: Link) -> Link:
    """A way for plain IP packets through the link's bottleneck."""
    bypass = Link(Conditions(), link._clock, framing_bytes=ETHERNET_BYTES, seed="")
    for wire, bottleneck in (bypass.forward, link.forward), (bypass.back, link.back):
        if other := bottleneck.conditions.through:
            raise ValueError(f"that link goes through {other}: name {other}")
        wire._share(bottleneck)
    return bypass


def nanoseconds(ms: float) -> int:
    """Infinity becomes a time that never comes, but that C can still add to."""
    return 2**61 if ms == math.inf else round(ms * 1e6)
