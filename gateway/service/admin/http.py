"""The pages at `--metrics`. prometheus-client's own server would spend a thread on each client."""

import contextlib
from collections.abc import Callable
from http import HTTPStatus

import h11
import trio
from prometheus_client import generate_latest

from gateway.config import HostPort
from gateway.service.admin.metrics import Metrics
from gateway.service.linux.listening import explain_listen
from gateway.service.status.snapshot import Status

MAX_CLIENTS = 16
MAX_REQUEST_BYTES = 8192
TIMEOUT_S = 5

_TEXT = "text/plain; version=0.0.4; charset=utf-8"


async def serve_http(
    address: HostPort,
    snapshot: Callable[[], Status],
    *,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    try:
        listeners = await trio.open_tcp_listeners(address.port, host=address.host or None)
    except OSError as error:
        raise explain_listen("--metrics", address, error) from None
    clients = trio.CapacityLimiter(MAX_CLIENTS)

    async def converse(stream: trio.SocketStream) -> None:
        if not clients.available_tokens:
            return
        with (
            trio.move_on_after(TIMEOUT_S),
            contextlib.suppress(trio.BrokenResourceError, h11.RemoteProtocolError),
        ):
            async with clients:
                parser = h11.Connection(h11.SERVER, MAX_REQUEST_BYTES)
                while (request := parser.next_event()) is h11.NEED_DATA:
                    parser.receive_data(await stream.receive_some(MAX_REQUEST_BYTES))
                if isinstance(request, h11.Request):
                    code, kind, body = _page(request, snapshot)
                    headers = [
                        ("Content-Type", kind),
                        ("Content-Length", str(len(body))),
                        ("Connection", "close"),
                    ]
                    head = parser.send(h11.Response(status_code=code, reason=code.phrase, headers=headers))
                    await stream.send_all(head + (b"" if request.method == b"HEAD" else body))

    task_status.started()
    await trio.serve_listeners(converse, listeners)


def _page(request: h11.Request, snapshot: Callable[[], Status]) -> tuple[HTTPStatus, str, bytes]:
    if request.method in (b"GET", b"HEAD") and request.target.partition(b"?")[0] in (b"/metrics", b"/"):
        return HTTPStatus.OK, _TEXT, generate_latest(Metrics(snapshot()))
    return HTTPStatus.NOT_FOUND, _TEXT, b"The metrics are at GET /metrics.\n"
