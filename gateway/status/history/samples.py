"""The figures of one second, from the statuses at its start and its end."""

from collections.abc import Iterator
from typing import NamedTuple

from gateway.status.snapshot import Direction, LinkStatus, Status

TUNNEL = ""  # in place of a link's name


class Sample(NamedTuple):
    """None stands for a figure that was not known."""

    up: float  # the share of the time
    out_mbit: float  # what was carried
    in_mbit: float
    out_rate_mbit: float | None = None  # what could be carried
    in_rate_mbit: float | None = None
    out_loss: float | None = None
    in_loss: float | None = None
    rtt_ms: float | None = None
    out_dbm: float | None = None
    in_dbm: float | None = None


class Second(NamedTuple):
    before: Status
    after: Status

    @property
    def length_s(self) -> float:
        return self.after.uptime_s - self.before.uptime_s

    def links(self) -> Iterator[tuple[str, LinkStatus, LinkStatus]]:
        for name, link in self.after.links.items():
            if name in self.before.links:
                yield name, self.before.links[name], link

    def samples(self) -> dict[str, Sample]:
        before, after = self
        up = self._share_up(before, after, after.unavailable_s - before.unavailable_s)
        return {TUNNEL: Sample(up, after.sending_mbit, after.receiving_mbit)} | {
            name: self._of_link(old, new) for name, old, new in self.links()
        }

    def _of_link(self, before: LinkStatus, after: LinkStatus) -> Sample:
        old, new = before.counters, after.counters
        missed = new.missed_datagrams - old.missed_datagrams
        return Sample(
            up=self._share_up(before, after, new.faded_s - old.faded_s),
            out_mbit=after.outbound.used_mbit,
            in_mbit=after.inbound.used_mbit,
            out_rate_mbit=_rate(after.outbound),
            in_rate_mbit=_rate(after.inbound),
            out_loss=_loss(after.outbound, new.lost_bytes - old.lost_bytes, new.sent_bytes - old.sent_bytes),
            in_loss=_loss(after.inbound, missed, missed + new.received_datagrams - old.received_datagrams),
            rtt_ms=after.rtt_ms if after.up and after.rtt_ms else None,
            out_dbm=after.outbound.receive_dbm,
            in_dbm=after.inbound.receive_dbm,
        )

    def _share_up(self, before: LinkStatus | Status, after: LinkStatus | Status, counted_s: float) -> float:
        """`counted_s` tells the length of a darkness that began and ended within the second."""
        since_change = min(after.state_s / self.length_s, 1)
        if not after.up:
            return 1 - since_change if before.up else 0
        return max(since_change, 1 - max(counted_s, 0) / self.length_s) if before.up else since_change


def _rate(way: Direction) -> float | None:
    return way.rate_mbit if way.up and way.rate_measured else None


def _loss(way: Direction, lost: int, tried: int) -> float | None:
    if not way.up:
        return way.loss or None  # a one-way link has a direction in which nothing is tried
    return min(max(lost / tried, 0), 1) if tried > 0 else None
