"""Folders, resuming and the standing service, as installed."""

import json
import os
import random
import signal
import sys

import pytest

from gateway.files.receiving.ledger import read_missing
from gateway.lab.wire import LASER
from tests.files.trees import (
    ONE_WAY_RX,
    describe,
    diode,
    exit_codes,
    lose,
    make_tree,
    names,
    one_way_tx,
    started,
    stretch,
)
from tests.network import wait_for

CONTENT = random.Random(1).randbytes(30_000_000)
SCRAPE = "from urllib.request import urlopen; print(urlopen('http://127.0.0.1:9464/metrics').read().decode())"


def under_way(site, source):
    """A file of which a third has arrived, on a link that is too slow to bring the rest unnoticed."""
    link = site.emulate({"fso": LASER.but(mbps=100)})["fso"]
    source.write_bytes(CONTENT)
    receiver = site.b.gateway(f"receive {site.folder}/out --fso fso")
    sender = site.a.gateway(f"send {source} --fso fso --window 1MB")
    wait_for(lambda: any(site.folder.glob(".raptor-gw-*/*.json")))
    link.change(mbps=1)
    return link, sender, receiver


def test_with_feedback_a_second_run_mends_what_differs_and_sends_nothing_else(site):
    site.cable("fso")
    tree, target = make_tree(site.folder / "tree"), site.folder / "out"

    def run(options=""):
        ends = (
            site.a.gateway(f"send {tree} --fso fso"),
            site.b.gateway(f"receive {target} --fso fso {options}"),
        )
        return exit_codes(*ends), ends[0]

    target.mkdir()
    for link in (links := [tree / f"link{number:02}" for number in range(30)]):
        link.symlink_to("../key")
    (target / "nothing").write_bytes(b"in the way")
    codes, sender = run()
    left_out = [*(link.name for link in links), "nothing"]
    assert (codes, names(sender, "not sent")) == ([1, 1], left_out)
    assert [each.path for each in read_missing(target)[0]] == left_out
    for link in links:
        link.unlink()
        link.symlink_to("nothing")
    hidden = target / "read-only/.hidden"
    hidden.write_bytes(bytes(50_000))
    os.utime(hidden, ns=(0, (tree / "read-only/.hidden").stat().st_mtime_ns))
    (target / "nothing").chmod(0o600)
    inode = (target / "deep/er/large").stat().st_ino
    assert run("--overwrite")[0] == [0, 0]
    assert describe(target) == describe(tree)
    assert (target / "deep/er/large").stat().st_ino == inode
    assert not list(target.glob(".raptor-gw-*"))


@pytest.mark.parametrize("victim", [0, 1], ids=["sender", "receiver"])
def test_an_end_that_is_killed_and_run_again_resumes(site, victim):
    link, *ends = under_way(site, site.folder / "source")
    ends[1 - victim].child.send_signal(signal.SIGSTOP)
    ends[victim].kill()
    # Only a transfer that resumes can leave this byte wrong, and then it must notice.
    with next(site.folder.glob(".raptor-gw-*/*.bytes")).open("r+b") as partial:
        inode = os.fstat(partial.fileno()).st_ino
        partial.write(bytes([CONTENT[0] ^ victim]))
        partial.flush()
        link.change(mbps=400)
        ends[victim].start()
        wait_for(lambda: len(ends[victim].events("started")) == 2)
        ends[1 - victim].child.send_signal(signal.SIGCONT)
        assert exit_codes(*ends) == [0, 0]
        assert (site.folder / "out").stat().st_ino == inode
    assert (site.folder / "out").read_bytes() == CONTENT


def test_a_large_file_that_is_there_already_is_known_by_its_hash(site):
    site.cable("fso")
    (target := site.folder / "out").mkdir()
    for folder in site.folder, target:
        (folder / "large").write_bytes(CONTENT)
    ends = (
        site.a.gateway(f"send {site.folder}/large --fso fso"),
        site.b.gateway(f"receive {target} --fso fso"),
    )
    assert exit_codes(*ends) == [0, 0]  # another file would need --overwrite


