"""What the two hosts see of a connection is what they would see without the proxy."""

import errno
import select
import socket
import struct

import pytest

from tests.network import INNER_A, INNER_B, PATIENCE_S, wait_for
from tests.proxy.lans import (
    CLIENT,
    CLIENT_6,
    SERVER,
    SERVER_6,
    abort,
    assert_carries,
    connect,
    fill,
    read,
    read_to_the_end,
    tcp_socket,
)
from tests.van import script

TCP_MD5SIG, IP_MINTTL = 14, 21


@pytest.fixture(params=["first", "early"])
def pair(request, lans):
    """A server's first connection, and one that is answered before the server is asked."""
    listener = lans.listen()
    if request.param == "early":
        lans.connect(listener)
    return lans.connect(listener)


@pytest.mark.parametrize(
    ("client_at", "source", "server_at", "destination"),
    [
        ("client", CLIENT, "server", SERVER),
        ("client", CLIENT_6, "server", SERVER_6),
        ("server", SERVER, "client", CLIENT),
        ("a", INNER_A, "b", INNER_B),
        ("b", "fd99::2", "a", "fd99::1"),
    ],
)
def test_the_server_sees_the_clients_own_address(lans, client_at, source, server_at, destination):
    hosts = {"client": lans.client, "server": lans.server, "a": lans.site.a, "b": lans.site.b}
    listener = lans.listen(destination, hosts[server_at])
    for _ in "first", "early":
        client, server = lans.connect(listener, hosts[client_at])
        assert server.getpeername()[:2] == client.getsockname()[:2] == (source, client.getsockname()[1])
        assert_carries(client, server)
        assert_carries(server, client)


def test_the_server_may_speak_first(pair):
    client, server = pair
    server.sendall(b"220 ready")
    assert read(client, 9) == b"220 ready"


@pytest.mark.parametrize("first", [0, 1], ids=["client", "server"])
def test_a_half_close_leaves_the_other_half_open(pair, first):
    closer, other = pair[first], pair[1 - first]
    closer.sendall(b"last")
    closer.shutdown(socket.SHUT_WR)
    assert read_to_the_end(other) == b"last"
    assert_carries(other, closer)
    other.close()
    assert closer.recv(1) == b""


@pytest.mark.parametrize("first", [0, 1], ids=["client", "server"])
def test_a_reset_comes_as_a_reset_after_the_bytes_before_it(pair, first):
    quitter, other = pair[first], pair[1 - first]
    quitter.sendall(b"413")
    abort(quitter)
    assert read(other, 3) == b"413"
    with pytest.raises(ConnectionResetError):
        other.recv(1)


def test_a_reset_that_meets_a_write_is_no_clean_end(pair):
    """The gateway's socket reports it to the write, and its next read returns 0."""
    client, server = pair
    fill(client)
    abort(server)
    with pytest.raises(ConnectionResetError):
        read_to_the_end(client)


def test_bytes_written_before_a_close_all_arrive(pair):
    client, server = pair
    sent = fill(server)
    server.close()
    assert len(read_to_the_end(client)) == sent


def test_urgent_data_stays_urgent(pair):
    client, server = pair
    client.send(b"abc!", socket.MSG_OOB)
    client.send(b"def")
    assert select.select([], [], [server], PATIENCE_S)[2]
    server.setblocking(True)
    assert server.recv(1, socket.MSG_OOB) == b"!"
    assert read(server, 6) == b"abcdef"


def test_a_refusal_is_a_refusal_and_the_other_family_works(lans):
    listener = lans.listen(SERVER)
    for _ in "first", "early":
        with pytest.raises(ConnectionRefusedError):
            tcp_socket(lans.client, SERVER_6).connect((SERVER_6, listener.getsockname()[1]))
        assert_carries(*lans.connect(listener))


def test_a_server_that_has_just_gone_misleads_one_client_at_most(lans):
    listener = lans.listen()
    address = listener.getsockname()
    lans.connect(listener)
    listener.close()
    misled = tcp_socket(lans.client, SERVER)
    with pytest.raises((ConnectionResetError, ConnectionRefusedError)):  # noqa: PT012
        misled.connect(address)
        misled.recv(1)
    with pytest.raises(ConnectionRefusedError):
        tcp_socket(lans.client, SERVER).connect(address)


