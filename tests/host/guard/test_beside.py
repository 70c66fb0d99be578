"""What passes beside the tunnel: answers to calls from outside, and bypasses."""

import socket

import pytest

from tests.host.guard.world import LAN_HOST, MODEM, ROUTED, VAN, family
from tests.network import wait_for
from tests.van import SERVER, SERVER_6, WEB, WEB_6, recipe

LINK_ADDRESSES = {"10.1.0.2": WEB, "10.2.0.2": WEB, "2001:db8:1::2": WEB_6, "2001:db8:2::2": WEB_6}


def log_in(world, listener, address):
    client = world.internet.socket(family(address), socket.SOCK_STREAM)
    client.bind((LINK_ADDRESSES[address], 0))
    client.connect((address, 22))
    return client, world.site.stack.enter_context(listener.accept()[0])


@pytest.mark.parametrize("rp_filter", [0, 1])
def test_an_administrator_stays_logged_in_and_each_link_answers_its_own_calls(world, rp_filter):
    # A carrier takes only its own addresses.
    world.internet.run("sysctl net.ipv4.conf.all.rp_filter=1")
    listener = world.van.socket(socket.AF_INET6, socket.SOCK_STREAM)
    listener.bind(("::", 22))
    listener.listen()
    sessions = [log_in(world, listener, each) for each in ("10.1.0.2", "2001:db8:1::2")]
    download = world.van.socket(kind=socket.SOCK_STREAM)
    (web := world.internet.socket(kind=socket.SOCK_STREAM)).bind((WEB, 80))
    web.listen()
    download.connect((WEB, 80))

    world.van.run(f"sysctl net.ipv4.conf.all.rp_filter={rp_filter}")
    _, rx = world.tunnel(ROUTED.replace(', "fd99::1/64"', ""))
    with web.accept()[0] as sender:
        sender.send(b"an older connection of the van's own")
        download.send(b"is not a call")
        assert (WEB, 6, 80) not in world.leaks.take()

    rx.stop()
    sessions += [log_in(world, listener, each) for each in LINK_ADDRESSES]
    for client, shell in sessions:
        shell.send(b"$ ")
        assert client.recv(9) == b"$ "
        client.send(b"ls")
        assert shell.recv(9) == b"ls"
    assert all(world.internet.pings(address, f"-I {source}") for address, source in LINK_ADDRESSES.items())


def test_a_bypass_leaves_by_a_link_even_while_the_tunnel_is_down(world):
    world.internet.run("ip address add 198.51.100.200 dev lo")
    world.van.run("sysctl net.ipv4.conf.all.rp_filter=1")
    tx, rx = world.tunnel(f'bypass = ["protocol=tcp,port=5060", "network=198.51.100.128/25"]\n{ROUTED}')

    def assert_bypassed():
        for host in world.van, world.lan:
            assert (
                world.seen_as(host, WEB, 5060, 9) == world.seen_as(host, "198.51.100.200", 7, 9) == "10.1.0.2"
            )
            assert world.seen_as(host, WEB_6, 5060, 9) == "2001:db8:1::2"

    assert_bypassed()
    wait_for(lambda: (world.seen_as(world.lan), world.seen_as(world.lan, WEB_6)) == (SERVER, SERVER_6))
    rx.stop()
    assert_bypassed()

    rx.start()
    world.write(world.van, f'bypass = ["network={LAN_HOST}"]\n{ROUTED}')
    assert tx.reload().reload_error is None
    wait_for(lambda: world.seen_as(world.van, WEB, 5060) == SERVER)
    assert world.seen_as(world.lan) == "10.1.0.2"
    assert world.lan.pings("10.99.0.2")
    world.van.run(f"ip route delete default via {MODEM}")
    wait_for(lambda: world.seen_as(world.lan) == "10.2.0.2")


def test_a_bypass_takes_traffic_out_of_a_routed_network(world):
    world.tunnel(f'route = "198.51.100.0/24"\nbypass = "port=5060"\n{VAN}')
    assert wait_for(lambda: world.seen_as(world.van)) == SERVER
    assert world.seen_as(world.van, WEB, 5060, 9) == "10.1.0.2"


def test_the_manual_s_bypass_by_name(world):
    (settings := world.site.folder / "dnsmasq.conf").write_text(*recipe("A bypass by name", "ini"))
    world.dnsmasq(world.internet, f"--bind-interfaces --listen-address={WEB} --address=/example.com/{WEB}")
    tx, _ = world.tunnel()
    world.dnsmasq(world.van, f"--conf-file={settings} --bind-interfaces --interface=lan --server={WEB}")
    wait_for(lambda: world.seen_as(world.lan) == SERVER)
    assert world.ask(world.lan, "192.168.1.1", "video.example.com") == WEB
    assert world.seen_as(world.lan, seconds=9) == "10.1.0.2"

    world.write(world.van, f'bypass = "port=9"\n{ROUTED}')
    assert tx.reload().reload_error is None
    assert world.seen_as(world.van, seconds=9) == "10.1.0.2", "a reload keeps the set"


def test_forwarding_lets_no_neighbour_on_a_link_in(world):
    world.tunnel()
    world.internet.run("ip route add 192.168.1.0/24 via 10.1.0.2")
    assert wait_for(lambda: world.lan.pings(WEB))
    (inside := world.lan.socket()).bind((LAN_HOST, 9))
    world.internet.socket().sendto(b"from the modem", (LAN_HOST, 9))
    world.van.socket().sendto(b"from the van", (LAN_HOST, 9))
    assert inside.recv(99) == b"from the van"
