"""`send`, `receive` and `missing`. What needs trio or numpy is imported late, so that help stays quick."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from gateway.cli.arguments import Json, Switch, Time, check_within, parse_option
from gateway.cli.options import with_options
from gateway.config import MAX_PASSES, Transport, from_flags
from gateway.errors import InputError
from gateway.textfile import printable
from gateway.units import parse_duration

DEFAULT_TIMEOUT = "20s"


def _check_path(_: object, path: str) -> None:
    if not path:
        raise InputError("the path is empty: name a file, or give - for a pipe.")
    if path.startswith("-") and path != "-":
        raise InputError(
            f"there is no option {printable(path)}: see --help, or write a file's name as ./NAME."
        )


PathOrDash = Annotated[str, Parameter(allow_leading_hyphen=True, validator=_check_path)]
_STATE_DIR = Parameter(
    metavar="DIR",
    show_default="/var/lib/raptor-gw; without root, ~/.local/state/raptor-gw",
    env_var="RAPTOR_GW_STATE_DIR",
)


@with_options(Transport)
def send(
    file: PathOrDash,
    /,
    *,
    watch: Switch = False,
    repeat: Annotated[int, Parameter(metavar="N")] = 1,
    state_dir: Annotated[Path | None, _STATE_DIR] = None,
    timeout: Time = DEFAULT_TIMEOUT,
    **flags: Any,
) -> None:
    """Send a file, a folder or a pipe. With feedback, it succeeds only once the receiver has verified it.

    Parameters
    ----------
    file
        The file or the folder, or - for standard input.
    watch
        Keep sending the files that appear in the folder, each once it is complete.
    repeat
        One way: send this many passes, each with fresh symbols.
    state_dir
        With --watch: where to keep the list of what has gone.
    timeout
        Give up when the receiver, once found, has been silent for this long. --watch never does.
    """
    config, seconds = from_flags(Transport, "tx", flags), _parse_timeout(timeout)
    check_within("--repeat", repeat, 1, MAX_PASSES)
    if repeat > 1 and not config.one_way:
        raise InputError("--repeat is for --feedback none: with feedback, one pass delivers everything.")
    from gateway.cli.transfer import run
    from gateway.files.transfer import sending, watching

    with (
        watching(config, file, passes=repeat, state=state_dir)
        if watch
        else sending(config, file, passes=repeat, timeout=seconds)
    ) as side:
        run(config, "send", side)


@with_options(Transport)
def receive(
    path: PathOrDash,
    /,
    *,
    forever: Switch = False,
    overwrite: Switch = False,
    timeout: Time = DEFAULT_TIMEOUT,
    **flags: Any,
) -> None:
    """Receive a file, a folder or a pipe. It succeeds only with the whole, verified content.

    Parameters
    ----------
    path
        The file to write, a folder to put what comes in, or - for standard output.
    forever
        Take one transfer after another into the folder.
    overwrite
        In a folder, replace a file of the same name.
    timeout
        Give up when the sender, once found, has been silent for this long. --forever never does.
    """
    config, seconds = from_flags(Transport, "rx", flags), _parse_timeout(timeout)
    from gateway.cli.transfer import run
    from gateway.files.transfer import receiving

    with receiving(config, path, overwrite=overwrite, timeout=None if forever else seconds) as side:
        run(config, "receive", side)


def missing(folder: Path, /, *, as_json: Json = False) -> None:
    """List the files that were sent to a folder and never arrived. It exits 1 if there are any.

    Parameters
    ----------
    folder
        The folder that was given to receive.
    """
    from gateway.files.receiving.ledger import read_missing

    if not folder.is_dir():
        raise InputError(f"{printable(folder)} is not a folder: name the one that receive was given.")
    files, unnamed = read_missing(folder)
    if as_json:
        print(json.dumps({"missing": [each._asdict() for each in files], "unnamed": unnamed}))
    else:
        for each in files:
            print(f"{printable(each.path, len(each.path))}\t{each.reason}")
        if unnamed:
            print(f"{unnamed:,} more are missing, whose names have not arrived either.", file=sys.stderr)
    sys.exit(1 if files or unnamed else 0)


def _parse_timeout(text: str) -> float:
    if (seconds := parse_option("--timeout", parse_duration, text)) < 1:
        raise InputError("--timeout is shorter than an idle far end's pauses: give 1s or more.")
    return seconds
