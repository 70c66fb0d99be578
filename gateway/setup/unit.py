"""Has systemd run a config, now and at every boot."""

import json
import shutil
import socket
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from pyroute2 import IPRoute

from gateway.errors import GatewayError
from gateway.host.linux.interfaces import find_interface
from gateway.textfile import printable

_CARRIER_WAIT_S = 5  # for Ethernet to negotiate, so that doctor does not blame the cable
_TEMPLATE = "raptor-gw@.service"
_LOCAL_UNITS = Path("/etc/systemd/system")


def is_installed() -> bool:
    return bool(shutil.which("systemctl") and _systemctl("list-unit-files", "--no-legend", _TEMPLATE).stdout)


def systemd_runs() -> bool:
    """False in a chroot or a container. The test is that of sd_booted(3)."""
    return Path("/run/systemd/system").is_dir()


def adopt_interfaces(unit: str, interfaces: Sequence[str]) -> None:
    """An interface that is down has nothing to bring it up, so the service does: now, and at each start."""
    down = [name for name in dict.fromkeys(interfaces) if (found := find_interface(name)) and not found.up]
    if not down:
        return
    with IPRoute() as netlink:
        for name in down:
            netlink.link("set", index=socket.if_nametoindex(name), state="up")
    deadline = time.monotonic() + _CARRIER_WAIT_S
    while time.monotonic() < deadline and not all(map(_is_ready, down)):
        time.sleep(0.1)
    words = (json.dumps(name, ensure_ascii=False).replace("$", "$$") for name in down)
    lines = "".join(f"ExecStartPre=-ip link set dev {word} up\n" for word in words)
    drop_in = _LOCAL_UNITS / f"{unit}.d" / "interfaces.conf"
    drop_in.parent.mkdir(exist_ok=True)
    if not drop_in.exists():
        drop_in.write_text(f"# These were down when `raptor-gw setup` ran.\n[Service]\n{lines}")


def enable(unit: str) -> None:
    done = _systemctl("enable", *(["--now"] if systemd_runs() else []), unit)
    if done.returncode:
        said = printable(" ".join(done.stderr.split()), 300)
        raise GatewayError(f"{unit} did not start ({said}): `journalctl -u {unit}` tells why.")


def _is_ready(name: str) -> bool:
    found = find_interface(name)
    return bool(found and found.carrier and found.addresses)


def _systemctl(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(["systemctl", *arguments], capture_output=True, text=True, errors="replace")
