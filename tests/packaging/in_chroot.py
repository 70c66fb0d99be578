"""`make test-deb`: the Debian package on clean hosts, which have no compiler and reach no package index."""

import shutil
import subprocess

import pytest

from tests.network import INNER_B, wait_for
from tests.ops.tools import ROOT, needs, succeed
from tests.packaging.roof import Roof, commands_under, far_command, token

pytestmark = [needs("mmdebstrap"), pytest.mark.timeout(900)]

INSTALL, SET_UP = commands_under("2. Set up the first roof")
UNIT = "raptor-gw@.service"

# Each host is a layer over one clean Debian, with the package in the folder where it starts.
CLEAN_HOST = """
mkdir "$2"; mount -t tmpfs tmpfs "$2"; cd "$2"; mkdir upper work root
mount -t overlay overlay -o "lowerdir=$1,upperdir=upper,workdir=work" root
cp "$3" root/
mount -t proc proc root/proc
mount -t tmpfs -o mode=755 tmpfs root/dev; mkdir root/dev/net root/dev/shm
mknod -m 666 root/dev/null c 1 3; mknod -m 666 root/dev/net/tun c 10 200
"""
# A stand-in that writes down what the maintainer scripts ask of a systemd that runs.
RECORD_SYSTEMCTL = r"""
mkdir -p /run/systemd/system
printf '#!/bin/sh\necho "$*" >>/asked\n' >/usr/bin/systemctl
"""
FETCH_PAGE = 'import urllib.request as web; print(web.urlopen("http://127.0.0.1:9464/").read().decode())'


@pytest.fixture(scope="module")
def package():
    (path,) = ROOT.glob(f"dist/raptor-gw_*_{succeed('dpkg', '--print-architecture').strip()}.deb")
    return path


@pytest.fixture(scope="module")
def debian():
    """This machine's release, since the package is for its Python. It is kept for the next run."""
    folder = ROOT / "build" / "clean-debian"
    if not folder.exists():
        release = succeed("sh", "-c", ". /etc/os-release; echo $VERSION_CODENAME").strip()
        unfinished = folder.with_suffix(".new")
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.mkdir(parents=True)
        wanted = "--include=iproute2,iputils-ping,libnftables1,passwd,python3,systemd"
        subprocess.run(["mmdebstrap", "--quiet", "--variant=apt", wanted, release, unfinished], check=True)
        unfinished.rename(folder)
    return folder


@pytest.fixture
def clean_host(site, debian, package):
    def make(host):
        layer = site.folder / host.side
        return Roof(host, CLEAN_HOST, debian, layer, package, root=layer / "root")

    site.cable("eth1", addresses=False)
    site.cable("eth2", addresses=False)
    return make


def install(roof):
    return roof.type(f"{INSTALL} -y")


def join(first, second):
    printed = first.type(SET_UP)
    second.type(far_command(printed), input=token(printed))


def files(roof):
    """But for what apt, dpkg and useradd write about themselves."""
    theirs = ("/proc", "/dev", "/var/log", "/var/cache", "/var/lib/apt", "/var/lib/dpkg", "/etc/*-", "/tmp")
    skip = " ".join(f"-path '{path}' -prune -o" for path in theirs)
    return set(
        roof.type(f"find / {skip} -name __pycache__ -prune -o -print; cat /etc/passwd /etc/group").split("\n")
    )


@needs("lintian")
def test_lintian_finds_nothing(package):
    found = subprocess.run(["lintian", "--fail-on=error,warning", package], capture_output=True, text=True)
    assert found.returncode == 0, found.stdout + found.stderr


def test_two_commands_a_host_carry_a_ping_and_a_purge_leaves_nothing(site, clean_host):
    a, b = clean_host(site.a), clean_host(site.b)
    a.type("! command -v cc && ! command -v pip")
    before = files(a)
    install(a)
    install(b)
    join(a, b)
    a.boot()
    b.boot()
    wait_for(lambda: site.a.pings(INNER_B))
    assert a.type("raptor-gw status").startswith("UP")
    assert "<!doctype html>" in a.type(f"python3 -c '{FETCH_PAGE}'")
    assert "The gateway started" in a.type("raptor-gw history; test -s /var/lib/raptor-gw/history-*3")
    assert "setup" in a.type("zcat /usr/share/man/man1/raptor-gw.1.gz")
    assert "setup" in a.type("cat /usr/share/bash-completion/completions/raptor-gw")
    a.type("test -s /usr/share/raptor-gw/monitoring/alerts.yml")

    assert a.daemon.stop() == 0
    a.type("apt-get remove -y raptor-gw; test -s /etc/raptor-gw/key; test ! -e /usr/lib/raptor-gw")
    a.type("apt-get purge -y raptor-gw")
    assert files(a) == before


def test_an_upgrade_keeps_the_files_and_restarts_without_a_stop(site, clean_host):
    a, b = clean_host(site.a), clean_host(site.b)
    a.type(
        "dpkg-deb -R raptor-gw_*.deb older; sed -i 's/^Version:.*/Version: 0.9/' older/DEBIAN/control;"
        "dpkg-deb -Znone -b older older.deb; dpkg -i older.deb"
    )
    install(b)
    join(a, b)
    a.boot()
    b.boot()
    look = "ls -l --full-time /etc/raptor-gw; cat /etc/raptor-gw/*"
    before = a.type(look)

    a.type(RECORD_SYSTEMCTL)
    assert "over (0.9)" in install(a)
    assert a.type(look) == before
    asked = [
        line for line in a.type("cat /asked").splitlines() if "is-" not in line and "system-" not in line
    ]
    assert [line.split()[0] for line in asked][-2:] == ["daemon-reload", "try-restart"]
    assert not any("stop" in line for line in asked)
    wait_for(lambda: site.a.pings(INNER_B))
    a.daemon.stop()
    a.boot()
    wait_for(lambda: site.a.pings(INNER_B))


def test_a_host_with_the_wheel_moves_to_the_package(site, clean_host):
    a = clean_host(site.a)
    # What the first release's tutorial left.
    a.type(
        rf"""
        mkdir -p /opt/raptor-gw/bin /opt/raptor-gw/share/raptor-gw /etc/raptor-gw
        printf '#!/bin/sh\nexit 9\n' >/opt/raptor-gw/bin/raptor-gw; chmod +x /opt/raptor-gw/bin/raptor-gw
        ln -s /opt/raptor-gw/bin/raptor-gw /usr/local/bin/
        useradd --system raptor-gw
        install -m 600 -o raptor-gw /dev/null /etc/raptor-gw/key
        echo {site.key.read_text().strip()} >/etc/raptor-gw/key
        printf 'role = "tx"\n[links.fso]\ninterface = "eth1"\n' >/etc/raptor-gw/roof.toml
        cat >/opt/raptor-gw/share/raptor-gw/{UNIT}
        systemctl link /opt/raptor-gw/share/raptor-gw/{UNIT}; systemctl enable raptor-gw@roof
        """,
        input=(ROOT / "systemd" / UNIT).read_text(),
    )
    install(a)
    a.type("rm -r /opt/raptor-gw")
    assert a.type("systemctl is-enabled raptor-gw@roof") == "enabled\n"
    a.boot()
    site.b.gateway("rx --fso eth1")
    wait_for(lambda: site.a.pings(INNER_B))
