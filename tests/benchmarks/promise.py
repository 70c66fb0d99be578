"""Is the bond ever worse than its best link alone? Everyday traffic over seeded bonds, on the virtual clock.

Each job runs through the tunnel, and then over each bare link in the same weather. A case's ratio is the
tunnel's time over the best link's. The figures do not depend on the machine.

    python -m tests.benchmarks.promise --count 300     # the distribution, and the worst cases
    python -m tests.benchmarks.promise --replay 17     # that seed's links, and every time
"""

import argparse
import math
import statistics
from functools import partial
from typing import NamedTuple

from gateway.lab.pair import SimulatedPair
from tests.benchmarks.draws import describe_links, draw_bond

WEATHER_MS = 10_000  # it repeats, so every contender can start a job at the same place in it
STARTS_MS = (3000, 5300, 7600)  # a short job's time is the median of these
LONGEST_MS = 120_000
BULK_SECONDS, MOST_BULK_BYTES = 15, 60_000_000
HOSTS_MS = 1  # added to every time: no user can tell a ratio of less
WORST = 25


class Case(NamedTuple):
    seed: int
    job: str
    links: list[str]
    tunnel_ms: float
    best_ms: float

    @property
    def ratio(self):
        return (self.tunnel_ms + HOSTS_MS) / (self.best_ms + HOSTS_MS)


def fetch(net, size, *, connections=1, within_ms=LONGEST_MS, **options):
    flows = [net.a.tcp(object_bytes=round(size), **options) for _ in range(connections)]
    began_ms = net.now_ms
    while (took_ms := max(flow.took_ms for flow in flows)) == math.inf and net.now_ms - began_ms < within_ms:
        net.run(250)
    for flow in flows:
        flow.stop()
    return min(took_ms, within_ms)


def page(net, **options):
    return fetch(net, 50_000, **options) + fetch(net, 30_000, connections=6, objects=10, **options)


def call(net, within_ms=LONGEST_MS, **options):
    """The round trip that 95% of G.711's packets keep to. A lost one keeps to none."""
    flow = net.a.ping(every_ms=20, size=200, for_ms=WEATHER_MS, **options)
    net.run(WEATHER_MS + 3000)
    percentile = 95 * flow.sent / max(flow.replies.delivered, 1)
    return flow.replies.latency_ms(percentile) if percentile <= 100 else within_ms


def jobs_for(net):
    """Each job that the fastest link has the rate for, with its starts."""
    mbps = max(link.forward.conditions.mbps for link in net.links.values())
    bulk = partial(fetch, size=min(mbps * 125_000 * BULK_SECONDS, MOST_BULK_BYTES))
    jobs = {
        "30 kB": (partial(fetch, size=30_000), STARTS_MS, 0),
        "300 kB": (partial(fetch, size=300_000), STARTS_MS, 0.2),
        "3 MB": (partial(fetch, size=3_000_000), STARTS_MS, 2),
        "page": (page, STARTS_MS, 1),
        "cubic": (bulk, STARTS_MS[:1], 0),
        "bbr": (partial(bulk, control="bbr"), STARTS_MS[:1], 0),
        "hidden": (partial(bulk, hidden=True), STARTS_MS[:1], 0),
        "call": (call, STARTS_MS[:1], 0.2),
    }
    return {name: (job, starts) for name, (job, starts, least_mbps) in jobs.items() if mbps > least_mbps}


def time_jobs(net, **options):
    def timed(job, start_ms):
        net.run((start_ms - net.now_ms - 1000) % WEATHER_MS + 1000)
        return job(net, **options)

    return {
        name: statistics.median(timed(job, start_ms) for start_ms in starts)
        for name, (job, starts) in jobs_for(net).items()
    }


def time_contenders(seed):
    """The times through the tunnel, and those over each link."""
    net = SimulatedPair(seed, draw_bond(seed, (), WEATHER_MS))
    tunnel = time_jobs(net)
    net.a.kill()
    net.b.kill()
    return net, tunnel, {name: time_jobs(net, beside=name) for name in net.links}


def measure(seed):
    _, tunnel, bare = time_contenders(seed)
    return [
        Case(seed, job, list(bare), ms, min(times[job] for times in bare.values()))
        for job, ms in tunnel.items()
    ]


def summarize(cases, worst=WORST):
    print(f"{'job':8}{'cases':>7}{'mean':>7}{'median':>7}{'worst':>7}{'≤ 1.1':>8}{'≥ 1.5':>7}")
    for job in [*dict.fromkeys(case.job for case in cases), "all"]:
        ratios = [case.ratio for case in cases if job in (case.job, "all")]
        print(
            f"{job:8}{len(ratios):7}{statistics.geometric_mean(ratios):7.3f}{statistics.median(ratios):7.2f}"
            f"{max(ratios):7.2f}{statistics.fmean(each <= 1.1 for each in ratios):8.1%}"
            f"{sum(each >= 1.5 for each in ratios):7}"
        )
    for case in sorted(cases, key=lambda case: -case.ratio)[:worst]:
        print(
            f"{case.ratio:5.2f} seed {case.seed:3} {case.job:7}{case.tunnel_ms:7.0f} ms against"
            f"{case.best_ms:7.0f}: {' + '.join(case.links)}"
        )


def replay(seed):
    net, tunnel, bare = time_contenders(seed)
    describe_links(net)
    print(f"{'ms':8}{'tunnel':>16}" + "".join(f"{name:>16}" for name in bare))
    for job in tunnel:
        print(f"{job:8}" + "".join(f"{times[job]:16.1f}" for times in (tunnel, *bare.values())))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100, help="(default 100)")
    parser.add_argument("--replay", type=int, metavar="SEED")
    options = parser.parse_args()
    if options.count < 1:
        parser.error("--count starts at 1")
    if options.replay is not None:
        replay(options.replay)
    else:
        seeds = range(options.first, options.first + options.count)
        summarize([case for seed in seeds for case in measure(seed)])


if __name__ == "__main__":
    main()
