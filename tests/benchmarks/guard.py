"""What the guard and an exit cost one TCP flow over bare veth, beside a plain tunnel in the same run.

sudo .venv/bin/python -m tests.benchmarks.guard [ROUNDS]
"""

import json
import statistics
import sys
from contextlib import ExitStack

from tests.benchmarks.load import new_site
from tests.network import INNER_B, wait_for

# The options of tx and of rx.
TUNNELS = {"plain": ("", ""), "guarded": ("--route default --bypass port=5060", "--exit fso")}
DIRECTIONS = {"up": "", "down": "--reverse"}


def start(stack, tx, rx):
    site = stack.enter_context(new_site())
    site.cable("fso")
    site.b.run("ip route add default via 10.98.0.1")
    site.tunnel("--fso fso", tx=tx, rx=rx)
    server = site.b.start("iperf3 --server --forceflush")
    wait_for(lambda: "listening" in server.log() and site.a.pings(INNER_B))
    gbit(site, "")
    return site


def gbit(site, direction):
    report = json.loads(site.a.run(f"iperf3 --client {INNER_B} --time 1 --json {direction}"))
    return report["end"]["sum_received"]["bits_per_second"] / 1e9


def main():
    rounds = int(sys.argv[1]) if sys.argv[1:] else 10
    with ExitStack() as stack:
        sites = [start(stack, *options) for options in TUNNELS.values()]
        for name, direction in DIRECTIONS.items():
            pairs = [[gbit(site, direction) for site in sites] for _ in range(rounds)]
            plain, guarded = map(statistics.median, zip(*pairs, strict=True))
            low, ratio, high = statistics.quantiles((second / first for first, second in pairs), n=4)
            rates = f"{plain:.2f} Gbit/s plain, {guarded:.2f} guarded"
            print(f"{name}: {rates}; ratio {ratio:.3f}, quartiles {low:.3f} and {high:.3f}", flush=True)


if __name__ == "__main__":
    main()
