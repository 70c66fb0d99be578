"""Made-up links that behave like real ones, for tests and for developing on many cases. A seed fixes each.

    net = SimulatedPair(7, {"lte": draw_link("cellular", seed=7), "sat": draw_link("leo", seed=7)})

The ranges are plausible ones, and are fitted to no measurement. Down is from a to b.
"""

import itertools
import math
import random
from collections.abc import Callable, Iterator

from gateway.lab.traces import playing
from gateway.lab.wire import LASER, Conditions, Step

BothWays = tuple[Conditions, Conditions]

_LEO_SLOT_MS = 15_000  # Starlink assigns satellites anew this often


def _spread(rng: random.Random, least: float, most: float) -> float:
    """Each doubling is as likely as the next."""
    return least * math.pow(most / least, rng.random())


def _wander(rng: random.Random, sigma: float, memory_ms: float) -> Iterator[float]:
    """A log-normal factor with a mean of 1, for each millisecond."""
    kept, level = math.exp(-1 / memory_ms), rng.gauss(0, sigma)
    while True:
        yield math.exp(level - sigma**2 / 2)
        level = kept * level + rng.gauss(0, sigma * math.sqrt(1 - kept**2))


def _spells(rng: random.Random, ms: int, every_ms: float, least_ms: float, most_ms: float) -> list[bool]:
    """Whether each millisecond lies in one of the spells, which come at random."""
    series: list[bool] = []
    while len(series) < ms:
        series += [False] * min(math.ceil(rng.expovariate(1 / every_ms)), ms)
        series += [True] * round(_spread(rng, least_ms, most_ms))
    return series[:ms]


def _link(steps: list[Step], buffer_ms: float, link: Conditions) -> Conditions:
    """The buffer holds this long at the mean rate."""
    merged = [step._replace(ms=sum(each.ms for each in run)) for step, run in itertools.groupby(steps)]
    link = playing(link, merged)
    return link.but(buffer_bytes=max(round(link.mbps * 125 * buffer_ms), 30_000))


def _step(mbps: float, *, stalled: bool, delay_ms: float = 0) -> Step:
    return Step(1, mbps=0 if stalled else mbps, delay_ms=delay_ms, stalled=stalled)


def cellular(rng: random.Random, ms: int) -> BothWays:
    """A rate that wanders, granted in some milliseconds and not in others. Handovers stall a deep buffer."""
    down_mbps, granted = _spread(rng, 5, 80), rng.uniform(0.3, 1)
    sigma, memory_ms = rng.uniform(0.2, 0.7), _spread(rng, 200, 3000)
    handovers = _spells(rng, ms, _spread(rng, 3000, 20_000), 30, 500)
    link, buffer_ms = Conditions(delay_ms=rng.uniform(12, 40)), _spread(rng, 200, 2000)

    def direction(mbps: float) -> Conditions:
        steps = [
            _step(mbps * factor / granted, stalled=handover or rng.random() > granted)
            for handover, factor in zip(handovers, _wander(rng, sigma, memory_ms), strict=False)
        ]
        return _link(steps, buffer_ms, link)

    return direction(down_mbps), direction(down_mbps / rng.uniform(1.5, 6))


