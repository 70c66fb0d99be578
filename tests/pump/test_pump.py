import errno
import os
import random
import select
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gateway.datapath import (
    MAX_PACKET_BYTES,
    MIN_WINDOW_BYTES,
    Control,
    Drop,
    LinkRole,
    LinkSettings,
    LinkTerms,
    News,
    PathSettings,
    Port,
    Pump,
    PumpSettings,
    Settings,
    Terms,
)
from tests.network import PATIENCE_S, wait_for
from tests.pump.pair import carry, events, handshakes, pair, udp_socket

SO_NO_CHECK = 11
UDP_GRO = 104


def stream(source, sink, count=300, seed=1):
    rng = random.Random(seed)
    records = [rng.randbytes(rng.choice([1, 100, 1400, 9000, MAX_PACKET_BYTES])) for _ in range(count)]
    with ThreadPoolExecutor(1) as thread:
        sending = thread.submit(lambda: [source.records.send(record) for record in records])
        for record in records:
            assert sink.records.recv(70000) == record
        sending.result()


@pytest.mark.parametrize(
    ("hosts", "peer"),
    [(("127.0.0.1", "127.0.0.1"), "127.0.0.1"), (("::", "::"), "127.0.0.1"), (("::", "::"), "::1")],
)
def test_records_pass_both_ways_in_either_family(hosts, peer):
    with pair(links=2, hosts=hosts, peer=peer) as (a, b):
        stream(a, b)
        stream(b, a)
        host = peer if ":" in peer else f"::ffff:{peer}"
        assert b.counters(1).peer == (host, a.port(1), 0, 0)
        assert a.counters().gso
        assert b.counters().gro


def test_it_sends_singly_where_gso_is_refused():
    with pair() as (a, b):
        a.sockets[0].setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)  # GSO needs checksums
        stream(a, b)
        assert (a.counters().gso, a.counters().send_errors) == (False, 0)


def test_it_receives_without_gro():
    with pair() as (a, b):
        b.sockets[0].setsockopt(socket.SOL_UDP, UDP_GRO, 0)
        stream(a, b)
        assert b.counters().refused_datagrams == 0


def test_a_stalled_reader_holds_the_sender_back_and_loses_nothing():
    with pair(window_bytes=MIN_WINDOW_BYTES) as (a, b):
        carry(a, b, count=1)
        a.records.settimeout(0.5)
        sent = 0
        with pytest.raises(TimeoutError):  # noqa: PT012
            for sent in range(1000):
                a.records.send(sent.to_bytes(4) * 15000)
        for number in range(sent):
            assert b.records.recv(70000) == number.to_bytes(4) * 15000


def test_the_peer_is_followed_to_a_new_socket():
    with pair() as (a, b):
        carry(a, b)
        a.open_link(0)
        carry(a, b)
        carry(b, a)
        assert b.counters().peer[1] == a.port()
        assert b.counters().peer_changes == 2


def test_a_link_goes_on_after_a_time_without_a_socket():
    with pair(links=2) as (a, b):
        carry(a, b)
        a.pump.set_listener(0)
        port = a.port(0)
        a.sockets[0].close()
        udp_socket(port=port).close()  # the pump has let go of it too
        stream(a, b)
        a.open_link(0)
        wait_for(lambda: b.counters(0).peer[1] == a.port(0))


def test_junk_is_counted_and_moves_nothing():
    rng = random.Random(2)
    with pair() as (a, b), udp_socket() as stranger:
        carry(a, b)
        for size in 1, 15, 16, 17, 40, 1400, 9000, 65507:
            for first in 0x01, 0x81:
                stranger.sendto(bytes([first]) + rng.randbytes(size - 1), ("127.0.0.1", b.port()))
        stranger.sendto(b"", ("127.0.0.1", b.port()))
        wait_for(lambda: (b.counters().wrong_macs, b.counters().refused_datagrams) == (8, 8))
        carry(b, a)
        assert b.counters().peer_changes == 1
        assert select.select([stranger], [], [], 0)[0] == []
        assert not handshakes(b.pump)


def test_a_link_without_a_peer_searches():
    with pair(peer=None) as (a, b):
        a.set_link(0, [("127.0.0.1", b.port())])
        carry(a, b)


def test_a_dark_link_searches_and_a_lit_one_does_not():
    with pair() as (a, b), udp_socket() as elsewhere:
        carry(a, b)
        wait_for(lambda: a.pump.statistics().links[0].up)
        a.set_link(0, [elsewhere.getsockname()])
        carry(a, b)
        assert select.select([elsewhere], [], [], 0)[0] == []
        b.pump.set_listener(0)
        assert len(elsewhere.recv(9000)) <= 512


def test_its_own_search_is_not_taken_for_a_stranger():
    with pair(peer=None) as (a, _):
        a.set_link(0, [("127.0.0.1", a.port())])
        wait_for(lambda: a.pump.statistics().links[0].sent_datagrams > 5)
        assert a.counters().refused_datagrams == 0


