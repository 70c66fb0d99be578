"""raptor-gw beside bare TCP, Linux MPTCP and wireguard-go, in one run.

Each carries one TCP flow between two network namespaces, over the same emulated laser and radio, through the
same clear air, turbulence and fog. Bare TCP and WireGuard can use only one link, and get the laser. With
--unshaped the links are bare veth pairs, and only the processor sets a limit.

    sudo .venv/bin/python -m tests.benchmarks.peers --plot peers.png
"""

import argparse
import itertools
import json
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gateway.lab.emulate import link_address
from gateway.lab.flows import TCP_SHARE
from gateway.lab.skies import TOUR, Phase
from gateway.lab.wire import LASER, RADIO
from tests.benchmarks.load import Load, cpu_seconds, new_site
from tests.network import INNER_A, INNER_B, wait_for

SAMPLE_S = 0.2
WARM_UP_S = 2
WIREGUARD_PORT = 51820
UNSHAPED = (Phase("unshaped", 1, 0, None),)


class Sample(NamedTuple):
    phase: str
    at_s: float
    received_bytes: int
    limit_bytes: float  # what TCP would have carried if each frame that the weather spared held new data


def start_raptor(site, names):
    return INNER_B, site.tunnel(" ".join(f"--link {name}={name}" for name in names))


def start_bare(site, names):
    return link_address(0, 1), ()


def start_mptcp(site, names):
    for host in site.a, site.b:
        host.run("ip mptcp limits set subflows 8 add_addr_accepted 8")
    for number, name in enumerate(names[1:], 1):
        site.b.run(f"ip mptcp endpoint add {link_address(number, 1)} dev {name} signal")
    return start_bare(site, names)


def start_wireguard(site, names):
    hosts, inner = (site.a, site.b), (INNER_A, INNER_B)
    keys = [host.run("wg genkey") for host in hosts]
    ends = [host.start(f"wireguard-go --foreground {host.namespace}") for host in hosts]
    for side, host in enumerate(hosts):
        device, key_file = host.namespace, site.folder / f"wireguard-{side}"
        key_file.write_text(keys[side])
        far_key = subprocess.check_output(["wg", "pubkey"], input=keys[1 - side], text=True).strip()
        wait_for(lambda host=host: host.attempt(f"wg show {host.namespace}").returncode == 0, "wireguard-go")
        host.run(
            f"wg set {device} private-key {key_file} listen-port {WIREGUARD_PORT} peer {far_key} "
            f"allowed-ips {inner[1 - side]}/32 endpoint {link_address(0, 1 - side)}:{WIREGUARD_PORT}",
            f"ip address add {inner[side]}/24 dev {device}",
            f"ip link set {device} up",
        )
    return INNER_B, ends


def lacks_mptcp():
    try:
        socket.socket(proto=socket.IPPROTO_MPTCP).close()
    except OSError:
        return "a kernel with MPTCP enabled"
    return None


def lacks_wireguard():
    return None if shutil.which("wireguard-go") and shutil.which("wg") else "wireguard-go and wireguard-tools"


class Peer(NamedTuple):
    start: (
        Callable  # takes the site and the links' names; returns the address to connect to, and the processes
    )
    colour: str
    lacks: Callable = lambda: None
    protocol: int = 0


PEERS = {
    "raptor-gw": Peer(start_raptor, "#0072b2"),
    "mptcp": Peer(start_mptcp, "#d55e00", lacks_mptcp, socket.IPPROTO_MPTCP),
    "wireguard-go": Peer(start_wireguard, "#009e73", lacks_wireguard),
    "tcp": Peer(start_bare, "#cc79a7"),
}


def sample(phase, links, load):
    bits = sum(link.forward.statistics().capacity_bits for link in links.values())
    return Sample(phase, time.monotonic(), load.received_bytes, bits / 8 * TCP_SHARE)


def watch(phase, links, load, seconds, every_s=SAMPLE_S):
    began_s, count = time.monotonic(), max(round(seconds / every_s), 1)
    for step in range(1, count + 1):
        time.sleep(max(began_s + seconds * step / count - time.monotonic(), 0))
        yield sample(phase, links, load)


