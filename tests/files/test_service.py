"""A standing service outlives its disks, its lists and its state, and `missing` stays right."""

import os
import random
import shutil
import time

import pytest

from gateway.files.receiving.ledger import read_missing
from tests.files.trees import Service, exit_codes, fill, lose, missing, names, one_way_tx
from tests.network import wait_for

MODES = pytest.mark.parametrize("one_way", [True, False], ids=["one way", "with feedback"])
SEEDS = range(int(os.environ.get("FILES_SEEDS", "1")))


def test_a_state_folder_from_a_backup_hides_no_file(site):
    service = Service(site, one_way=True)
    (service.outbox / "first").touch()
    receiver, sender = service.receive(), service.send()
    wait_for(lambda: names(sender, "sent") and service.has("first"))
    assert sender.stop() == 0
    shutil.copytree(service.state, site.folder / "backup")
    (service.outbox / "second").touch()
    sender.start()
    wait_for(lambda: service.has("second"))
    assert sender.stop() == 0
    shutil.copytree(site.folder / "backup", service.state, dirs_exist_ok=True)
    (service.outbox / "added").touch()
    sender.start()
    wait_for(lambda: service.has("added"))
    assert (read_missing(service.inbox), names(receiver, "not received")) == (([], 0), [])


@MODES
def test_a_full_disk_costs_only_what_does_not_fit(site, one_way):
    service = Service(site, one_way=one_way, inbox_size="10M")
    for name, size in {"large": 12_000_000, "small": 100_000}.items():
        (service.outbox / name).write_bytes(random.Random(1).randbytes(size))
    ends = service.receive(), service.send()
    wait_for(lambda: service.has("small") and missing(service.inbox) == ["large"])
    assert f"no space for {service.inbox}/large" in read_missing(service.inbox)[0][0].reason
    for disk in service.disks:
        fill(disk)
    (service.outbox / "unlucky").write_bytes(b"x" * 50_000)
    wait_for(lambda: missing(service.inbox) == ["large", "unlucky"])
    fill(service.disks[1])
    assert ends[0].stop() == 0
    ends[0].start()
    wait_for(lambda: len(ends[0].events("started")) == 2)
    (service.disks[1] / "filler").unlink()
    (service.outbox / "unlucky").touch()
    wait_for(lambda: service.has("unlucky") and missing(service.inbox) == ["large"])
    assert [end.stop() for end in ends] == [0, 0]


def test_a_lost_update_is_listed_again_when_the_list_is_removed_or_damaged(site):
    service = Service(site, one_way=True)
    for name in "updated", "same":
        (service.outbox / name).write_bytes(b"old")
    receiver, sender = service.receive(), service.send()
    wait_for(lambda: service.has("updated") and names(sender, "sent") == ["same", "updated"])
    lose(site, "")
    (service.outbox / "updated").write_bytes(b"new")
    wait_for(lambda: len(names(sender, "sent")) == 3)
    lose(site)
    wait_for(lambda: missing(service.inbox) == ["updated"])
    (ledger := next(service.inbox.glob(".*/missing.db"))).unlink()
    wait_for(lambda: missing(service.inbox) == ["updated"])
    assert receiver.stop() == 0
    ledger.write_bytes(b"nonsense" * 999)
    receiver.start()
    wait_for(lambda: receiver.events("a list is damaged, and starts anew"))
    wait_for(lambda: read_missing(service.inbox)[1] == 0 and missing(service.inbox) == ["updated"])


def test_a_receiver_goes_on_when_its_whole_folder_is_removed(site):
    service = Service(site, one_way=False)
    (service.outbox / "first").touch()
    service.receive(), service.send()
    wait_for(lambda: service.has("first"))
    shutil.rmtree(service.inbox)
    (service.outbox / "second").touch()
    wait_for(lambda: service.has("second"))


OBSTACLES = {
    "no neighbour entry": ("b", "ip link set fso arp off", "ip link set fso arp on"),
    "firewall": (
        "a",
        "nft 'add table ip out; add chain ip out out { type filter hook output priority 0; policy drop; }'",
        "nft delete table ip out",
    ),
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_what_never_left_the_host_is_not_sent(site, cause):
    service, (side, obstruct, mend) = Service(site, one_way=True), OBSTACLES[cause]
    getattr(site, side).run(obstruct)
    (service.outbox / "file").write_bytes(b"x" * 100_000)
    once = site.a.gateway(f"send {service.outbox}/file {one_way_tx()}")
    assert exit_codes(once) == [1]
    assert cause in once.log().splitlines()[-1]
    assert not once.events("sent")
    service.receive()
    sender = service.send()
    assert cause in wait_for(lambda: sender.events("will try again"))[0]["detail"]
    assert not sender.events("sent")
    getattr(site, side).run(mend)
    wait_for(lambda: service.has("file") and names(sender, "sent") == ["file"])


@MODES
@pytest.mark.parametrize("seed", SEEDS)
def test_whatever_happens_each_file_is_its_newest_version_or_listed(site, one_way, seed):
    """FILES_SEEDS=20 tries more seeds."""
    rng, service = random.Random(seed), Service(site, one_way=one_way)
    ends = service.send(), service.receive()

    def change():
        path = service.outbox / rng.choice(["a", "b", "c", "sub/d", "sub/e"])
        path.parent.mkdir(exist_ok=True)
        if path.exists() and rng.random() < 0.5:  # with its size and time kept
            before = path.stat()
            path.write_bytes(rng.randbytes(before.st_size))
            os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        else:
            path.write_bytes(rng.randbytes(rng.choice([0, 10, 100_000, 3_000_000])))

    def kill():
        (end := rng.choice(ends)).kill()
        end.start()

    def fill_or_free():
        disk = rng.choice(service.disks)
        (disk / "filler").unlink() if (disk / "filler").exists() else fill(disk)

    def lose_some():
        lose(site, f"numgen random mod 100 < {rng.choice([0, 10, 40, 99])}")

    for step in [change] * 4 + rng.choices([change, kill, fill_or_free, lose_some], [4, 2, 2, 2], k=24):
        step()
        time.sleep(rng.choice([0, 0.1, 0.3, 1.2]))
    lose(site)
    for disk in service.disks:
        (disk / "filler").unlink(missing_ok=True)
    paths = [str(path.relative_to(service.outbox)) for path in service.outbox.rglob("*") if path.is_file()]
    time.sleep(2)  # so that the last change is complete, and goes no later than this file
    (service.outbox / "zz").touch()
    wait_for(lambda: service.has("zz"))

    def is_right():
        listed = missing(service.inbox)
        return all(bool(service.has(path)) != (path in listed) for path in paths)

    wait_for(is_right, "each file to be either here or listed")
    assert [end.child.poll() for end in ends] == [None, None]
    assert not any("Traceback" in end.log() for end in ends)
