"""Folders to send, a way to compare them, and a cable that loses what it is told to."""

import os
import random
import stat
import subprocess
from contextlib import suppress

from gateway.files.receiving.ledger import read_missing
from tests.network import PATIENCE_S, wait_for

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
    for name, target in {"deep/up": "../nothing", "through": "deep/er/../er", "dangling": "gone"}.items():
        (folder / name).symlink_to(target)
    with (folder / "deep/sparse").open("wb") as file:
        file.seek(3_000_000)
        file.write(b"middle")
        file.truncate(6_000_000)
    for path in folder.rglob("*"):
        os.utime(path, ns=(0, rng.randrange(10**18)), follow_symlinks=False)
    return folder


def describe(folder):
    """Each path's mode, time and content, without what a receiver keeps for itself."""
    found = {}
    for path in folder.rglob("*"):
        if not (name := str(path.relative_to(folder))).startswith(".raptor-gw-"):
            status = path.lstat()
            content = hash(path.read_bytes()) if stat.S_ISREG(status.st_mode) else None
            content = path.readlink() if path.is_symlink() else content
            found[name] = oct(status.st_mode), status.st_mtime_ns, content
    return found


def missing(folder):
    return [each.path for each in read_missing(folder)[0]]


def names(process, event):
    return sorted(line["file"].rpartition("/")[2] for line in process.events(event) if "file" in line)


def exit_codes(*processes):
    return [process.child.wait(PATIENCE_S) for process in processes]


def small_disk(site, name, size):
    (folder := site.folder / name).mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "none", folder], check=True)
    site.stack.callback(subprocess.run, ["umount", "--lazy", folder], check=True)
    return folder


def fill(disk):
    with (disk / "filler").open("ab", buffering=0) as file, suppress(OSError):
        while True:
            file.write(bytes(65536))


class Service:
    """`send --watch` and `receive --forever` on a bare cable. Both disks are small."""

    def __init__(self, site, *, one_way, inbox_size="30M"):
        diode(site)
        self.site, self.outbox = site, site.folder / "outbox"
        self.disks = small_disk(site, "near", "4M"), small_disk(site, "far", inbox_size)
        self.state, self.inbox = self.disks[0] / "state", self.disks[1] / "inbox"
        self.outbox.mkdir()
        self._tx, self._rx = (
            (f"{one_way_tx()} --max-delay 50ms", ONE_WAY_RX) if one_way else ["--fso fso"] * 2
        )

    def send(self):
        line = f"send {self.outbox} --watch --state-dir {self.state} {self._tx}"
        return started(self.site.a.gateway(line, environment={"TMPDIR": str(self.disks[0])}))

    def receive(self):
        return started(self.site.b.gateway(f"receive {self.inbox} --forever --overwrite {self._rx}"))

    def has(self, name):
        with suppress(FileNotFoundError):
            return (self.inbox / name).read_bytes() == (self.outbox / name).read_bytes()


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
