"""One TCP flow and 100 pings a second over many seeded bonds of made-up links, on the virtual clock.

A seed draws one to three links from gateway.lab.synthetic. The figures do not depend on the machine.

    python -m tests.benchmarks.draws --count 200       # the distribution, and the worst seeds
    python -m tests.benchmarks.draws --replay 17       # that seed, second by second
"""

import argparse
import json
import math
import random
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

from gateway.lab.flows import TCP_SHARE
from gateway.lab.pair import SimulatedPair
from gateway.lab.synthetic import KINDS, draw_link

CONNECT_MS, WARM_UP_MS = 1000, 2000
LAST_PING_MS = 5000  # a ping that takes longer may count as lost
PERCENTILES = (0, 5, 25, 50, 75, 95, 100)
WORST = 5


class Result(NamedTuple):
    seed: int
    links: list[str]
    share_pct: float  # of what TCP would carry if every frame that the links allow held new data
    ping_p95_ms: float
    tcp_rtt_ms: float
    pings_lost: int


def draw_bond(seed, kinds, ms):
    rng = random.Random(seed)
    kinds = kinds or rng.choices(list(KINDS), k=rng.choice([1, 2, 2, 3]))
    return {
        f"{kind}{number}": draw_link(kind, f"{seed} {number}", ms=ms) for number, kind in enumerate(kinds)
    }


def start(seed, kinds, seconds, control):
    net = SimulatedPair(seed, draw_bond(seed, kinds, CONNECT_MS + WARM_UP_MS + 1000 * seconds))
    net.run(CONNECT_MS)
    tcp = net.a.tcp(control=control, for_ms=WARM_UP_MS + 1000 * seconds)
    net.run(WARM_UP_MS)
    net.start_measuring()
    return net, tcp, net.a.ping(for_ms=1000 * seconds)


def measure(seed, kinds=(), seconds=20, control="cubic"):
    net, tcp, ping = start(seed, kinds, seconds, control)
    net.run(1000 * seconds)
    share_pct, rtt_ms = 100 * tcp.goodput_mbps / max(net.capacity_mbps() * TCP_SHARE, 1e-9), tcp.rtt_ms
    net.run(LAST_PING_MS)
    echoes = ping.replies
    return Result(
        seed, list(net.links), share_pct, echoes.latency_ms(95), rtt_ms, ping.sent - echoes.delivered
    )


def describe_links(net):
    for name, link in net.links.items():
        down, up = link.forward.conditions, link.back.conditions
        print(
            f"{name}: {down.mbps:.4g} Mbit/s down, {up.mbps:.4g} up, {down.delay_ms:.1f} ms or more, "
            f"{down.loss:.2%} loss, a buffer of {down.buffer_bytes / 1e3:.0f} kB"
        )


def replay(seed, kinds, seconds, control):
    net, tcp, ping = start(seed, kinds, seconds, control)
    describe_links(net)
    print("Rates are in Mbit/s and times in ms. For each link: what was sent on it, of what it allowed.")
    print("second   limit goodput ping p95 TCP RTT" + "".join(f"{name:>18}" for name in net.links))
    for second in range(1, seconds + 1):
        before = {name: link.forward.statistics().offered_bytes for name, link in net.links.items()}
        net.start_measuring()
        net.run(1000)
        row = f"{second:6}{net.capacity_mbps() * TCP_SHARE:8.1f}{tcp.goodput_mbps:8.1f}"
        row += f"{ping.replies.latency_ms(95):9.1f}{tcp.rtt_ms:8.1f}"
        for name, link in net.links.items():
            sent_mbps = 8e-6 * (link.forward.statistics().offered_bytes - before[name])
            row += f"{sent_mbps:9.1f} of{net.capacity_mbps(name):6.1f}"
        print(row)


def describe(result):
    return (
        f"seed {result.seed:4}: {result.share_pct:5.1f}%, ping p95 {result.ping_p95_ms:6.1f} ms, "
        f"TCP RTT {result.tcp_rtt_ms:6.1f} ms, {result.pings_lost} pings lost, {' + '.join(result.links)}"
    )


def summarize(results):
    figures = {
        "share_pct": "share of the limit, %",
        "ping_p95_ms": "ping p95, ms",
        "tcp_rtt_ms": "TCP RTT, ms",
    }
    print(f"{f'{len(results)} draws':22}{'mean':>8}" + "".join(f"{f'p{each}':>8}" for each in PERCENTILES))
    for field, title in figures.items():
        values = sorted(getattr(result, field) for result in results)
        ranks = (max(math.ceil(each * len(values) / 100) - 1, 0) for each in PERCENTILES)
        print(
            f"{title:22}{statistics.fmean(values):8.1f}" + "".join(f"{values[rank]:8.1f}" for rank in ranks)
        )
    print("\nMean share of the bonds that have each kind of link:")
    for kind in KINDS:
        if shares := [
            each.share_pct for each in results if any(name.startswith(kind) for name in each.links)
        ]:
            print(f"  {kind:14}{statistics.fmean(shares):6.1f}% of the limit in {len(shares)} draws")
    for field, title in (figures | {"pings_lost": "pings lost"}).items():
        print(f"\nWorst by {title}:")
        ranked = sorted(results, key=lambda result: getattr(result, field), reverse=field != "share_pct")
        print(*(f"  {describe(result)}" for result in ranked[:WORST]), sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100, help="(default 100)")
    parser.add_argument("--replay", type=int, metavar="SEED", help="give the same other options as before")
    parser.add_argument("--links", nargs="+", choices=KINDS, default=(), help="every bond has just these")
    parser.add_argument("--seconds", type=int, default=20, help="of virtual time for each (default 20)")
    parser.add_argument("--control", choices=("cubic", "bbr"), default="cubic")
    parser.add_argument("--jobs", type=int, default=1, help="processes to use (default 1)")
    parser.add_argument("--json", action="store_true", help="one line for each seed")
    options = parser.parse_args()
    if min(options.count, options.seconds, options.jobs) < 1:
        parser.error("--count, --seconds and --jobs start at 1")
    run = {"kinds": options.links, "seconds": options.seconds, "control": options.control}
    if options.replay is not None:
        replay(options.replay, **run)
        print(describe(measure(options.replay, **run)))
        return
    with ProcessPoolExecutor(options.jobs) as pool:
        results = pool.map(partial(measure, **run), range(options.first, options.first + options.count))
        if options.json:
            for result in results:
                print(json.dumps(result._asdict()), flush=True)
        else:
            summarize(list(results))


if __name__ == "__main__":
    main()
