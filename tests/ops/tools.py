"""What the tests of the operator's tools share."""

import shutil
import subprocess
from pathlib import Path

import pytest

from gateway.status.snapshot import ClassStatus, Direction, FarEnd, LinkStatus, Status

ROOT = Path(__file__).parents[2]
MONITORING = ROOT / "configs" / "monitoring"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=350, **options)


def succeed(*command, **options):
    done = run(*command, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def link_status(**changes):
    way = Direction(up=True, rate_mbit=96, rate_measured=True, mtu=1500)
    fields = {"up": True, "rate_mbit": 96, "loss": 0, "rtt_ms": 2, "interface": "lo", "role": "active"}
    return LinkStatus(**fields | {"outbound": way, "inbound": way} | changes)


def gateway_status(**changes):
    links = {"fso": link_status(), "rf": link_status()}
    fields = {"up": True, "role": "tx", "links": links, "far": FarEnd(host="roof-b"), "drops": {"codel": 0}}
    return Status(**fields | {"classes": {"voice": ClassStatus()}} | changes)
