"""The daemon's side of the control socket."""

import contextlib
import math
import os
import socket
import struct
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path

import trio
from pydantic import ValidationError

from gateway.daemon.admin.clients import serve_clients
from gateway.daemon.admin.control import MAX_REQUEST_BYTES, TIMEOUT_S, Reply, Request, is_running, short_name
from gateway.errors import GatewayError, InputError
from gateway.textfile import printable

MAX_CLIENTS = 16

Handler = Callable[[Request], Awaitable[Reply]]  # raises GatewayError to refuse


@contextlib.contextmanager
def control_socket(path: Path) -> Iterator[socket.socket]:
    """Listens at `path`, for its owner only, and removes it afterwards."""
    name = printable(path)
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            if path.is_socket():
                if is_running(path):
                    raise GatewayError(
                        f"a gateway already runs at {name}: stop it, or give another --control."
                    )
                path.unlink()
            elif path.exists():
                raise InputError(f"{name} exists and is not a socket: give another --control.")
            path.parent.mkdir(parents=True, exist_ok=True)
            os.fchmod(listener.fileno(), 0o600)  # before bind, so that it is never open to others
            with short_name(path) as address:
                listener.bind(address)
        except OSError as error:
            raise InputError(
                f"cannot make the control socket {name}: {error.strerror or error}. Give another --control."
            ) from None
        try:
            listener.listen(socket.SOMAXCONN)
            yield listener
        finally:
            path.unlink(missing_ok=True)


async def serve_control(listener: socket.socket, handle: Handler) -> None:
    async def converse(stream: trio.SocketStream) -> None:
        if not _is_owner(stream):
            return
        with trio.move_on_after(TIMEOUT_S) as patience, contextlib.suppress(trio.BrokenResourceError):
            line = b""
            while b"\n" not in line and len(line) <= MAX_REQUEST_BYTES:
                if not (more := await stream.receive_some(MAX_REQUEST_BYTES)):
                    break
                line += more
            if line:
                patience.deadline = math.inf
                reply = await answer(line, handle)
                patience.deadline = trio.current_time() + TIMEOUT_S
                await stream.send_all(reply)

    await serve_clients(
        [trio.SocketListener(trio.socket.from_stdlib_socket(listener))], converse, MAX_CLIENTS
    )


async def answer(line: bytes, handle: Handler) -> bytes:
    try:
        request = Request.model_validate_json(line[:MAX_REQUEST_BYTES].partition(b"\n")[0])
    except ValidationError:
        reply = Reply(error="the gateway does not know this request: use the raptor-gw of its release.")
    else:
        try:
            reply = await handle(request)
        except GatewayError as error:
            reply = Reply(error=str(error), exit_code=error.exit_code)
    return reply.model_dump_json().encode() + b"\n"


def _is_owner(stream: trio.SocketStream) -> bool:
    credentials = struct.Struct("iII")
    _, user, _ = credentials.unpack(
        stream.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, credentials.size)
    )
    return user in (0, os.geteuid())
