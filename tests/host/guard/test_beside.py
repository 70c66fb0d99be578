"""What passes beside the tunnel: answers to calls from outside, and bypasses."""

import socket
from contextlib import suppress

import pytest

from tests.host.guard.road import EXIT, LAN_HOST, MODEM, ROUTED, VAN, family
from tests.network import wait_for
from tests.ops.tools import needs
from tests.van import SERVER, SERVER_6, WEB, WEB_6, recipe, script

LINK_ADDRESSES = {"10.1.0.2": WEB, "10.2.0.2": WEB, "2001:db8:1::2": WEB_6, "2001:db8:2::2": WEB_6}


def log_in(road, listener, address):
    client = road.internet.socket(family(address), socket.SOCK_STREAM)
    client.bind((LINK_ADDRESSES[address], 0))
    client.connect((address, 22))
    return client, road.site.stack.enter_context(listener.accept()[0])


@pytest.mark.parametrize("rp_filter", [0, 1])
def test_an_administrator_stays_logged_in_and_each_link_answers_its_own_calls(road, rp_filter):
    # A carrier takes only its own addresses.
    road.internet.run("sysctl net.ipv4.conf.all.rp_filter=1")
    listener = road.van.socket(socket.AF_INET6, socket.SOCK_STREAM)
    listener.bind(("::", 22))
    listener.listen()
    sessions = [log_in(road, listener, each) for each in ("10.1.0.2", "2001:db8:1::2")]
    download = road.van.socket(kind=socket.SOCK_STREAM)
    (web := road.internet.socket(kind=socket.SOCK_STREAM)).bind((WEB, 80))
    web.listen()
    download.connect((WEB, 80))

    road.van.run(f"sysctl net.ipv4.conf.all.rp_filter={rp_filter}")
    _, rx = road.tunnel(ROUTED.replace(', "fd99::1/64"', ""))
    with web.accept()[0] as sender:
        sender.send(b"an older connection of the van's own")
        with suppress(ConnectionResetError):  # the guard may already have refused its ACK
            download.send(b"is not a call")
        assert (WEB, 6, 80) not in road.leaks.take()

    rx.stop()
    sessions += [log_in(road, listener, each) for each in LINK_ADDRESSES]
    for client, shell in sessions:
        shell.send(b"$ ")
        assert client.recv(9) == b"$ "
        client.send(b"ls")
        assert shell.recv(9) == b"ls"
    assert all(road.internet.pings(address, f"-I {source}") for address, source in LINK_ADDRESSES.items())


def test_a_bypass_leaves_by_a_link_even_while_the_tunnel_is_down(road):
    road.internet.run("ip address add 198.51.100.200 dev lo")
    road.van.run("sysctl net.ipv4.conf.all.rp_filter=1")
    tx, rx = road.tunnel(f'bypass = ["protocol=tcp,port=5060", "network=198.51.100.128/25"]\n{ROUTED}')

    def assert_bypassed():
        for host in road.van, road.lan:
            assert (
                road.seen_as(host, WEB, 5060, 9) == road.seen_as(host, "198.51.100.200", 7, 9) == "10.1.0.2"
            )
            assert road.seen_as(host, WEB_6, 5060, 9) == "2001:db8:1::2"

    assert_bypassed()
    wait_for(lambda: (road.seen_as(road.lan), road.seen_as(road.lan, WEB_6)) == (SERVER, SERVER_6))
    rx.stop()
    assert_bypassed()

    rx.start()
    road.write(road.van, f'bypass = ["network={LAN_HOST}"]\n{ROUTED}')
    assert tx.reload().reload_error is None
    wait_for(lambda: road.seen_as(road.van, WEB, 5060) == SERVER)
    assert road.seen_as(road.lan) == "10.1.0.2"
    assert road.lan.pings("10.99.0.2")
    road.van.run(f"ip route delete default via {MODEM}")
    wait_for(lambda: road.seen_as(road.lan) == "10.2.0.2")


def test_a_bypass_takes_traffic_out_of_a_routed_network(road):
    road.tunnel(f'route = "198.51.100.0/24"\nbypass = "port=5060"\n{VAN}')
    assert wait_for(lambda: road.seen_as(road.van)) == SERVER
    assert road.seen_as(road.van, WEB, 5060, 9) == "10.1.0.2"


def test_the_manual_s_bypass_by_name(road):
    (settings := road.site.folder / "dnsmasq.conf").write_text(*recipe("A bypass by name", "ini"))
    road.dnsmasq(road.internet, f"--bind-interfaces --listen-address={WEB} --address=/example.com/{WEB}")
    tx, _ = road.tunnel()
    road.dnsmasq(road.van, f"--conf-file={settings} --bind-interfaces --interface=lan --server={WEB}")
    wait_for(lambda: road.seen_as(road.lan) == SERVER)
    assert road.ask(road.lan, "192.168.1.1", "video.example.com") == WEB
    assert road.seen_as(road.lan, seconds=9) == "10.1.0.2"

    road.write(road.van, f'bypass = "port=9"\n{ROUTED}')
    assert tx.reload().reload_error is None
    assert road.seen_as(road.van, seconds=9) == "10.1.0.2", "a reload keeps the set"


@needs("tayga")
def test_a_link_works_through_a_translator_on_an_ipv6_only_carrier(road):
    (settings := road.site.folder / "tayga.conf").write_text(
        "tun-device clat\nprefix 2001:db8:64::/96\nipv4-addr 192.0.0.2\nmap 192.0.0.1 2001:db8:1::464\n"
    )
    translated = f"2001:db8:64::{SERVER}"  # in place of the carrier's NAT64
    road.server.run(f"ip address add {translated} dev eth0")
    road.internet.run(
        f"ip route add {translated} via {SERVER_6}", "ip route add 2001:db8:1::464 via 2001:db8:1::2"
    )
    script(
        road.van,
        f"""ip -4 address flush dev wwan0; ip link set wwan1 down; sysctl net.ipv6.conf.all.forwarding=1
        tayga --config {settings} --mktun; ip link set clat up; ip address add 192.0.0.1/32 dev clat
        ip route add default dev clat; ip route add 2001:db8:1::464 dev clat""",
    )
    road.van.start(f"tayga --config {settings} --nodetach")
    road.start(road.server, EXIT)
    road.start(
        road.van, f'role = "tx"\nroute = "default"\nlinks.lte = {{ interface = "clat", peer = "{SERVER}" }}'
    )
    wait_for(lambda: road.seen_as(road.lan) == SERVER)
    with road.chattering():
        assert road.seen_as(road.van, seconds=9) == SERVER


def test_forwarding_lets_no_neighbour_on_a_link_in(road):
    road.tunnel()
    road.internet.run("ip route add 192.168.1.0/24 via 10.1.0.2")
    assert wait_for(lambda: road.lan.pings(WEB))
    (inside := road.lan.socket()).bind((LAN_HOST, 9))
    road.internet.socket().sendto(b"from the modem", (LAN_HOST, 9))
    road.van.socket().sendto(b"from the van", (LAN_HOST, 9))
    assert inside.recv(99) == b"from the van"