def leo(rng: random.Random, ms: int) -> BothWays:
    """A low satellite. Each slot begins with a stall, and brings another rate and another delay."""
    down_mbps, up_mbps, offset_ms = _spread(rng, 40, 220), _spread(rng, 8, 25), rng.randrange(_LEO_SLOT_MS)
    slots = [
        (rng.uniform(0.6, 1.4), rng.uniform(0, 12), _spread(rng, 20, 150))
        for _ in range(ms // _LEO_SLOT_MS + 2)
    ]
    link = Conditions(
        delay_ms=rng.uniform(10, 20),
        jitter_ms=rng.uniform(2, 8),
        jitter_hold_ms=10,
        loss=_spread(rng, 1e-4, 5e-3),
    )
    buffer_ms = _spread(rng, 60, 300)

    def direction(mbps: float) -> Conditions:
        steps = []
        for at_ms, factor in zip(range(offset_ms, offset_ms + ms), _wander(rng, 0.2, 100), strict=False):
            share, delay_ms, stall_ms = slots[at_ms // _LEO_SLOT_MS]
            steps.append(
                _step(mbps * share * factor, stalled=at_ms % _LEO_SLOT_MS < stall_ms, delay_ms=delay_ms)
            )
        return _link(steps, buffer_ms, link)

    return direction(down_mbps), direction(up_mbps)


def wifi(rng: random.Random, ms: int) -> BothWays:
    """Frames go in aggregates, between other stations' turns. Now and then a scan takes the radio away."""
    mbps, factors = _spread(rng, 20, 200), _wander(rng, rng.uniform(0.1, 0.4), _spread(rng, 300, 3000))
    others, scans = _spells(rng, ms, _spread(rng, 5, 100), 1, 6), _spells(rng, ms, 10_000, 30, 120)
    steps = [
        _step(mbps * factor, stalled=other or scan)
        for other, scan, factor in zip(others, scans, factors, strict=False)
    ]
    link = Conditions(delay_ms=rng.uniform(1, 5), aggregate_bytes=min(round(mbps * 500), 65_535))
    return (_link(steps, _spread(rng, 30, 300), link),) * 2


def mmwave(rng: random.Random, ms: int) -> BothWays:
    """Fast, until somebody walks through the beam. Then it stalls, or creeps along on a reflection."""
    mbps, reflected = _spread(rng, 60, 600), rng.choice([0, 0, 0.05])
    blockages = _spells(rng, ms, _spread(rng, 1500, 8000), 100, 1600)
    steps = [
        _step(mbps * factor * (reflected if blocked else 1), stalled=blocked and not reflected)
        for blocked, factor in zip(blockages, _wander(rng, 0.2, 300), strict=False)
    ]
    return (_link(steps, _spread(rng, 10, 100), Conditions(delay_ms=_spread(rng, 0.5, 8))),) * 2


def geostationary(rng: random.Random, ms: int) -> BothWays:
    """Steady, far and a little lossy. The narrow way up sends in time slots."""
    link = Conditions(delay_ms=rng.uniform(260, 320), loss=_spread(rng, 1e-4, 0.01))
    down_mbps, buffer_ms = _spread(rng, 10, 80), _spread(rng, 200, 1000)
    down, up = ([Step(ms, mbps=mbps)] for mbps in (down_mbps, down_mbps / rng.uniform(4, 12)))
    return _link(down, buffer_ms, link), _link(up, buffer_ms, link.but(tick_ms=rng.uniform(5, 25)))


def laser(rng: random.Random, ms: int) -> BothWays:
    """Turbulence erases frames for milliseconds at a time, and a cloud or a bird for much longer."""
    fade_ms = _spread(rng, 2, 20)
    fades = _spells(rng, ms, fade_ms * _spread(rng, 2, 100), fade_ms / 2, fade_ms * 2)
    clouds = _spells(rng, ms, _spread(rng, 5000, 60_000), 50, 2000)
    steps = [Step(1, loss=float(fade or cloud)) for fade, cloud in zip(fades, clouds, strict=True)]
    return (_link(steps, _spread(rng, 2, 10), LASER.but(mbps=_spread(rng, 100, 1000))),) * 2


def narrowband(rng: random.Random, ms: int) -> BothWays:
    """A satellite phone or a telemetry radio: steady and slow, with a buffer of seconds."""
    link = Conditions(delay_ms=_spread(rng, 20, 400), jitter_ms=_spread(rng, 1, 30))
    return (_link([Step(ms, mbps=_spread(rng, 0.064, 1))], _spread(rng, 500, 3000), link),) * 2


def policed(rng: random.Random, ms: int) -> BothWays:
    """A carrier's plan: a burst passes at any speed, and then all above the rate is dropped."""
    mbps = _spread(rng, 1, 100)
    link = Conditions(policer=True, delay_ms=_spread(rng, 3, 40), jitter_ms=_spread(rng, 0.1, 5))
    return (_link([Step(ms, mbps=mbps)], _spread(rng, 20, 500), link),) * 2


def wired(rng: random.Random, ms: int) -> BothWays:
    """From a DSL line to a fibre, across a town or an ocean."""
    delay_ms = _spread(rng, 0.5, 80)
    link = Conditions(delay_ms=delay_ms, jitter_ms=_spread(rng, 0.01, 1), jitter_hold_ms=1)
    return (_link([Step(ms, mbps=_spread(rng, 2, 10_000))], delay_ms * _spread(rng, 0.5, 4), link),) * 2


KINDS: dict[str, Callable[[random.Random, int], BothWays]] = {
    kind.__name__: kind
    for kind in (cellular, leo, wifi, mmwave, geostationary, laser, narrowband, policed, wired)
}


def draw_link(kind: str, seed: int | str, *, ms: int = 30_000) -> BothWays:
    """A link of one of the KINDS, whose weather repeats after `ms`."""
    return KINDS[kind](random.Random(f"{kind} {seed}"), ms)
