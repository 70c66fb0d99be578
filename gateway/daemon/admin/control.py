"""The control socket's messages, where it lives, and its client.

A client sends one line of JSON and gets one back: a Reply, with the answer or the error.
"""

import contextlib
import os
import socket
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gateway.errors import GatewayError, InputError
from gateway.status.aim import LinkAim
from gateway.status.past import KEPT_S, Past
from gateway.status.snapshot import Status
from gateway.status.speedtest import Progress
from gateway.textfile import printable

SYSTEM_FOLDER = Path("/run/raptor-gw")
MAX_REQUEST_BYTES = 4096
MAX_REPLY_BYTES = 32_000_000
MAX_DRAIN_S = 7 * 86400
MAX_CONFIRM_S = 3600
TIMEOUT_S = 5
PATIENT_TIMEOUT_S = 60  # where giving up would leave the outcome unknown

SpeedtestCommand = Literal["speedtest-start", "speedtest", "speedtest-stop"]
Answer = TypeVar("Answer")


class Request(BaseModel):
    model_config = ConfigDict(defer_build=True)

    command: Literal["status", "aim", "drain", "history", "reload"] | SpeedtestCommand
    site: str = ""
    link: str = ""
    seconds: float = Field(default=0, ge=0, le=MAX_DRAIN_S)
    since_s: float = Field(default=0, ge=0, le=KEPT_S)
    metered: bool = False


class Reply(BaseModel):
    model_config = ConfigDict(defer_build=True)

    status: Status | None = None
    aim: dict[str, LinkAim] | None = None
    history: Past | None = None
    speedtest: Progress | None = None
    error: str | None = None
    exit_code: int = InputError.exit_code  # with an error


class NoAnswerError(GatewayError):
    """A gateway runs there, and may yet do what it was asked."""


def get_status(path: Path | None = None, site: str = "") -> Status:
    return _ask(path or find_socket(), Request(command="status", site=site), Status)


def get_aim(path: Path | None = None, site: str = "") -> dict[str, LinkAim]:
    """Has both ends probe each link for a moment."""
    return _ask(path or find_socket(), Request(command="aim", site=site), dict)


def drain(link: str, seconds: float, path: Path | None = None, site: str = "") -> Status:
    """Takes a link out of use at both ends. Zero seconds puts it back."""
    if seconds > MAX_DRAIN_S:
        raise InputError('a drain lasts 7 days at most: for longer, set role = "drained" on the link.')
    request = Request(command="drain", site=site, link=link[:100], seconds=seconds)
    return _ask(path or find_socket(), request, Status)


def reload(path: Path | None = None, confirm_s: float | None = None) -> Status:
    """Raises GatewayError unless the gateway runs with all of the new settings."""
    if confirm_s is not None and not 1 <= confirm_s <= MAX_CONFIRM_S:
        raise InputError("--confirm takes 1 s to 1 h: give such a time.")
    request = Request(command="reload", seconds=confirm_s or 0)
    return _ask(path or find_socket(), request, Status, PATIENT_TIMEOUT_S + request.seconds)


def get_history(seconds: float, path: Path | None = None, site: str = "") -> Past:
    return _ask(path or find_socket(), Request(command="history", site=site, since_s=seconds), Past)


def ask_speedtest(
    command: SpeedtestCommand, path: Path, site: str = "", *, seconds: float = 0, metered: bool = False
) -> Progress:
    return _ask(path, Request(command=command, site=site, seconds=seconds, metered=metered), Progress)


