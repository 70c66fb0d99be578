"""Routes and bridges, and the manual's recipes as they are written."""

import json
import re
import signal

from tests.host.test_device import lans, link_of  # noqa: F401
from tests.network import INNER_B, wait_for
from tests.van import SERVER, WEB, recipe, script

BEHIND_NAT, THROUGH_THE_SERVER = "Across the internet, behind NAT", "All traffic through the server"


def start(host, name, text):
    (path := host.site.folder / name).write_text(text)
    return host.gateway(f"run {path}")


def start_server(site):
    return start(site.b, "server.toml", recipe(THROUGH_THE_SERVER, "toml")[1] + recipe(BEHIND_NAT, "toml")[1])


def routing_of(host):
    return host.run("sh -c 'ip rule; ip -6 rule; ip route show table all'")


def leaves_by(host, address):
    found = host.attempt(f"ip -json route get {address}")
    device = None if found.returncode else json.loads(found.stdout)[0]["dev"]
    return None if device == "rgw0-sink" else device


def test_all_traffic_goes_through_the_server_and_none_leaks_whatever_happens(site, van):
    before = routing_of(site.a)
    rx, tx = start_server(site), van.start(recipe(BEHIND_NAT, "toml")[0])
    tx.wait_up("lte", "sat")
    wait_for(lambda: site.a.pings(INNER_B))
    assert SERVER not in van.sources_seen()

    van.config.write_text(recipe(THROUGH_THE_SERVER, "toml")[0] + van.config.read_text())
    assert tx.reload().reload_error is None
    van.assert_only_through_the_server()
    assert site.a.pings("10.1.0.1")
    assert site.a.pings(WEB, "-I wwan1")

    site.a.run("sysctl net.ipv4.conf.all.rp_filter=1")
    for number in signal.SIGKILL, signal.SIGUSR2:
        tx.stop(number)
        assert not van.sources_seen()
        tx.start()  # its resolver is behind the tunnel
        tx.wait_until(lambda now: now.up and all(link.up and link.inbound.up for link in now.links.values()))
        van.assert_only_through_the_server()

    site.a.run("ip link set rgw0 down")
    assert not van.sources_seen()
    tx.wait_for_cause(None, "device-down")
    site.a.run("ip link set rgw0 up")
    van.assert_only_through_the_server()

    routes = site.a.run("ip route")
    site.a.run("ip route flush protocol 133")
    wait_for(lambda: site.a.run("ip route") == routes)

    script(site.a, "ip route delete default via 10.1.0.1; ip route delete default via 10.2.0.1")
    assert "there is no route to 203.0.113.2" in tx.wait_for_cause(None, "no-route").problem.message
    assert not van.sources_seen() - {SERVER}
    script(
        site.a, "ip route add default via 10.1.0.1 metric 100; ip route add default via 10.2.0.1 metric 200"
    )
    van.assert_only_through_the_server()

    assert tx.stop() == rx.stop() == 0
    assert routing_of(site.a) == before


def test_a_fall_back_is_taken_only_while_the_tunnel_is_down(site, van):
    rx = start_server(site)
    tx = van.start(
        'route = "default"\nfallback = true\naddress = "10.99.0.1/24"\n' + recipe(BEHIND_NAT, "toml")[0]
    )
    tx.wait_up()
    wait_for(lambda: SERVER in van.sources_seen())
    rx.stop()
    wait_for(lambda: "10.1.0.2" in van.sources_seen())
    assert leaves_by(site.a, INNER_B) is None
    rx.start()
    wait_for(lambda: SERVER in van.sources_seen())


