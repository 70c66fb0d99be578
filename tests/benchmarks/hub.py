"""What one port at a server gives: `sudo python -m tests.benchmarks.hub CASE [SITES]`."""

import random
import signal
import statistics
import sys
import time
from datetime import datetime

from gateway.daemon.admin import control
from tests.benchmarks.load import Meter, memory_mb, new_site, read_bytes
from tests.network import INNER_B, wait_for
from tests.tunnel.hub.hubs import HUB, HubFiles, address_of, wait_for_sites
from tests.tunnel.links.test_sharing import links_of
from tests.van import SERVER, Van

SETTLE_S, IDLE_S = 20, 32
ROUNDS, WARM_UP_S, BUSY_S = 3, 3, 4
JUNK_PER_S = 20_000


def carry(site, address, flows, *, backwards):
    """Each TCP flow's Mbit/s, over the same seconds for all. `flows` gives each one's iperf3 options."""
    ports = range(5200, 5200 + len(flows))
    servers = [site.b.start(f"iperf3 -s -p {port}") for port in ports]
    wait_for(lambda: all(site.b.run(f"ss -Htln sport = {port}") for port in ports))
    clients = [
        site.a.start(f"iperf3 -c {address} -p {port} -t 60 {options} {'-R' * backwards}")
        for port, options in zip(ports, flows, strict=True)
    ]
    receivers = clients if backwards else servers
    time.sleep(WARM_UP_S)
    before = list(map(read_bytes, receivers))
    time.sleep(BUSY_S)
    rates = [8e-6 * (read_bytes(each) - old) / BUSY_S for each, old in zip(receivers, before, strict=True)]
    for each in *clients, *servers:
        each.kill()
    return rates


def van():
    """Downlinks of 40 and 10 Mbit/s, behind NAT: from a plain rx, and from a hub."""
    for kind in "pair", "hub":
        with new_site() as site:
            van = Van(site)
            for name, rate in ("wwan0", 40), ("wwan1", 10):
                van.internet.run(f"tc qdisc add dev {name} root tbf rate {rate}mbit burst 16k latency 50ms")
            if kind == "hub":
                site.key.rename(site.folder / "van1.key")
                site.key.symlink_to("van1.key")
                HubFiles(site, 1, address=[f"{INNER_B}/24"]).start()
            else:
                site.b.gateway("rx --link wan=eth0")
            van.start(links_of("lte", "sat")).wait_up("lte", "sat")
            print(f"{kind}: download {carry(site, INNER_B, [''], backwards=True)[0]:.1f} Mbit/s")


def seconds_until_all_are_back(hub, count, since):
    """The hub is first left alone, and then asked for how long each link has been up."""

    def all_have_come_up():
        time.sleep(0.3)
        events = hub.events("tunnel up")
        return (
            len({e["site"] for e in events if datetime.fromisoformat(e["time"]).timestamp() > since}) == count
        )

    def up_at(name):
        links = control.get_status(hub.control, name).links.values()
        return sum(link.up for link in links) == 2 and time.time() - min(link.state_s for link in links)

    wait_for(all_have_come_up, "every site", within=20 + count / 10)
    time.sleep(2)
    return max(wait_for(lambda n=n: up_at(f"van{n + 1}")) for n in range(count)) - since


def idle(count=100, clocks=100):
    """Sites of two links each, behind NAT. With one clock, their heartbeats all come together."""
    with new_site() as site:
        Van(site)
        files = HubFiles(site, count, metrics="127.0.0.1:9464")
        hub, began = files.start(), time.time()
        site.a.start(f"{sys.executable} -m tests.benchmarks.crowd {files.path} {SERVER} {clocks}")
        seconds_until_all_are_back(hub, count, began)
        time.sleep(SETTLE_S)
        meter = Meter([hub])
        time.sleep(IDLE_S)
        _, (cores,) = meter.read()
        print(f"{count} sites, idle: {cores:.1%} of a core, {memory_mb(hub):.0f} MB", flush=True)
        for path in "status.json", "metrics":
            took = site.b.run(f"curl -so /dev/null -w %{{time_total}} 127.0.0.1:9464/{path}")
            print(f"/{path}: {float(took):.2f} s")
        print(f"outages: {sum(each.outages for each in hub.status().sites.values())}", flush=True)
        for number in signal.SIGUSR2, signal.SIGKILL:
            began = time.time()
            hub.stop(number)
            hub.start()
            back_s = seconds_until_all_are_back(hub, count, began)
            print(f"every link is back {back_s:.1f} s after {number.name}", flush=True)


def strangers(count=100):
    """What junk from 500 addresses costs a hub whose sites are all up."""
    with new_site() as site:
        van = Van(site)
        files = HubFiles(site, count)
        hub, began = files.start(), time.time()
        site.a.start(f"{sys.executable} -m tests.benchmarks.crowd {files.path} {SERVER} 1")
        seconds_until_all_are_back(hub, count, began)
        sockets = [van.internet.socket() for _ in range(500)]
        time.sleep(SETTLE_S)
        for per_s in 0, JUNK_PER_S:
            meter, began = Meter([hub]), time.monotonic()
            for tick in range(500):
                for each in random.sample(sockets, per_s // 100):
                    each.sendto(random.randbytes(100), (SERVER, 6330))
                time.sleep(max(began + tick / 100 - time.monotonic(), 0))
            _, (cores,) = meter.read()
            print(f"{count} sites, {per_s} a second: {cores:.1%} of a core, {memory_mb(hub):.0f} MB")
        print(f"outages: {sum(each.outages for each in hub.status().sites.values())}")


def _busy_round(count, is_hub):
    """Each flow's Mbit/s, to the server and from it. A pair carries all the flows."""
    with new_site() as site:
        site.cable("eth0")
        links = "--link one=eth0,peer=10.98.0.2"
        if is_hub:
            files = HubFiles(site, count)
            hub = files.start()
            for n in range(1, count + 1):
                site.a.gateway(f"tx {links} --device van{n} --address {address_of(n)}/16", key=files.key(n))
            wait_for_sites(hub)
        else:
            site.tunnel(
                "",
                tx=f"{links} --device van1 --address 10.99.0.1/16",
                rx=f"--link wan=eth0 --address {HUB}/16",
            )
        site.a.run("sysctl net.ipv4.conf.all.rp_filter=0")
        devices = [n if is_hub else 1 for n in range(1, count + 1)]
        flows = [f"-B {address_of(n)}%van{n}" for n in devices]
        return [carry(site, HUB, flows, backwards=backwards) for backwards in (False, True)]


def busy(count=10):
    """One TCP flow for each site over a bare veth, beside as many flows through a pair."""
    cases = {f"pair, {count} flows": (count, False), f"{count} sites": (count, True)}
    rounds = [{name: _busy_round(*case) for name, case in cases.items()} for _ in range(ROUNDS)]
    for name in cases:
        for index, way in enumerate(("to the server", "from it")):
            results = [each[name][index] for each in rounds]
            fairness = min(sum(rates) ** 2 / (len(rates) * sum(x * x for x in rates)) for rates in results)
            least = min(min(rates) / statistics.fmean(rates) for rates in results)
            print(
                f"{name}, {way}: {statistics.median(map(sum, results)):.0f} Mbit/s; "
                f"Jain's index {fairness:.3f} and the least share {least:.0%} of the mean, at worst"
            )


if __name__ == "__main__":
    {"van": van, "idle": idle, "strangers": strangers, "busy": busy}[sys.argv[1]](*map(int, sys.argv[2:]))
