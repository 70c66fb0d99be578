"""The aiming meter: the share of each link's frames that get through just now, or why that is not known."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from gateway.errors import InputError
from gateway.status.counters import LinkCounters
from gateway.status.snapshot import Status

# A reading covers the shortest time that holds enough frames: a moment under probes, and longer without.
SHORTEST_S, LONGEST_S = 0.6, 20
ENOUGH_FRAMES, FEWEST_FRAMES = 400, 10
APART_S = 0.05  # of the counters that are kept, however many meters are open
CLOSED_S = 3  # a meter that was not read for so long starts afresh


@dataclass(frozen=True)
class Reading:
    share: float | None = None
    margin: float = 0  # two standard errors of the share
    over_s: float = 0
    dbm: float | None = None
    unknown: str = ""  # why there is no share


@dataclass(frozen=True)
class LinkAim:
    inbound: Reading
    outbound: Reading
    unprobed: str | None  # why it has only its traffic to judge by


_Trail = deque[tuple[float, dict[str, LinkCounters]]]  # times and counters, the newest first
_Window = tuple[float, LinkCounters]  # a length of time, and what was counted in it


class Aiming:
    def __init__(
        self,
        snapshot: Callable[[str], Status],
        probe: Callable[[str, str], str | None],
        clock: Callable[[], float],
    ) -> None:
        self._snapshot, self._probe, self._clock = snapshot, probe, clock
        self._trails: dict[str, _Trail] = {}  # by site

    def read(self, site: str = "", link: str = "") -> dict[str, LinkAim]:
        """Asks for probes on `link`, or on all. Raises InputError if there is no such site."""
        status, now = self._snapshot(site), self._clock()
        if status.sites is not None:
            raise InputError("a hub has no beam of its own: name a site.")
        self._trails = {name: trail for name, trail in self._trails.items() if now - trail[0][0] < CLOSED_S}
        trail = self._trails.setdefault(site, deque())
        if not trail or now - trail[0][0] >= APART_S:
            trail.appendleft((now, {name: each.counters for name, each in status.links.items()}))
        while now - trail[-1][0] > LONGEST_S:
            trail.pop()
        windows = {name: _windows(trail, name, each.counters, now) for name, each in status.links.items()}
        heard = {
            name for name, each in status.links.items() if each.inbound.up and not _fell_silent(windows[name])
        }
        return {
            name: LinkAim(
                _inbound(status, name, windows[name], name in heard),
                _outbound(status, name, windows[name], bool(heard)),
                self._probe(site, name) if link in ("", name) else None,
            )
            for name in status.links
        }


def _windows(trail: _Trail, link: str, counters: LinkCounters, now: float) -> list[_Window]:
    """Each is half as long again as the one before, up to one with enough frames both ways."""
    found: list[_Window] = []
    for then, earlier in trail:
        if link in earlier and now - then >= (1.5 * found[-1][0] if found else SHORTEST_S):
            found.append((now - then, counted := counters - earlier[link]))
            if min(counted.sent_datagrams, counted.inbound_datagrams) >= ENOUGH_FRAMES:
                break
    return found


def _fell_silent(windows: list[_Window]) -> bool:
    """Frames that are lost show only when a later one arrives, so darkness is judged by how many were due."""
    if not windows or windows[0][1].received_datagrams:
        return False
    return any(each.received_datagrams * SHORTEST_S / seconds >= FEWEST_FRAMES for seconds, each in windows)


def _inbound(status: Status, link: str, windows: list[_Window], heard: bool) -> Reading:
    dbm = status.links[link].inbound.receive_dbm
    if "receive" not in status.directions:
        return Reading(dbm=dbm, unknown="nothing is sent to this end of a one-way link")
    if status.key_age_s is None or (status.problem and status.problem.cause == "wrong-key"):
        return Reading(dbm=dbm, unknown="no frame can be counted until the ends have met")
    if not heard:
        return Reading(share=0, over_s=SHORTEST_S, dbm=dbm)
    return _measure([(s, each.inbound_datagrams, 1 - (each.inbound_loss or 0)) for s, each in windows], dbm)


def _outbound(status: Status, link: str, windows: list[_Window], hears_far_end: bool) -> Reading:
    if status.one_way:
        return Reading(unknown="a one-way link is measured only where it arrives, at rx")
    if not hears_far_end:
        return Reading(unknown="nothing is heard from the far end, which alone can tell")
    shares = [(s, each.sent_datagrams, each.arrived_bytes / max(each.sent_bytes, 1)) for s, each in windows]
    return _measure(shares, status.links[link].outbound.receive_dbm)


def _measure(windows: list[tuple[float, int, float]], dbm: float | None) -> Reading:
    """Each window has its length, its frames, and the share that got through."""
    enough = [each for each in windows if each[1] >= ENOUGH_FRAMES]
    seconds, frames, share = (enough or windows[-1:] or [(0, 0, 0)])[0]
    if frames < FEWEST_FRAMES:
        return Reading(dbm=dbm, unknown="too few frames have been counted yet")
    share = min(share, 1)
    likely = (share * frames + 2) / (frames + 4)  # Agresti and Coull's, which leaves doubt at 0 and 1 too
    margin = 2 * math.sqrt(likely * (1 - likely) / (frames + 4))
    return Reading(round(share, 4), round(margin, 4), round(seconds, 1), dbm)
