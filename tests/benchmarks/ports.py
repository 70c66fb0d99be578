"""What a UDP packet costs through each kind of port, beside the last release.

Costs are both ends' processor time. The source sends one flow at a steady rate over a bare cable.
"""

import argparse
import statistics
from contextlib import ExitStack

from tests.benchmarks.load import Flood, Meter, new_site
from tests.network import INNER_B
from tests.release.releases import CURRENT, last_release

PER_S = 100_000
SIZES = 64, 1400
SERVICE = "127.0.0.1", 5000
HUB = """role = "rx"
address = ["10.99.0.2/24"]
control = "{folder}/hub.sock"
links.fso.interface = "fso"
sites.van = {{ key_file = "{folder}/key", networks = ["10.99.0.1/32"] }}
"""
ENDS = {
    "tun": ("tx --fso fso", "rx --fso fso"),
    "tap": ("tx --fso fso --tap", "rx --fso fso --tap"),
    "udp": ("tx --fso fso --udp-listen 127.0.0.1:5000", "rx --fso fso --udp-forward 127.0.0.1:5000"),
    "hub": ("tx --fso fso", "run {folder}/hub.toml"),
}


def measure(release, kind, seconds):
    """For each size: the cost, and the share that was lost."""
    with new_site() as site:
        site.cable("fso")
        (site.folder / "hub.toml").write_text(HUB.format(folder=site.folder))
        lines = (line.format(folder=site.folder) for line in ENDS[kind])
        ends = [release.start(host, line) for host, line in zip((site.a, site.b), lines, strict=True)]
        ends[0].wait_up()
        address, port = SERVICE if kind == "udp" else (INNER_B, 0)
        for size in SIZES:
            with ExitStack() as site.stack:
                flood = Flood(site, address, port=port, payload_bytes=size, singly=kind != "udp")
                flood.run(PER_S, 0.2)
                meter = Meter(ends)
                sent, arrived = flood.run(PER_S, seconds)
                took_s, cores = meter.read()
            yield 1e9 * sum(cores) * took_s / arrived, 1 - arrived / sent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(ENDS), help=", ".join(ENDS))
    parser.add_argument("--seconds", type=float, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    asked = parser.parse_args()
    releases = {"last release": last_release(), "now": CURRENT}
    for kind in asked.kinds:
        rounds = [
            {name: list(measure(release, kind, asked.seconds)) for name, release in releases.items()}
            for _ in range(asked.rounds)
        ]
        for name in releases:
            figures = (
                f"{statistics.median(ns for ns, _ in each):6.0f} ns, {max(lost for _, lost in each):.1%} lost"
                for each in zip(*(one[name] for one in rounds), strict=True)
            )
            print(f"{kind:4}{name:13} 64 bytes: {next(figures)}   1400 bytes: {next(figures)}", flush=True)


if __name__ == "__main__":
    main()
