"""Each command that doctor gives as a cure is run as it is printed, and the fault must go."""

import json
import re
import shlex

import pytest

from gateway.doctor import host as host_checks
from tests.host.test_device import lans  # noqa: F401
from tests.network import INNER_B, wait_for
from tests.ops.tools import needs
from tests.van import script

STATEFUL = """nft 'add table inet t; add chain inet t in { type filter hook input priority 0; policy drop; }'
nft 'add rule inet t in ct state established,related accept; add rule inet t in iifname { lo, rgw0 } accept'
nft add rule inet t in tcp dport 6330 accept"""
AS_FIREWALLD = """nft 'add table inet t; add chain inet t in { type filter hook input priority 0; }'
nft add chain inet t zone
nft 'add rule inet t in ct state vmap { established : accept, invalid : drop }'
nft add rule inet t in iifname rgw0 accept
nft 'add rule inet t in jump zone; add rule inet t in reject; add rule inet t zone udp dport 1-1023 accept'"""
AS_DOCKER = """sysctl net.ipv4.ip_forward=1
nft 'add table ip filter; add chain ip filter FORWARD { type filter hook forward priority 0; policy drop; }'
nft 'add chain ip filter DOCKER-USER; add rule ip filter FORWARD counter jump DOCKER-USER'
nft 'add rule ip filter FORWARD iifname docker0 accept; add rule ip filter FORWARD oifname docker0 accept'"""
NOT_OURS = ("cpu", "buffers", "priority")  # the test's own machine decides these


def complaints(host, arguments, wrapper="", ignored=NOT_OURS):
    done = host.attempt(f"{wrapper} raptor-gw doctor --json {arguments}")
    assert not done.stderr
    return [
        each for each in json.loads(done.stdout) if each["level"] != "ok" and each["subject"] not in ignored
    ]


def cure(host, findings):
    commands = [command for each in findings for command in re.findall("`(.*?)`", each["message"])]
    assert commands
    script(host, "\n".join(commands).replace("raptor-gw ", host.command("raptor-gw")[-1] + " "))


def write_config(site, role, links):
    path = site.folder / f"{role}.toml"
    tables = "".join(f"links.{name}.interface = '{name}'\n" for name in links)
    path.write_text(f"role = '{role}'\nkey_file = 'key'\ncontrol = '{role}.sock'\n{tables}")
    return path


@needs("ethtool")
def test_the_cures_for_the_key_and_the_interfaces(site):
    faults = {
        "off": ("ip link set off down", "is down"),
        "small": ("ip link set small mtu 1000", "MTU of 1000"),
        "port": ("ip link add br0 up type bridge; ip link set port master br0", "a port of br0"),
        "bare": ("ip address flush dev bare", "no address"),
        "no6": ("sysctl net.ipv6.conf.no6.disable_ipv6=1; ip address flush dev no6", "no address"),
        "slow": ("ethtool -K slow gro off", "offloads are off"),
        "twin": ("ip address add 10.98.0.7/24 dev twin; sysctl net.ipv4.conf.twin.rp_filter=1", "rp_filter"),
        "taken": ("ip address flush dev taken; ip address add fe80::7/64 dev taken", "failed DAD"),
        "named": (
            "ip link property add dev named altname other; ethtool -K named gro off",
            "-K named gro on",
        ),
    }
    for number, name in enumerate(faults):
        site.cable(name, number)
        site.a.run(f"ethtool -K {name} gro on")
    site.b.run("ip address add fe80::7/64 dev taken nodad")
    script(site.a, "\n".join(fault for fault, _ in faults.values()))
    wait_for(lambda: "dadfailed" in site.a.run("ip address show dev taken"))
    site.key.chmod(0o644)
    for batch in list(faults)[:5], list(faults)[5:]:
        config = write_config(site, "tx", batch)
        config.write_text(config.read_text().replace("= 'named'", "= 'other'"))
        found = complaints(site.a, config)
        for name in batch:
            assert any(
                faults[name][1] in each["message"] for each in found if each["subject"] == f"link {name}"
            )
        cure(site.a, found)
        wait_for(lambda config=config: not complaints(site.a, config))


@needs("nft")
@pytest.mark.parametrize(
    ("rules", "ipv4"), [(STATEFUL, True), (AS_FIREWALLD, False)], ids=["stateful", "zones"]
)
def test_the_firewall_s_cure_brings_the_tunnel_up(site, rules, ipv4):
    for host in site.a, site.b:
        script(host, f"sysctl net.ipv6.conf.default.accept_dad=0\n{rules}")
    site.cable("fso", addresses=ipv4)
    ends = {site.a: site.a.gateway("tx --fso fso"), site.b: site.b.gateway("rx --fso fso")}
    for host, end in ends.items():
        assert not end.status().up
        found = [
            each for each in complaints(host, f"--control {end.control}") if each["subject"] == "firewall"
        ]
        assert " drops UDP port 6330" in found[0]["message"]
        cure(host, found)
    wait_for(lambda: site.a.pings(INNER_B))
    assert all(
        each["subject"] != "firewall" for each in complaints(site.b, write_config(site, "rx", ["fso"]))
    )


@needs("nft")
def test_the_cure_for_docker_s_policy_lets_a_lan_through(site, lans):  # noqa: F811
    site.cable("fso")
    _, rx = site.tunnel("--fso fso", tx="--route 10.2.0.0/24")
    script(site.b, f"ip address add 10.2.0.1/24 dev lan\n{AS_DOCKER}")
    script(lans[1], "ip address add 10.2.0.2/24 dev lan; ip route add default via 10.2.0.1")

    def firewall():
        return [
            each for each in complaints(site.b, f"--control {rx.control}") if each["subject"] == "firewall"
        ]

    assert not site.a.pings("10.2.0.2", "-W 0.2")
    found = firewall()
    assert "as Docker has set it" in found[0]["message"]
    cure(site.b, found)
    wait_for(lambda: site.a.pings("10.2.0.2"))
    assert not firewall()


def test_the_cure_for_a_device_that_was_left(site):
    site.cable("fso")
    config = write_config(site, "tx", ["fso"])
    tx = site.a.start(f"raptor-gw run {config}", site.folder / "tx.sock")
    tx.status()
    tx.kill()
    cure(site.a, [each for each in complaints(site.a, config) if each["subject"] == "device"])
    assert "rgw0" not in site.a.run("ip link")


def test_a_refused_priority_is_named_until_the_right_is_given(site):
    if host_checks.check_real_time(None).level != "ok":
        pytest.skip("this machine refuses SCHED_FIFO to everyone")
    site.cable("fso")
    for wrapper, refused in ("prlimit --rtprio=0 setpriv --bounding-set -sys_nice", True), ("", False):
        control = site.folder / "control"
        tx = site.a.start(
            f"{wrapper} raptor-gw tx --fso fso --key-file {site.key} --control {control}", control
        )
        assert tx.status().real_time != refused
        found = complaints(site.a, shlex.join(["--control", str(control)]), ignored=())
        assert any("CAP_SYS_NICE" in each["message"] for each in found) == refused
        tx.stop()


def test_an_old_kernel_is_named():
    assert "Linux 5.7 or later" in next(host_checks.check_kernel("5.4.0-150-generic")).message
    assert not list(host_checks.check_kernel("5.10.0-8-amd64"))
