"""Tells systemd how the daemon is doing (sd_notify(3)). Without systemd, nothing here does anything."""

import array
import contextlib
import os
import socket
import time
from collections.abc import Callable

import trio

# A few looks per deadline, so that one late wake-up does not get a healthy daemon killed.
_LOOKS_PER_DEADLINE = 4
_FIRST_PASSED = 3


def is_service() -> bool:
    return bool(os.environ.get("NOTIFY_SOCKET"))


def ready(text: str) -> None:
    """The daemon has started, or a reload has ended, well or badly."""
    _send("READY=1", _status_field(text))


def status(text: str) -> None:
    """Sets the line that `systemctl status` shows."""
    _send(_status_field(text))


def reloading() -> None:
    _send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


def stopping() -> None:
    _send("STOPPING=1")


def store(name: str, descriptor: int) -> None:
    """Has systemd hold a copy, in place of any of that name, until the unit is stopped."""
    unstore(name)
    _send("FDSTORE=1", f"FDNAME={name}", descriptor=descriptor)


def unstore(name: str) -> None:
    _send("FDSTOREREMOVE=1", f"FDNAME={name}")


def stored(name: str) -> int | None:
    """The descriptor that an earlier run stored (sd_listen_fds(3))."""
    names = os.environ.get("LISTEN_FDNAMES", "").split(":")
    is_ours = os.environ.get("LISTEN_PID") == str(os.getpid()) and name in names
    return _FIRST_PASSED + names.index(name) if is_ours else None


async def feed_watchdog(heartbeat: Callable[[], int]) -> None:
    """Feeds the watchdog while `heartbeat` moves, so a hang of either the pump or trio starves it."""
    deadline_us = os.environ.get("WATCHDOG_USEC", "")
    if not deadline_us.isdecimal() or os.environ.get("WATCHDOG_PID") not in (None, str(os.getpid())):
        return
    last = None
    while int(deadline_us):
        if (beat := heartbeat()) != last:
            _send("WATCHDOG=1")
        last = beat
        await trio.sleep(int(deadline_us) / 1e6 / _LOOKS_PER_DEADLINE)


def _status_field(text: str) -> str:
    return f"STATUS={' '.join(text.split())}"  # a line break would start another field


def _send(*fields: str, descriptor: int | None = None) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    # A manager that is busy or gone must not stop the tunnel.
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        rights = (
            []
            if descriptor is None
            else [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", [descriptor]))]
        )
        manager.sendmsg(["\n".join(fields).encode(errors="replace")], rights, socket.MSG_DONTWAIT, address)
