"""Totals since the start. The difference of two is what happened between them."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict

# The upper bounds of LinkCounters.fades, whose last bucket has none.
FADE_BOUNDS_S = tuple(4**bucket / 2000 for bucket in range(11))


class Counters(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    @classmethod
    def of(cls, *sources: object, **more: Any) -> Self:
        """From the sources' fields of the same names, the last first. NAME_s is taken from NAME_ns."""
        known = {name: value for source in sources for name, value in vars(source).items()} | more
        return cls(
            **{
                name: known[name] if name in known else known[f"{name[:-1]}ns"] / 1e9
                for name in cls.model_fields
            }
        )

    def __add__(self, other: Self) -> Self:
        return self._combine(other, 1)

    def __sub__(self, earlier: Self) -> Self:
        return self._combine(earlier, -1)

    def _combine(self, other: Self, sign: int) -> Self:
        return type(self)(
            **{
                name: tuple(a + sign * b for a, b in zip(ours, theirs, strict=True))
                if isinstance(ours, tuple)
                else ours + sign * theirs
                for (name, ours), theirs in zip(vars(self).items(), vars(other).values(), strict=True)
            }
        )


class LinkCounters(Counters):
    """Bytes are on the wire."""

    sent_datagrams: int = 0
    sent_bytes: int = 0
    lost_bytes: int = 0
    arrived_bytes: int = 0  # by the far end's reports
    source_symbols: int = 0
    repair_symbols: int = 0
    repair_bytes: int = 0
    feedback_bytes: int = 0
    received_datagrams: int = 0
    received_bytes: int = 0
    received_repair_bytes: int = 0
    received_feedback_bytes: int = 0
    missed_datagrams: int = 0
    wrong_key_hellos: int = 0
    send_errors: int = 0
    receive_errors: int = 0  # mostly ICMP errors from the path
    fades: tuple[int, ...] = (0,) * (len(FADE_BOUNDS_S) + 1)  # by length, not cumulative
    faded_s: float = 0
    dark_s: float = 0  # with this link down
    down_s: float = 0  # of that, with the tunnel up

    @property
    def inbound_datagrams(self) -> int:
        """Those that the far end sent."""
        return self.received_datagrams + max(self.missed_datagrams, 0)  # a late one takes back a miss

    @property
    def outbound_loss(self) -> float | None:
        """None if nothing was tried."""
        return min(max(self.lost_bytes, 0) / self.sent_bytes, 1) if self.sent_bytes > 0 else None

    @property
    def inbound_loss(self) -> float | None:
        return 1 - self.received_datagrams / self.inbound_datagrams if self.inbound_datagrams > 0 else None


class ClassCounters(Counters):
    offered_packets: int = 0
    offered_bytes: int = 0
    sent_packets: int = 0
    sent_bytes: int = 0
    dropped_packets: int = 0
    waited_s: float = 0  # the sum of the sent packets' waits in the queue


class Traffic(Counters):
    """One end's."""

    offered_packets: int = 0
    offered_bytes: int = 0
    delivered_packets: int = 0
    delivered_bytes: int = 0
    sent_blocks: int = 0
    received_blocks: int = 0
    repaired_blocks: int = 0
    lost_blocks: int = 0  # on the way to this end: the loss after repair
