"""A trunk over --wire, in the manner of RFC 2544: the highest rate that loses no frame, and the delay at it.

Rates count each frame's preamble and gap, as a port's do. The links are an emulated laser of 1000 Mbit/s and
a radio of 96, or bare cables, on which the processor is the limit. Each trial meets the same weather.
"""

import argparse
import json
import subprocess
from pathlib import Path
from types import SimpleNamespace

from gateway.lab.skies import TOUR
from gateway.lab.wire import LASER, RADIO
from tests.benchmarks.load import Meter, new_site
from tests.lab.namespaces import two_namespaces
from tests.network import Host

HERE = Path(__file__).parent
SIZES = {"64": 64, "594": 594, "1518": 1518, "imix": 0}
IMIX_BYTES = (7 * 64 + 4 * 594 + 1518) / 12
GAP_BYTES = 20
SKIES = {"clear": TOUR[0], "turbulence": TOUR[1], "bare": None}
MOST_BARE_FRAMES = 2e6  # a second
MOST_BARE_MBIT = 10_000
KEPT_UP = 0.99  # a tester that offers less of what it was asked for has proved nothing


class Bench:
    """Two gateways, and a tester that is plugged into both."""

    def __init__(self, site, sky, seconds, seed, options):
        self._seconds, self._program = seconds, site.folder / "tester"
        flags = ["-O2", "-D_GNU_SOURCE", f"-I{HERE.parents[1] / 'native'}"]
        subprocess.run(["cc", *flags, HERE / "tester.c", "-o", self._program], check=True)
        self._tester = Host(site, "t", site.stack.enter_context(two_namespaces())[0])
        for host in site.a, site.b:
            host.run(f"ip link add port up type veth peer name to-{host.side} netns {self._tester.namespace}")
            self._tester.run(f"ip link set to-{host.side} up")
        self._weather = sky and sky.weather(2 * seconds / sky.share, seed)
        self._links = site.emulate({"fso": LASER, "rf": RADIO}, seed=seed) if sky else {}
        for number, name in enumerate(() if sky else ("fso", "rf")):
            site.cable(name, number)
        self._ends = site.tunnel(f"--fso fso --rf rf --wire port {options}")
        self.trial(50_000, SIZES["1518"])  # the links' rates are found

    def trial(self, frames_a_second, size):
        if self._links:
            self._links["fso"].change(weather=self._weather)
        meter = Meter(self._ends)
        line = f"{self._program} to-a to-b {frames_a_second} {self._seconds} {size}"
        found = SimpleNamespace(**json.loads(self._tester.run(line)), frames_a_second=frames_a_second)
        seconds, cores = meter.read()
        found.cores = sum(cores) * seconds / self._seconds
        assert not found.reordered, f"{found.reordered} frames were overtaken in their flows"
        return found

    def throughput(self, size, steps):
        """The best trial that lost nothing, and left no backlog. None if there was none."""
        bits = 8 * ((size or IMIX_BYTES) + GAP_BYTES)
        most_mbit = 1.25 * (LASER.mbps + RADIO.mbps) if self._links else MOST_BARE_MBIT
        low, high, best = 0, min(1e6 * most_mbit / bits, MOST_BARE_FRAMES), None
        for _ in range(steps):
            found = self.trial(rate := (low + high) / 2, size)
            if found.arrived == found.sent and 1e6 * found.carried_mbit >= KEPT_UP * rate * bits:
                low, best = rate, found
            else:
                high = rate
        return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", nargs="+", choices=SKIES, default=list(SKIES))
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--seconds", type=float, default=4, help="of each trial; the RFC asks for 60")
    parser.add_argument("--steps", type=int, default=7, help="of the search, each of which halves its range")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--options", default="", help="more options for both gateways")
    asked = parser.parse_args()
    print("links       bytes  frames/s  Mbit/s  median ms  p99 ms  cores, both ends")
    for name in asked.links:
        with new_site() as site:
            bench = Bench(site, SKIES[name], asked.seconds, asked.seed, asked.options)
            for size in asked.sizes:
                figures = "  every trial lost frames"
                if best := bench.throughput(SIZES[size], asked.steps):
                    figures = (
                        f"{best.frames_a_second:10,.0f}{best.offered_mbit:8.0f}"
                        f"{best.median_ms:11.2f}{best.p99_ms:8.2f}{best.cores:7.2f}"
                    )
                print(f"{name:12}{size:>5}{figures}", flush=True)


if __name__ == "__main__":
    main()
