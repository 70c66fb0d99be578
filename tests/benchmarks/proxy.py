"""What `--proxy` costs, beside the same traffic as packets, on a bare veth pair.

Cores and memory are those of both gateways together. Memory counts the kernel's too.

    sudo .venv/bin/python -m tests.benchmarks.proxy
"""

import argparse
import json
import multiprocessing
import re
import resource
import socket
import statistics
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from tests.benchmarks.load import Meter, memory_mb, new_site
from tests.benchmarks.speed import Gateways, cable, carry_tcp
from tests.network import INNER_B
from tests.proxy.lans import listen
from tests.release.releases import CURRENT

CONNECTIONS, CALLERS = 10_000, 8


def all_memory_mb(ends):
    """TCP's buffers are the whole machine's, as the slabs are."""
    slab_kb = int(re.search(r"Slab: +(\d+)", Path("/proc/meminfo").read_text())[1])
    pages = int(re.search(r"TCP:.* mem (\d+)", Path("/proc/net/sockstat").read_text())[1])
    return (slab_kb * 1024 + pages * resource.getpagesize()) / 1e6 + sum(map(memory_mb, ends))


def bulk(site, ends, seconds):
    gbit, cores, _ = carry_tcp(site, ends, seconds)
    return {"gbit": gbit, "gbit_per_core": gbit / cores}


def many(site, ends, _):
    """The server is a process of its own, since one may not have the descriptors of both."""
    listener = listen(site.b, INNER_B)

    def hold_all():
        held = []
        while True:
            held.append(listener.accept()[0])
            held[-1].sendall(held[-1].recv(3))

    def open_all(stack):
        for _ in range(CONNECTIONS):
            client = stack.enter_context(socket.create_connection(listener.getsockname()))
            client.sendall(b"ask")
            client.recv(3)

    with ExitStack() as stack:
        (server := multiprocessing.get_context("fork").Process(target=hold_all)).start()
        stack.callback(server.kill)
        before = all_memory_mb(ends)
        site.a.call(open_all, stack)
        return {"memory_mb": all_memory_mb(ends) - before}


def brief(site, ends, seconds):
    """Each connection has one question and its answer."""
    listener, until, counts = listen(site.b, INNER_B), time.monotonic() + seconds, []

    def answer():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as server:
                    server.sendall(server.recv(3))

    def ask():
        while time.monotonic() < until:
            with socket.create_connection(listener.getsockname()) as client:
                client.sendall(b"ask")
                counts.append(client.recv(3) == b"ask" and not client.recv(1))

    threading.Thread(target=answer, daemon=True).start()
    meter = Meter(ends)
    callers = [threading.Thread(target=site.a.call, args=[ask]) for _ in range(CALLERS)]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join()
    took_s, cores = meter.read()
    assert all(counts)
    return {"per_s": len(counts) / took_s, "gateway_us_each": 1e6 * sum(cores) * took_s / len(counts)}


def measure(case, options, seconds):
    with new_site() as site:
        ends = Gateways(CURRENT, options).start(site, cable(site))
        for end in ends if options else ():
            end.wait_until(lambda now: now.proxy and now.proxy.state == "on")
        figures = case(site, ends, seconds)
        assert not options or not ends[0].status().proxy.plain
        return figures


if __name__ == "__main__":
    cases = {case.__name__: case for case in (many, bulk, brief)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases), help=", ".join(cases))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=3)
    asked = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, resource.getrlimit(resource.RLIMIT_NOFILE)[1:] * 2)
    for name in asked.cases:
        runs = {"": [], "--proxy": []}
        for options in [*runs] * asked.rounds:
            runs[options].append(measure(cases[name], options, asked.seconds))
        for options, rounds in runs.items():
            medians = {key: round(statistics.median(each[key] for each in rounds), 2) for key in rounds[0]}
            print(json.dumps({"case": name, "proxy": bool(options)} | medians), flush=True)