def test_both_ends_say_that_a_file_changed_and_keep_nothing(site):
    link, *ends = under_way(site, source := site.folder / "source")
    os.truncate(source, 29_000_000)
    link.change(mbps=400)
    assert exit_codes(*ends) == [1, 1]
    assert all("changed while it was read" in end.log().splitlines()[-1] for end in ends)
    assert not [*site.folder.glob("out"), *site.folder.glob(".raptor-gw-*")]


def test_one_way_the_first_datagrams_may_be_lost(site):
    diode(site)
    lose(site, stretch(0, 100))
    (source := site.folder / "source").write_bytes(CONTENT[:5_000_000])
    receiver = started(site.b.gateway(f"receive {site.folder}/out {ONE_WAY_RX}"))
    assert exit_codes(site.a.gateway(f"send {source} {one_way_tx('500M')}"), receiver) == [0, 0]
    assert (site.folder / "out").read_bytes() == CONTENT[:5_000_000]


def test_a_diode_runs_from_configs_and_its_late_receiver_knows_what_it_missed(site):
    diode(site)
    outbox, inbox = site.folder / "outbox", site.folder / "inbox"
    outbox.mkdir()
    shared = 'feedback = "none"\nmax_delay = "50ms"\nstate_dir = "state"\n'
    link = '[links.fso]\ninterface = "fso"\n'
    (site.folder / "tx.toml").write_text(
        f'role = "tx"\nsend = "outbox"\n{shared}{link}peer = "10.98.0.2"\nrate = "100M"'
    )
    (site.folder / "rx.toml").write_text(
        f'role = "rx"\nreceive = "inbox"\nmetrics = "127.0.0.1:9464"\n{shared}{link}'
    )

    def missing():
        done = site.b.attempt(f"raptor-gw missing {inbox} --json")
        return done.returncode, [each["path"] for each in json.loads(done.stdout)["missing"]]

    (outbox / "early").write_bytes(b"1")
    sender = site.a.gateway(f"run {site.folder}/tx.toml")
    wait_for(lambda: names(sender, "sent"))
    (outbox / "late").write_bytes(b"2")
    assert sender.stop() == 0
    receiver = started(site.b.gateway(f"run {site.folder}/rx.toml"))
    sender.start()
    receiver.wait_until(lambda status: (status.files.done, status.files.missing) == (1, 1))
    wait_for(lambda: names(receiver, "not received") == ["early"] and missing() == (1, ["early"]))
    assert 'raptor_gw_files_missing{direction="receive"} 1.0' in site.b.run(f'{sys.executable} -c "{SCRAPE}"')

    (inbox / "late").unlink()
    assert receiver.stop() == 0
    receiver.start()
    wait_for(lambda: len(receiver.events("tunnel up")) == 2)
    (outbox / "early").touch()
    receiver.wait_until(lambda status: (status.files.done, status.files.missing) == (1, 0))
    assert missing() == (0, [])
    wait_for(lambda: names(sender, "sent") == ["early", "early", "late"])
    sender.kill()
    receiver.wait_until(lambda status: not status.up)


def test_with_feedback_a_watched_folder_waits_for_its_receiver(site):
    site.cable("fso")
    outbox, inbox = site.folder / "outbox", site.folder / "inbox"
    outbox.mkdir()
    (outbox / "first").write_bytes(b"1")
    sender = site.a.gateway(f"send {outbox} --watch --state-dir {site.folder}/state --fso fso")
    receiver = site.b.gateway(f"receive {inbox} --forever --fso fso")
    wait_for(lambda: names(sender, "sent"))
    receiver.kill()
    (outbox / "second").write_bytes(b"2")
    receiver.start()
    wait_for(lambda: names(sender, "sent") == ["first", "second"])
    assert describe(inbox) == describe(outbox)
    assert [sender.stop(), receiver.stop()] == [0, 0]
