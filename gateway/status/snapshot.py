"""What a running gateway says of itself. `status --json` prints it, and the metrics are read from it."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from gateway.problem import Problem
from gateway.status.counters import ClassCounters, LinkCounters, Traffic
from gateway.tunnel.control_message import Role

QUOTA_WARNING_SHARE = 0.8

Health = Literal["down", "degraded", "up"]  # worst first


class _Part(BaseModel):
    # Unknown keys are ignored, so that a command can read the daemon of another release.
    model_config = ConfigDict(frozen=True, defer_build=True)


class Direction(_Part):
    """One direction of one link, as its sender sees it."""

    up: bool = False
    rate_mbit: float = 0  # what the link can carry
    rate_measured: bool = False  # if not, the rate is a lower bound or a guess
    used_mbit: float = 0  # what was sent on it in the last second
    loss: float | None = None  # before repair, from 0 to 1; None while too few frames tell
    queue_ms: float = 0
    mtu: int = 0  # the largest IP packet found to pass
    receive_dbm: float | None = None  # the light that reaches the receiving end, if its SFP tells


class Quota(_Part):
    """This month's, in bytes of IP packets, both directions together."""

    limit_bytes: int
    used_bytes: int
    renews_in_s: float
    set_here: bool = True  # or else at the far end, which counts it

    @property
    def share(self) -> float:
        return self.used_bytes / self.limit_bytes

    @property
    def spent(self) -> bool:
        return self.used_bytes >= self.limit_bytes


class Usage(_Part):
    """Where a link's bytes went, both directions together."""

    # On the wire, since the start.
    traffic_bytes: int = 0  # with its headers
    repair_bytes: int = 0  # and second copies
    upkeep_bytes: int = 0  # reports, probes and control messages
    # Of IP packets, at the last hour's rate: the quota's month, or else 30 days. None at first.
    month_bytes: int | None = None


class LinkStatus(_Part):
    up: bool  # this and the next two repeat `outbound`; at a one-way receiver, `inbound`
    rate_mbit: float
    loss: float  # the best estimate, however few frames it rests on
    rtt_ms: float
    interface: str
    role: Role
    listen_port: int = 0  # the UDP port that a firewall must open, or 0 if any will do
    ceiling_mbit: float | None = None  # as typed
    drain_left_s: float | None = None
    quota: Quota | None = None
    usage: Usage = Usage()
    state_s: float = 0  # since `up` changed, which for a darkness is when that began
    problem: Problem | None = None
    peer: str | None = None  # the far end's address
    over_tcp: bool = False  # since UDP does not pass
    far_name: str | None = None  # the far end's name for the link that is heard here
    outbound: Direction = Direction()
    # Its `up` and `used_mbit` are judged here; the rest is the far end's last word.
    inbound: Direction = Direction()
    counters: LinkCounters = LinkCounters()


class ClassStatus(_Part):
    """What this end sent in one traffic class, in the last second."""

    offered_mbit: float = 0
    sent_mbit: float = 0
    delay_ms: float | None = None  # the mean wait in this end's queue, if anything was sent
    loss: float = 0  # the share of the packets that the queue dropped
    counters: ClassCounters = ClassCounters()


class Files(_Part):
    """Of `send` or `receive`, since its start."""

    done: int = 0
    bytes: int = 0
    failed: int = 0
    missing: int = 0  # at a receiver: were sent, at any time, and are not here
    kept_bytes: int = 0  # at a receiver: on its disk, for a later pass


class ProxyStatus(_Part):
    state: str  # on, off, unanswered or blocked: see docs/internet.md
    connections: int = 0  # that are streams now
    opened: int = 0  # streams so far
    plain: int = 0  # SYNs that this end left to go as packets
    resets: int = 0  # streams that ended in an error
    held_bytes: int = 0  # that wait for readers on this side


class FarEnd(_Part):
    host: str = ""
    version: str = ""
    uptime_s: float = 0
    age_s: float = 0  # of these figures
    traffic: Traffic = Traffic()
    problems: dict[str, Problem] = {}  # by the far end's link names, while its word is fresh


class Status(_Part):
    up: bool
    links: dict[str, LinkStatus]
    role: Literal["tx", "rx"]
    host: str = ""
    version: str = ""
    carries: str = "tun"  # see host/endpoint.py
    device: str | None = None
    one_way: bool = False
    uptime_s: float = 0
    state_s: float = 0  # since `up` changed, which for a darkness is when that began
    problem: Problem | None = None
    far: FarEnd | None = None
    cipher: str | None = None
    handshakes: int = 0  # times that new session keys came into use
    key_age_s: float | None = None
    send_mbit: float | None = None  # what a live stream can be sent at now; None if this end cannot tell
    sending_mbit: float = 0  # inner traffic that left in the last second
    receiving_mbit: float = 0
    traffic: Traffic = Traffic()
    classes: dict[str, ClassStatus] = {}  # the most urgent first
    class_lanes: bool = False  # if not, a class may wait for the repair of another's block
    files: Files | None = None
    proxy: ProxyStatus | None = None  # once either end has asked for it
    suggests_proxy: bool = False
    drops: dict[str, int] = {}  # by reason
    marked_packets: int = 0  # with ECN, in place of a drop
    express_packets: int = 0  # that passed the queue
    queued_bytes: int = 0
    in_flight_bytes: int = 0
    window_full_s: float = 0
    outages: int = 0
    unavailable_s: float = 0  # in outages, since the first session
    degraded_s: float = 0  # with the tunnel up and an active link down
    errored_s: int = 0  # seconds in which a block was lost or a packet expired
    reload_error: str | None = None  # why the last reload was refused
    metrics_error: str | None = None  # why they are not served
    dropped_log_lines: int = 0
    real_time: bool = True  # the packet thread may run before ordinary work
    config_file: str | None = None
    fixed_settings: dict[str, str] = {}  # those that a reload cannot change
    sites: dict[str, "Status"] | None = None  # at a hub, worst first. Its own links only listen

    @property
    def health(self) -> Health:
        if not self.up:
            return "down"
        troubled = self.problem or (self.far and self.far.problems)
        return "degraded" if troubled or any(link.problem for link in self.links.values()) else "up"

    @property
    def directions(self) -> tuple[str, ...]:
        """In which this end uses its links."""
        return ("send", "receive") if not self.one_way else ("send",) if self.role == "tx" else ("receive",)
