"""The writers: threads that seal and write beside the pump."""

import socket
from contextlib import suppress
from pathlib import Path

import pytest

from gateway.lab.wire import LASER, RADIO
from tests.host.test_device import assert_tcp_passes, assert_udp_bursts_pass
from tests.network import INNER_A, INNER_B, wait_for
from tests.pump.pair import pair
from tests.pump.test_pump import SO_NO_CHECK, stream


def writers(pid="self"):
    """How many writes to a device each has made."""
    counts = []
    for task in Path(f"/proc/{pid}/task").iterdir():
        with suppress(OSError):  # it has just ended
            if (task / "comm").read_text() == "writer\n":
                counts.append(int((task / "io").read_text().split("syscw:")[1].split()[0]))
    return counts


@pytest.mark.parametrize("threads", [2, 3])
def test_traffic_stays_whole_and_in_order_through_changes_of_keys(site, threads):
    site.emulate({"fso": LASER.but(mbps=300, loss=0.02), "rf": RADIO})
    tx, rx = site.tunnel(f"--fso fso --rf rf --threads {threads} --rekey 1s")
    first = tx.status().handshakes

    def carry():
        assert_tcp_passes(site.a, site.b, INNER_B)
        assert_tcp_passes(site.b, site.a, INNER_A)
        return tx.status().handshakes > first + 1 and any(writers(rx.child.pid))

    wait_for(carry, "two changes of keys, and a packet by way of a writer")
    assert_udp_bursts_pass(site.a, site.b, INNER_B, site.b)
    wait_for(lambda: len(writers(rx.child.pid)) == threads - 1)
    assert rx.status().drops["auth"] == rx.status().drops["endpoint"] == 0


def test_what_the_kernel_refuses_a_writer_is_sent_another_way():
    with pair() as (a, b):
        a.configure(threads=2)
        a.sockets[0].setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)  # which rules GSO out
        stream(a, b, count=100)
        assert not a.counters().gso
        assert a.counters().send_errors == 0


def test_writers_end_when_they_are_not_wanted():
    with pair() as (a, b):
        b.configure(threads=1)
        for threads, expected in (9, 2), (2, 1), (1, 0), (3, 2):
            a.configure(threads=threads)
            stream(a, b, count=20)
            wait_for(lambda expected=expected: len(writers()) == expected)
    wait_for(lambda: not writers())
