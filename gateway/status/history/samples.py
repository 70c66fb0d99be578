"""The figures of an interval, from the statuses at its start and its end."""

from collections.abc import Iterator
from typing import NamedTuple

from gateway.status.snapshot import Direction, LinkStatus, Status

TUNNEL = ""  # in place of a link's name
ENOUGH_FRAMES = 20  # to tell a loss by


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


class Stretch(NamedTuple):
    """A part of an interval."""

    seconds: float
    ended_s_ago: float = 0  # 0 while it goes on


class Interval(NamedTuple):
    before: Status
    after: Status

    @property
    def length_s(self) -> float:
        return self.after.uptime_s - self.before.uptime_s

    def links(self) -> Iterator[tuple[str, LinkStatus, LinkStatus]]:
        for name, link in self.after.links.items():
            if name in self.before.links:
                yield name, self.before.links[name], link

    def darkness(self, name: str) -> Stretch:
        """It may reach back beyond the interval, since a darkness takes a while to be noticed."""
        before, after = (each.links[name] if name else each for each in self)
        old_s, new_s = (each.links[name].counters.dark_s if name else each.unavailable_s for each in self)
        if not after.up:
            return Stretch(
                max(new_s - old_s, after.state_s if before.up else min(after.state_s, self.length_s))
            )
        return Stretch(
            max(new_s - old_s, 0 if before.up else self.length_s - after.state_s), after.state_s or 1e-3
        )

    def samples(self) -> dict[str, Sample]:
        (before, after), up = self, self._share_up(TUNNEL)
        out_mbit = self._mbit(_left_the_queue(after) - _left_the_queue(before)) if up else 0
        in_mbit = self._mbit(after.traffic.delivered_bytes - before.traffic.delivered_bytes)
        return {TUNNEL: Sample(up, out_mbit, in_mbit)} | {
            each[0]: self._of_link(*each) for each in self.links()
        }

    def _of_link(self, name: str, before: LinkStatus, after: LinkStatus) -> Sample:
        counted, is_listener = after.counters - before.counters, self.after.sites is not None
        out_frames = 0 if self.after.one_way else counted.sent_datagrams  # nobody reports on those
        return Sample(
            up=self._share_up(name),
            out_mbit=after.outbound.used_mbit if is_listener else self._mbit(counted.sent_bytes),
            in_mbit=after.inbound.used_mbit if is_listener else self._mbit(counted.received_bytes),
            out_rate_mbit=_rate(after.outbound),
            in_rate_mbit=_rate(after.inbound),
            out_loss=_loss(before.outbound, after.outbound, counted.outbound_loss, out_frames),
            in_loss=_loss(before.inbound, after.inbound, counted.inbound_loss, counted.inbound_datagrams),
            rtt_ms=after.rtt_ms if after.up and after.rtt_ms else None,
            out_dbm=after.outbound.receive_dbm,
            in_dbm=after.inbound.receive_dbm,
        )

    def _share_up(self, name: str) -> float:
        return round(max(1 - self.darkness(name).seconds / self.length_s, 0), 3)

    def _mbit(self, count: int) -> float:
        return max(count, 0) * 8e-6 / self.length_s


def _left_the_queue(status: Status) -> int:
    held_back = sum(
        each.counters.offered_bytes - each.counters.sent_bytes for each in status.classes.values()
    )
    return status.traffic.offered_bytes - held_back


def _rate(way: Direction) -> float | None:
    return way.rate_mbit if way.up and way.rate_measured else None


def _loss(before: Direction, after: Direction, counted: float | None, frames: int) -> float | None:
    """What a darkness lost is counted only at its end. Status's own figure looks further back."""
    return counted if before.up and after.up and frames >= ENOUGH_FRAMES else after.loss
