"""raptor-gw beside Linux MPTCP, on recordings of real links. docs/dev/lab.md gives the formats.

Each carries one CUBIC flow and 100 pings a second between two network namespaces. A folder's recordings are
bonded in pairs, in the order of their names. Files that are named one by one make a single bond. MPTCP opens
its connection on a bond's first link, and its pings take that link.

    sudo .venv/bin/python -m tests.benchmarks.traces recordings/
    sudo .venv/bin/python -m tests.benchmarks.traces a.csv b.csv --plot bond.png --credit 'Recorded by ...'
"""

import argparse
import json
import math
import re
import signal
import sys
import time
from pathlib import Path

from gateway.errors import InputError
from gateway.lab.emulate import MAX_LINKS
from gateway.lab.traces import recorded
from gateway.textfile import printable
from tests.benchmarks import peers
from tests.benchmarks.load import Load, new_site

SUFFIXES = {".csv", ".tsv", ".gz", ".down", ".trace"}
PING_EVERY_S = 0.01
LAST_PING_S = 3  # one that takes longer may count as lost
SAMPLE_S = 0.5


def find_bonds(paths, size):
    if not any(path.is_dir() for path in paths):
        return [paths]
    if len(paths) > 1:
        raise InputError("give one folder, or only files.")
    files = sorted(path for path in paths[0].iterdir() if path.suffix.lower() in SUFFIXES)
    if not files:
        raise InputError(f"{printable(paths[0])} has no file that ends in {', '.join(sorted(SUFFIXES))}.")
    return [files[first : first + size] for first in range(0, len(files), size)]


def read_link(path, delay_ms):
    """Mahimahi keeps the way back of NAME.down in NAME.up, and records no delay."""
    down, up = recorded(path)
    if path.suffix == ".down" and path.with_suffix(".up").exists():
        _, up = recorded(path.with_suffix(".up"))
    return tuple(
        way if any(step.delay_ms for step in way.weather) else way.but(delay_ms=delay_ms)
        for way in (down, up)
    )


def measure(peer, title, bond, seconds):
    conditions = {f"link{number}": link for number, link in enumerate(bond)}
    with new_site() as site:
        links = site.emulate(conditions)
        address, _ = peer.start(site, list(links))
        with Load(site, address, peer.protocol) as load:
            time.sleep(peers.WARM_UP_S)
            for link in links.values():  # from the beginning, so that each peer meets the same stretch
                for wire in link.forward, link.back:
                    wire.change(weather=wire.conditions.weather)
            ping = site.a.start(f"ping -n -D -O -i {PING_EVERY_S} {address}")
            samples = [peers.sample("", links, load), *peers.watch(title, links, load, seconds, SAMPLE_S)]
            sent = max(map(int, re.findall(r"icmp_seq=(\d+)", ping.log())), default=1)
            time.sleep(LAST_PING_S)
            ping.stop(signal.SIGINT)
        assert not load.wrong_reads, "the flow's bytes were changed on the way"
        echoes = {
            int(number): float(ms) for number, ms in re.findall(r"seq=(\d+).*time=([\d.]+)", ping.log())
        }
    times = sorted(ms for number, ms in echoes.items() if number <= sent)
    mbit, limit = (peers.mbit(samples[0], samples[-1], field) for field in ("received_bytes", "limit_bytes"))
    return samples, {
        "mbit": round(mbit, 1),
        "of_limit_pct": round(100 * mbit / limit, 1) if limit else None,
        "ping_p95_ms": times[math.ceil(0.95 * len(times)) - 1] if times else None,
        "pings_lost": sent - len(times),
    }


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("paths", nargs="+", type=Path, metavar="FOLDER|FILE")
    parser.add_argument("--links", type=int, default=2, help="of a folder's, in each bond (default 2)")
    parser.add_argument("--seconds", type=int, default=20, help="for each bond and peer (default 20)")
    parser.add_argument(
        "--delay-ms", type=float, default=20, help="one way, where none is recorded (default 20)"
    )
    parser.add_argument("--only", action="append", choices=peers.PEERS, help="(default raptor-gw and mptcp)")
    parser.add_argument("--plot", type=peers.picture_file, metavar="FILE", help="of a single bond")
    parser.add_argument("--title", help="over the plot (default the files' names)")
    parser.add_argument("--credit", default="", help="who made the recordings, to print on the plot")
    parser.add_argument("--json", action="store_true", help="one line for each bond and peer")
    options = parser.parse_args()
    if options.seconds < 1 or options.links < 1 or max(options.links, len(options.paths)) > MAX_LINKS:
        parser.error(f"--seconds starts at 1, and a bond has 1 to {MAX_LINKS} links")
    try:
        bonds = find_bonds(options.paths, options.links)
        if options.plot and len(bonds) > 1:
            parser.error("--plot draws one bond: name its files")
        options.bonds = {
            " + ".join(printable(path.name.removesuffix(".gz").removesuffix(".csv")) for path in bond): [
                read_link(path, options.delay_ms) for path in bond
            ]
            for bond in bonds
        }
    except (InputError, ValueError) as error:
        parser.error(str(error))
    return options


def main():
    options, runs = parse_options(), {}
    names = options.only or ["raptor-gw", "mptcp"]
    for name in names:
        if lacking := peers.PEERS[name].lacks():
            sys.exit(f"{name} needs {lacking}: choose the others with --only.")
    if not options.json:
        print(f"{'':14}{'Mbit/s':>8}{'% of limit':>12}{'ping p95, ms':>14}{'pings lost':>12}")
    for title, bond in options.bonds.items():
        for name in names:
            runs[name], figures = measure(peers.PEERS[name], options.title or title, bond, options.seconds)
            if options.json:
                print(json.dumps({"bond": title, "peer": name} | figures), flush=True)
            else:
                cells = (
                    f"{each!s:>{width}}"
                    for each, width in zip(figures.values(), (8, 12, 14, 12), strict=True)
                )
                print(f"{name:14}{''.join(cells)}   {title}", flush=True)
    if options.plot:
        peers.plot(runs, options.plot, options.credit)


if __name__ == "__main__":
    main()
