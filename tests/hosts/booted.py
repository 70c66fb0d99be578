"""`make test-hosts`: the manual on two booted guests, with real systemd, a stock kernel and real managers.

A boot is costly, so the tests are one story, and run in this order.
"""

import pytest

from tests.host.guard.road import FROM_SERVER, MODEM, NAME, PEER
from tests.host.guard.test_names import NAT_BY_HAND
from tests.hosts.street import Street
from tests.lab.namespaces import two_namespaces
from tests.network import INNER_B, Site
from tests.ops.tools import ROOT, needs
from tests.packaging.roof import commands_under, far_command, token
from tests.van import SERVER, SERVER_6, WEB, WEB_6, recipe

pytestmark = [*map(needs, ("mmdebstrap", "qemu-system-x86_64", "dnsmasq")), pytest.mark.timeout(3600)]

HUB_PAGE = (ROOT / "docs/internet.md").read_text()
INSTALL, SET_UP = commands_under("2. Set up the first roof")
FORWARDING = "/proc/sys/net/ipv4/ip_forward"  # the guests have no procps, which the package must not need
START_AFRESH = "systemctl disable --now raptor-gw@roof; rm /etc/raptor-gw/*"
NOTHING_IS_LEFT = (
    "! { ip link; ip route; ip -6 route; nft list ruleset; ip rule | grep fwmark; } | grep -E 'rgw0|fwmark'"
)
MODEMS_BY_IFUPDOWN = (
    "allow-hotplug wwan0 wwan1\niface wwan0 inet dhcp\n    metric 100\niface wwan1 inet dhcp\n    metric 200"
)
MODEMS_BY_NETWORKD = "[Match]\nName=wwan*\n[Network]\nDHCP=yes"


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    (package,) = ROOT.glob("dist/raptor-gw_*_amd64.deb")
    with two_namespaces() as namespaces:
        site = Site(tmp_path_factory.mktemp("hosts"), namespaces)
        try:
            yield Street(site, package)
        finally:
            site.close()


def assert_online(street):
    street.van_is_seen_as(SERVER)
    street.van_is_seen_as(SERVER_6, WEB_6)
    street.lan_is_seen_as(SERVER)
    street.a.until(f"getent ahostsv4 {NAME} | grep -w {FROM_SERVER}")
    assert street.ask(street.lan, MODEM) == FROM_SERVER or street.ask(street.lan, MODEM) == FROM_SERVER
    assert street.leaks.take() == set()


def test_the_last_release_s_recipe_works_through_an_upgrade(street):
    a, b = street.a, street.b
    van, server = recipe("Across the internet, behind NAT", "toml")
    a.write("/etc/network/interfaces.d/modems", MODEMS_BY_IFUPDOWN)
    a.write("/etc/raptor-gw/roof.toml", 'route = ["default"]\n' + van.replace("vpn.example.net", PEER))
    b.write("/etc/raptor-gw/roof.toml", server)
    for guest in a, b:
        guest.write("/etc/raptor-gw/key", street.site.key.read_text())
        guest.type("cd /etc/raptor-gw; chown raptor-gw key; chmod 600 key")
    b.type(f"echo 1 >{FORWARDING}\n{NAT_BY_HAND}\nsystemctl enable --now raptor-gw@roof")
    a.type("ifup wwan0 wwan1; systemctl enable --now raptor-gw@roof chatter")
    a.until(f"ping -c1 {INNER_B}")
    assert (WEB, 17, 9) in street.leaks.take(), "the pushed route draws it out of the last release's tunnel"

    index = a.type("cat /sys/class/net/rgw0/ifindex")
    a.type(f"{INSTALL} -y")
    street.van_is_seen_as(SERVER)
    assert a.type("cat /sys/class/net/rgw0/ifindex") == index
    street.leaks.take()
    street.reboot(a)
    street.van_is_seen_as(SERVER)
    assert street.leaks.take() == set()
    a.type(f"systemctl disable --now chatter; {START_AFRESH}; {NOTHING_IS_LEFT}")
    a.type("ifdown wwan0 wwan1; rm /etc/network/interfaces.d/modems")
    b.type(f"{START_AFRESH}; nft delete table ip van; echo 0 >{FORWARDING}")