def measure(peer, seconds, seed, unshaped):
    phases = UNSHAPED if unshaped else TOUR
    weathers = [None if unshaped else phase.weather(seconds, seed) for phase in phases]
    with new_site() as site:
        links = {} if unshaped else site.emulate({"fso": LASER, "rf": RADIO}, seed=seed)
        for number, name in enumerate(("fso", "rf") if unshaped else ()):
            site.cable(name, number)
        address, ends = peer.start(site, ("fso", "rf"))
        with Load(site, address, peer.protocol) as load:
            time.sleep(WARM_UP_S)
            samples, cpu_before = [sample("", links, load)], sum(map(cpu_seconds, ends))
            for phase, weather in zip(phases, weathers, strict=True):
                if links:
                    links["fso"].change(weather=weather)
                samples += watch(phase.name, links, load, phase.share * seconds)
            cores = (sum(map(cpu_seconds, ends)) - cpu_before) / (samples[-1].at_s - samples[0].at_s)
        assert not load.wrong_reads, "the flow's bytes were changed on the way"
    return samples, cores if ends else None


def mbit(first, last, field):
    return 8e-6 * (getattr(last, field) - getattr(first, field)) / (last.at_s - first.at_s)


def by_phase(samples, field):
    last_of = {sample.phase: sample for sample in samples}
    bounds = list(last_of.values())
    rates = {last.phase: mbit(first, last, field) for first, last in itertools.pairwise(bounds)}
    return {
        name: round(rate, 1) for name, rate in (rates | {"mean": mbit(bounds[0], bounds[-1], field)}).items()
    }


def plot(runs, path, credit=""):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.add_subplot()

    def series(samples, field):
        rates = [mbit(first, last, field) for first, last in itertools.pairwise(samples)]
        return rates, [sample.at_s - samples[0].at_s for sample in samples]

    first = next(iter(runs.values()))
    if first[-1].limit_bytes:
        axes.stairs(*series(first, "limit_bytes"), fill=True, color="0.88", label="what the links allow")
    for name, samples in runs.items():
        width, layer = (2.2, 3) if name == "raptor-gw" else (1.2, 2)
        style = {"color": PEERS[name].colour, "linewidth": width, "zorder": layer}
        axes.stairs(*series(samples, "received_bytes"), baseline=None, label=name, **style)
    ends_s = {sample.phase: sample.at_s - first[0].at_s for sample in first}
    for begins_s, (name, end_s) in zip(ends_s.values(), list(ends_s.items())[1:], strict=False):
        axes.axvline(end_s, color="0.6", linewidth=0.6)
        axes.text(
            (begins_s + end_s) / 2,
            1.02,
            name,
            ha="center",
            parse_math=False,
            transform=axes.get_xaxis_transform(),
        )
    axes.set(xlabel="seconds", ylabel="one TCP flow, Mbit/s", xlim=(0, max(ends_s.values())))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=len(runs) + 1, frameon=False)
    if credit:
        axes.set_title(credit, fontsize="small", color="0.35", pad=22, wrap=True, parse_math=False)
    figure.savefig(path, dpi=110)


def picture_file(text):
    path = Path(text)
    if path.suffix not in (".png", ".svg", ".pdf") or not path.parent.is_dir():
        raise argparse.ArgumentTypeError("give a .png, .svg or .pdf file in a folder that exists")
    return path


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", action="append", choices=PEERS, help="repeat it for several")
    parser.add_argument("--seconds", type=int, default=20, help="for each of them (default 20)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--unshaped", action="store_true")
    parser.add_argument("--plot", type=picture_file, metavar="FILE", help="a .png, .svg or .pdf")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if options.seconds < 1 or options.seed < 0:
        parser.error("--seconds starts at 1, and --seed at 0")

    runs, results = {}, {}
    for name in options.only or PEERS:
        if lacking := PEERS[name].lacks():
            print(f"Left out {name}, which needs {lacking}.", file=sys.stderr)
            continue
        print(f"Measuring {name}.", file=sys.stderr)
        runs[name], cores = measure(PEERS[name], options.seconds, options.seed, options.unshaped)
        if not options.unshaped:
            results.setdefault("limit", {"mbit": by_phase(runs[name], "limit_bytes"), "cores": None})
        results[name] = {"mbit": by_phase(runs[name], "received_bytes"), "cores": cores and round(cores, 2)}
    if not runs:
        sys.exit("Nothing could be measured.")
    if options.plot:
        plot(runs, options.plot)
    if options.json:
        print(json.dumps(results, indent=2))
        return
    columns = [*next(iter(results.values()))["mbit"], "cores"]
    print(f"{'Mbit/s':13}" + "".join(f"{column:>13}" for column in columns))
    for name, result in results.items():
        rates = "".join(f"{rate:13.0f}" for rate in result["mbit"].values())
        print(f"{name:13}{rates}{result['cores'] or '':>13}")


if __name__ == "__main__":
    main()
