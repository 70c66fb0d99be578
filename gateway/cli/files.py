"""`send` and `receive`."""

from typing import Annotated, Any

from cyclopts import Parameter

from gateway.cli.arguments import Switch, Time, parse_option
from gateway.cli.options import with_options
from gateway.config import Transport, from_flags
from gateway.errors import InputError
from gateway.service.endpoints.files.storage import STANDARD_STREAM, Source, Target
from gateway.textfile import printable
from gateway.units import parse_duration

DEFAULT_TIMEOUT = "20s"


def _check_path(_: object, path: str) -> None:
    if not path:
        raise InputError("the path is empty: name a file, or give - for a pipe.")
    if path.startswith("-") and path != STANDARD_STREAM:
        raise InputError(
            f"there is no option {printable(path)}: see --help, or write a file's name as ./NAME."
        )


PathOrDash = Annotated[str, Parameter(allow_leading_hyphen=True, validator=_check_path)]


@with_options(Transport)
def send(file: PathOrDash, /, *, timeout: Time = DEFAULT_TIMEOUT, **flags: Any) -> None:
    """Send a file or a pipe. With feedback, it succeeds only once the receiver has verified it.

    Parameters
    ----------
    file
        The file, or - for standard input.
    timeout
        Give up when the receiver, once found, has been silent for this long.
    """
    config, seconds = from_flags(Transport, "tx", flags), _parse_timeout(timeout)
    with Source(file) as source:
        from gateway.cli import transfer  # here, so that help needs no trio

        transfer.send(config, source, seconds)


@with_options(Transport)
def receive(
    path: PathOrDash,
    /,
    *,
    overwrite: Switch = False,
    timeout: Time = DEFAULT_TIMEOUT,
    **flags: Any,
) -> None:
    """Receive a file or a pipe. It succeeds only with the whole, verified content.

    Parameters
    ----------
    path
        The file to write, a folder to put it in under the sender's name, or - for standard output.
    overwrite
        In a folder, replace a file of the same name.
    timeout
        Give up when the sender, once found, has been silent for this long.
    """
    config, seconds = from_flags(Transport, "rx", flags), _parse_timeout(timeout)
    with Target(path, overwrite=overwrite) as target:
        from gateway.cli import transfer

        transfer.receive(config, target, seconds)


def _parse_timeout(text: str) -> float:
    if (seconds := parse_option("--timeout", parse_duration, text)) < 1:
        raise InputError("--timeout is shorter than an idle far end's pauses: give 1s or more.")
    return seconds
