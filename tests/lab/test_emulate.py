"""The emulator on real sockets and devices."""

import os
import re
import socket
import struct
import subprocess
import time

import pytest

from gateway.errors import GatewayError, InputError
from gateway.lab.emulate import between_namespaces, between_sockets, link_address
from gateway.lab.neighbours import Neighbours
from gateway.lab.wire import LASER, RADIO
from tests.lab.namespaces import inside, two_namespaces
from tests.network import wait_for

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root")
UDP_SEGMENT = 103


@pytest.fixture
def sockets():
    with (
        socket.socket(type=socket.SOCK_DGRAM) as client,
        socket.socket(type=socket.SOCK_DGRAM) as near,
        socket.socket(type=socket.SOCK_DGRAM) as server,
    ):
        for each in client, near, server:
            each.bind(("127.0.0.1", 0))
            each.settimeout(20)
        client.connect(near.getsockname())
        yield client, {"fso": (near, server.getsockname())}, server


def test_datagrams_cross_both_ways_no_sooner_than_the_delay(sockets):
    client, routes, server = sockets
    with between_sockets(routes, {"fso": (LASER.but(delay_ms=30), LASER.but(delay_ms=20))}):
        began = time.monotonic()
        client.send(b"there")
        data, sender = server.recvfrom(100)
        server.sendto(data + b" and back", sender)
        assert client.recv(100) == b"there and back"
        assert time.monotonic() - began >= 0.05


def test_datagrams_keep_their_bounds_through_the_offloads(sockets):
    client, routes, server = sockets
    train = [bytes([number]) * 1000 for number in range(20)] + [b"short"]
    with between_sockets(routes, {"fso": LASER.but(tick_ms=20)}):
        client.sendmsg(train, [(socket.SOL_UDP, UDP_SEGMENT, struct.pack("H", 1000))])
        client.send(b"")
        client.send(b"last")
        assert [server.recv(65536) for _ in range(23)] == [*train, b"", b"last"]


def test_a_link_changes_while_it_runs(sockets):
    client, routes, server = sockets
    with between_sockets(routes, {"fso": LASER}) as links:
        links["fso"].change(loss=1)
        client.send(b"lost")
        while not links["fso"].forward.statistics().erased:
            time.sleep(0.01)
        links["fso"].change(loss=0)
        client.send(b"kept")
        assert server.recv(100) == b"kept"


def test_neighbours_fill_the_buffer_and_keep_to_the_rate(sockets):
    _, routes, _ = sockets
    neighbours = Neighbours({"fso": (2, 0)})
    with between_sockets(
        routes, {"fso": RADIO.but(mbps=10, buffer_bytes=60_000)}, neighbours=neighbours
    ) as links:
        wait_for(lambda: links["fso"].forward.statistics().waiting_bytes > 50_000, "a standing queue")
    first, second = neighbours.goodput_mbps("fso")
    assert 0 < first + second < 10
    assert neighbours.goodput_mbps("fso", back=True) == []


def test_a_bottleneck_that_does_not_exist_is_named(sockets):
    _, routes, _ = sockets
    with (
        pytest.raises(InputError, match="cannot go through wan"),
        between_sockets(routes, {"fso": LASER.but(through="wan")}),
    ):
        pass


def test_a_port_in_use_is_named(sockets):
    _, _, server = sockets
    routes = {"fso": (server.getsockname(), server.getsockname())}
    with (
        pytest.raises(GatewayError, match=r"cannot listen on .* in use"),
        between_sockets(routes, {"fso": LASER}),
    ):
        pass


@needs_root
def test_namespaces_are_joined_and_left_clean():
    with two_namespaces() as (a, b):
        with between_namespaces(a, b, {"fso": LASER, "rf": RADIO.but(delay_ms=20)}, mtu=9000) as links:
            ping = inside(a, "ping", "-c1", "-Mdo", "-s8972")
            answer = subprocess.check_output([*ping, "-W20", link_address(1, 1)], text=True)
            assert float(re.search(r"time=([\d.]+)", answer)[1]) >= 40
            links["fso"].back.black_out(for_ms=60_000)
            assert subprocess.run([*ping, "-W0.3", link_address(0, 1)], capture_output=True).returncode == 1
            assert "LOWER_UP" in subprocess.check_output(["ip", "-n", a, "link", "show", "fso"], text=True)
        assert "fso" not in subprocess.check_output(["ip", "-n", a, "link"], text=True)


def test_a_missing_namespace_is_named(tmp_path):
    missing = tmp_path / "roof"
    with (
        pytest.raises(InputError, match="ip netns add"),
        between_namespaces(missing, missing, {"fso": LASER}),
    ):
        pass