def test_an_icmp_error_or_a_silence_reaches_the_client_as_it_is(lans):
    script(lans.site.b, "ip route add prohibit fd02::77; ip route add blackhole fd02::78")
    with pytest.raises(OSError, match=rf"Errno {errno.EACCES}\b"):
        tcp_socket(lans.client, SERVER_6).connect(("fd02::77", 80))
    waiting = tcp_socket(lans.client, SERVER_6)
    waiting.settimeout(0.3)
    with pytest.raises(TimeoutError):
        waiting.connect(("fd02::78", 80))


def test_stalled_readers_hold_back_their_own_senders_alone(lans):
    listener = lans.listen()
    stalled = [lans.connect(listener) for _ in range(2)]
    sizes = [fill(server) for _, server in stalled]
    assert max(sizes) < 60_000_000
    assert_carries(*reversed(lans.connect(listener)), size=2_000_000)
    for (client, _), size in zip(stalled, sizes, strict=True):
        assert len(read(client, size)) == size


def sign(connection, peer):
    address = struct.pack("H2x4s", socket.AF_INET, socket.inet_aton(peer))
    connection.setsockopt(socket.IPPROTO_TCP, TCP_MD5SIG, struct.pack("128s2xH4x80s", address, 3, b"key"))


def test_a_signed_connection_goes_as_packets(lans):
    listener, client, before = lans.listen(), tcp_socket(lans.client, SERVER), lans.tx.status().proxy
    sign(listener, CLIENT)
    sign(client, SERVER)
    assert_carries(*connect(lans.client, listener, client))
    assert lans.tx.wait_until(lambda now: now.proxy.plain > before.plain).proxy.opened == before.opened


def test_hosts_that_count_hops_see_the_same_count(lans):
    """As routers do, to keep strangers out of their sessions (RFC 5082)."""
    listener, *clients = lans.listen(), tcp_socket(lans.client, SERVER), tcp_socket(lans.client, SERVER)
    before = lans.opened()
    for each in listener, *clients:
        each.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
        each.setsockopt(socket.IPPROTO_IP, IP_MINTTL, 253)
    for client in clients:
        assert_carries(*connect(lans.client, listener, client))
    lans.tx.wait_until(lambda now: now.proxy.opened == before + 2, "the streams")


def test_a_connection_whose_answers_come_another_way_goes_as_packets(lans):
    script(
        lans.server,
        f"""ip link add side up type veth peer name side netns {lans.client.namespace}
        ip address add 10.3.0.2/24 dev side; ip address add 10.2.0.9/24 dev lan""",
    )
    script(lans.client, "ip link set side up; ip address add 10.3.0.1/24 dev side")
    script(
        lans.server,
        "ip rule add from 10.2.0.9 to 10.1.0.0/24 table 9; ip route add default via 10.3.0.1 table 9",
    )
    listener, before = lans.listen("10.2.0.9"), lans.opened()
    for _ in range(2):
        client, server = connect(lans.client, listener)
        assert_carries(client, server)
        assert_carries(server, client)
    assert lans.opened() == before


@pytest.mark.parametrize("address", ["10.2.0.10", "fd02::10"])
def test_a_narrow_way_to_a_host_is_found(lans, address):
    lans.server.run(f"ip address add {address} dev lan")
    lans.site.b.run(f"ip route add {address} dev lan mtu lock 1290")
    assert_carries(*lans.connect(lans.listen(address)))


def test_a_connection_changes_class_with_its_dscp_and_keeps_its_order(lans, pair):
    def background_bytes():
        return lans.tx.status().classes["background"].counters.sent_bytes

    client, server = pair
    before = background_bytes()
    for dscp in 0, 8, 46, 8:
        client.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
        assert_carries(client, server)
    wait_for(lambda: background_bytes() - before > 500_000, "the class's bytes")
