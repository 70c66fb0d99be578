"""Two real datapaths, joined by emulated links on a virtual clock. A run depends only on its seed.

    net = SimulatedPair(seed=7)
    net.at(200, lambda: net.fso.black_out(for_ms=40))
    flow = net.a.offer(mbps=50, for_ms=500)
    net.run_until_idle()
    assert flow.delivered == flow.sent

Every delivered packet is checked: a run raises DeliveryError at one that is changed, repeated or late.
"""

import functools
import heapq
import itertools
import random
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

from gateway.datapath import KEY_BYTES, MAX_LINKS, Cipher, Feedback, Keys, LinkRole, LinkSettings, Settings
from gateway.datapath.structs import constant
from gateway.lab.end import End, Host
from gateway.lab.wire import (
    DATAGRAM_FRAMING_BYTES,
    LASER,
    RADIO,
    Link,
    LinkConditions,
    make_bypass,
    make_links,
    nanoseconds,
)
from gateway.native import ffi, lib

__all__ = ["Datagram", "DeliveryError", "Host", "SimulatedPair"]

_FAULTS = {
    lib.RG_SIM_CORRUPT: "a packet was delivered that nobody sent",
    lib.RG_SIM_MISORDERED: "a packet was delivered twice, or after a later one of its flow",
    lib.RG_SIM_BAD_BURST: "a burst was empty, too large, or for a link that does not exist",
    lib.RG_SIM_SPINNING: "a datapath keeps asking to run while no time passes",
}
_POLL_MS = 5
_ONE_WAY_TAIL_MS = 3000


class DeliveryError(AssertionError):
    """A datapath broke a promise."""


class Datagram(NamedTuple):
    at_ms: float
    sender: str  # "a" or "b"
    link: str
    data: bytes