def test_the_tutorial_beside_network_manager_ufw_and_firewalld(street):
    a, b = street.a, street.b
    a.type("systemctl enable --now NetworkManager; ufw --force enable")
    b.type("systemctl enable --now firewalld; ip link set eth1 up")
    printed = a.type(SET_UP)
    b.type(f"echo {token(printed)} | {far_command(printed)}")
    a.until(f"ping -c1 {INNER_B}")
    assert a.type("nmcli -t device").count(":unmanaged:") >= 2
    look = "ls -lR --full-time /etc/raptor-gw /etc/NetworkManager /etc/ufw; "
    look += "systemctl show -p MainPID raptor-gw@roof"
    before = a.type(look)
    assert token(a.type(SET_UP)) == token(printed)
    assert a.type(look) == before

    street.reboot(a, b)
    a.until(f"ping -c1 {INNER_B}")
    a.unplug("eth1")
    a.plug("eth1")
    a.unplug("eth2")
    a.until(f"ping -c1 {INNER_B}")
    assert a.type(commands_under("4. See it work")[0]).startswith(("UP", "DEGRADED"))
    a.plug("eth2")
    b.type("systemctl reload raptor-gw@roof; mv /etc/raptor-gw/key /root; ! systemctl reload raptor-gw@roof")
    for guest in a, b:
        guest.type(f"{START_AFRESH}; {NOTHING_IS_LEFT}")


def test_the_hub_s_page_under_network_manager_and_firewalld(street):
    a, b = street.a, street.b
    b.type(*commands_under("1. The server", HUB_PAGE))
    printed = b.type(*commands_under("2. A site", HUB_PAGE))
    a.type(f"echo {token(printed)} | " + "\n".join(commands_under("3. The van", HUB_PAGE)))
    street.leaks.take()
    a.type("systemctl enable --now chatter")
    assert_online(street)


def test_nothing_leaks_through_a_boot_under_networkd_with_a_late_modem(street):
    a, b = street.a, street.b
    a.write("/etc/systemd/network/20-modems.network", MODEMS_BY_NETWORKD)
    a.type("systemctl disable NetworkManager; systemctl enable systemd-networkd systemd-resolved nftables")
    a.type("ln -sf /run/systemd/resolve/stub-resolv.conf /etc/resolv.conf")
    b.type("systemctl disable firewalld; sed -i s/^ENABLED=no/ENABLED=yes/ /etc/ufw/ufw.conf")
    a.unplug("wwan1")
    street.reboot(a, b)
    assert_online(street)
    a.plug("wwan1")
    a.until("ip route | grep 'default via 10.2.0.1'")
    a.type("systemctl restart nftables systemd-networkd raptor-gw@roof; ufw reload")
    a.type("systemctl kill --signal=KILL raptor-gw@roof")
    b.type("ufw reload")
    assert_online(street)


def test_the_guard_stands_while_no_start_succeeds_and_goes_with_a_stop(street):
    a = street.a
    a.type("sed -i '1i rout = 1' /etc/raptor-gw/roof.toml; chmod 644 /etc/raptor-gw/key")
    street.reboot(a)
    a.until("journalctl -b -u raptor-gw@roof | grep -c 'no such setting' | grep -vx '[01]'")
    assert street.leaks.take() == set()
    assert street.internet.pings("10.1.0.2", "-W 30")
    a.type("systemctl stop raptor-gw@roof")
    a.until(NOTHING_IS_LEFT)
    street.van_is_seen_as("10.[12].0.2")
    assert (WEB, 17, 9) in street.leaks.take()


def test_a_purge_leaves_nothing(street):
    a, b = street.a, street.b
    a.type("! systemctl start raptor-gw@roof; ip link show rgw0-sink")
    for guest in a, b:
        guest.type(f"apt-get purge -y raptor-gw; {NOTHING_IS_LEFT}")
        assert (
            guest.type("find /etc /var/lib -name '*raptor-gw*'; ufw show added | grep raptor-gw || true")
            == ""
        )
    assert b.type(f"cat {FORWARDING}") == "0\n"
    street.van_is_seen_as("10.[12].0.2")
