import json
import os
import shutil
import tarfile

import pytest

from gateway.config import write_key
from gateway.doctor import host
from tests.network import COMMAND
from tests.ops.tools import needs, run

CONFIG = """
role = "tx"
key_file = "key"
control = "control.sock"
"""


@pytest.fixture
def config(tmp_path):
    write_key(tmp_path / "key")
    return tmp_path / "roof.toml"


def examine(config, links, script, wrapper=""):
    """Runs doctor in a new network namespace that `script` has set up. Returns its complaints by subject."""
    if os.geteuid() or not shutil.which("ip"):
        pytest.skip("needs root and iproute2")
    config.write_text(
        CONFIG + "".join(f"[links.{name}]\ninterface = '{name}'\n{more}\n" for name, more in links)
    )
    done = run(
        "unshare", "--net", "sh", "-ec", f'{script}\n{wrapper} "$0" doctor --json "$1"', COMMAND, config
    )
    assert not done.stderr
    found = {}
    for finding in json.loads(done.stdout):
        if finding["level"] != "ok" and finding["subject"] not in ("cpu", "buffers", "priority"):
            found[finding["subject"]] = finding["message"]
    return done.returncode, found


def cable(name, address=None, up=True):
    script = f"ip link add {name} type veth peer name {name}-far; ip link set {name} up\n"
    script += f"ip link set {name}-far up\n" if up else ""
    return script + (f"ip address add {address} dev {name}\n" if address else "")


@needs("ethtool")
def test_a_sound_host_passes(config):
    script = cable("fso", "10.1.0.1/24") + "ethtool -K fso gro on"
    assert examine(config, [("fso", "")], script) == (0, {})


def test_each_fault_of_an_interface_gets_its_own_cure(config):
    script = "echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6; ip link add off type veth\n"
    script += cable("unplugged", up=False) + cable("bare")
    script += cable("small", "10.1.0.1/24") + "ip link set small mtu 1000"
    cures = {
        "absent": "no interface absent",
        "off": "ip link set off up",
        "unplugged": "no carrier",
        "bare": "no address",
        "small": "MTU of 1000",
    }
    code, found = examine(config, [(name, "") for name in cures], script)
    assert code == 1
    for name, cure in cures.items():
        assert cure in found[f"link {name}"]


@needs("ethtool")
@needs("nft")
def test_what_the_kernel_would_drop_or_slow_is_found(config):
    addresses = {"twin": "10.1.0.1/24", "routed": "10.1.0.2/24", "slow": "10.2.0.1/24", "fine": "10.3.0.1/24"}
    script = "".join(
        f"{cable(name, address)} ethtool -K {name} gro on\n" for name, address in addresses.items()
    )
    script += """ethtool -K slow gro off; echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter
        for each in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 1 >$each; done
        nft 'add table inet f; add chain inet f input { type filter hook input priority 0; policy drop; }'"""
    links = [("twin", ""), ("routed", "peer = '10.3.0.2'"), ("slow", ""), ("fine", "peer = '10.3.0.2'")]
    code, found = examine(config, links, script)
    assert code == 0
    assert "twin/rp_filter=2" in found.pop("link twin")
    assert "routed/rp_filter=2" in found.pop("link routed")
    assert "ethtool -K slow gro on" in found.pop("link slow")
    assert "ct state established accept" in found.pop("firewall")
    assert not found


def test_a_missing_capability_and_an_open_key_are_found(config):
    config.with_name("key").chmod(0o644)
    code, found = examine(config, [("lo", "")], "ip link set lo up", "setpriv --bounding-set -net_admin")
    assert code == 1
    assert "CAP_NET_ADMIN" in found["capabilities"]
    assert "chmod 600" in found["key"]


def test_a_missing_tun_and_a_plain_processor_are_found(tmp_path):
    assert "modprobe tun" in host.check_tun(tmp_path / "tun").message
    (cpuinfo := tmp_path / "cpuinfo").write_text("processor\t: 0\nFeatures\t: fp asimd crc32\n")
    assert "ChaCha20" in next(host.check_processor(cpuinfo)).message


def test_a_library_that_leaves_the_processor_unused_is_named():
    vaes = {"aes", "vaes", "avx512f"}
    assert "libipsec-mb-dev" in host.check_aes_library("OpenSSL 3.0.19 27 Jan 2026", vaes).message
    assert "intel-ipsec-mb 1.3.0 runs" in host.check_aes_library("intel-ipsec-mb 1.3.0", vaes).message
    assert "OpenSSL 3.0.19 runs" in host.check_aes_library("OpenSSL 3.0.19", {"aes"}).message


@pytest.mark.parametrize(("mistake", "code"), [("", 1), ("mtu = '{key}'\n", 2)])
def test_the_bundle_holds_no_key_even_one_pasted_into_the_config(config, mistake, code):
    key = config.with_name("key").read_text().strip()
    config.write_text(f"# {key}\n{mistake.format(key=key)}{CONFIG}[links.fso]\ninterface = 'absent0'")
    bundle = config.with_name("bundle.tar.gz")
    assert run(COMMAND, "doctor", config, "--bundle", bundle).returncode == code
    with tarfile.open(bundle) as archive:
        files = {
            entry.name.rpartition("/")[2]: archive.extractfile(entry).read().decode() for entry in archive
        }
    assert ("mtu" if mistake else "absent0") in files["findings.json"]
    assert "lo" in json.loads(files["host.json"])["interfaces"]
    assert not any(key[:20] in text for text in files.values())


def test_a_bundle_overwrites_no_other_kind_of_file(config):
    key = config.with_name("key")
    before = key.read_text()
    assert run(COMMAND, "doctor", "--bundle", key).returncode == 2
    assert key.read_text() == before
