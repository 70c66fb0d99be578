"""The figures of file transfers: `sudo .venv/bin/python -m tests.benchmarks.files [CASE…]`."""

import filecmp
import json
import os
import random
import sys
import time

from tests.benchmarks.load import new_site
from tests.files.trees import (
    ONE_WAY_RX,
    at_random,
    describe,
    diode,
    lose,
    make_files,
    one_way_tx,
    started,
    stretch,
)
from tests.network import wait_for
from tests.release.releases import CURRENT, last_release

GIGABYTE = 10**9
DATAGRAMS_PER_S = 500e6 / 8 / 1538
CUT = round(0.3 * DATAGRAMS_PER_S)


def make_file(site, size):
    piece = random.Random(1).randbytes(1_000_003)
    with (path := site.folder / "source").open("wb") as file:
        while file.tell() < size:
            file.write(piece[: size - file.tell()])
    return path


def wire_bytes(site):
    return json.loads(site.a.run("ip -json -statistics link show fso"))[0]["stats64"]["tx"]["bytes"]


def finish(*processes):
    """The exit code and the peak memory in MB of each."""
    peaks = dict.fromkeys(processes, 0)
    while running := [each for each in processes if each.child.poll() is None]:
        for each in running:
            with open(f"/proc/{each.child.pid}/status") as status:  # noqa: PTH123
                peaks[each] = next((int(line.split()[1]) for line in status if "VmHWM" in line), peaks[each])
        time.sleep(0.02)
    return [(each.child.returncode, round(peaks[each] * 1024e-6)) for each in processes]


def transfer(site, source, tx=None, rx=ONE_WAY_RX, during=lambda: None):
    target, before = site.folder / "target", wire_bytes(site)
    receiver = started(site.b.gateway(f"receive {target} {rx}"))
    began = time.monotonic()
    sender = site.a.gateway(f"send {source} {tx or one_way_tx('500M')}")
    during()
    ends = finish(sender, receiver)
    seconds, sent = time.monotonic() - began, wire_bytes(site) - before
    print(f"  {seconds:.1f} s; exit code and peak MB of each end: {ends}", flush=True)
    if source.is_dir():
        size = sum(path.stat().st_size for path in source.rglob("*") if path.is_file())
        intact = describe(source) == describe(target)
    else:
        size, intact = source.stat().st_size, target.exists() and filecmp.cmp(source, target, shallow=False)
    print(f"  {sent / size:.3f} times its bytes, intact: {intact}")
    if not intact:
        print(" ", receiver.log().splitlines()[-1])


def small_files(site):
    transfer(site, make_files(site.folder / "source", 1000, 20_000))


def small_files_cut(site):
    def cut():
        wait_for(lambda: wire_bytes(site) > 10e6)
        lose(site, "")
        time.sleep(0.3)
        lose(site)

    transfer(site, make_files(site.folder / "source", 1000, 20_000), during=cut)


def many_files(site):
    transfer(site, make_files(site.folder / "source", 100_000, 2000))


def lone_file(site):
    transfer(site, make_file(site, 40_000_000))


def lone_file_cut(site):
    """It takes 2 s and 36,500 datagrams, so a fifth of them is a fade of 0.4 s."""
    lose(site, stretch(15_000, 7300))
    lone_file(site)


def one_more_file(site):
    """How long it takes to arrive, among 100,000 that are watched."""
    source, target = make_files(site.folder / "source", 100_000, 0), site.folder / "target"
    receiver = site.b.gateway(f"receive {target} --forever --fso fso")
    sender = site.a.gateway(f"send {source} --watch --fso fso")
    receiver.status()
    wait_for(lambda: time.sleep(1) or sender.status().files.done == 100_000, within=180)
    began = time.monotonic()
    (source / "050/added").touch()
    wait_for((target / "050/added").exists)
    print(f"  {time.monotonic() - began:.1f} s")


def race(site, source):
    """With feedback over a veth pair with its offloads. rsync has a daemon, no cipher and no fsync."""
    site.a.run("ethtool -K fso tx-udp-segmentation on")
    (config := site.folder / "rsyncd.conf").write_text(
        f"[out]\npath={site.folder}\nread only=no\nuid=0\ngid=0\n"
    )
    site.b.start(f"rsync --daemon --no-detach --config {config}")
    releases, seconds = {"this tree": CURRENT, "last release": last_release()}, {}
    for name in *releases, "rsync":
        target = site.folder / name.replace(" ", "-")
        os.sync()
        if release := releases.get(name):
            ends = [started(release.start(site.b, f"receive {target} --fso fso"))]
            began = time.monotonic()
            ends.append(release.start(site.a, f"send {source} --fso fso"))
        else:
            began = time.monotonic()
            ends = [site.a.start(f"rsync -a {source}{'/' * source.is_dir()} rsync://10.98.0.2/out/rsync")]
        results = finish(*ends)
        seconds[name] = time.monotonic() - began
        intact = (
            describe(source) == describe(target) if source.is_dir() else filecmp.cmp(source, target, False)
        )
        print(
            f"  {name}: {seconds[name]:.1f} s; exit code and peak MB: {results}; intact: {intact}", flush=True
        )
    print(
        " ",
        ", ".join(
            f"{seconds['this tree'] / seconds[name]:.2f} of {name}'s time" for name in list(seconds)[1:]
        ),
    )


def many_files_with_feedback(site):
    race(site, make_files(site.folder / "source", 100_000, 2000))


def large_file_with_feedback(site):
    race(site, make_file(site, GIGABYTE))


def cut_at(first):
    def case(site):
        lose(site, stretch(first, CUT))
        transfer(site, make_file(site, GIGABYTE))

    return case


def scattered_loss(site):
    lose(site, at_random(20))
    transfer(site, make_file(site, 200_000_000), f"{one_way_tx('500M')} --overhead 35%")


def two_passes(site):
    source = make_file(site, 300_000_000)
    lose(site, at_random(40))
    for _ in range(2):
        transfer(site, source)


def killed(victim):
    def case(site):
        site.a.run("ethtool -K fso tx-udp-segmentation on")
        source, tx = make_file(site, GIGABYTE), "--fso fso,rate=2G"
        receiver = site.b.gateway(f"receive {site.folder}/target --fso fso")
        ends = {"sender": site.a.gateway(f"send {source} {tx}"), "receiver": receiver}
        wait_for(lambda: any(path.stat().st_size >= 0.8e9 for path in site.folder.glob(".*/*.bytes")))
        os.kill(ends[victim].child.pid, 9)
        finish(*ends.values())
        site.a.run("ethtool -K fso tx-udp-segmentation off")
        transfer(site, source, tx, "--fso fso")

    return case


CASES = {
    "small-files": small_files,
    "small-files-cut": small_files_cut,
    "many-files": many_files,
    "many-files-with-feedback": many_files_with_feedback,
    "large-file-with-feedback": large_file_with_feedback,
    "lone-file": lone_file,
    "lone-file-cut": lone_file_cut,
    "one-more-file": one_more_file,
    "cut-at-start": cut_at(0),
    "cut-in-middle": cut_at(400_000),
    "cut-between-segments": cut_at(226_000),
    "cut-at-end": cut_at(892_000),
    "scattered-loss": scattered_loss,
    "two-passes": two_passes,
    "killed-sender": killed("sender"),
    "killed-receiver": killed("receiver"),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        print(name)
        with new_site() as site:
            diode(site)
            CASES[name](site)
