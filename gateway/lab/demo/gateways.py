"""Starts the demo's two gateways, as a user would, and ends them."""

import ctypes
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gateway.config import write_key
from gateway.config.sources import ENVIRONMENT_PREFIX
from gateway.errors import GatewayError
from gateway.textfile import printable

LOOPBACK = "127.0.0.1"

_PR_SET_PDEATHSIG = 1
_EXIT_WITHIN_S = 3


def bound_socket(stack: ExitStack) -> socket.socket:
    opened = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    opened.bind((LOOPBACK, 0))
    return opened


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [bound_socket(stack).getsockname()[1] for _ in range(count)]


@contextmanager
def gateways(options: Mapping[str, list[str]]) -> Iterator[Callable[[], None]]:
    """Runs a gateway for each role. Yields a check that raises GatewayError if one has ended."""
    with tempfile.TemporaryDirectory(prefix="raptor-gw-demo-") as name, ExitStack() as stack:
        folder = Path(name)
        write_key(folder / "key")
        running = {role: stack.enter_context(_gateway(folder, role, more)) for role, more in options.items()}

        def check() -> None:
            for role, process in running.items():
                if process.poll() is not None:
                    lines = (folder / f"{role}.log").read_text(errors="replace").splitlines()
                    said = printable(lines[-1], 400) if lines else "nothing"
                    raise GatewayError(f"the demo's {role} ended with {process.returncode}, and said: {said}")

        yield check


@contextmanager
def _gateway(folder: Path, role: str, options: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    prctl = ctypes.CDLL(None).prctl
    files = [
        "--key-file",
        str(folder / "key"),
        "--control",
        str(folder / f"{role}.sock"),
        "--state-dir",
        str(folder),
    ]
    with (folder / f"{role}.log").open("wb") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "gateway", role, *files, *options],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            # The user's own settings are for their real gateway.
            env={
                name: value for name, value in os.environ.items() if not name.startswith(ENVIRONMENT_PREFIX)
            },
            start_new_session=True,  # Ctrl-C is for the demo, which still has messages to see through
            preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM),
        )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(_EXIT_WITHIN_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
