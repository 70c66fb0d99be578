"""Snapshots of the counters. The fields are those of native/wire/statistics.h, which explains them."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum, auto

from gateway.datapath.settings import TrafficClass


class Drop(StrEnum):
    # Packets.
    CODEL = auto()
    OVERFLOW = auto()
    EXPIRED = auto()
    ABANDONED = auto()
    OVERSIZE = auto()
    # Datagrams.
    SHORT = auto()
    NO_KEY = auto()
    AUTH = auto()
    REPLAY = auto()
    MALFORMED = auto()
    WINDOW = auto()
    # TCP ACKs that a later one replaced.
    THINNED = auto()


@dataclass(frozen=True, kw_only=True)
class LinkStatistics:
    # From this end to the far one.
    up: bool
    rate_measured: bool
    rate_bps: float
    policed_bps: float
    loss: float
    rtt_ns: int
    queue_ns: int
    dark_ns: int
    datagram_bytes: int
    sent_datagrams: int
    sent_bytes: int
    lost_bytes: int
    arrived_bytes: int
    source_symbols: int
    repair_symbols: int
    repair_bytes: int
    feedback_bytes: int
    fades: tuple[int, ...]
    faded_ns: int
    # From the far end to this one.
    peer_link: int
    heard_ns: int  # from a pump, on the clock of time.monotonic_ns
    received_datagrams: int
    received_bytes: int
    received_repair_bytes: int
    received_feedback_bytes: int
    missed_datagrams: int


@dataclass(frozen=True, kw_only=True)
class ClassStatistics:
    offered_packets: int
    offered_bytes: int
    sent_packets: int
    sent_bytes: int
    dropped_packets: int
    waited_ns: int


@dataclass(frozen=True, kw_only=True)
class Statistics:
    keyed: bool
    dozing: bool
    receive_id: int
    peer: int
    key_changes: int
    sealed: int
    opened: tuple[int, ...]
    dark_ns: int
    window_full_ns: int
    send_bps: float
    window_bytes: int
    queued_bytes: int
    open_bytes: int
    offered_packets: int
    offered_bytes: int
    express_packets: int
    marked_packets: int
    delivered_packets: int
    delivered_bytes: int
    sent_blocks: int
    received_blocks: int
    repaired_blocks: int
    lost_blocks: int
    surplus_symbols: int
    worst_block_share: float
    drops: Mapping[Drop, int]
    classes: Mapping[TrafficClass, ClassStatistics]
    links: tuple[LinkStatistics, ...]  # always MAX_LINKS of them
