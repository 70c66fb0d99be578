import json

import pytest
import trio

from gateway.config import HostPort
from gateway.daemon.admin.http import MAX_CLIENTS, serve_http
from gateway.daemon.admin.pages import Pages
from gateway.errors import GatewayError
from gateway.status.history.store import Store
from tests.ops.tools import gateway_status


def pages():
    return Pages(lambda _: gateway_status(), lambda seconds, most, _: Store().read(seconds, 1e9, most), dict)


@pytest.fixture
async def port(nursery):
    with trio.socket.socket() as probe:
        await probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    await nursery.start(serve_http, HostPort("127.0.0.1", port), pages())
    return port


async def exchange(port, request):
    async with await trio.open_tcp_stream("127.0.0.1", port) as stream:
        await stream.send_all(request.encode())
        return b"".join([part async for part in stream]).decode()


async def fetch(port, line, header="Accept: */*"):
    head, _, body = (await exchange(port, f"{line} HTTP/1.0\r\n{header}\r\n\r\n")).partition("\r\n\r\n")
    return int(head.split()[1]), body


async def test_each_address_has_its_document(port):
    assert "\nraptor_gw_up 1.0\n" in (await fetch(port, "GET /metrics"))[1]
    assert (await fetch(port, "GET /"))[1].startswith("<!doctype html>")
    assert json.loads((await fetch(port, "GET /status.json"))[1]) == gateway_status().model_dump(mode="json")
    assert json.loads((await fetch(port, "GET /history.json?since=30d"))[1])["step_s"] == 10800
    assert await fetch(port, "HEAD /") == (200, "")


async def test_a_scraper_of_the_root_keeps_its_metrics(port):
    accept = "Accept: application/openmetrics-text;version=1.0.0,text/plain;version=0.0.4;q=0.5,*/*;q=0.1"
    assert "\nraptor_gw_up 1.0\n" in (await fetch(port, "GET /", accept))[1]


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("GET /key", 404),
        ("GET /../pages.py", 404),
        ("POST /status.json", 404),
        ("GET /history.json?since=x", 400),
    ],
)
async def test_nothing_else_is_served(port, line, code):
    assert (await fetch(port, line))[0] == code


async def test_a_connection_serves_one_request_after_another(port):
    request = "GET /status.json HTTP/1.1\r\nHost: a\r\n"
    answers = await exchange(port, f"{request}\r\n{request}\r\n{request}Connection: close\r\n\r\n")
    assert answers.count("HTTP/1.1 200 OK") == 3


async def test_silent_clients_are_sent_away(port, monkeypatch):
    monkeypatch.setattr("gateway.daemon.admin.http.TIMEOUT_S", 0.1)
    for stream in [await trio.open_tcp_stream("127.0.0.1", port) for _ in range(MAX_CLIENTS + 8)]:
        async with stream:
            assert await stream.receive_some() == b""


async def test_a_busy_port_is_named(port):
    with pytest.raises(GatewayError, match=f"127.0.0.1:{port}.*in use"):
        await serve_http(HostPort("127.0.0.1", port), pages())
