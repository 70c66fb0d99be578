"""The UDP endpoints, between two pumps."""

import contextlib
import os
import resource
import select
import socket

import pytest

from gateway.datapath import MAX_UDP_CLIENTS, Framing
from gateway.errors import GatewayError
from gateway.host.udp import open_udp_forward, open_udp_listen
from tests.network import wait_for
from tests.pump.pair import pair, udp_socket

UDP_SEGMENT = 103


@contextlib.asynccontextmanager
async def forwarded(listen="127.0.0.1", server_host="127.0.0.1"):
    with pair(framing=Framing.DATAGRAM) as (a, b), udp_socket(server_host) as server:
        async with open_udp_listen(listen, 0) as near, open_udp_forward(*server.getsockname()[:2]) as far:
            a.pump.attach(near.port, near.descriptor)
            b.pump.attach(far.port, far.descriptor)
            wait_for(lambda: all(end.pump.statistics().links[0].up for end in (a, b)))
            with socket.socket(fileno=os.dup(near.descriptor)) as listener:
                yield a, b, listener.getsockname()[1], server


def ask(client, address, server, question):
    """Returns where the server saw it come from."""
    client.sendto(question, address)
    heard, source = server.recvfrom(70000)
    assert heard == question
    server.sendto(question[::-1], source)
    answer, source_of_answer = client.recvfrom(70000)
    assert (answer, source_of_answer[:2]) == (question[::-1], address)
    return source


@pytest.mark.parametrize("server_host", ["127.0.0.1", "::1"])
async def test_datagrams_of_every_size_pass_and_are_answered(server_host):
    async with forwarded(server_host=server_host) as (_, _, port, server):
        with udp_socket() as client:
            sources = {
                ask(client, ("127.0.0.1", port), server, os.urandom(n)) for n in (0, 1, 1472, 9000, 65507)
            }
        assert len(sources) == 1


async def test_runs_of_datagrams_keep_their_bounds_and_order_both_ways():
    def cross(sender, address, receiver):
        """Each send is a run, with a short last datagram. In all they are more than a turn reads."""
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        runs = [os.urandom(59 * 10 + 3) for _ in range(5)]
        sender.setsockopt(socket.SOL_UDP, UDP_SEGMENT, 10)
        for run in runs:
            sender.sendto(run, address)
        expected = [run[at : at + 10] for run in runs for at in range(0, len(run), 10)]
        heard = [receiver.recvfrom(100) for _ in expected]
        assert [data for data, _ in heard] == expected
        return heard[0][1]

    async with forwarded() as (_, _, port, server):
        with udp_socket() as client:
            cross(server, cross(client, ("127.0.0.1", port), server), client)


async def test_each_client_gets_its_own_replies():
    async with forwarded() as (a, b, port, server):
        with contextlib.ExitStack() as stack:
            clients = [stack.enter_context(udp_socket()) for _ in range(20)]
            for number, client in enumerate(clients):
                client.sendto(bytes([number]), ("127.0.0.1", port))
            for question, source in reversed([server.recvfrom(10) for _ in clients]):
                server.sendto(question * 2, source)
            assert [client.recv(10) for client in clients] == [bytes([number]) * 2 for number in range(20)]
        assert a.pump.io_statistics().udp_clients == b.pump.io_statistics().udp_clients == 20


@pytest.mark.parametrize(("listen", "asked"), [("", "127.0.0.2"), ("", "::1"), ("0.0.0.0", "127.0.0.2")])
async def test_a_reply_comes_from_the_address_that_was_asked(listen, asked):
    async with forwarded(listen) as (_, _, port, server):
        with udp_socket("::1" if ":" in asked else "127.0.0.1") as client:
            ask(client, (asked, port), server, b"which")


async def test_a_full_table_refuses_newcomers_until_a_client_is_idle():
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    async with forwarded() as (a, b, port, server):
        address = ("127.0.0.1", port)
        with contextlib.ExitStack() as stack:
            idle, *others, late = (stack.enter_context(udp_socket()) for _ in range(MAX_UDP_CLIENTS + 1))
            idle_source = ask(idle, address, server, b"first")
            for first in range(0, len(others), 64):
                sent = [client.sendto(b"more", address) for client in others[first : first + 64]]
                assert [len(server.recv(10)) for _ in sent] == sent

            def gets_in():
                late.sendto(b"late", address)
                return select.select([server], [], [], 0.2)[0]

            wait_for(gets_in)
            assert a.pump.io_statistics().udp_refused > 0
            _, late_source = server.recvfrom(10)
            server.sendto(b"for the one who left", idle_source)
            server.sendto(b"for you", late_source)
            assert late.recv(100) == b"for you"
        assert b.pump.io_statistics().udp_clients == MAX_UDP_CLIENTS


async def test_a_server_may_start_late():
    async with forwarded() as (_, b, port, server):
        address = server.getsockname()
        server.close()
        with udp_socket() as client:
            client.sendto(b"too early", ("127.0.0.1", port))
            wait_for(lambda: b.pump.io_statistics().port_errno)
            with udp_socket(*address) as started:
                ask(client, ("127.0.0.1", port), started, b"now")


async def test_a_port_in_use_is_named():
    with udp_socket() as taken, pytest.raises(GatewayError, match=r"--udp-listen .* in use.*another port"):
        async with open_udp_listen(*taken.getsockname()):
            pass
