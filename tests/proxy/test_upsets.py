"""Restarts, reloads, fades, firewalls and limits."""

import resource
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.network import INNER_B, wait_for
from tests.proxy.lans import (
    FAR,
    NEAR,
    SERVER,
    Lans,
    assert_carries,
    connect,
    fill,
    listen,
    read,
    read_to_the_end,
    tcp_socket,
)
from tests.release.releases import last_release
from tests.van import script


def assert_is_reset(connection):
    with pytest.raises(ConnectionResetError):
        read_to_the_end(connection)


def test_a_restart_or_a_stop_resets_both_hosts_and_never_looks_like_an_end(site):
    lans = Lans(site, FAR)
    for end, number in (lans.tx, signal.SIGKILL), (lans.rx, signal.SIGKILL), (lans.tx, signal.SIGUSR2):
        listener = lans.listen()
        first, early, download, upload, finished = (lans.connect(listener) for _ in range(5))
        assert_carries(*first)
        with ThreadPoolExecutor() as threads:
            list(threads.map(fill, [download[1], upload[0], finished[1]]))
        finished[1].close()  # its last bytes and its FIN are still on their way
        end.stop(number)
        end.start()
        for connection in *first, *early, *download, *upload, finished[0]:
            assert_is_reset(connection)
        lans.wait_on()
    pair = lans.connect()
    assert_carries(*pair)
    assert lans.rx.stop() == 0
    for connection in pair:
        assert_is_reset(connection)


def test_fades_reloads_and_changes_of_links_reset_nothing(site):
    config = site.folder / "tx.toml"

    def configure(links, proxy):
        tables = "".join(f'[links.{name}]\ninterface = "{name}"\n' for name in links)
        config.write_text(f'role = "tx"\nproxy = {proxy}\nmax_delay = "50ms"\n{tables}')

    links = site.emulate(FAR)
    configure(FAR, "false")
    tx, _ = site.a.gateway(f"run {config}"), site.b.gateway("rx --link rf=rf --link lte=lte --max-delay 50ms")
    assert tx.wait_up().proxy is None
    listener = listen(site.b, INNER_B)
    older = connect(site.a, listener)
    configure(FAR, "true")
    tx.reload()
    tx.wait_until(lambda now: now.proxy and now.proxy.state == "on")
    client, server = connect(site.a, listener)
    sent = fill(client)
    for link in links.values():
        link.black_out(for_ms=700)
    server.sendall(b"in the dark")
    configure(["lte"], "false")
    tx.reload()
    assert read(client, 11) == b"in the dark"
    assert len(read(server, sent)) == sent
    assert_carries(*older)
    assert_carries(*connect(site.a, listener))
    proxy = tx.status().proxy
    assert (proxy.state, proxy.opened, proxy.connections, proxy.resets) == ("off", 1, 1, 0)


def firewall(host, chains):
    script(host, f"nft 'add table inet wall; flush table inet wall; table inet wall {{ {chains} }}'")


def test_a_stateful_firewall_passes_streams_and_a_stricter_one_gets_packets(site):
    lans = Lans(site, NEAR)
    for host in site.a, site.b:
        host.run("sysctl net.ipv4.conf.all.rp_filter=1")
        firewall(
            host,
            """chain in { type filter hook input priority 0; iifname rgw0 ct state new,invalid drop; };
            chain on { type filter hook forward priority 0; ct state invalid drop; };
            chain out { type nat hook postrouting priority 100; masquerade; };""",
        )
    client, server = lans.connect()
    assert server.getpeername()[0] == "10.2.0.1"
    assert_carries(client, server)
    assert_carries(server, client)
    for end, host, hook in (lans.tx, site.a, "output"), (lans.rx, site.b, "input"):
        rule = f"type filter hook {hook} priority 0; meta l4proto tcp drop;"
        firewall(host, f"chain strict {{ {rule} }};")
        caller, called = (lans.client, SERVER) if end is lans.tx else (lans.server, "10.1.0.2")
        assert_carries(*connect(caller, listen(lans.server if end is lans.tx else lans.client, called)))
    assert lans.tx.wait_until(lambda now: now.proxy.state == "blocked").proxy.opened == 1


@pytest.mark.parametrize("short", ["tx", "rx"])
def test_past_the_limit_connections_go_as_packets_and_closed_ones_leave_nothing(site, short):
    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))

    site.emulate(FAR)
    ends = {
        role: host.gateway(
            f"{role} --link rf=rf --link lte=lte --proxy",
            preexec_fn=few_descriptors if role == short else None,
        )
        for role, host in (("tx", site.a), ("rx", site.b))
    }
    for end in ends.values():
        end.wait_until(lambda now: now.up and now.proxy.state == "on")
    before, listener = ends[short].descriptors(), listen(site.b, INNER_B)
    pairs = [connect(site.a, listener)]
    clients = [tcp_socket(site.a, INNER_B) for _ in range(80)]
    for client in clients:
        client.setblocking(False)
        client.connect_ex(listener.getsockname())
    servers = {
        peer: site.stack.enter_context(server) for server, peer in (listener.accept() for _ in clients)
    }
    pairs += [(client, servers[client.getsockname()]) for client in clients]
    for client, _ in pairs:
        client.settimeout(listener.gettimeout())
        client.sendall(b"ask")
        client.shutdown(socket.SHUT_WR)
    proxy = ends[short].wait_until(lambda now: now.proxy.plain >= 81 - 64).proxy
    assert 32 < proxy.connections <= 64
    for _, server in pairs:
        assert read_to_the_end(server) == b"ask"
        server.close()
    assert {client.recv(1) for client, _ in pairs} == {b""}
    for end in ends.values():
        assert end.wait_until(lambda now: not now.proxy.connections).proxy.resets == 0
    wait_for(lambda: ends[short].descriptors() <= before, "the sockets to close")


def test_towards_the_last_release_everything_goes_as_packets(site):
    site.emulate(NEAR)
    last = last_release()
    tx, rx = site.a.gateway("tx --rf rf --proxy"), last.start(site.b, "rx --rf rf")
    tx.wait_up()
    wait_for(lambda: site.a.pings(INNER_B))
    assert_carries(*connect(site.a, listen(site.b, INNER_B)))
    proxy = tx.wait_until(lambda now: now.proxy.plain).proxy
    assert (proxy.state, proxy.opened) == ("unanswered", 0)
    far = last.json("status", "--control", rx.control)
    assert not far["problem"]
    assert not any(far["drops"].values())
