"""Folders to send, a way to compare them, and a cable that loses what it is told to."""

import os
import random
import stat

from tests.network import wait_for

ONE_WAY_RX = "--feedback none --fso fso"


def one_way_tx(rate="200M"):
    return f"--feedback none --fso fso,peer=10.98.0.2,rate={rate}"


def make_files(folder, count, size):
    rng = random.Random(count)
    for number in range(count):
        path = folder / f"{number // 1000:03}" / f"{number:06}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(rng.randbytes(size))
    return folder


def make_tree(folder):
    rng = random.Random(1)
    for name in "empty", "deep/er/still", "read-only":
        (folder / name).mkdir(parents=True)
    sizes = {"nothing": 0, "-rf naïve \udcff": 1, "deep/er/large": 700_001, "read-only/.hidden": 50_000}
    for name, size in sizes.items():
        (folder / name).write_bytes(rng.randbytes(size))
    for name, mode in {"nothing": 0o600, "deep/er/large": 0o755, "read-only": 0o555, "empty": 0o750}.items():
        (folder / name).chmod(mode)
    for path in folder.rglob("*"):
        os.utime(path, ns=(0, rng.randrange(10**18)))
    return folder


def describe(folder):
    """Each path's mode, time and content, without what a receiver keeps for itself."""
    found = {}
    for path in folder.rglob("*"):
        if not (name := str(path.relative_to(folder))).startswith(".raptor-gw-"):
            status = path.lstat()
            content = hash(path.read_bytes()) if stat.S_ISREG(status.st_mode) else None
            found[name] = oct(status.st_mode), status.st_mtime_ns, content
    return found


def started(process):
    wait_for(lambda: process.events("started") or process.child.poll() is not None, "the start")
    return process


def diode(site):
    """A bare cable whose datagrams `lose` can count."""
    site.cable("fso")
    site.a.run("ethtool -K fso tx-udp-segmentation off")
    site.b.run("nft 'add table ip loss; add chain ip loss in { type filter hook prerouting priority 0; }'")


def lose(site, *matches):
    """From now on, b loses the datagrams that meet one of these nft expressions."""
    rules = "".join(f"add rule ip loss in udp dport 6330 {match} drop;" for match in matches)
    site.b.run(f"nft 'flush chain ip loss in; {rules}'")


def at_random(percent):
    return f"numgen random mod 100 < {percent}"


def stretch(first, count):
    return f"numgen inc mod 1000000000 {first}-{first + count - 1}"