def test_a_closed_port_is_counted_and_is_not_fatal():
    with pair(peer=None) as (a, b):
        with udp_socket() as gone:
            address = gone.getsockname()
        a.pump.set_peer(0, address)
        wait_for(lambda: a.counters().receive_errors)
        assert a.counters().last_errno == errno.ECONNREFUSED
        a.pump.set_peer(0, ("127.0.0.1", b.port()))
        carry(a, b)


def rings(pump, within=0):
    return bool(select.select([pump], [], [], within)[0])


def test_a_control_message_rings_the_doorbell_until_it_is_taken():
    with pair() as (a, b):
        carry(a, b, count=1)
        events(b.pump)
        a.pump.send_control(b"hello")
        wait_for(lambda: rings(b.pump) and Control(b"hello") in events(b.pump))
        wait_for(lambda: not events(b.pump) and not rings(b.pump))


def test_a_tunnel_that_comes_or_goes_rings_the_doorbell_and_is_counted_with_nobody_looking():
    with pair(peer=None) as (a, b):
        a.configure(
            terms=Terms(
                hold_down_ns=300_000_000, links=(LinkTerms(LinkRole.ACTIVE, True), *Terms().links[1:])
            )
        )
        wait_for(lambda: a.pump.read().availability.silent)
        assert News.CHANGE in events(a.pump)  # the keys
        assert not rings(a.pump, 0.2)
        a.pump.set_peer(0, ("127.0.0.1", b.port()))
        assert rings(a.pump, PATIENCE_S)
        wait_for(lambda: not events(a.pump) and a.pump.read().availability.up)
        b.pump.set_listener(0)
        assert rings(a.pump, PATIENCE_S)
        outage = wait_for(lambda: not (now := a.pump.read().availability).up and now)
        assert outage.unavailable_ns >= outage.outages * 300_000_000 > 0


def test_an_oversize_record_is_dropped_and_not_cut_short():
    with pair() as (a, b):
        a.records.send(bytes(MAX_PACKET_BYTES + 100))
        carry(a, b, count=1)
        assert a.pump.statistics().drops[Drop.OVERSIZE] == 1


def test_a_closed_port_is_reported_and_what_comes_for_it_is_dropped():
    with pair() as (a, b):
        b.records.close()
        a.records.send(b"too late")
        wait_for(lambda: b.pump.io_statistics().port_drops == 1)
        assert b.pump.io_statistics().port_closed


def test_without_keys_the_heart_beats_only_when_asked():
    with Pump(Settings()) as pump:
        first = pump.io_statistics().heartbeat
        threading.Event().wait(0.35)
        assert pump.io_statistics().heartbeat == first + 1


def test_a_signal_does_not_cut_a_call_short():
    previous = signal.signal(signal.SIGUSR1, lambda *_: None)
    stop = threading.Event()

    def pester(thread):
        while not stop.wait(0.0001):
            signal.pthread_kill(thread, signal.SIGUSR1)

    with Pump(Settings()) as pump, ThreadPoolExecutor(1) as pool:
        pool.submit(pester, threading.get_ident())
        try:
            beats = [pump.io_statistics().heartbeat for _ in range(1000)]
        finally:
            stop.set()
    signal.signal(signal.SIGUSR1, previous)
    assert beats == sorted(set(beats))


def test_closing_leaves_no_descriptor():
    before = set(Path("/proc/self/fd").iterdir())
    with pair(links=3) as (a, b):
        carry(a, b, count=1)
    assert set(Path("/proc/self/fd").iterdir()) <= before
    with pytest.raises(ValueError, match="closed"):
        a.pump.statistics()


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="window_bytes=1,"):
        Pump(Settings(window_bytes=1))
    with Pump(Settings()) as pump, open(os.devnull) as no_socket:  # noqa: PTH123
        for call in (
            lambda: pump.set_path(8, PathSettings()),
            lambda: pump.set_path(0, PathSettings(link=LinkSettings(datagram_bytes=100))),
            lambda: pump.set_path(0, PathSettings(link=LinkSettings(datagram_bytes=-1))),
            lambda: pump.set_listener(0, no_socket.fileno()),
            lambda: pump.set_path(0, PathSettings(search=((("127.0.0.1", 1), ""),) * 65)),
            lambda: pump.set_peer(0, ("a-name", 1)),
            lambda: pump.configure(PumpSettings(datapath=Settings(), mac1_keys=(bytes(32),) * 3)),
            lambda: pump.configure(PumpSettings(datapath=Settings(), mac1_keys=(bytes(31),))),
            lambda: pump.send_control(bytes(2000)),
        ):
            with pytest.raises(ValueError, match=r"\w"):
                call()
        with pytest.raises(OSError, match="Bad file"):
            pump.attach(Port.DEVICE, 99999)
