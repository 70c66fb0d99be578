"""`exit` and `publish`, beside other firewalls, and what status says where traffic is not passed on."""

import socket

from tests.host.guard.road import EXIT, LAN_HOST, LAN_HOST_6, ROUTED, family
from tests.network import wait_for
from tests.ops.tools import needs
from tests.van import SERVER, SERVER_6, WEB, WEB_6, script

HUB = """role = "rx"
address = ["10.99.0.2/24", "fd99::2/64"]
links.wan.interface = "eth0"
sites.van = { key_file = "key", networks = ["10.99.0.1", "fd99::1", "192.168.1.0/24", "fd01::/64"] }
"""
PUBLISH = f'publish = ["tcp:8443={LAN_HOST}:443", "tcp:8443=[{LAN_HOST_6}]:443", "udp:5004={LAN_HOST}"]\n'
AS_DOCKER = """sysctl net.ipv4.ip_forward=1
iptables -N DOCKER-USER; iptables -A FORWARD -j DOCKER-USER; iptables -P FORWARD DROP"""


def test_a_published_port_leads_to_the_lan_and_nothing_else_does(road):
    _, rx = road.tunnel(server=f'exit = "eth0"\n{PUBLISH}{HUB}')
    camera = road.lan.socket(socket.AF_INET6, socket.SOCK_STREAM)
    camera.bind(("::", 443))
    camera.listen()
    for caller, address in (
        (road.internet, SERVER),
        (road.internet, SERVER_6),
        (road.server, SERVER),
        (road.van, SERVER),
    ):
        client = caller.socket(family(address), socket.SOCK_STREAM)
        client.connect((address, 8443))
        accepted, (source, *_) = camera.accept()
        accepted.close()
        assert caller is not road.internet or source.endswith(client.getsockname()[0])

    (stream := road.lan.socket()).bind((LAN_HOST, 5004))
    road.internet.run(f"ip route add 192.168.1.0/24 via {SERVER}")
    road.internet.socket().sendto(b"routed", (LAN_HOST, 5004))
    road.internet.socket().sendto(b"published", (SERVER, 5004))
    assert stream.recv(99) == b"published"

    road.internet.run("ip address add 169.254.7.7 dev lo")
    assert road.server.pings("169.254.7.7")
    assert not road.van.pings("169.254.7.7")

    road.write(road.server, f'exit = "eth0"\npublish = "tcp:1=192.168.9.9"\n{HUB}')
    assert "no site has 192.168.9.9" in rx.reload().problem.message


@needs("iptables")
def test_traffic_passes_docker_s_policy_but_not_the_operator_s_rules(road):
    for host in road.van, road.server:
        script(host, AS_DOCKER)
    before = road.server.run("iptables -S")
    _, rx = road.tunnel(f'bypass = "port=5060"\n{ROUTED}')
    wait_for(lambda: road.seen_as(road.lan) == SERVER)
    assert road.seen_as(road.lan, WEB, 5060, 9) == "10.1.0.2"
    assert "--mark 0x80000000/0x80000000" in road.server.run("iptables -S FORWARD")

    script(road.server, "iptables -F FORWARD; iptables -I FORWARD -j DOCKER-USER")
    wait_for(lambda: road.seen_as(road.lan) == SERVER)
    road.server.run("iptables -A DOCKER-USER -p tcp --dport 7 -j DROP")
    assert road.seen_as(road.lan, seconds=0.2) is None
    road.server.run("iptables -F DOCKER-USER")
    assert rx.stop() == 0
    assert road.server.run("iptables -S") == before


def test_a_hub_names_each_reason_why_nothing_passes(road):
    _, rx = road.tunnel(server=HUB)
    assert rx.status().problem is None
    road.van.start(f"ping -ni 0.1 {WEB}")
    firewall = "nft 'table ip t { chain f { type filter hook forward priority 0; drop; }; }'"
    for step, cause in (
        ("true", "not-forwarding"),
        (f"{firewall}; sysctl net.ipv4.ip_forward=1", "forward-dropped"),
    ):
        script(road.server, step)
        rx.wait_for_cause(None, cause)
    road.server.run("nft delete table ip t")
    rx.wait_for_cause(None, "no-nat")

    road.write(road.server, f'exit = "eth9"\n{HUB}')
    rx.reload()
    assert "there is no interface eth9" in rx.wait_for_cause(None, "no-exit").problem.message
    road.write(road.server, f'exit = "eth0"\n{HUB}')
    rx.reload()
    wait_for(lambda: road.seen_as(road.lan) == SERVER)
    rx.wait_until(lambda status: status.problem is None)


def test_a_site_s_network_does_not_take_the_hub_s_own(road):
    rx = road.start(road.server, HUB.replace("192.168.1.0/24", "203.0.113.0/25"))
    assert "203.0.113.0/25" in rx.wait_for_cause(None, "overlap").problem.message
    assert road.server.pings(WEB)


def test_an_exit_need_not_have_the_best_default_route_and_keeps_its_ipv6_router(road):
    script(
        road.server,
        """ip link add spare up type veth peer name far; ip link set far up
        ip route add default dev spare metric 1; sysctl net.ipv6.conf.eth0.accept_ra=1""",
    )
    tx, rx = road.tunnel(ROUTED.replace(', "fd99::1/64"', ""), EXIT.replace(', "fd99::2/64"', ""))
    wait_for(lambda: road.seen_as(road.lan) == SERVER)
    for end, host, text in (tx, road.van, ROUTED), (rx, road.server, EXIT):
        road.write(host, text)
        assert end.reload().reload_error is None
    wait_for(lambda: road.seen_as(road.lan, WEB_6) == SERVER_6)
    assert road.server.run("sysctl -n net.ipv6.conf.eth0.accept_ra") == "2\n"
