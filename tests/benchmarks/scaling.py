"""Whether a byte costs the gateways more with many links, many flows or a far link.

The same UDP load crosses emulated links in each scene. A shared machine's speed drifts, so the scenes take
turns, and their least disturbed rounds are compared.

    sudo .venv/bin/python -m tests.benchmarks.scaling [ROUNDS]
"""

import resource
import statistics
import sys

from gateway.lab.wire import LASER
from tests.benchmarks.load import Flood, cpu_seconds, new_site
from tests.network import INNER_B

CAPACITY_MBPS, LOAD_MBPS = 1000, 850
PAYLOAD_BYTES, BATCH = 1400, 16
WARM_UP_S, SECONDS = 2, 2
LINK = LASER.but(mbps=CAPACITY_MBPS, buffer_bytes=8_000_000)
SCENES = {
    "1 link, 1 flow": ([LINK], 1),
    "8 links": ([LINK.but(mbps=CAPACITY_MBPS / 8)] * 8, 1),
    "1,000 flows": ([LINK], 1000),
    "a link of 100 ms": ([LINK.but(delay_ms=100)], 1),
}


def cost(links, flows):
    """Nanoseconds of both ends' processor time for a byte that arrives, and the share that does."""
    with new_site() as site:
        names = site.emulate({f"link{i}": link for i, link in enumerate(links)})
        ends = site.tunnel(" ".join(f"--link {name}={name}" for name in names) + " --window 64MB")
        flood = Flood(site, INNER_B, payload_bytes=PAYLOAD_BYTES, batch=BATCH, flows=flows)
        per_s = LOAD_MBPS * 1e6 / 8 / PAYLOAD_BYTES
        flood.run(per_s, WARM_UP_S)
        cpu_before = sum(map(cpu_seconds, ends))
        sent, arrived = flood.run(per_s, SECONDS)
        return (sum(map(cpu_seconds, ends)) - cpu_before) * 1e9 / (arrived * PAYLOAD_BYTES), arrived / sent


def main():
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    count = int(sys.argv[1]) if sys.argv[1:] else 7
    rounds = [[cost(*scene) for scene in SCENES.values()] for _ in range(count)]
    plain_ns = min(each[0][0] for each in rounds)
    print("| Scene | Arrived | CPU, ns a byte: median | Least | Of the first's |\n" + "| --- " * 5 + "|")
    for name, results in zip(SCENES, zip(*rounds, strict=True), strict=True):
        costs, shares = zip(*results, strict=True)
        print(
            f"| {name} | {statistics.median(shares):.1%} | {statistics.median(costs):.1f} "
            f"| {min(costs):.1f} | {min(costs) / plain_ns:.2f} |"
        )


if __name__ == "__main__":
    main()
