"""How quickly a tunnel recovers, and what junk and idling cost it. Needs root and iperf3.

python -m tests.benchmarks.recovery [dark|restart|rejoin|junk|upkeep|idle|churn|starved ...]
"""

import ctypes
import json
import os
import re
import signal
import socket
import struct
import sys
import tempfile
import time
from array import array
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from urllib.request import urlopen

from gateway.lab.wire import LASER, RADIO
from tests.lab.namespaces import two_namespaces
from tests.network import INNER_B, Site, wait_for
from tests.traffic import Connection

FULL = {"fso": LASER, "rf": RADIO}
QUARTER = {name: link.but(mbps=link.mbps / 4) for name, link in FULL.items()}
DARK_S = 60
JUNK_PER_S = 100_000


@contextmanager
def tunnel(links, options=""):
    with tempfile.TemporaryDirectory() as folder, two_namespaces() as namespaces:
        site = Site(Path(folder), namespaces)
        try:
            wires = site.emulate(links)
            yield site, wires, *site.tunnel(f"--fso fso --rf rf {options}")
        finally:
            with redirect_stdout(None):
                site.close()


def load(site, seconds, options=""):
    server = site.b.start("iperf3 -s -1 --forceflush")
    wait_for(lambda: "listening" in server.log())
    return site.a.start(f"iperf3 -c {INNER_B} -C cubic -J -t {seconds} {options}")


def goodput_mbit(client):
    client.child.wait()
    return round(json.loads(client.log())["end"]["sum_received"]["bits_per_second"] / 1e6, 1)


def ms_to_first_ping(site, since):
    """Pings every 5 ms. Only the answer to a ping that was sent after `since` counts."""
    with site.a.socket(kind=socket.SOCK_RAW, protocol=socket.IPPROTO_ICMP) as raw:
        mark = os.getpid() + round(since * 1000) & 0x7FFF
        raw.settimeout(0.005)
        while time.monotonic() - since < 10:
            with suppress(OSError):
                raw.sendto(struct.pack("!4H", 0x800, ~(0x800 + mark) & 0xFFFF, mark, 0), (INNER_B, 0))
            with suppress(TimeoutError):
                if struct.unpack_from("!B3xH", raw.recv(100), 20) == (0, mark):
                    break
    return round((time.monotonic() - since) * 1000)


def cpu_s(end):
    return (
        sum(
            int(task.read_text().split()[0])
            for task in Path(f"/proc/{end.child.pid}").glob("task/*/schedstat")
        )
        / 1e9
    )


def memory_mb(end):
    return round(
        int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{end.child.pid}/status").read_text())[1]) / 1024, 1
    )


def pings_lost(ping):
    ping.child.wait()
    sent, received = map(int, re.search(r"(\d+) packets transmitted, (\d+)", ping.log()).groups())
    return sent - received


def dark():
    """After a minute without light: until fso carries a megabit of a TCP flow, and until a ping passes."""
    with tunnel(FULL) as (site, wires, *_), tunnel(FULL) as (other, other_wires, *_):
        connection = Connection(other)
        for wire in wires["fso"], *other_wires.values():
            wire.change(loss=1)
        time.sleep(DARK_S - 2)
        load(site, 3)
        time.sleep(2)
        before, start = wires["fso"].forward.statistics().arrived_bytes, time.monotonic()
        wires["fso"].change(loss=0)
        while (
            wires["fso"].forward.statistics().arrived_bytes < before + 125_000
            and time.monotonic() < start + 1
        ):
            time.sleep(0.001)
        one_link_ms = round((time.monotonic() - start) * 1000)
        time.sleep(1.5)
        for wire in other_wires.values():
            wire.change(loss=0)
        all_links_ms = ms_to_first_ping(other, time.monotonic())
        connection.assert_carries(1_000_000)
    return {"one_link_ms": one_link_ms, "all_links_ms": all_links_ms}


def restart():
    """From the new start of an end that was killed under a TCP flow, to the first ping."""
    found = {"rx_ms": [], "tx_ms": []}
    with tunnel(FULL) as (site, _, tx, rx):
        for name, end in [("rx_ms", rx), ("tx_ms", tx)] * 3:
            flow = load(site, 60), site.processes[-2]
            time.sleep(1.5)
            end.kill()
            start = time.monotonic()
            end.start()
            found[name].append(ms_to_first_ping(site, start))
            for process in flow:
                process.kill()
    return found


def rejoin():
    """From the mending of a link under a TCP flow until it has carried a megabyte."""

    def ms_to_carry(name):
        start, before = time.monotonic(), rx.status().links[name].counters.received_bytes
        rx.wait_until(lambda now: now.links[name].counters.received_bytes > before + 1_000_000)
        return round((time.monotonic() - start) * 1000)

    found = {}
    with tunnel(QUARTER, "--link bare=bare,rate=100M") as (site, _, _, rx):
        load(site, 60)
        site.cable("bare", 2)
        found["appears_ms"] = ms_to_carry("bare")
        site.a.run("ip link delete bare")
        time.sleep(2)
        site.cable("bare", 2)
        found["made_again_ms"] = ms_to_carry("bare")
        site.a.run("ip link set fso down")
        time.sleep(5)
        site.a.run("ip link set fso up")
        found["up_again_ms"] = ms_to_carry("fso")
        for host, number in (site.a, 11), (site.b, 12):
            host.run("ip address flush dev rf", f"ip address add 10.98.1.{number}/24 dev rf")
            found[f"new_address_at_{host.side}_ms"] = ms_to_carry("rf")
    return found


