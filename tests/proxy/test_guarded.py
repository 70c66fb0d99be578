"""Streams beside `route default`, `bypass`, `exit` and `publish`."""

import socket

import pytest

from tests.host.guard.road import FROM_SERVER, MODEM, ROUTED, Road
from tests.host.guard.test_exit import HUB, PUBLISH
from tests.network import wait_for
from tests.ops.tools import needs
from tests.proxy.lans import assert_carries, read_to_the_end, tcp_socket
from tests.van import SERVER, SERVER_6, WEB, WEB_6


@needs("dnsmasq")
def test_streams_go_through_an_exit_and_to_a_published_port_and_leak_nothing(van):
    road = Road(van)
    tx, _ = road.tunnel(f'proxy = true\nbypass = "port=5060"\n{ROUTED}', f'exit = "eth0"\n{PUBLISH}{HUB}')
    tx.wait_until(lambda now: now.proxy.state == "on")
    for host in road.lan, road.van:
        for web, seen_as in (WEB, SERVER), (WEB_6, SERVER_6):
            wait_for(lambda host=host, web=web: host.pings(web))
            assert road.seen_as(host, web, seconds=30) == seen_as
    assert road.ask(road.van, MODEM, tcp=True) == FROM_SERVER

    camera = road.lan.socket(socket.AF_INET6, socket.SOCK_STREAM)
    camera.bind(("::", 443))
    camera.listen()
    for address in SERVER, SERVER_6:
        (client := tcp_socket(road.internet, address)).connect((address, 8443))
        server, (source, *_) = camera.accept()
        road.site.stack.enter_context(server)
        assert source.endswith(client.getsockname()[0])
        assert_carries(server, client)
    assert tx.wait_until(lambda now: now.proxy.opened >= 7).proxy.plain == 0

    tx.kill()
    tx.start()
    with pytest.raises(ConnectionResetError):
        read_to_the_end(client)
    assert road.leaks.take() == set()
    assert road.seen_as(road.lan, WEB, 5060, 30) == "10.1.0.2"