def test_routes_follow_a_reload_and_clean_removes_what_a_killed_gateway_left(site):
    site.cable("fso")
    site.a.run("ip route add default via 10.98.0.2")
    rules, text = site.a.run("ip rule"), 'role = "tx"\nlinks.fso.interface = "fso"\nroute = {}'
    tx = start(site.a, "tx.toml", text.format(["192.168.2.0/24", "fd02::/64"]))
    tx.status()
    assert [leaves_by(site.a, each) for each in ("192.168.2.1", "fd02::1", "192.168.3.1")] == [
        "rgw0",
        "rgw0",
        "fso",
    ]
    (site.folder / "tx.toml").write_text(text.format(["192.168.3.0/24"]))
    tx.reload()
    assert [leaves_by(site.a, each) for each in ("192.168.2.1", "fd02::1", "192.168.3.1")] == [
        "fso",
        None,
        "rgw0",
    ]

    assert "a gateway has it" in site.a.attempt("raptor-gw clean").stderr
    tx.kill()
    assert leaves_by(site.a, "192.168.3.1") == "rgw0"
    site.a.run("raptor-gw clean")
    assert leaves_by(site.a, "192.168.3.1") == "fso"
    assert site.a.run("ip rule") == rules
    assert "rgw0" not in site.a.run("ip link")


def test_a_backup_route_takes_over_in_the_dark_but_a_default_route_takes_nothing(site):
    links = site.emulate()
    site.cable("spare", 5)
    tx, _ = site.tunnel(tx="--route 192.168.3.0/24 --route 192.168.4.0/24")
    script(
        site.a,
        """ip route add default via 10.98.5.2
        for each in 192.168.2.0/24 fd02::/64; do ip route add $each dev rgw0 metric 10; done
        ip route add 192.168.5.0/24 dev rgw0; ip route add fd05::/64 dev rgw0; ip route add ::/0 dev spare
        for to in 192.168.2.0/24 fd02::/64 192.168.3.0/24; do ip route add $to dev spare metric 99; done""",
    )
    addresses = "192.168.2.1", "fd02::1", "192.168.3.1", "192.168.4.1", "192.168.5.1", "fd05::1", INNER_B
    for loss, expected in (1, ["spare", "spare", "spare", *[None] * 4]), (0, ["rgw0"] * 7):
        for link in links.values():
            link.change(loss=loss)
        wait_for(lambda expected=expected: [leaves_by(site.a, each) for each in addresses] == expected)
    assert tx.status().problem is None

    site.a.run(f"ip route add {INNER_B} via {INNER_B}")
    wait_for(lambda: f"{INNER_B} dev rgw0-sink" in site.a.run("ip route"))
    site.a.run(f"ip route add 192.168.6.0/24 via {INNER_B}")
    assert leaves_by(site.a, "192.168.6.1") == "rgw0", "the sink is nobody's next hop"


def test_the_bridge_is_made_at_the_start_and_the_device_is_kept_in_it(site, lans):  # noqa: F811
    heading = "A bridge that is there after a boot"
    (config,), (unit,) = recipe(heading, "toml"), recipe(heading, "ini")
    site.cable("eth1")
    ends = start(site.a, "a.toml", config), start(site.b, "b.toml", config.replace('"tx"', '"rx"'))
    for number, (gateway, host, end) in enumerate(zip((site.a, site.b), lans, ends, strict=True), 1):
        assert not end.wait_for_cause(None, "no-bridge").up
        gateway.run("ip link set lan down", "ip link set lan name eth0")
        gateway.run(*re.findall(r"ExecStartPre=-?\+(.*)", unit))
        host.run(f"ip address add 10.5.0.{number}/24 dev lan")
    wait_for(lambda: lans[0].pings("10.5.0.2"))
    assert "10.99" not in site.a.run("ip address")

    site.a.run("ip link set rgw0 nomaster")
    wait_for(lambda: link_of(site.a).get("master") == "br0")
    site.a.run("ip link add br1 up type bridge")
    for line, master in ('bridge = "br1"', "br1"), ("", None):
        (site.folder / "a.toml").write_text(config.replace('bridge = "br0"', line))
        assert ends[0].reload().reload_error is None
        assert link_of(site.a).get("master") == master
