"""One end of a simulated pair: a real datapath, the host that it runs on, and the traffic that it sends."""

import math
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Literal, TypedDict, TypeVar, Unpack

from gateway.datapath import MAX_CONTROL_BYTES, Keys, LinkSettings, LinkStatistics, Settings, Statistics
from gateway.datapath.structs import read_statistics, to_struct
from gateway.lab.flows import SEND_BUFFER_BYTES, VIDEO_FRAME_MS, Flow, TcpFlow, VideoFlow
from gateway.lab.wire import MTU_BYTES, Link, nanoseconds
from gateway.native import ffi, lib

Size = int | tuple[int, int]  # of the IP packet or the record; a pair is drawn from, evenly
_UDP_HEADER_BYTES = 28
_WIREGUARD_SIZES = (124, 1480)  # of a TCP's ACK, and of its full segment

_Flow = TypeVar("_Flow", bound=Flow)


@dataclass(frozen=True, kw_only=True)
class Host:
    wake_ms: float = 0.02  # the mean time from an event until the host acts on it
    stall_every_ms: float = 0  # the mean time between stalls; 0 for none
    stall_ms: float = 0  # the longest of them
    drift_ppm: float = 0
    read_mbps: float = 0  # how fast delivered packets are read; 0 for at once


class Verdict(IntEnum):
    REFUSED = lib.RG_REFUSED
    AUTHENTIC = lib.RG_AUTHENTIC
    NEWEST = lib.RG_NEWEST


class FlowOptions(TypedDict, total=False):
    for_ms: float  # by default, until the flow is stopped
    after_ms: float
    dscp: int
    ecn: bool
    ipv6: bool
    beside: str  # go past the tunnel, as plain packets through the bottleneck of this link


