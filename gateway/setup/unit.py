"""Has systemd run a config, now and at every boot."""

import shutil
import socket
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from gateway.config import Config, Link
from gateway.errors import GatewayError
from gateway.host.linux.interfaces import find_interface
from gateway.host.ports import prepare_port
from gateway.setup.files import write_if_changed
from gateway.textfile import printable

_CARRIER_WAIT_S = 5  # for Ethernet to negotiate, so that doctor does not blame the cable
_TEMPLATE = "raptor-gw@.service"
_LOCAL_UNITS = Path("/etc/systemd/system")
_FOR_WIRE = """# `wire` reads and writes a port's raw frames.
[Service]
AmbientCapabilities=CAP_NET_RAW
CapabilityBoundingSet=CAP_NET_RAW
RestrictAddressFamilies=AF_PACKET AF_XDP
"""
_FOR_LOW_PORT = """# A link listens on a port below 1024.
[Service]
AmbientCapabilities=CAP_NET_BIND_SERVICE
CapabilityBoundingSet=CAP_NET_BIND_SERVICE
"""


def is_installed() -> bool:
    return bool(shutil.which("systemctl") and _systemctl("list-unit-files", "--no-legend", _TEMPLATE).stdout)


def systemd_runs() -> bool:
    """False in a chroot or a container. The test is that of sd_booted(3)."""
    return Path("/run/systemd/system").is_dir()


def bring_up(links: Sequence[Link]) -> None:
    """As the service will, so that doctor sees the ports as they are going to be."""
    waiting = {link.interface for link in links if (found := find_interface(link.interface)) and not found.up}
    deadline, is_new = time.monotonic() + _CARRIER_WAIT_S, True
    while is_new or (time.monotonic() < deadline and not all(map(_is_ready, waiting))):
        time.sleep(0 if is_new else 0.1)
        for link in links:
            if found := find_interface(link.interface):
                prepare_port(link, found, is_new=is_new)
        is_new = False


def grant_privileges(unit: str, config: Config) -> None:
    """Those that the unit lacks, and this config needs."""
    ports = (link.tcp for link in config.links.values() if link.tcp and config.role == "rx")
    needed = {"wire.conf": _FOR_WIRE} if config.wire else {}
    if any(port < socket.IPPORT_RESERVED for port in ports):
        needed["low-port.conf"] = _FOR_LOW_PORT
    changes = [write_if_changed(_LOCAL_UNITS / f"{unit}.d" / name, text) for name, text in needed.items()]
    if any(changes) and systemd_runs():
        _systemctl("daemon-reload")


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
