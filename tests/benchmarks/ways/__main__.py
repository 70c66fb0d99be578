"""Weighs the kernel's ways of moving packets: io_uring, a multi-queue TUN, batches and AF_XDP.

They take turns, and each figure is the median of the rounds. It needs two processors, Linux 6.7, and Debian's
liburing-dev and libxdp-dev.

    sudo .venv/bin/python -m tests.benchmarks.ways [ROUNDS]
"""

import functools
import statistics
import subprocess
import sys
from pathlib import Path

from gateway.lab.emulate import link_address
from tests.benchmarks.load import new_site
from tests.ciphers import NATIVE
from tests.network import INNER_A, INNER_B


@functools.cache
def program(name, library):
    source, built = Path(__file__).with_name(f"{name}.c"), NATIVE.parent / f"build/ways-{name}"
    built.parent.mkdir(exist_ok=True)
    flags = "-O2", "-Wall", "-Wextra", "-Werror", "-D_GNU_SOURCE", f"-I{NATIVE}"
    subprocess.run(["cc", *flags, source, f"-l{library}", "-o", built], check=True)
    return built


def device(site, way, queues=1, flows=1, payload_bytes=64):
    site.a.run(
        "ip tuntap add ways mode tun multi_queue vnet_hdr",
        f"ip address add {INNER_A}/24 dev ways",
        "ip link set ways up",
    )
    return site.a.run(f"{program('device', 'uring')} ways {INNER_B} {way} {queues} {flows} {payload_bytes}")


def link(site, way, batch):
    site.cable("fso")
    namespaces = " ".join(f"/run/netns/{host.namespace}" for host in (site.a, site.b))
    return site.a.run(f"{program('link', 'xdp')} {namespaces} fso {link_address(0, 1)} {way} {batch}")


WAYS = {
    "TUN, 64 bytes: read": (device, "read"),
    "TUN, 64 bytes: io_uring, 32 reads a call": (device, "io_uring"),
    "TUN, 64 bytes: io_uring, multishot": (device, "multishot"),
    "TUN, 64 bytes: two queues, one flow": (device, "read", 2),
    "TUN, 64 bytes: two queues, 64 flows": (device, "read", 2, 64),
    "link: UDP, one datagram a call": (link, "udp", 1),
    "link: UDP, 8 with GSO and GRO": (link, "udp", 8),
    "link: UDP, 44 with GSO and GRO": (link, "udp", 44),
    "link: AF_XDP, 44 a batch": (link, "af_xdp", 44),
}


def measure(path, *arguments):
    with new_site() as site:
        return map(float, path(site, *arguments).split())


def main():
    rounds = [
        [measure(*way) for way in WAYS.values()] for _ in range(int(sys.argv[1]) if sys.argv[1:] else 9)
    ]
    print("Nanoseconds of processor time for each packet. For a TUN, also those of the busiest reader.")
    for name, results in zip(WAYS, zip(*rounds, strict=True), strict=True):
        print(f"{name:45}", *(f"{statistics.median(each):6.0f}" for each in zip(*results, strict=True)))


if __name__ == "__main__":
    main()
