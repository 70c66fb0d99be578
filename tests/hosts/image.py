"""The guests' disk: this machine's Debian release, with its stock kernel and systemd."""

import hashlib
import shutil
import subprocess

from tests.ops.tools import ROOT, succeed
from tests.release.releases import LAST_COMMIT

PACKAGES = (
    "linux-image-cloud-amd64 systemd systemd-sysv udev dbus kmod sudo passwd python3 iproute2 iputils-ping "
    "nftables ifupdown isc-dhcp-client network-manager systemd-resolved ufw firewalld"
)
# Each test turns on what it needs.
OFF = "NetworkManager NetworkManager-wait-online systemd-resolved firewalld"
CONSOLE = """[Unit]
DefaultDependencies=no
After=basic.target
Conflicts=shutdown.target
Before=shutdown.target
[Service]
Environment=HOME=/root TERM=dumb PAGER=cat SYSTEMD_COLORS=0 LANG=C.UTF-8 PS1= PS2=
ExecStartPre=stty -F /dev/ttyS1 -echo
ExecStart=bash --norc --noediting
WorkingDirectory=/root
StandardInput=tty
TTYPath=/dev/ttyS1
KillSignal=SIGHUP
TimeoutStopSec=2
Restart=always
[Install]
WantedBy=multi-user.target
"""
FILES = {
    # A small initramfs unpacks quickly. udev loads the network driver later, as it does on a PC.
    "etc/initramfs-tools/conf.d/guest": "MODULES=list\nRESUME=none\n",
    "usr/share/initramfs-tools/modules.d/guest": "virtio_pci\nvirtio_blk\next4\ncrc32c_generic\n",
    "etc/dpkg/dpkg.cfg.d/guest": "force-unsafe-io\npath-exclude=/usr/share/locale/*\n",
    "etc/systemd/system/console.service": CONSOLE,
    "etc/fstab": "/dev/vda / ext4 defaults 0 0\n",
}
FINISH = f"""systemctl enable console; systemctl disable {OFF}
systemctl mask serial-getty@ttyS0 getty@tty1 apt-daily.timer apt-daily-upgrade.timer
rm -f /var/lib/dbus/machine-id /etc/hostname /etc/resolv.conf /etc/apt/sources.list; : >/etc/machine-id
echo 127.0.0.1 localhost roof-a roof-b >/etc/hosts"""
ON_A_LAYER = """
clean=$1 disk=$3 installed=$4; mount -t tmpfs tmpfs "$2"; cd "$2"; mkdir upper work root; shift 4
mount -t overlay overlay -o "lowerdir=$clean,upperdir=upper,workdir=work" root
cp "$installed" root/tmp/installed.deb; cp "$@" root/root
mount -t tmpfs tmpfs root/dev/shm
chroot root dpkg --install /tmp/installed.deb
umount root/dev/shm
mke2fs -q -t ext4 -d root "$disk" 3G
"""


def clean_debian():
    """The folder of its files, which is kept for the next run."""
    recipe = hashlib.sha256(repr((PACKAGES, FILES, FINISH)).encode()).hexdigest()[:8]
    root = ROOT / "build" / f"guest-{recipe}"
    if not root.exists():
        unfinished, extra = root.with_suffix(".new"), root.with_suffix(".files")
        shutil.rmtree(unfinished, ignore_errors=True)
        for name, text in FILES.items():
            (extra / name).parent.mkdir(parents=True, exist_ok=True)
            (extra / name).write_text(text)
        release = succeed("sh", "-c", ". /etc/os-release; echo $VERSION_CODENAME").strip()
        hooks = f"--setup-hook=sync-in {extra} /", f"--customize-hook=chroot \"$1\" sh -ec '{FINISH}'"
        options = "--quiet", "--variant=apt", "--architectures=amd64", f"--include={PACKAGES}"
        subprocess.run(["mmdebstrap", *options, *hooks, release, unfinished], check=True)
        shutil.rmtree(extra)
        unfinished.rename(root)
    return root


def make_disk(path, installed, *also):
    """With the package `installed`, which would take minutes under emulation. The others lie in /root."""
    layer = path.with_suffix(".layer")
    layer.mkdir()
    script = ["sh", "-ec", ON_A_LAYER, "sh", clean_debian(), layer, path, installed, *also]
    subprocess.run(["unshare", "--mount", *script], check=True)
    return path


def last_release_package():
    """Built once, from git history."""
    folder = ROOT / "build" / f"package-{LAST_COMMIT}"
    if not any(folder.glob("dist/*.deb")):
        shutil.rmtree(folder, ignore_errors=True)
        succeed("git", "clone", "--quiet", "--no-checkout", ROOT, folder)
        succeed("git", "-C", folder, "checkout", "--quiet", LAST_COMMIT)
        subprocess.run([folder / "debian/build"], check=True)
    return next(folder.glob("dist/*.deb"))
