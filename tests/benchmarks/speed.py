"""What traffic costs the processor: this tree beside the last release, and beside the floor.

The floor (floor.c) makes the same system calls and runs the same cipher, with no protocol. The contenders
take turns, since a shared machine's speed drifts, and each figure is the median of the rounds. So are the
ratios of a case's first figure to two others of the same round: the last release's, and that of `veth`.
Cores are those of both ends together, unless a case says otherwise.

    sudo .venv/bin/python -m tests.benchmarks.speed [CASE ...]
"""

import argparse
import functools
import json
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from gateway.lab.emulate import link_address
from gateway.lab.synthetic import draw_link
from gateway.lab.wire import LASER, RADIO
from tests.benchmarks.load import Flood, Meter, memory_mb, new_site, read_bytes
from tests.ciphers import cipher_arguments
from tests.network import INNER_A, INNER_B, wait_for
from tests.release.releases import CURRENT, ROOT, last_release

WARM_UP_S = 0.5
SETTLE_S = 60  # for an idle end to stop hurrying
IDLE_S = 60  # some of its chores are rare
SMALL_PER_S, SMALL_BYTES = 300_000, 64

# Veth hands over a whole run of datagrams as one packet, so a firewall could only lose them by the run. This
# spoils the link's number in every tenth, at random, and the gateway drops it before any work is done on it.
LOSS = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netinet/udp.h>
#include <string.h>
#include <sys/socket.h>
int recvmmsg(int socket, struct mmsghdr *messages, unsigned limit, int flags, struct timespec *timeout) {
    static __thread __typeof__(recvmmsg) *real;
    static __thread unsigned long long random = 1;
    real = real ? real : dlsym(RTLD_NEXT, "recvmmsg");
    int count = real(socket, messages, limit, flags, timeout);
    for (int i = 0; i < count; i++) {
        struct msghdr *message = &messages[i].msg_hdr;
        int each = messages[i].msg_len;
        for (struct cmsghdr *note = CMSG_FIRSTHDR(message); note; note = CMSG_NXTHDR(message, note))
            if (note->cmsg_level == SOL_UDP && note->cmsg_type == UDP_GRO)
                memcpy(&each, CMSG_DATA(note), sizeof each);
        for (unsigned at = 0; at < messages[i].msg_len; at += each)
            if (((random = random * 6364136223846793005 + 1) >> 33) % 10 == 0)
                ((unsigned char *)message->msg_iov->iov_base)[at] = 0xff;
    }
    return count;
}
"""


class Gateways(NamedTuple):
    release: object
    options: str = ""

    def start_one(self, host, role, links, environment=None):
        line = " ".join([role, *(f"--link {name}={name}" for name in links), self.options])
        return self.release.start(host, line, environment)

    def start(self, site, links, mtu=1500, environment=None):
        ends = [self.start_one(*each, links, environment) for each in ((site.a, "tx"), (site.b, "rx"))]
        for end in ends:
            end.wait_up(*links)
        return ends


class Floor:
    @functools.cached_property
    def program(self):
        source, program = Path(__file__).with_name("floor.c"), ROOT / "build/floor"
        program.parent.mkdir(exist_ok=True)
        subprocess.run(["cc", source, *cipher_arguments(), "-o", program], check=True)
        return program

    def start(self, site, links, mtu=1500, environment=None):
        ends = []
        for side, (host, inner) in enumerate(((site.a, INNER_A), (site.b, INNER_B))):
            addresses = f"{link_address(0, side)} {link_address(0, 1 - side)}"
            ends.append(host.start(f"{self.program} floor {addresses} {mtu}"))
            wait_for(
                lambda host=host: not host.attempt("ip link show floor").returncode, "the floor's device"
            )
            host.run(f"ip address add {inner}/24 dev floor", "ip link set floor up txqueuelen 4096")
        return ends


def carry_tcp(site, ends, seconds, warm_up_s=WARM_UP_S):
    """One CUBIC flow. Returns its Gbit/s, the cores that the ends took, and their busiest thread's share."""
    server = site.b.start("iperf3 --server --forceflush")
    wait_for(lambda: "listening" in server.log(), "iperf3")
    # By route, since iperf3 chooses after connecting: a flow that began as BBR would keep its pacing timer.
    device = json.loads(site.a.run(f"ip -json route get {INNER_B}"))[0]["dev"]
    site.a.run(f"ip route replace {INNER_B} dev {device} congctl cubic")
    client = site.a.start(f"iperf3 --client {INNER_B} --time {seconds + 60}")

    time.sleep(warm_up_s)
    meter, before = Meter(ends), read_bytes(server)
    time.sleep(seconds)
    carried, busiest, (seconds, cores) = read_bytes(server) - before, meter.busiest_thread(), meter.read()
    assert client.child.poll() is None, client.log()
    client.kill()
    server.kill()
    return 8e-9 * carried / seconds, sum(cores), busiest


def cable(site, mtu=1500):
    site.cable("fso")
    for host in site.a, site.b:
        host.run(f"ip link set fso mtu {mtu}")
    return ["fso"]


def bulk(site, contender, seconds, mtu=1500, lossy=False):
    ends = contender.start(site, cable(site, mtu), mtu, site.preload(LOSS) if lossy else None)
    while True:
        gbit, cores, busiest = carry_tcp(site, ends, seconds)
        yield {
            "gbit_per_core": gbit / cores,
            "gbit_per_busiest_thread": gbit / busiest,
            "gbit": gbit,
            "cores": cores,
            "mb": max(map(memory_mb, ends)),
        }


