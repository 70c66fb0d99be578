"""Many idle sites for little memory: real sessions, links and pumps, with no device.

Heartbeats keep to the monotonic clock, so sites on one host would all send at once, and a hub would wake far
less often than for real ones. Each process here therefore has a time namespace, with a clock of its own.

    python -m tests.benchmarks.crowd HUB.toml HOST
"""

import ctypes
import os
import random
import signal
import sys
from pathlib import Path

import trio

from gateway.config import Config, from_file, read_keyring
from gateway.datapath import Framing, Port, Pump
from gateway.service.admin import logs
from gateway.service.endpoints import Endpoint
from gateway.service.links.link_set import Links
from gateway.service.linux.interfaces import find_interface
from gateway.service.session.handshake import require_cryptography
from gateway.service.site import Site, pump_settings

MOST_PROCESSES = 100
CLONE_NEWTIME = 0x80


async def run_sites(config, keys):
    async with trio.open_nursery() as tasks:
        for each in keys:
            endpoint = Endpoint(framing=Framing.IP, port=Port.DEVICE, descriptor=-1)
            pump = Pump(pump_settings(config, endpoint))
            site = Site(config, endpoint, "tun", pump, Links(pump, tasks))
            site.pace = len(keys)  # or the crowd would need more cores than there are
            site.links.configure(config)
            site.configure(config, each)
            tasks.start_soon(site.run)


def fork_with_another_clock():
    if os.fork():
        return False
    assert ctypes.CDLL(None).unshare(CLONE_NEWTIME) == 0
    Path("/proc/self/timens_offsets").write_text(f"monotonic 0 {random.randrange(10**9)}")
    if os.fork():
        os.wait()
        os._exit(0)
    return True


def main(path, host):
    keys = list(read_keyring(from_file(Path(path))).sites.values())
    links = {name: {"interface": f"wwan{n}", "peer": host} for n, name in enumerate(("lte", "sat"))}
    config = Config.model_validate({"role": "tx", "links": links, "log_level": "error"})
    require_cryptography()
    find_interface("wwan0")  # imports what all the processes need
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))  # real-time pumps would crowd out the hub
    processes = min(len(keys), MOST_PROCESSES)
    for first in range(processes):
        if fork_with_another_clock():
            logs.configure(config)
            trio.run(run_sites, config, keys[first::processes])
    signal.signal(signal.SIGTERM, lambda *_: os.killpg(0, signal.SIGKILL))
    os.wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