def default_socket(instance: str) -> Path:
    """Network namespaces share /run but not their devices' names, so the name holds the namespace too."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o755 if folder == SYSTEM_FOLDER else 0o700, exist_ok=True)
            if _is_trusted(folder) and os.access(folder, os.W_OK):
                return folder / f"{instance}{_namespace_suffix()}"
    raise InputError("there is no folder for the control socket: name one with --control.")


def running_sockets() -> list[Path]:
    """Those of the gateways that run in this network namespace or, if there are none, on this host."""
    folders = [folder for folder in _folders() if _is_trusted(folder)]
    found = [
        path for folder in folders for pattern in ("*.sock", "*/*.sock") for path in folder.glob(pattern)
    ]
    running = sorted(filter(is_running, found))
    return [
        path for path in running if path.name.endswith(_namespace_suffix()) or "@" not in path.name
    ] or running


def running_gateways(first: Path | None = None) -> Iterator[tuple[Path, Status]]:
    """Each socket that answers, with its status."""
    for path in dict.fromkeys(filter(None, [first, *running_sockets()])):
        try:
            status = get_status(path)
        except GatewayError:
            continue
        yield path, status


def gateway_of(config_file: Path, control: Path | None) -> tuple[Path, Status] | None:
    """The one that has this file, or the control socket that the file names. It waits for a busy one."""
    unanswered = None
    for path in dict.fromkeys(filter(None, [control, *running_sockets()])):
        try:
            status = _ask(path, Request(command="status"), Status, PATIENT_TIMEOUT_S)
        except GatewayError as error:
            unanswered = error if isinstance(error, NoAnswerError) else unanswered
        else:
            if path == control or status.config_file == str(config_file.resolve()):
                return path, status
    if unanswered:
        raise unanswered
    return None


def find_socket() -> Path:
    match running_sockets():
        case [path]:
            return path
        case []:
            raise GatewayError("no running gateway was found: start one, use sudo, or give its --control.")
        case paths:
            raise InputError(
                f"several gateways run: choose with --control {' or '.join(map(printable, paths))}."
            )


def is_running(path: Path) -> bool:
    """False only if nothing listens there, as after a SIGKILL."""
    try:
        _connect(path).close()
    except (ConnectionRefusedError, FileNotFoundError):
        return False
    except OSError:
        pass
    return True


@contextlib.contextmanager
def short_name(path: Path) -> Iterator[str]:
    """A name for the socket that fits the 108 bytes of a socket address, however deep its folder is."""
    if len(os.fsencode(path)) < 108:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def _folders() -> list[Path]:
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    own = Path(tempfile.gettempdir(), f"raptor-gw-{os.geteuid()}")
    return [SYSTEM_FOLDER, *([Path(runtime, "raptor-gw")] if runtime else []), own]


def _is_trusted(folder: Path) -> bool:
    """Anyone could have made a folder of our name in /tmp."""
    try:
        found = folder.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(found.st_mode) and (folder == SYSTEM_FOLDER or found.st_uid == os.geteuid())


def _namespace_suffix() -> str:
    return f"@{Path('/proc/self/ns/net').stat().st_ino}.sock"


def _connect(path: Path) -> socket.socket:
    client = socket.socket(socket.AF_UNIX)
    try:
        client.settimeout(TIMEOUT_S)
        with short_name(path) as name:
            client.connect(name)
    except OSError:
        client.close()
        raise
    return client


def _ask(path: Path, request: Request, kind: type[Answer], timeout_s: float = TIMEOUT_S) -> Answer:
    name = printable(path)
    try:
        with _connect(path) as client, client.makefile("rb") as replies:
            client.settimeout(timeout_s)
            client.sendall(request.model_dump_json().encode() + b"\n")
            reply = Reply.model_validate_json(replies.readline(MAX_REPLY_BYTES))
    except (FileNotFoundError, ConnectionRefusedError):
        raise GatewayError(f"no gateway runs at {name}: start it, or check --control.") from None
    except PermissionError:
        raise GatewayError(f"{name} is for the gateway's own user: run as that user, or use sudo.") from None
    except TimeoutError:
        raise NoAnswerError(
            f"the gateway at {name} has not answered in {timeout_s:g} s: read its log."
        ) from None
    except (OSError, ValidationError):
        raise GatewayError(f"no gateway answers at {name}: check --control, and read its log.") from None
    for _, value in reply:
        if isinstance(value, kind):
            return value
    raise (InputError if reply.exit_code == InputError.exit_code else GatewayError)(
        printable(reply.error, 400)
    )
