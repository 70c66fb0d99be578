"""`make test-deb ARCH=arm64`: the package for another processor, in a clean chroot under qemu-user."""

import os
import random
import shlex
import shutil
import subprocess

import pytest

from tests.ops.tools import ROOT, needs, succeed

pytestmark = [needs("mmdebstrap"), needs("qemu-aarch64-static"), pytest.mark.timeout(1800)]

# Since Linux 6.7 a user namespace has a binfmt_misc of its own, so this machine's stays as it is.
EMULATE = """
mount -t binfmt_misc binfmt_misc /proc/sys/fs/binfmt_misc
grep -v '^#' /usr/lib/binfmt.d/qemu-aarch64.conf >/proc/sys/fs/binfmt_misc/register
mount --rbind /proc "$0/proc"; mount --rbind /dev "$0/dev"
exec env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin chroot "$0" sh -ec "$1"
"""
# Unpacked and not configured, which would take many minutes. The package's own scripts do run.
INSTALL = """
printf 'root:x:0:0::/root:/bin/sh\\n' >/etc/passwd; printf 'root:x:0:\\n' >/etc/group
mkdir -p /var/lib/dpkg/info /var/lib/dpkg/updates; touch /var/lib/dpkg/status
dpkg --force-depends --install /raptor-gw_*.deb 2>&1
"""


def test_the_arm64_package_carries_a_file_from_this_machine(site):
    (package,) = ROOT.glob("dist/raptor-gw_*_arm64.deb")
    root, release = (
        site.folder / "root",
        succeed("sh", "-c", ". /etc/os-release; echo $VERSION_CODENAME").strip(),
    )
    depends = [each.split()[0] for each in succeed("dpkg-deb", "--field", package, "Depends").split(",")]
    wanted = f"--include=coreutils,dash,diffutils,dpkg,findutils,libc-bin,{','.join(depends)}"
    subprocess.run(
        ["mmdebstrap", "--variant=extract", "--architectures=arm64", wanted, release, root], check=True
    )
    site.stack.callback(shutil.rmtree, root)
    for folder in "proc", "dev", "tmp", "run":
        (root / folder).mkdir(exist_ok=True)
    shutil.copy(package, root)
    shutil.copy(site.key, root / "key")
    (sent := site.folder / "sent").write_bytes(random.Random(1).randbytes(3_000_000))
    site.cable("fso")

    def start(script):
        line = [
            "unshare",
            "--user",
            "--map-root-user",
            "--mount",
            "sh",
            "-ec",
            EMULATE,
            os.fspath(root),
            script,
        ]
        return site.b.start(shlex.join(line))

    installing = start(f"{INSTALL}\nuname -m; raptor-gw --version")
    assert installing.child.wait() == 0, installing.log()
    assert "aarch64" in installing.log()
    receiver = start("raptor-gw receive /received --fso fso --key-file /key --control /run/control")
    sender = site.a.gateway(f"send {sent} --fso fso,peer=10.98.0.2")
    assert (receiver.child.wait(), sender.child.wait()) == (0, 0)
    assert (root / "received").read_bytes() == sent.read_bytes()