class End:
    def __init__(
        self,
        sim: Any,
        side: int,
        settings: Settings,
        host: Host,
        links: Mapping[str, tuple[int, LinkSettings]],
        rng: random.Random,
        bypass: Callable[[str], Link],
    ) -> None:
        self.settings, self.host = settings, host
        self.link_numbers = {name: number for name, (number, _) in links.items()}
        self.link_settings = {name: each for name, (_, each) in links.items()}
        self.flows: list[Flow] = []
        self.run_id = 0
        self._sim, self._side, self._random, self._bypass = sim, side, rng, bypass
        self._clock_offset_ns = rng.randrange(1, 10 ** rng.randrange(3, 17))  # up to months of uptime
        self._datapath: Any = None
        self.change_host()
        self.start()

    # Traffic towards the other end.

    def offer(self, *, mbps: float, size: Size = 1500, **options: Unpack[FlowOptions]) -> Flow:
        """Packets at a constant rate. Those of a flow that exceeds 9000 bytes are TCP super-packets."""
        return self._add_flow(Flow, lib.RG_TRAFFIC_CONSTANT, size, options, rate_bps=mbps * 1e6)

    def ping(self, *, every_ms: float = 10, size: int = 84, **options: Unpack[FlowOptions]) -> Flow:
        """The flow's `replies` are the echoes."""
        return self._add_flow(Flow, lib.RG_TRAFFIC_PING, size, options, rate_bps=8e3 * size / every_ms)

    def tcp(
        self,
        *,
        control: Literal["cubic", "bbr"] = "cubic",
        window_bytes: int = SEND_BUFFER_BYTES,
        size: int = 65535,
        hidden: bool = False,
        object_bytes: int = 0,
        objects: int = 1,
        **options: Unpack[FlowOptions],
    ) -> TcpFlow:
        """A bulk flow, in super-packets of up to `size` that hold about a millisecond of its rate.

        A `hidden` one goes inside UDP, as in WireGuard. With `object_bytes` it is a fetch: after a handshake
        like TLS's, the other end asks for `objects` of that size, one after the other.
        """
        if control not in ("cubic", "bbr"):
            raise ValueError(f"there is no congestion control {control!r}: give cubic or bbr")
        sizes = _WIREGUARD_SIZES if hidden else (0, size)
        fetch = {"object_bytes": object_bytes, "objects": objects} if object_bytes else {}
        flags = {"bbr": control == "bbr", "hidden": hidden}
        return self._add_flow(
            TcpFlow, lib.RG_TRAFFIC_TCP, sizes, options, flags, window_bytes=window_bytes, **fetch
        )

    def video(self, *, mbps: float, payload_bytes: int = 1200, **options: Unpack[FlowOptions]) -> VideoFlow:
        """Live video: 50 frames a second, each a burst of datagrams whose payloads add up to this rate."""
        packets = max(round(mbps * 125 * VIDEO_FRAME_MS / payload_bytes), 1)
        size = payload_bytes + _UDP_HEADER_BYTES
        rate_bps = 8e3 * size * packets / VIDEO_FRAME_MS
        flow = self._add_flow(
            VideoFlow, lib.RG_TRAFFIC_VIDEO, size, options, rate_bps=rate_bps, frame_packets=packets
        )
        flow.frame_packets = packets
        return flow

    def stream(self, *, size: Size = 60_000, **options: Unpack[FlowOptions]) -> Flow:
        """Records, whenever the datapath has room."""
        if self.settings.framing != "stream":
            raise ValueError("only the stream framing ever runs out of room")
        return self._add_flow(Flow, lib.RG_TRAFFIC_STREAM, size, options)

    def _add_flow(
        self,
        result: type[_Flow],
        kind: int,
        size: Size,
        options: FlowOptions,
        flags: Mapping[str, bool] | None = None,
        **more: float,
    ) -> _Flow:
        if not all(0 < value < math.inf for value in more.values()):
            raise ValueError(f"a flow needs a value above zero: {more}")
        least, most = size if isinstance(size, tuple) else (size, size)
        start_ns = lib.rg_sim_now(self._sim) + nanoseconds(options.get("after_ms", 0))
        traffic = {
            "kind": kind,
            "side": self._side,
            "start_ns": start_ns,
            "stop_ns": start_ns + nanoseconds(options.get("for_ms", math.inf)),
            "least_bytes": least,
            "most_bytes": most,
            **{name: options.get(name, 0) for name in ("dscp", "ecn", "ipv6")},
            **(flags or {}),
            **more,
        }
        if "beside" in options:
            bypass = self._bypass(options["beside"])
            traffic["bypass"] = [bypass.forward.handle, bypass.back.handle]
            traffic["least_bytes"], traffic["most_bytes"] = min(least, MTU_BYTES), min(most, MTU_BYTES)
        number = lib.rg_sim_add_flow(self._sim, ffi.new("rg_traffic *", traffic))
        if number < 0:
            raise MemoryError(f"a simulation holds {lib.RG_SIM_MAX_FLOWS} flows at most")
        flow = result(self._sim, number, start_ns=start_ns)
        self.flows.append(flow)
        return flow

    # The host.

    @property
    def running(self) -> bool:
        return self._datapath is not None

    @property
    def clock_ns(self) -> int:
        return int(lib.rg_sim_clock(self._sim, self._side))

    @property
    def wakeups(self) -> int:
        return int(lib.rg_sim_wakeups(self._sim, self._side))

    def start(self) -> None:
        """Runs a new datapath, which has no keys."""
        handle = lib.rg_datapath_new(to_struct(self.settings), self._random.getrandbits(64), self.clock_ns)
        if handle == ffi.NULL:
            raise ValueError(f"the datapath cannot take {self.settings}")
        lib.rg_sim_attach(self._sim, self._side, handle)
        self._datapath = ffi.gc(handle, lib.rg_datapath_free)
        self.run_id = self._random.getrandbits(64)
        for name in self.link_settings:
            self.set_link(name)

    def kill(self) -> None:
        lib.rg_sim_attach(self._sim, self._side, ffi.NULL)
        self._datapath = None

    def change_host(self, **changes: float) -> None:
        if "drift_ppm" in changes:
            raise ValueError("a new drift would step the clock")
        self.host = host = replace(self.host, **changes)
        fields = {
            "clock_offset_ns": self._clock_offset_ns,
            "clock_drift": host.drift_ppm * 1e-6,
            "wake_ns": nanoseconds(host.wake_ms),
            "stall_every_ns": nanoseconds(host.stall_every_ms),
            "stall_ns": nanoseconds(host.stall_ms),
            "read_bps": host.read_mbps * 1e6,
        }
        lib.rg_sim_set_host(self._sim, self._side, ffi.new("rg_sim_host *", fields))

    def stall(self, *, for_ms: float) -> None:
        lib.rg_sim_stall(self._sim, self._side, nanoseconds(for_ms))

    def pause_reader(self, *, for_ms: float) -> None:
        lib.rg_sim_pause_reader(self._sim, self._side, nanoseconds(for_ms))

    # The datapath.

    def configure(self, **changes: Any) -> None:
        """Replaces some of the Settings."""
        settings = replace(self.settings, **changes)
        self._tell(lib.rg_datapath_configure, settings, to_struct(settings))
        self.settings = settings

    def set_link(self, name: str, **changes: Any) -> None:
        """Replaces some of a link's LinkSettings."""
        link = replace(self.link_settings[name], **changes)
        self._tell(lib.rg_datapath_set_link, link, self.link_numbers[name], to_struct(link), self.clock_ns)
        self.link_settings[name] = link

    def add_keys(self, keys: Keys) -> None:
        self._tell(lib.rg_datapath_add_keys, keys, to_struct(keys), self.clock_ns)

    def send_control(self, message: bytes) -> None:
        self._tell(
            lib.rg_datapath_send_control, f"a control message of {len(message)} bytes", message, len(message)
        )

    def take_control(self) -> bytes | None:
        message = ffi.new("uint8_t[]", MAX_CONTROL_BYTES)
        return ffi.buffer(message, lib.rg_datapath_take_control(self._live, message))[:] or None

    def offer_packet(self, packet: bytes) -> None:
        """Hands the datapath a packet of no flow. The far end's reader raises DeliveryError at a stranger."""
        lib.rg_datapath_offer(self._live, packet, len(packet), self.clock_ns)

    def inject(self, link: str, datagram: bytes) -> Verdict:
        """Hands the datapath a datagram now, as if it had come over the link."""
        copy, now_ns = ffi.new("uint8_t[]", datagram), self.clock_ns
        number = self.link_numbers[link]
        return Verdict(lib.rg_datapath_receive(self._live, number, copy, len(datagram), now_ns, now_ns))

    def statistics(self) -> Statistics:
        struct = ffi.new("rg_statistics *")
        lib.rg_datapath_statistics(self._live, struct, self.clock_ns)
        return read_statistics(struct)

    def link(self, name: str) -> LinkStatistics:
        return self.statistics().links[self.link_numbers[name]]

    @property
    def _live(self) -> Any:
        if not self.running:
            raise ValueError("this end is not running")
        return self._datapath

    def _tell(self, function: Callable[..., bool], subject: object, *arguments: object) -> None:
        """An end that is down keeps its settings for the next start, and misses the rest."""
        if self.running and not function(self._datapath, *arguments):
            raise ValueError(f"the datapath cannot take {subject}")
