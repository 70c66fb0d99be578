"""Whether anything but the processor caps the rate: a laser of 25 Gbit/s and a radio of 10, on the virtual
clock, with default settings.

    .venv/bin/python -m tests.benchmarks.gigabits [SEEDS]
"""

import statistics
import sys

from gateway.lab.pair import SimulatedPair
from gateway.lab.skies import TOUR
from gateway.lab.wire import LASER, RADIO
from tests.datapath.scenes import flicker, measure, share

WARM_UP_MS, RUN_MS = 500, 1000
BUFFER_MS = 4


def link(usual, gbit, **more):
    return usual.but(mbps=1000 * gbit, buffer_bytes=125_000 * gbit * BUFFER_MS, **more)


def turbulence(seed):
    phase = next(each for each in TOUR if each.name == "turbulence")
    return phase._replace(share=1).weather((WARM_UP_MS + RUN_MS) / 1000, seed)


def flows(count, **options):
    return lambda end: [end.tcp(**options) for _ in range(count)]


def flood(end):
    return [end.offer(mbps=40_000, size=65_000)]


# The laser's weather by seed, what else the laser and the radio are like, and the load.
SCENES = {
    "Turbulence, 16 TCP flows": (turbulence, {}, {}, flows(16)),
    "Turbulence, one TCP flow with buffers of 128 MB": (turbulence, {}, {}, flows(1, window_bytes=128 << 20)),
    "Turbulence, one TCP flow with Linux's default buffers": (turbulence, {}, {}, flows(1)),
    "Fades of 10 ms, dark a third of the time, 16 TCP flows": (flicker, {}, {}, flows(16)),
    "10% loss on the laser, 16 TCP flows": (lambda _: (), {"loss": 0.1}, {}, flows(16)),
    "Turbulence, 10 ms on both links, a flood": (turbulence, {"delay_ms": 10}, {"delay_ms": 10}, flood),
}


def run(seed, weather, laser, radio, load):
    links = {"fso": link(LASER, 25, weather=weather(seed), **laser), "rf": link(RADIO, 10, **radio)}
    net = SimulatedPair(seed, links)
    sent, ping = load(net.a), net.a.ping()
    measure(net, after_ms=WARM_UP_MS, for_ms=RUN_MS)
    gbit = sum(flow.mbps for flow in sent) / 1000
    return gbit, share(net, *sent), ping.replies.latency_ms(99), net.a.statistics().window_bytes / 1e6


def main():
    seeds = range(1, 1 + (int(sys.argv[1]) if sys.argv[1:] else 3))
    print("| Scene | Gbit/s | Of the limit | Ping p99, ms | Window, MB |\n" + "| --- " * 5 + "|")
    for name, scene in SCENES.items():
        runs = [run(seed, *scene) for seed in seeds]
        gbit, part, ping_ms, window_mb = map(statistics.median, zip(*runs, strict=True))
        print(f"| {name} | {gbit:.1f} | {part:.1%} | {ping_ms:.1f} | {window_mb:.0f} |", flush=True)


if __name__ == "__main__":
    main()
