"""Follows docs/tutorial.md from the installed wheel. in_chroot.py follows it from the Debian package."""

import os
import sys
import sysconfig
from pathlib import Path

from tests.network import INNER_B, wait_for
from tests.ops.tools import needs
from tests.packaging.roof import Roof, commands_under, far_command, token

# Changes stay in the namespace. A closed folder above Python, such as /root, is opened for passing through.
PRIVATE_FILES = """
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /dev/net
mknod -m 666 /dev/net/tun c 10 200  # as udev makes it
cover() {
    layer=$(mktemp -d -p /run); mkdir "$layer/upper" "$layer/work"; chmod --reference="$1" "$layer/upper"
    mount -t overlay overlay -o "lowerdir=$1,upperdir=$layer/upper,workdir=$layer/work" "$1"
}
for folder in /etc /opt /usr/local/bin /var/lib /var/log; do cover $folder; done
for folder in "$@"; do cover "$folder"; chmod o+x "$folder"; done
rm -rf /etc/raptor-gw /opt/raptor-gw /usr/local/bin/raptor-gw /etc/systemd/system/raptor-gw*
sed -i /^raptor-gw:/d /etc/passwd /etc/shadow /etc/group /etc/gshadow
"""


def with_the_wheel(host, prefix):
    needed = (Path(path).resolve() for path in (prefix, sys.base_prefix, sysconfig.get_path("purelib")))
    closed = sorted({up for path in needed for up in path.parents if not up.stat().st_mode & 0o001})
    roof = Roof(host, PRIVATE_FILES, *closed)
    roof.type(f"ln -s {prefix} /opt/raptor-gw")
    for line in commands_under("Without the package"):
        if "venv" not in line and "pip" not in line:
            roof.type(line)
    return roof


def test_a_host_takes_two_commands():
    assert len(commands_under("2. Set up the first roof")) == 2


@needs("systemctl")
def test_the_tutorial_ends_in_a_tunnel_run_by_an_ordinary_user(site, prefix):
    site.cable("eth1", addresses=False)
    site.cable("eth2", addresses=False)
    a, b = with_the_wheel(site.a, prefix), with_the_wheel(site.b, prefix)
    site.a.run("ip link set eth1 down", "ip link set eth2 down")  # as on a new host
    printed = a.type(commands_under("2. Set up the first roof")[-1])
    assert "FAIL" not in printed
    b.type(far_command(printed), input=token(printed))
    site.a.run("ip link set eth1 down", "ip link set eth2 down")  # as after a boot
    a.boot()
    b.boot()

    wait_for(lambda: site.a.pings(INNER_B))
    assert a.type(commands_under("4. See it work")[0]).startswith("UP")
    process = Path(f"/proc/{a.daemon.child.pid}")
    assert process.stat().st_uid != os.geteuid()
    assert "CapEff:\t0000000000001000\n" in (process / "status").read_text()
    a.hear("WATCHDOG=1")

    a.type("echo 'rat = 1' >>/etc/raptor-gw/roof.toml")
    assert "the nearest is rate" in a.reload().stderr
    a.hear("RELOADING=1")
    assert "old settings" in a.hear("READY=1")
    assert site.a.pings(INNER_B)

    assert a.daemon.stop() == 0
    a.hear("STOPPING=1")
    assert a.type("ls /run/raptor-gw") == ""
