"""Describes what this end sends in each traffic class."""

from gateway.datapath import ClassStatistics, Statistics
from gateway.status.snapshot import ClassCounters, ClassStatus


def describe_classes(now: Statistics, earlier: Statistics, to_mbit: float) -> dict[str, ClassStatus]:
    """`to_mbit` turns the bytes between the two snapshots into Mbit/s."""
    return {str(name): _describe(each, earlier.classes[name], to_mbit) for name, each in now.classes.items()}


def _describe(now: ClassStatistics, earlier: ClassStatistics, to_mbit: float) -> ClassStatus:
    sent = now.sent_packets - earlier.sent_packets
    dropped = now.dropped_packets - earlier.dropped_packets
    return ClassStatus(
        offered_mbit=round((now.offered_bytes - earlier.offered_bytes) * to_mbit, 3),
        sent_mbit=round((now.sent_bytes - earlier.sent_bytes) * to_mbit, 3),
        delay_ms=round((now.waited_ns - earlier.waited_ns) / sent / 1e6, 3) if sent else None,
        loss=round(dropped / max(sent + dropped, 1), 5),
        counters=ClassCounters(
            offered_packets=now.offered_packets,
            offered_bytes=now.offered_bytes,
            sent_packets=now.sent_packets,
            sent_bytes=now.sent_bytes,
            dropped_packets=now.dropped_packets,
            waited_s=now.waited_ns / 1e9,
        ),
    )
