import contextlib
import itertools
import os
import socket

import pytest
import trio

from gateway.host.linux import notify


@pytest.fixture(params=["path", "abstract"])
def messages(request, tmp_path, monkeypatch):
    """Returns what has reached a socket like systemd's."""
    monkeypatch.chdir(tmp_path)
    name = "notify" if request.param == "path" else f"@raptor-gw-test-{os.getpid()}"
    monkeypatch.setenv("NOTIFY_SOCKET", name)
    monkeypatch.setenv("WATCHDOG_USEC", "4000000")
    monkeypatch.delenv("WATCHDOG_PID", raising=False)

    def received():
        found = []
        with contextlib.suppress(BlockingIOError):
            while True:
                found.append(manager.recv(4096, socket.MSG_DONTWAIT).decode())
        return found

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name.replace("@", "\0"))
        yield received


def test_text_cannot_add_a_field(messages):
    notify.ready("up\nMAINPID=1")
    assert messages() == ["READY=1\nSTATUS=up MAINPID=1"]


def test_a_manager_that_does_not_read_holds_nothing_up(messages):
    for _ in range(5000):
        notify.status("up")
    assert 0 < len(messages()) < 5000


async def test_a_stalled_pump_starves_the_watchdog(messages, autojump_clock):
    beats = itertools.chain([1, 2, 3], itertools.repeat(3))
    with trio.move_on_after(60):
        await notify.feed_watchdog(lambda: next(beats))
    assert messages() == ["WATCHDOG=1"] * 3


async def test_another_process_s_watchdog_is_left_alone(messages, monkeypatch):
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    await notify.feed_watchdog(lambda: 1)
    assert messages() == []
