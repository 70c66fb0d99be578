"""`send` and `receive`, as installed."""

import os
import pty
import random
import re
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.lab.wire import LASER, RADIO, Step
from tests.files.trees import describe, exit_codes
from tests.network import wait_for

LINKS = "--fso fso --rf rf"
FADING = {"fso": LASER.but(mbps=100, weather=[Step(ms=20), Step(ms=10, loss=1)]), "rf": RADIO.but(mbps=20)}
CONTENT = random.Random(1).randbytes(5_000_001)


@pytest.fixture
def source(site):
    (site.folder / "a file").write_bytes(CONTENT)
    return f"'{site.folder}/a file'"


@pytest.fixture
def inbox(site):
    (site.folder / "in").mkdir()
    return site.folder / "in"


def last_line(process):
    assert "Traceback" not in process.log()
    return process.log().splitlines()[-1]


def holds(folder, files):
    return {path.name: path.read_bytes() for path in folder.iterdir()} == files


def start_endless(site, inbox, options=""):
    """A transfer that is under way, and whose source has more to come."""
    receiver = site.b.gateway(f"receive {inbox}/out {LINKS} {options}")
    sender = site.a.gateway(f"send - {LINKS} {options}", stdin=subprocess.PIPE)
    site.stack.enter_context(sender.child.stdin).write(CONTENT[:200_000])
    sender.child.stdin.flush()
    wait_for(lambda: any(path.stat().st_size == 200_000 for path in inbox.glob("*/*")))
    return sender, receiver


def test_a_file_crosses_fades_into_a_folder_with_a_progress_bar(site, source, inbox):
    site.emulate(FADING)
    screen, terminal = pty.openpty()
    sender = site.a.gateway(f"send {source} {LINKS}", stderr=terminal)
    receiver = site.b.gateway(f"receive {inbox} {LINKS}")
    assert exit_codes(sender, receiver) == [0, 0]
    assert holds(inbox, {"a file": CONTENT})
    os.close(terminal)
    with open(screen, "rb", buffering=0) as shown:  # noqa: PTH123
        wait_for(lambda: b"100%" in shown.read(65536))


def test_an_empty_file_arrives(site, inbox):
    site.emulate()
    ends = site.a.gateway(f"send - {LINKS}"), site.b.gateway(f"receive {inbox}/out {LINKS}")
    assert exit_codes(*ends) == [0, 0]
    assert holds(inbox, {"out": b""})


def test_a_slow_reader_holds_a_pipe_back_and_loses_nothing(site):
    site.emulate(FADING)
    options = f"{LINKS} --window 512kB --timeout 1s"
    receiver = site.b.gateway(f"receive - {options}", stdout=subprocess.PIPE)
    sender = site.a.gateway(f"send - {options}", stdin=subprocess.PIPE)
    with ThreadPoolExecutor(1) as thread, receiver.child.stdout as output:
        writing = thread.submit(sender.child.communicate, CONTENT * 3)
        first = output.read(1)
        time.sleep(2)
        held_back = not writing.done()
        intact = first + output.read() == CONTENT * 3
    assert held_back
    assert intact
    assert exit_codes(sender, receiver) == [0, 0]


def test_both_ends_name_a_file_that_exists(site, source, inbox):
    site.emulate()
    (inbox / "a file").write_bytes(b"old")
    ends = site.a.gateway(f"send {source} {LINKS}"), site.b.gateway(f"receive {inbox} {LINKS}")
    assert exit_codes(*ends) == [1, 1]
    assert all("--overwrite" in last_line(end) for end in ends)
    assert holds(inbox, {"a file": b"old"})


def test_both_ends_name_a_full_disk(site, source, inbox):
    site.emulate()
    # The mount is private to this shell.
    script = f'mount -t tmpfs -o size=1M none {inbox} && "$@"; echo "exit $?, left: $(ls -A {inbox})."'
    options = f"{LINKS} --key-file {site.key} --control {site.folder}/b.sock"
    receiver = site.b.start(f"sh -c '{script}' sh raptor-gw receive {inbox}/out {options}")
    with (
        (site.folder / "a file").open("rb") as file,
        subprocess.Popen(["cat"], stdin=file, stdout=subprocess.PIPE) as pipe,
    ):
        sender = site.a.gateway(f"send - {LINKS}", stdin=pipe.stdout)
        assert exit_codes(sender, receiver) == [1, 0]
    assert last_line(receiver) == "exit 1, left: ."
    assert "No space left" in last_line(sender)


@pytest.mark.parametrize(
    ("number", "words"), [(signal.SIGKILL, "has stopped"), (signal.SIGINT, "was stopped")]
)
def test_a_sender_that_is_ended_leaves_nothing(site, inbox, number, words):
    site.emulate()
    sender, receiver = start_endless(site, inbox)
    assert sender.stop(number) != 0
    assert exit_codes(receiver) == [1]
    assert words in last_line(receiver)
    assert holds(inbox, {})


def test_both_ends_give_up_on_silence(site, inbox):
    links = site.emulate()
    ends = start_endless(site, inbox, "--timeout 1s")
    for link in links.values():
        link.change(loss=1)
    assert exit_codes(*ends) == [1, 1]
    assert all("silent for 1 s" in last_line(end) for end in ends)
    assert "after 200,000 bytes" in last_line(ends[1])
    assert holds(inbox, {})


def send_one_way(site, source, inbox, overhead):
    receiver = site.b.gateway(f"receive {inbox} --fso fso --feedback none")
    receiver.status()
    link = "fso,peer=10.98.0.2,rate=80M"
    sender = site.a.gateway(
        f"send {source} --fso {link} --feedback none --overhead {overhead} --max-delay 100ms"
    )
    assert exit_codes(sender) == [0]
    return receiver


def test_one_way_says_which_overhead_would_have_sufficed_and_it_does(site, source, inbox):
    links = site.emulate({"fso": LASER.but(mbps=100)})
    links["fso"].forward.change(loss=0.2)
    links["fso"].back.change(loss=1)
    site.b.run("ip link set fso address 02:00:00:00:00:02")
    site.a.run("ip neighbour replace 10.98.0.2 lladdr 02:00:00:00:00:02 dev fso nud permanent")

    receiver = send_one_way(site, source, inbox, "10%")
    assert exit_codes(receiver) == [1]
    assert describe(inbox) == {}
    advice = re.search(
        r"of 5,000,001 bytes .* are missing: .* 10%, and --overhead (\d+)% would", last_line(receiver)
    )
    assert 25 < int(advice[1]) < 45

    shutil.rmtree(next(inbox.iterdir()))
    receiver = send_one_way(site, source, inbox, f"{int(advice[1]) + 5}%")
    assert exit_codes(receiver) == [0]
    assert holds(inbox, {"a file": CONTENT})
    assert site.b.run("nstat --ignore --noupdate Udp*OutDatagrams").split() == ["#kernel"]


def test_one_way_a_killed_sender_leaves_nothing(site, inbox):
    site.cable("fso")
    receiver = site.b.gateway(f"receive {inbox} --fso fso --feedback none --timeout 1s")
    receiver.status()
    sender = site.a.gateway("send /dev/zero --fso fso,peer=10.98.0.2,rate=80M --feedback none")
    wait_for(lambda: any(inbox.glob("*/*.scratch")))
    sender.kill()
    assert exit_codes(receiver) == [1]
    assert re.search(r"the sender was silent .* missing.*: run both ends again", last_line(receiver))
    assert holds(inbox, {})