def small(site, contender, seconds, singly=True):
    ends = contender.start(site, cable(site))
    flood = Flood(site, INNER_B, payload_bytes=SMALL_BYTES, singly=singly)
    flood.run(SMALL_PER_S, WARM_UP_S)
    while True:
        meter = Meter(ends)
        sent, arrived = flood.run(SMALL_PER_S, seconds)
        elapsed_s, cores = meter.read()
        yield {
            "million_per_core": arrived / (sum(cores) * elapsed_s) / 1e6,
            "lost_pct": 100 - 100 * arrived / sent,
        }


def shaped(site, contender, seconds, links):
    ends = contender.start(site, site.emulate(links))
    while True:
        gbit, cores, _ = carry_tcp(site, ends, 2 * seconds, 2 * WARM_UP_S)
        yield {"cores": cores, "mbit": 1000 * gbit, "mb": max(map(memory_mb, ends))}


def idle(site, contender, seconds, peer, exchange_s=0):
    for host in site.a, site.b:  # the kernel's own packets would be traffic
        host.run("sysctl net.ipv6.conf.default.router_solicitations=0")
    links = site.emulate()
    if peer == "absent":
        ends = [contender.start_one(site.a, "tx", links)]
        ends[0].status()
    else:
        ends = contender.start(site, links)
    for link in links.values():
        link.change(loss=float(peer == "dark"))
    if exchange_s:
        site.a.start(f"ping -q -i {exchange_s} {INNER_B}")
    yield None
    meter = Meter(ends)
    yield None
    yield {"busier_end_pct": 100 * max(meter.read()[1])}


class Case(NamedTuple):
    about: str
    measure: object  # yields the figures of one round after another
    has_floor: bool = False


def cellular(site, contender, seconds):
    return shaped(site, contender, seconds, {"lte": draw_link("cellular", seed=2)})


CASES = {
    "veth": Case("one TCP flow over bare veth, MTU 1500", bulk, True),
    "jumbo": Case("the same with an MTU of 9000 on the link", functools.partial(bulk, mtu=9000), True),
    "lossy": Case("MTU 1500, with 10% of the datagrams lost", functools.partial(bulk, lossy=True)),
    "small": Case(f"{SMALL_PER_S:,} UDP packets of {SMALL_BYTES} bytes a second", small),
    "batched": Case(
        "the same from a sender that uses GSO, as QUIC does", functools.partial(small, singly=False)
    ),
    "gigabit": Case(
        "an emulated laser and radio", functools.partial(shaped, links={"fso": LASER, "rf": RADIO})
    ),
    "cellular": Case("a made-up cellular link", cellular),
    "idle": Case("no traffic", functools.partial(idle, peer="there")),
    "sparse": Case("one small exchange every 5 s", functools.partial(idle, peer="there", exchange_s=5)),
    "absent": Case("no peer", functools.partial(idle, peer="absent")),
    "dark": Case("every link dark", functools.partial(idle, peer="dark")),
}
BULK, IDLE = ("veth", "jumbo", "lossy"), ("idle", "sparse", "absent", "dark")
CONTENDERS = {
    "last": lambda _: Gateways(last_release()),
    "current": functools.partial(Gateways, CURRENT),
    "floor": lambda _: Floor(),
}


def compare(names, contenders, rounds, seconds):
    """The medians, by case and contender. The cases take turns too, so that they can be compared."""
    with ExitStack() as sites:
        runs = {
            (name, who): CASES[name].measure(sites.enter_context(new_site()), contender, seconds)
            for name in names
            for who, contender in contenders.items()
            if who != "floor" or CASES[name].has_floor
        }
        if names[0] in IDLE:  # these disturb each other little, so all wait together, once
            for wait_s in SETTLE_S, IDLE_S:
                for run in runs.values():
                    next(run)
                time.sleep(wait_s)
            rounds = 1
        table = [{key: next(run) for key, run in runs.items()} for _ in range(rounds)]
    for results in table:
        for (name, who), figures in results.items():
            yardsticks = {"of_last": (name, "last")}
            if name in BULK[1:]:
                yardsticks |= {"of_veth": ("veth", who), "of_last_veth": ("veth", "last")}
            for ratio, other in yardsticks.items():
                if other in results:
                    figures[ratio] = next(iter(figures.values())) / next(iter(results[other].values()))
    return {
        key: {each: round(statistics.median(row[key][each] for row in table), 3) for each in figures}
        for key, figures in table[0].items()
    }


def main():
    cases = "\n".join(f"{name}: {case.about}" for name, case in CASES.items())
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{cases}\n(default all)")
    parser.add_argument("--only", action="append", choices=CONTENDERS, help="repeat it for several")
    parser.add_argument("--rounds", type=int, default=5, help="(default 5)")
    parser.add_argument(
        "--seconds", type=int, default=2, help="of each round; slow cases take more (default 2)"
    )
    parser.add_argument("--options", default="", help="more options for this tree's gateways")
    parser.add_argument("--json", action="store_true", help="one line for each case")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)}: choose from {', '.join(CASES)}")
    if min(options.rounds, options.seconds) < 1:
        parser.error("--rounds and --seconds start at 1")
    contenders = {name: CONTENDERS[name](options.options) for name in options.only or CONTENDERS}
    chosen = options.cases or CASES
    groups = BULK, *([name] for name in CASES if name not in BULK + IDLE), IDLE
    for names in filter(None, ([name for name in group if name in chosen] for group in groups)):
        medians = compare(names, contenders, options.rounds, options.seconds)
        for name in names:
            results = {who: figures for (case, who), figures in medians.items() if case == name}
            if options.json:
                print(json.dumps({"case": name} | results))
                continue
            print(f"{name}: {CASES[name].about}")
            for contender, figures in results.items():
                print(f"  {contender:9}" + "".join(f"{value:10.3f} {key}" for key, value in figures.items()))
        sys.stdout.flush()


if __name__ == "__main__":
    main()
