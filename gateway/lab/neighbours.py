"""Other people's traffic on emulated links: the simulator's CUBIC, on the real clock."""

import math
from collections.abc import Mapping
from typing import Any

from gateway.lab.flows import SEND_BUFFER_BYTES, TcpFlow
from gateway.lab.wire import MTU_BYTES, Link, make_bypass, nanoseconds
from gateway.native import ffi, lib

MOST_FLOWS = 100  # for each direction of a link


class Neighbours:
    """`counts` gives the bulk flows through each link's bottleneck: forward, and back."""

    def __init__(self, counts: Mapping[str, tuple[int, int]]) -> None:
        self._counts = {name: pair for name, pair in counts.items() if any(pair)}
        self._flows: dict[tuple[str, bool], list[TcpFlow]] = {}

    def start(self, links: Mapping[str, Link], seed: int, now_ns: int) -> Any:
        """Returns the rg_relay_guest that runs the flows. It is valid while this object and the links are."""
        if not self._counts:
            return ffi.NULL
        sim = lib.rg_sim_new(lib.RG_FRAMING_DATAGRAM, seed % 2**64)
        if sim == ffi.NULL:
            raise MemoryError("no room for the neighbours")
        sim = ffi.gc(sim, lib.rg_sim_free)
        for name, counts in self._counts.items():
            bypass = make_bypass(links[name])
            for side, count in enumerate(counts):
                self._flows[name, bool(side)] = [_add_flow(sim, bypass, side, now_ns) for _ in range(count)]
        return ffi.new("rg_relay_guest *", (ffi.addressof(lib, "rg_sim_serve_bypasses"), sim))

    def goodput_mbps(self, name: str, *, back: bool = False) -> list[float]:
        """Of each flow. Ask once the emulator has stopped."""
        return [flow.goodput_mbps for flow in self._flows.get((name, back), ())]


def _add_flow(sim: Any, bypass: Link, side: int, now_ns: int) -> TcpFlow:
    traffic = {
        "kind": lib.RG_TRAFFIC_TCP,
        "side": side,
        "start_ns": now_ns,
        "stop_ns": now_ns + nanoseconds(math.inf),
        "unsampled": True,
        "most_bytes": MTU_BYTES,
        "window_bytes": SEND_BUFFER_BYTES,
        "bypass": [bypass.forward.handle, bypass.back.handle],
    }
    number = lib.rg_sim_add_flow(sim, ffi.new("rg_traffic *", traffic))
    if number < 0:
        raise MemoryError("no room for another flow")
    return TcpFlow(sim, number, start_ns=now_ns)
