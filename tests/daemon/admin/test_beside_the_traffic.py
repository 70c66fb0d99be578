"""Nothing beside the traffic stops a gateway: not the log's reader, the metrics address or idle clients."""

import fcntl
import os
import resource
import socket
from contextlib import suppress

import pytest

from tests.network import INNER_B, wait_for
from tests.ops.test_prometheus import get


def scrapes(host, address):
    with suppress(OSError):
        return "raptor_gw_up" in get(host, f"{address}/metrics")


def test_a_full_pipe_on_stderr_holds_nothing_up(site):
    site.cable("fso")
    reading, writing = os.pipe()
    for descriptor in reading, writing:
        site.stack.callback(os.close, descriptor)
    os.write(writing, bytes(fcntl.fcntl(writing, fcntl.F_GETPIPE_SZ)))
    tx, rx = site.a.gateway("tx --fso fso", stderr=writing), site.b.gateway("rx --fso fso")
    tx.wait_up()
    rx.kill()
    tx.wait_until(lambda now: not now.up)
    rx.start()
    wait_for(lambda: site.a.pings(INNER_B))
    assert tx.stop() == 0


def test_metrics_follow_their_address_and_the_tunnel_does_not_wait_for_it(site):
    site.cable("fso")
    config, text = site.folder / "tx.toml", 'role = "tx"\nlinks.fso.interface = "fso"\nmetrics = "{}:9464"'
    config.write_text(text.format("192.0.2.1"))
    tx, _ = site.a.gateway(f"run {config}"), site.b.gateway("rx --fso fso")
    assert (
        "cannot have 192.0.2.1:9464" in tx.wait_until(lambda now: now.up and now.metrics_error).metrics_error
    )
    site.a.run("ip address add 192.0.2.1/32 dev lo")
    wait_for(lambda: scrapes(site.a, "192.0.2.1:9464"))
    for host, elsewhere in ("0.0.0.0", True), ("127.0.0.1", None):
        config.write_text(text.format(host))
        assert tx.reload().reload_error is None
        wait_for(lambda: scrapes(site.a, "127.0.0.1:9464"))
        assert scrapes(site.a, "192.0.2.1:9464") is elsewhere
    assert tx.status().metrics_error is None
    assert len(tx.events("metrics are not served yet")) == 1


@pytest.mark.parametrize(("descriptors", "clients"), [(32, 10), (4096, 1000)])
def test_idle_clients_shut_nobody_out(site, descriptors, clients):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    site.cable("fso")
    site.cable("rf", 1)
    site.b.gateway("rx --fso fso --rf rf")
    tx = site.a.gateway(
        "tx --fso fso --rf rf --metrics 127.0.0.1:9464",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, descriptors)),
    )
    tx.wait_up("fso", "rf")
    wait_for(lambda: scrapes(site.a, "127.0.0.1:9464"))

    def connect():
        for _ in range(clients):
            site.stack.enter_context(socket.create_connection(("127.0.0.1", 9464)))
            site.stack.enter_context(socket.socket(socket.AF_UNIX)).connect(str(tx.control))

    site.a.call(connect)
    site.a.run("ip address add 10.98.0.9/24 dev fso", f"raptor-gw status --control {tx.control}")
    assert "raptor_gw_up 1" in get(site.a, "127.0.0.1:9464/metrics")
    assert site.a.pings(INNER_B)
    assert all(link.up for link in tx.status().links.values())
    assert (tx.log().count("are closed"), tx.log().count("Traceback")) == (2, 0)  # once for each server
