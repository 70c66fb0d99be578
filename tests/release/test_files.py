"""What the last release stored of files opens whole, and its own ends are named as too old."""

import random
import sqlite3
from contextlib import closing

import pytest

from gateway.files.receiving.ledger import read_missing
from gateway.lab.wire import LASER
from tests.files.trees import (
    ONE_WAY_RX,
    describe,
    diode,
    exit_codes,
    lose,
    make_files,
    missing,
    names,
    one_way_tx,
    started,
    stretch,
)
from tests.network import wait_for
from tests.release.releases import CURRENT

CONTENT = random.Random(1).randbytes(20_000_000)
ONE_WAY_TX = f"{one_way_tx()} --max-delay 100ms"


def test_its_sent_list_and_its_missing_list_open_whole(site, last):
    diode(site)
    outbox, inbox = site.folder / "outbox", site.folder / "inbox"
    outbox.mkdir()
    send = f"send {outbox} --watch --state-dir {site.folder}/state {ONE_WAY_TX}"
    receive = f"receive {inbox} --forever {ONE_WAY_RX}"
    (outbox / "lost").write_bytes(b"1")
    sender = last.start(site.a, send)
    wait_for(lambda: names(sender, "sent") == ["lost"])
    receiver = started(last.start(site.b, receive))
    (outbox / "taken").write_bytes(b"2")
    wait_for(lambda: names(receiver, "received") == ["taken"] and names(receiver, "not received") == ["lost"])
    with closing(
        sqlite3.connect(next(inbox.glob(".*/missing.db")))
    ) as ledger:  # it writes that a little later
        wait_for(lambda: ledger.execute("SELECT known FROM streams").fetchall() == [("[0, 2]",)])
    assert receiver.stop() == 0
    (outbox / "unheard").write_bytes(b"3")
    wait_for(lambda: len(names(sender, "sent")) == 3)
    assert sender.stop() == 0
    (inbox / "taken").unlink()
    (outbox / "unheard").unlink()
    assert CURRENT.run("missing", inbox, "--json").stdout == last.run("missing", inbox, "--json").stdout

    (outbox / "new").write_bytes(b"4")
    receiver = started(CURRENT.start(site.b, receive))
    sender = CURRENT.start(site.a, send)
    wait_for(lambda: names(receiver, "received") == ["new"] and missing(inbox) == ["lost", "unheard"])
    wait_for(lambda: names(sender, "sent") == ["new"] and read_missing(inbox)[1] == 0)
    (outbox / "lost").touch()
    wait_for(lambda: missing(inbox) == ["unheard"])


def test_a_file_that_it_left_unfinished_with_feedback_is_resumed(site, last):
    link = site.emulate({"fso": LASER.but(mbps=100)})["fso"]
    (source := site.folder / "source").write_bytes(CONTENT)
    send, receive = f"send {source} --fso fso --window 1MB", f"receive {site.folder}/out --fso fso"
    ends = last.start(site.a, send), last.start(site.b, receive)
    wait_for(lambda: any(site.folder.glob(".raptor-gw-*/*.json")))
    link.change(mbps=1)
    for end in ends:
        end.kill()
    with next(site.folder.glob(".raptor-gw-*/*.bytes")).open("rb") as part:
        link.change(mbps=400)
        assert exit_codes(CURRENT.start(site.a, send), CURRENT.start(site.b, receive)) == [0, 0]
        assert part.read() == CONTENT
    assert (site.folder / "out").read_bytes() == CONTENT


def test_a_file_that_it_left_unfinished_one_way_is_completed(site, last):
    """Each pass loses another half, so neither would do alone."""
    diode(site)
    (tree := site.folder / "tree").mkdir()
    (tree / "file").write_bytes(CONTENT[:4_000_000])
    for release, lost, code in (last, stretch(2200, 1300), 1), (CURRENT, stretch(100, 1600), 0):
        lose(site, f"udp length > 1400 {lost}")
        receiver = started(release.start(site.b, f"receive {site.folder}/out {ONE_WAY_RX}"))
        assert exit_codes(release.start(site.a, f"send {tree} {ONE_WAY_TX}"), receiver) == [0, code]
        assert missing(site.folder / "out") == ["file"] * code
    assert describe(site.folder / "out") == describe(tree)


def test_the_symbols_that_it_kept_are_decoded(site, last):
    """It is killed when it has enough of them, but for a gap that only decoding can fill."""
    diode(site)
    tree, inbox = make_files(site.folder / "tree", 20, 50_000), site.folder / "inbox"
    lose(site, f"udp length > 1400 {stretch(0, 40)}")
    receiver = started(last.start(site.b, f"receive {inbox} --forever {ONE_WAY_RX}"))
    sender = last.start(site.a, f"send {tree} {one_way_tx()} --overhead 300% --max-delay 2s")
    wait_for(lambda: any(path.stat().st_size > 1_100_000 for path in inbox.glob(".*/*.symbols")))
    for end in receiver, sender:
        end.kill()
    assert describe(inbox) != describe(tree)
    CURRENT.start(site.b, f"receive {inbox} --forever {ONE_WAY_RX}")
    wait_for(lambda: describe(inbox) == describe(tree))


@pytest.mark.parametrize("one_way", [True, False], ids=["one way", "with feedback"])
def test_an_end_of_the_last_release_is_named_as_too_old(site, pair, one_way):
    diode(site)
    (source := site.folder / "source").write_bytes(b"content")
    tx, rx = (ONE_WAY_TX, ONE_WAY_RX) if one_way else ["--fso fso"] * 2
    receiver = started(pair[1].start(site.b, f"receive {site.folder}/out {rx}"))
    sender = pair[0].start(site.a, f"send {source} {tx}")
    assert exit_codes(sender, receiver) == [0 if one_way else 1, 1]
    old = "receiver" if pair[0] is CURRENT else "sender"
    for end in [receiver] if one_way else [receiver, sender]:
        words = (
            "upgrade this end" if (old, end) == ("receiver", receiver) else f"the {old}'s release is too old"
        )
        assert words in end.log().splitlines()[-1]
    assert not (site.folder / "out").exists()
