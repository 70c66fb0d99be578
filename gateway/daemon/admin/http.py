"""The server at `--metrics`. prometheus-client's own would spend a thread on each client."""

import contextlib
import math

import h11
import trio

from gateway.config import HostPort
from gateway.daemon.admin.clients import serve_clients
from gateway.daemon.admin.pages import Pages
from gateway.host.linux.listening import explain_listen

MAX_CLIENTS = 128  # a browser keeps up to six connections
MAX_REQUEST_BYTES = 8192
TIMEOUT_S = 5  # for a request to arrive, and for its answer to be taken


async def serve_http(
    address: HostPort, pages: Pages, *, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    try:
        listeners = await trio.open_tcp_listeners(address.port, host=address.host or None)
    except OSError as error:
        raise explain_listen("--metrics", address, error) from None

    async def converse(stream: trio.SocketStream) -> None:
        with contextlib.suppress(trio.BrokenResourceError, h11.RemoteProtocolError):
            await _answer_requests(stream, pages)

    task_status.started()
    await serve_clients(listeners, converse, MAX_CLIENTS)


async def _answer_requests(stream: trio.SocketStream, pages: Pages) -> None:
    parser = h11.Connection(h11.SERVER, MAX_REQUEST_BYTES)
    with trio.CancelScope() as patience:
        while True:
            patience.deadline = trio.current_time() + TIMEOUT_S
            while (request := parser.next_event()) is h11.NEED_DATA:
                parser.receive_data(await stream.receive_some(MAX_REQUEST_BYTES))
            if not isinstance(request, h11.Request):
                return
            parser.next_event()  # its end, unless it has a body: the connection then closes
            patience.deadline = math.inf
            code, headers, body = await pages.answer(request)
            patience.deadline = trio.current_time() + TIMEOUT_S
            head = h11.Response(status_code=code, reason=code.phrase, headers=headers)
            events = [head, *([h11.Data(body)] if request.method != b"HEAD" else []), h11.EndOfMessage()]
            await stream.send_all(b"".join(parser.send(event) or b"" for event in events))
            if parser.states != {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
                return
            parser.start_next_cycle()