def flood(host, datagrams, seconds):
    """Sends from rx's own host, so that the junk takes none of the link's capacity. Returns the rate."""
    out, sendmmsg, batch = host.socket(), ctypes.CDLL(None).sendmmsg, 100
    out.connect(("10.98.0.2", 6330))
    out.setblocking(True)
    buffers = [array("B", datagram) for datagram in datagrams]
    vectors = array("Q", [word for buffer in buffers for word in buffer.buffer_info()])
    first_vector = vectors.buffer_info()[0]
    headers = array(
        "Q", [word for i in range(len(buffers)) for word in (0, 0, first_vector + 16 * i, 1, 0, 0, 0, 0)]
    )
    start, sent = time.monotonic(), 0
    while (elapsed := time.monotonic() - start) < seconds:
        time.sleep(max(sent / JUNK_PER_S - elapsed, 0))
        first = headers.buffer_info()[0] + 64 * (sent % (len(buffers) - batch))
        sent += max(sendmmsg(out.fileno(), ctypes.c_void_p(first), batch, 0), 0)
    return round(sent / elapsed)


def junk(seconds=4):
    """Goodput at a quarter of the rates, with a flood at rx's optical port."""
    with tunnel(QUARTER) as (site, _, _, rx):
        with site.b.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(0x800)) as tap:
            client = load(site, seconds, "-O 1")
            packets = [tap.recv(2000) for _ in range(5000)]
        found = {"clean_mbit": goodput_mbit(client)}
        recorded = [packet[28:] for packet in packets if packet[22:24] == (6330).to_bytes(2)]
        floods = {
            "junk": [os.urandom(size) for size in range(20, 1400)],
            "replayed": recorded,
            "forged": [datagram[:2] + os.urandom(len(datagram) - 2) for datagram in recorded],
        }
        lines = len(rx.log().splitlines())
        for name, datagrams in floods.items():
            client = load(site, seconds, "-O 1")
            ping = site.a.start(f"ping -nq -i0.01 -c{seconds * 80} {INNER_B}")
            per_s = flood(site.b, datagrams, seconds + 1)
            found[name] = {"mbit": goodput_mbit(client), "pings_lost": pings_lost(ping), "per_s": per_s}
        found["overflows"] = rx.status().drops["socket_buffer"]
        return found | {"log_lines": len(rx.log().splitlines()) - lines}


def upkeep(seconds=6):
    """Goodput while each second brings a reload with a new key, and every 100 ms a scrape."""
    with tunnel(FULL, "--metrics 127.0.0.1:9464") as (site, _, *ends):
        found = {"quiet_mbit": goodput_mbit(load(site, seconds, "-O 1"))}
        client, before = load(site, seconds, "-O 1"), ends[0].status().handshakes
        ping = site.a.start(f"ping -nq -i0.01 -c{seconds * 80} {INNER_B}")
        for tenth in range(10 * seconds):
            if tenth % 10 == 0:
                site.key.write_text(f"{os.urandom(32).hex()}\n{site.key.read_text().split()[0]}")
                for end in ends:
                    end.child.send_signal(signal.SIGHUP)
            site.a.call(lambda: urlopen("http://127.0.0.1:9464/metrics").read())
            time.sleep(0.1)
        found |= {"busy_mbit": goodput_mbit(client), "pings_lost": pings_lost(ping)}
        return found | {"key_changes": ends[0].status().handshakes - before}


def idle(seconds=10):
    """Each end's share of a core, and what tx sends, with the far end there and then gone."""
    with tunnel(FULL) as (_, wires, tx, rx):

        def measure(*ends):
            def read():
                return sum(wire.forward.statistics().offered_bytes for wire in wires.values()), *map(
                    cpu_s, ends
                )

            time.sleep(4)
            before = read()
            time.sleep(seconds)
            sent, *used = ((late - early) / seconds for early, late in zip(before, read(), strict=True))
            return {
                "kbit": round(sent * 8e-3, 1),
                "cpu_pct": [round(100 * each, 2) for each in used],
                "mb": [memory_mb(end) for end in ends],
            }

        together = measure(tx, rx)
        rx.kill()
        return {"together": together, "alone": measure(tx)}


def churn(restarts=200):
    """Memory and descriptors of rx as tx is killed and started again."""
    found = {}
    with tunnel(FULL) as (site, _, tx, rx):
        for count in range(1, restarts + 1):
            tx.kill()
            start = time.monotonic()
            tx.start()
            ms_to_first_ping(site, start)
            if count in (1, restarts // 4, restarts // 2, restarts):
                found[count] = {"mb": memory_mb(rx), "descriptors": rx.descriptors()}
    return found


def starved(seconds=4):
    """tx shares one core with two busy loops, under TCP and then a flood of 64-byte UDP packets."""
    with tunnel(FULL) as (site, _, tx, _):
        site.a.run(f"taskset -apc 0 {tx.child.pid}")
        for _ in range(2):
            site.a.start(f"timeout {4 * seconds} taskset -c 0 sh -c 'while :; do :; done'")
        found = {"tcp_mbit": goodput_mbit(load(site, seconds))}
        found["udp_mbit"] = goodput_mbit(load(site, seconds, "-u -l 64 -b 0"))
        status = tx.status()
        device = json.loads(site.a.run("ip -json -statistics link show rgw0"))[0]["stats64"]["tx"]["dropped"]
        drops = {reason: count for reason, count in status.drops.items() if count}
        down_s = {name: round(link.counters.down_s, 2) for name, link in status.links.items()}
        return found | {"outages": status.outages, "down_s": down_s, "drops": drops, "device_drops": device}


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped"))  # so that the namespaces are removed
    benchmarks = {each.__name__: each for each in (dark, restart, rejoin, junk, upkeep, idle, churn, starved)}
    for chosen in sys.argv[1:] or benchmarks:
        print(chosen, json.dumps(benchmarks[chosen]()), flush=True)
