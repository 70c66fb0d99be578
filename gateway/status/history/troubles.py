"""Finds what was wrong in one second. spells.py joins such seconds into events."""

import statistics
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from gateway.status.history.samples import TUNNEL, Sample, Second
from gateway.status.snapshot import LinkStatus, Problem
from gateway.units import rounded

LOSS = 0.05
LOST_FRAMES = 3  # fewer say little of an idle link, which has only its probes
FALLEN_RATE = 0.6  # of the usual
RISEN_DELAY, RISEN_DELAY_MS = 2, 50  # times the usual, and this much more
USUAL_OVER_S = 600
LASTING_S = 3  # what goes on for less is no degradation
MEETING_S = 10  # for what has not been up since the start

_UNSEEN = "dark", "lossy"  # these add nothing to the darkness and the loss that are told anyway
_DOWN = "was down {long}: {detail}."
_IMPAIRED = "was impaired {long}: {detail}."


@dataclass(frozen=True)
class Trouble:
    link: str
    kind: str
    # With the fields {figure}, the spell's median; {long}, as in "for 4 s"; and {detail}.
    wording: str
    seconds: float
    figure: float = 0
    detail: str = ""
    least_s: float = LASTING_S  # to be worth telling


class Lookout:
    def __init__(self) -> None:
        self._has_been_up: set[str] = set()
        # Only untroubled seconds count, so that a slow spell never becomes the usual.
        self._usual: dict[object, deque[float]] = defaultdict(lambda: deque(maxlen=USUAL_OVER_S))

    def troubles(self, second: Second, samples: Mapping[str, Sample]) -> Iterator[Trouble]:
        yield from self._of_tunnel(second, samples[TUNNEL])
        for name, before, after in second.links():
            cause = _cause(after.problem) if after.problem and after.problem.cause not in _UNSEEN else ""
            if (sample := samples[name]).up == 1:
                yield from _losses(name, sample, before, after, second.length_s)
                yield from self._shifts(name, sample, after, second.length_s)
                if cause:
                    yield Trouble(name, "impaired", _IMPAIRED, second.length_s, detail=cause)
            elif samples[TUNNEL].up == 1:  # or else the outage says it all
                wording = _DOWN if cause else "faded out {long}."
                yield self._darkness(name, "dark", wording, (1 - sample.up) * second.length_s, cause)
            if after.drain_left_s:
                yield Trouble(name, "drained", "was drained {long}.", second.length_s, least_s=0)
        self._has_been_up.update(name for name, sample in samples.items() if sample.up)

    def _darkness(self, name: str, kind: str, wording: str, seconds: float, cause: str) -> Trouble:
        if name in self._has_been_up:
            return Trouble(name, kind, wording, seconds, detail=cause, least_s=0)
        wording = "did not come up {long}: {detail}." if cause else "did not come up {long}."
        return Trouble(name, "waiting", wording, seconds, detail=cause, least_s=MEETING_S)

    def _of_tunnel(self, second: Second, sample: Sample) -> Iterator[Trouble]:
        before, after = second
        cause = _cause(after.problem)
        if sample.up < 1:
            wording = _DOWN if cause else "was down {long}."
            yield self._darkness(TUNNEL, "outage", wording, (1 - sample.up) * second.length_s, cause)
            return
        if cause:
            yield Trouble(TUNNEL, "impaired", _IMPAIRED, second.length_s, detail=cause)
        if after.errored_s > before.errored_s:
            wording = "lost packets that it could not repair, {long}."
            yield Trouble(TUNNEL, "errored", wording, second.length_s, least_s=0)

    def _shifts(self, name: str, sample: Sample, link: LinkStatus, seconds: float) -> Iterator[Trouble]:
        for way, rate in ("outbound", sample.out_rate_mbit), ("inbound", sample.in_rate_mbit):
            if rate is None:
                continue
            rates = self._usual[name, way, link.ceiling_mbit]
            if len(rates) >= LASTING_S and rate < FALLEN_RATE * (usual := statistics.median(rates)):
                wording = f"fell in {way} rate from {rounded(usual)} to {{figure}} Mbit/s, {{long}}."
                yield Trouble(name, f"{way}-rate", wording, seconds, rate)
            else:
                rates.append(rate)
        if (rtt := sample.rtt_ms) is not None:
            rtts = self._usual[name, "rtt"]
            may_be_high = rtt > RISEN_DELAY_MS and len(rtts) >= LASTING_S
            if may_be_high and rtt > RISEN_DELAY * (usual := statistics.median(rtts)) + RISEN_DELAY_MS:
                wording = f"rose in delay from {rounded(usual)} to {{figure}} ms a round trip, {{long}}."
                yield Trouble(name, "delay", wording, seconds, rtt)
            else:
                rtts.append(rtt)


def _cause(problem: Problem | None) -> str:
    """Without the cure, which is of no use afterwards."""
    return problem.message.partition(": ")[0].removesuffix(".") if problem else ""


def _losses(
    name: str, sample: Sample, before: LinkStatus, after: LinkStatus, seconds: float
) -> Iterator[Trouble]:
    old, new = before.counters, after.counters
    lost_out = (sample.out_loss or 0) * (new.sent_datagrams - old.sent_datagrams)
    for way, loss, frames in (
        ("outbound", sample.out_loss, lost_out),
        ("inbound", sample.in_loss, new.missed_datagrams - old.missed_datagrams),
    ):
        if loss and loss >= LOSS and frames >= LOST_FRAMES:
            yield Trouble(name, f"{way}-loss", f"had {{figure}}% loss {way}, {{long}}.", seconds, 100 * loss)