class SimulatedPair:
    """End `a` opens the session, and is the sender if there is no feedback. They start with keys.

    `links` defaults to a laser, "fso", and a radio, "rf". With `told`, and always one way, the ends know the
    links' rates. With `crossed`, b numbers the links the other way round, as if its cables were swapped.
    """

    def __init__(
        self,
        seed: int = 1,
        links: Mapping[str, LinkConditions] | None = None,
        settings: Settings | None = None,
        *,
        hosts: Host | tuple[Host, Host] | None = None,
        cipher: Cipher = Cipher.AES_256_GCM,
        told: bool = False,
        crossed: bool = False,
    ) -> None:
        links = {"fso": LASER, "rf": RADIO} if links is None else links
        if not 0 < len(links) <= MAX_LINKS:
            raise ValueError(f"a pair has 1 to {MAX_LINKS} links")
        settings = settings or Settings()
        self.seed, self.cipher = seed, cipher
        self._random = random.Random(seed)
        self._one_way = settings.feedback == Feedback.NONE
        self._events: list[tuple[int, int, Callable[[], object]]] = []
        self._event_order = itertools.count()
        self._key_ids = itertools.count(self._random.randrange(256))
        self._tap: Any = None
        self._tap_errors: list[BaseException] = []

        sim = lib.rg_sim_new(constant(settings.framing), self._random.getrandbits(64))
        if sim == ffi.NULL:
            raise MemoryError("no room for a simulation")
        self._sim = sim = ffi.gc(sim, lib.rg_sim_free)
        self.links = made = make_links(
            links, lambda: nullcontext(lib.rg_sim_now(sim)), framing_bytes=DATAGRAM_FRAMING_BYTES, seed=seed
        )
        bypass = functools.cache(lambda name: make_bypass(made[name]))
        host_a, host_b = hosts if isinstance(hosts, tuple) else (hosts or Host(),) * 2
        self.a = End(
            sim, 0, settings, host_a, self._link_settings(0, told, crossed=False), self._random, bypass
        )
        self.b = End(
            sim, 1, settings, host_b, self._link_settings(1, told, crossed=crossed), self._random, bypass
        )
        for name, link in self.links.items():
            numbers = self.a.link_numbers[name], self.b.link_numbers[name]
            lib.rg_sim_add_link(sim, link.forward.handle, link.back.handle, *numbers)
        self.rekey()
        self.start_measuring()

    def _link_settings(self, side: int, told: bool, *, crossed: bool) -> dict[str, tuple[int, LinkSettings]]:
        chosen = {}
        for number, (name, link) in enumerate(
            reversed(self.links.items()) if crossed else self.links.items()
        ):
            rate_bps = (link.back if side else link.forward).conditions.mbps * 1e6
            role = LinkRole.CLOSED if self._one_way and side else LinkRole.ACTIVE
            chosen[name] = (
                number,
                LinkSettings(role=role, ceiling_bps=rate_bps if told or self._one_way else 0),
            )
        return chosen

    @property
    def fso(self) -> Link:
        return self.links["fso"]

    @property
    def rf(self) -> Link:
        return self.links["rf"]

    # Time.

    @property
    def now_ms(self) -> float:
        return float(lib.rg_sim_now(self._sim) / 1e6)

    def at(self, at_ms: float, action: Callable[[], object]) -> None:
        """Calls `action` when a run reaches this time, counted from the pair's start."""
        heapq.heappush(self._events, (nanoseconds(at_ms), next(self._event_order), action))

    def run(self, for_ms: float) -> None:
        until_ns = lib.rg_sim_now(self._sim) + nanoseconds(for_ms)
        while self._events and self._events[0][0] <= until_ns:
            at_ns, _, action = heapq.heappop(self._events)
            self._advance(at_ns)
            action()
        self._advance(until_ns)

    def run_until(self, condition: Callable[[], object], *, within_ms: float, every_ms: float = 1) -> float:
        """Returns how many milliseconds it took. Raises DeliveryError if that would be too many."""
        began_ms = self.now_ms
        while not condition():
            if self.now_ms - began_ms >= within_ms:
                raise self._error(f"still waiting after {within_ms:g} ms")
            self.run(every_ms)
        return self.now_ms - began_ms

    def run_until_idle(self, *, within_ms: float = 60_000) -> float:
        """Until every flow has ended, and neither end holds a packet. Returns how long it took."""
        took_ms = self.run_until(self._is_idle, within_ms=within_ms, every_ms=_POLL_MS)
        if self._one_way:  # the sender cannot know what is still on its way
            self.run(_ONE_WAY_TAIL_MS)
        return took_ms

    def _is_idle(self) -> bool:
        if lib.rg_sim_has_traffic(self._sim):
            return False
        ends = [end.statistics() for end in (self.a, self.b) if end.running]
        return not any(end.queued_bytes or end.open_bytes for end in ends)

    def _advance(self, until_ns: int) -> None:
        fault = lib.rg_sim_run(self._sim, until_ns)
        if self._tap_errors:
            raise self._tap_errors.pop()
        if fault:
            raise self._error(_FAULTS[fault])

    def _error(self, what: str) -> DeliveryError:
        return DeliveryError(f"seed {self.seed}, at {self.now_ms:.3f} ms: {what}")

    # Measuring.

    def start_measuring(self) -> None:
        """Forgets the rates, latencies and gaps of every flow so far, and the links' capacity."""
        lib.rg_sim_start_measuring(self._sim)
        self._measured_from_ms = self.now_ms
        self._capacity_before = {
            wire: wire.statistics().capacity_bits
            for link in self.links.values()
            for wire in (link.forward, link.back)
        }

    def capacity_mbps(self, *names: str, back: bool = False) -> float:
        """What these links, or all, could have carried as full-size frames, framing included."""
        wires = [self.links[name].back if back else self.links[name].forward for name in names or self.links]
        bits = sum(wire.statistics().capacity_bits - self._capacity_before[wire] for wire in wires)
        return bits / (self.now_ms - self._measured_from_ms) / 1e3

    def tap(self, observer: Callable[[Datagram], bool | None] | None) -> None:
        """Shows `observer` each datagram as it is sent. The datagram is lost if it returns False."""
        names = [{number: name for name, number in end.link_numbers.items()} for end in (self.a, self.b)]

        def observe(_: object, side: int, link: int, data: Any, size: int) -> bool:
            assert observer
            seen = Datagram(self.now_ms, "ab"[side], names[side][link], ffi.buffer(data, size)[:])
            return observer(seen) is not False

        self._tap = observer and ffi.callback(
            "rg_sim_tap", observe, onerror=lambda _, error, __: self._tap_errors.append(error)
        )
        lib.rg_sim_set_tap(self._sim, self._tap or ffi.NULL, ffi.NULL)

    def record(self) -> list[Datagram]:
        """A list that grows by each datagram sent from now on."""
        recording: list[Datagram] = []
        self.tap(recording.append)
        return recording

    # What the control plane would do.

    def rekey(self, *, reply_ms: float = 0) -> None:
        """A handshake: b gets new keys now, and a when the reply has reached it."""
        a_id, b_id = next(self._key_ids) % 256, next(self._key_ids) % 256
        to_b, to_a = self._random.randbytes(KEY_BYTES), self._random.randbytes(KEY_BYTES)
        a_run = self.a.run_id
        at_a = Keys(
            cipher=self.cipher,
            send=to_b,
            receive=to_a,
            send_id=b_id,
            receive_id=a_id,
            peer=0 if self._one_way else self.b.run_id,
            confirmed=True,
        )
        self.b.add_keys(
            replace(at_a, send=to_a, receive=to_b, send_id=a_id, receive_id=b_id, peer=a_run, confirmed=False)
        )
        self._awaited = at_a  # a takes no reply to an earlier hello after this one

        def reply() -> None:
            if self._awaited is at_a and self.a.run_id == a_run:
                self.a.add_keys(at_a)

        self._after(reply_ms, reply)

    def restart(self, end: End, *, down_ms: float = 0) -> None:
        """Kills the end now. After `down_ms` it starts afresh, and the two shake hands."""

        def start() -> None:
            end.start()
            self.rekey()

        end.kill()
        self._after(down_ms, start)

    def _after(self, delay_ms: float, action: Callable[[], None]) -> None:
        if delay_ms:
            self.at(self.now_ms + delay_ms, action)
        else:
            action()
