"""Under `route default`, nothing leaves in the clear, whatever is done to the host."""

import os
import signal
import socket

from tests.host.guard.road import MODEM, ROUTED, VAN
from tests.network import wait_for
from tests.ops.tools import needs
from tests.van import SERVER, SERVER_6, WEB, WEB_6, script

DELETE_RULES = """for family in -4 -6; do
    ip $family rule | cut -d: -f1 | grep -xE '[12][0-9]{4}' | xargs -rn1 ip $family rule delete priority
done"""
LEASE = """#!/bin/sh
[ -n "$ip" ] || exit 0
ip address replace "$ip/$mask" dev "$interface" valid_lft 600 preferred_lft 600
set -- $staticroutes
while [ $# != 0 ]; do ip route replace "$1" via "$2" dev "$interface"; shift 2; done
"""


def state_of(host):
    settings = "sysctl net.ipv4.ip_forward net.ipv6.conf.all.forwarding"
    return host.run(
        f"sh -c 'ip rule; ip -6 rule; ip route; ip -6 route; ip -br link; nft list ruleset; {settings}'"
    )


def wait_online(road):
    for host in road.van, road.lan:
        wait_for(lambda host=host: road.seen_as(host, WEB) == SERVER)
        wait_for(lambda host=host: road.seen_as(host, WEB_6) == SERVER_6)


def test_the_watch_sees_a_leak_and_a_stop_leaves_nothing(road):
    before = state_of(road.van), state_of(road.server)
    ends = road.tunnel()
    with road.chattering():
        wait_online(road)
    assert road.van.pings(MODEM)
    assert road.van.pings(WEB, "-I wwan1")
    assert road.van.pings(WEB_6, "-I wwan1")
    assert [end.stop() for end in ends] == [0, 0]
    assert (state_of(road.van), state_of(road.server)) == before
    road.chatter()
    assert road.leaks.take() >= {(WEB, 17, 9), (WEB_6, 17, 9), (MODEM, 17, 53)}


def test_either_layer_holds_alone_and_is_put_back(road):
    tx, _ = road.tunnel()
    whole = road.van.run("sh -c 'ip rule | sort; nft -s list ruleset | sort'")
    with road.chattering():
        for harm in "nft flush ruleset", DELETE_RULES, "nft flush chain inet raptor-gw-rgw0 own":
            with road.paused(tx):
                script(road.van, harm)
            wait_for(lambda: road.van.run("sh -c 'ip rule | sort; nft -s list ruleset | sort'") == whole)
        road.van.run("ip link set rgw0 down")
        tx.wait_for_cause(None, "device-down")
        road.van.run("ip link set rgw0 up")
        wait_online(road)
        tx.stop(signal.SIGKILL)
        road.van.run("nft flush ruleset", "ip link delete rgw0")
        road.chatter()
        tx.start()
        wait_online(road)


def test_a_service_is_guarded_from_boot_until_it_is_stopped(road):
    van, memory = road.van, {"GUARD_MEMORY": str(road.site.folder / "memory.json")}

    def guard(flag=""):
        done = van.attempt(f"raptor-gw guard {flag} {road.site.folder}/a.toml", env=os.environ | memory)
        assert (done.returncode, done.stderr) == (0, "")

    before = state_of(van)
    road.start(road.server, 'exit = "eth0"\nrole = "rx"\nlinks.wan.interface = "eth0"')
    tx = road.start(van, VAN, **memory)
    tx.status()
    road.write(van, ROUTED)
    assert tx.reload().reload_error is None
    assert tx.stop() == 0
    road.leaks.take()
    road.chatter()
    assert not road.leaks.take()
    guard("--down")
    assert state_of(van) == before

    # A boot, with a mistake in the config, and a modem that comes late.
    script(van, "ip link set wwan1 down; ip link set wwan1 name absent")
    road.write(van, f"rout = 1\n{ROUTED}")
    guard()
    road.leaks.take()
    with road.chattering():
        script(van, "ip link set absent name wwan1 up; ip route add 128.0.0.0/2 via 10.2.0.1")
        van.run("ip route add 192.0.0.0/2 via 10.2.0.1")
        road.chatter()
        assert road.start(van, f"rout = 1\n{ROUTED}", **memory).child.wait() == 2
        road.site.key.chmod(0o644)
        assert road.start(van, ROUTED, **memory).child.wait() == 2
    assert road.server.pings(WEB)
    assert road.internet.pings("10.2.0.2"), "whoever comes to mend it must get an answer"
    guard("--down")
    assert "rgw0" not in state_of(van)


@needs("udhcpc")
def test_no_route_from_a_link_s_network_wins(road):
    van = road.van
    tx, _ = road.tunnel()
    (lease := road.site.folder / "lease").write_text(LEASE)
    lease.chmod(0o755)
    routes = ",".join(
        f"{each},{MODEM}" for each in ("128.0.0.0/1", "192.0.0.0/2", WEB + "/32", "10.99.0.2/32")
    )
    offer = f"--dhcp-range=10.1.0.50,10.1.0.50 --dhcp-option=121,{routes} --no-ping --leasefile-ro"
    road.dnsmasq(road.internet, f"--port=0 {offer}")
    with road.chattering():
        with road.paused(tx):
            van.run(f"udhcpc -fqn -i wwan0 -O staticroutes -s {lease}")
            van.run(f"ip route add {WEB_6} via 2001:db8:1::1", "ip route add 2000::/3 via 2001:db8:1::1")
            van.run("ip address add 198.51.100.77/24 dev wwan1")  # as if the web were on the link
            assert not van.pings("10.99.0.2", "-W 0.1")
        wait_online(road)
        assert van.pings("10.99.0.2")
        with road.paused(tx):
            van.run("nft flush ruleset")
    assert "192.0.0.0/2" in tx.events("routes that lead past the tunnel are overridden")[0]["networks"]


def test_routed_networks_are_guarded_without_tracking_connections(road):
    tx, _ = road.tunnel(f'route = ["198.51.100.0/25", "2001:db8:9::/64"]\n{VAN}')
    assert " ct " not in road.van.run("nft list ruleset")
    with road.paused(tx):
        road.van.run(f"ip route add {WEB} via {MODEM}", "ip link set rgw0 down")
    assert road.leaks.take() == {(MODEM, 17, 53)}
    road.van.run("ip link set rgw0 up")
    wait_for(lambda: road.seen_as(road.van) == SERVER)


def test_a_family_that_the_tunnel_lacks_is_refused_at_once_and_tried_last(road):
    road.tunnel(ROUTED.replace(', "fd99::1/64"', ""))
    with road.van.socket(socket.AF_INET6, socket.SOCK_STREAM) as client:
        assert client.connect_ex((WEB_6, 7)) == 111
    (hosts := road.site.folder / "hosts").write_text(f"{WEB_6} web\n{WEB} web\n")
    found = road.van.run(f"sh -c 'mount --bind {hosts} /etc/hosts; getent ahosts web'")
    assert found.startswith(WEB)
    assert not road.leaks.take()
