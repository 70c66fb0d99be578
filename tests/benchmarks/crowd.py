"""Many idle sites for little memory: real sessions, links and pumps, with no device.

Heartbeats keep to the monotonic clock, so sites on one host would all send at once, and a hub would wake far
less often than for real ones. Each process here therefore has a time namespace, with a clock of its own.

    python -m tests.benchmarks.crowd HUB.toml HOST CLOCKS
"""

import ctypes
import functools
import os
import signal
import sys
from pathlib import Path

import trio

from gateway.config import Config, Keyring, from_file, read_keyring
from gateway.daemon.admin import logs
from gateway.datapath import DOZING_HEARTBEAT_S, Framing, Port, Pump
from gateway.host.endpoint import Endpoint
from gateway.host.linux.interfaces import find_interface
from gateway.tunnel.links import listener
from gateway.tunnel.links.route_check import RouteCheck
from gateway.tunnel.messenger import Verdict
from gateway.tunnel.session.handshake import require_cryptography
from gateway.tunnel.tuning import datapath_settings
from gateway.tunnel.tunnel import Tunnel

HEARTBEAT_NS = int(DOZING_HEARTBEAT_S * 1e9)
CLONE_NEWTIME = 0x80


async def run_sites(config, keys):
    async with trio.open_nursery() as tasks:
        for each in keys:
            endpoint = Endpoint(framing=Framing.IP, port=Port.DEVICE, descriptor=-1)
            pump = Pump(datapath_settings(config, endpoint))
            tunnel = Tunnel(config, endpoint, "tun", pump, tasks, lambda _: Verdict(None, {}))
            tunnel.configure(config, Keyring(each, {}))
            tasks.start_soon(tunnel.run)
            await trio.lowlevel.checkpoint()


def spare_the_host():
    """The sites send what real ones do, but leave out chores that two cores cannot do for all of them."""
    listener.Listener.retry_neighbour = RouteCheck.update = lambda *_, **__: False
    listener.Listener.next_hop = lambda _, pair: pair.remote.host
    listener.find_interface = functools.cache(find_interface)
    Tunnel._watch_light = lambda *_: trio.sleep_forever()


def fork_with_clock(offset_ns):
    if os.fork():
        return False
    assert ctypes.CDLL(None).unshare(CLONE_NEWTIME) == 0
    Path("/proc/self/timens_offsets").write_text(f"monotonic 0 {offset_ns}")
    if os.fork():
        os.wait()
        os._exit(0)
    return True


def main(path, host, clocks):
    keys = list(read_keyring(from_file(Path(path))).sites.values())
    links = {name: {"interface": f"wwan{n}", "peer": host} for n, name in enumerate(("lte", "sat"))}
    config = Config.model_validate({"role": "tx", "links": links, "log_level": "error"})
    require_cryptography()
    spare_the_host()
    find_interface("wwan0")  # imports what all the processes need
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))  # real sites do not take the hub's processor
    processes = min(len(keys), int(clocks))
    for first in range(processes):
        if fork_with_clock(first * HEARTBEAT_NS // processes):
            logs.configure(config)
            trio.run(run_sites, config, keys[first::processes])
    signal.signal(signal.SIGTERM, lambda *_: os.killpg(0, signal.SIGKILL))
    os.wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
