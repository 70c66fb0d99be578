"""Finds what was wrong in one interval. spells.py joins such troubles into events."""

import statistics
from collections import deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from gateway.problem import Problem
from gateway.status.history.samples import TUNNEL, Interval, Sample, Stretch
from gateway.status.snapshot import LinkStatus, Status
from gateway.units import rounded

LOSS = 0.05
LOST_FRAMES = 3  # fewer say little of an idle link, which has only its probes
FALLEN_RATE = 0.6  # of the usual
RISEN_DELAY, RISEN_DELAY_MS = 2, 50  # times the usual, and this much more
USUAL_OF, USUAL_KNOWN_AT = 600, 3  # samples
LASTING_S = 3  # what goes on for less is no degradation
MEETING_S = 10  # for what has not been up since the start
NOTICED_S = 0.5  # a change comes so long before the next sample, on average

_TOLD_ANYWAY = "dark", "lossy"  # a link's causes that add nothing to its darkness and its loss


class Trouble(NamedTuple):
    link: str
    kind: str
    wording: str  # with the fields {figure}, the spell's median, and {long}, as in "for 4 s"
    stretch: Stretch
    figure: float = 0
    problem: Problem | None = None
    least_s: float = LASTING_S  # to be worth telling


class Lookout:
    def __init__(self, step_s: int) -> None:
        self._has_been_up: set[str] = set()
        # Only untroubled samples count, so that a slow spell never becomes the usual.
        self._usual: dict[object, deque[float]] = {}
        self._usual_of = USUAL_OF // step_s

    def troubles(self, interval: Interval, samples: Mapping[str, Sample]) -> Iterator[Trouble]:
        before, after = interval
        yield from self._of_state(interval, TUNNEL, before, after)
        if errored_s := (after.errored_s - before.errored_s) * (samples[TUNNEL].up == 1):
            wording = "lost packets that it could not repair, {long}"
            yield Trouble(TUNNEL, "errored", wording, Stretch(errored_s), least_s=0)
        for name, old, new in interval.links():
            yield from self._of_state(interval, name, old, new)
            if old.drain_left_s or new.drain_left_s:
                stretch = _held(interval, old.drain_left_s, new.drain_left_s)
                yield Trouble(name, "drained", "was drained {long}", stretch, least_s=0)
            if samples[name].up == 1:
                yield from _losses(interval, name, samples[name])
                yield from self._shifts(name, samples[name], new, Stretch(interval.length_s))

    def _of_state(
        self, interval: Interval, name: str, before: Status | LinkStatus, after: Status | LinkStatus
    ) -> Iterator[Trouble]:
        old, new = (
            each.problem if each.problem and not (name and each.problem.cause in _TOLD_ANYWAY) else None
            for each in (before, after)
        )
        if before.up:
            self._has_been_up.add(name)
        if (stretch := interval.darkness(name)).seconds > 0:
            problem = old if not before.up else new if not after.up else None
            # Only while another link works is it this link's own fade, and not the far end that is gone.
            others_work = any(link.up for each in interval for key, link in each.links.items() if key != name)
            if name not in self._has_been_up:
                yield Trouble(name, "waiting", "did not come up {long}", stretch, 0, problem, MEETING_S)
            else:
                wording = "faded out {long}" if name and others_work and not problem else "was down {long}"
                yield Trouble(name, "dark" if name else "outage", wording, stretch, 0, problem, 0)
        elif (old and before.up) or new:
            yield Trouble(name, "impaired", "was impaired {long}", _held(interval, old, new), 0, old or new)

    def _shifts(self, name: str, sample: Sample, link: LinkStatus, stretch: Stretch) -> Iterator[Trouble]:
        for way, rate in ("outbound", sample.out_rate_mbit), ("inbound", sample.in_rate_mbit):
            rates = self._usual.setdefault((name, way, link.ceiling_mbit), deque(maxlen=self._usual_of))
            if rate and rate < FALLEN_RATE * (usual := _usual(rates, rate)):
                wording = f"fell in {way} rate from {rounded(usual)} to {{figure}} Mbit/s, {{long}}"
                yield Trouble(name, f"{way}-rate", wording, stretch, rate)
            elif rate:
                rates.append(rate)
        rtt, rtts = sample.rtt_ms or 0, self._usual.setdefault(name, deque(maxlen=self._usual_of))
        if rtt > RISEN_DELAY_MS and rtt > RISEN_DELAY * (usual := _usual(rtts, rtt)) + RISEN_DELAY_MS:
            wording = f"rose in delay from {rounded(usual)} to {{figure}} ms a round trip, {{long}}"
            yield Trouble(name, "delay", wording, stretch, rtt)
        elif rtt:
            rtts.append(rtt)


def _usual(figures: deque[float], latest: float) -> float:
    return statistics.median(figures) if len(figures) >= USUAL_KNOWN_AT else latest


def _held(interval: Interval, at_start: object, at_end: object) -> Stretch:
    """For a state whose change brings the next sample forward."""
    if not at_end:
        return Stretch(max(interval.length_s - NOTICED_S, 0), NOTICED_S)
    return Stretch(interval.length_s if at_start else NOTICED_S)


def _losses(interval: Interval, name: str, sample: Sample) -> Iterator[Trouble]:
    before, after = (each.links[name] for each in interval)
    counted, is_lossy = after.counters - before.counters, after.problem and after.problem.cause == "lossy"
    for way, loss, frames, works in (
        ("outbound", sample.out_loss, counted.sent_datagrams, after.outbound.up),
        ("inbound", sample.in_loss, counted.inbound_datagrams, before.inbound.up and after.inbound.up),
    ):
        if works and loss and loss >= LOSS and (loss * frames >= LOST_FRAMES or is_lossy):
            wording = f"had {{figure}}% loss {way}, {{long}}"
            yield Trouble(name, f"{way}-loss", wording, Stretch(interval.length_s), 100 * loss)
