"""`raptor-gw demo`, and the checks behind its counts."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from urllib.request import urlopen

import pytest

from gateway.lab.demo.gateways import free_ports
from gateway.lab.demo.messages import Messages
from tests.network import wait_for


def test_the_demo_delivers_what_the_laser_alone_would_lose(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "gateway", "demo", "--seconds", "2", "--json"],
        env=os.environ | {"TMPDIR": str(tmp_path), "RAPTOR_GW_FEEDBACK": "meant for another gateway"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    outcome = json.loads(done.stdout)
    assert outcome["corrupt"] == 0
    assert outcome["sent"] - outcome["delivered"] < outcome["fso_only_lost"] / 10
    fog = next(phase for phase in outcome["phases"] if phase["weather"] == "fog")
    assert fog["fso_spared"] == 0 < fog["mbit"]
    assert not list(tmp_path.iterdir())


def test_the_demo_serves_its_page():
    (port,) = free_ports(1)
    line = [sys.executable, "-m", "gateway", "demo", "--seconds", "60", "--metrics", f"127.0.0.1:{port}"]

    def is_sending():
        with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/status.json") as answer:
            return json.load(answer)["sending_mbit"] > 1

    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as demo:
        try:
            wait_for(is_sending)
        finally:
            demo.terminate()
        assert f"http://127.0.0.1:{port}/" in demo.communicate()[0]


@pytest.mark.parametrize(
    ("tunnel", "delivered", "corrupt"),
    [
        (lambda sent: sent, 4, 0),
        (lambda sent: sent[1:], 3, 0),
        (lambda sent: [sent[0], *sent], 4, 1),
        (lambda sent: [sent[1], sent[0], *sent[2:]], 3, 1),
        (lambda sent: [sent[0][:-1], sent[1][:16] + sent[2][16:], b"", sent[3]], 1, 3),
    ],
)
def test_messages_that_are_lost_repeated_or_changed_are_counted(tunnel, delivered, corrupt):
    (source, entrance), (outlet, sink), (twin, twin_sink) = (
        socket.socketpair(type=socket.SOCK_DGRAM) for _ in "123"
    )
    with source, entrance, outlet, sink, twin, twin_sink:
        messages = Messages(source, sink, twin)
        while not messages.sent:
            messages.flow(time.monotonic() + 0.001)
        for message in tunnel([entrance.recv(10_000) for _ in range(messages.sent)]):
            outlet.send(message)
        messages.finish()
    assert (messages.sent, messages.delivered, messages.corrupt) == (4, delivered, corrupt)
