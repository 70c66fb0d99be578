"""The `raptor-gw` command. A command's module is imported only when it runs, so that help is quick."""

import atexit
import gc
import io
import os
import signal
import sys
from typing import NoReturn

from cyclopts import App, CycloptsError, Group, UnusedCliTokensError

from gateway import __version__
from gateway.errors import GatewayError, InputError
from gateway.textfile import printable

# group -> (command, module:function, one line of help)
COMMANDS = {
    "Gateway": [
        ("setup", "setup:setup", "Write the key and the config, and start the service."),
        ("site", "site:app", "Add, remove and list a hub's sites."),
        ("keygen", "keygen:keygen", "Make the key that both ends share."),
        ("tx", "tunnel:tx", "Run the end that opens the session."),
        ("rx", "tunnel:rx", "Run the end that waits for it."),
        ("run", "tunnel:run", "Run either end from a config file."),
        ("check", "tunnel:check", "Validate a config file, and start nothing."),
        ("guard", "guard:guard", "Block routed traffic before the gateway runs, as at boot."),
        ("clean", "tunnel:clean", "Remove the device and routes of a gateway that was killed."),
        ("status", "status:status", "Show both ends of a running tunnel."),
        ("history", "history:history", "Show what the links did, and what went wrong."),
        ("speedtest", "speedtest:speedtest", "Measure both directions, and each link's part."),
        ("reload", "reload:reload", "Take a changed config and keys, all or nothing."),
        ("drain", "drain:drain", "Take a link out of use for a time."),
        ("doctor", "doctor:doctor", "Find what is wrong with this host, and give the cure."),
    ],
    "Files": [
        ("send", "files:send", "Send a file, a folder or a pipe."),
        ("receive", "files:receive", "Receive them, and verify each file."),
        ("missing", "files:missing", "List the files that never arrived."),
    ],
    "Lab": [
        ("demo", "demo:demo", "Watch two gateways ride through turbulence and fog."),
        ("emulate", "emulate:emulate", "Put weather on real datagrams."),
        ("plan", "plan:plan", "Work out what a site will carry, from its weather."),
        ("simulate", "simulate:app", "Reproduce the papers' figures."),
        ("bench", "bench:bench", "Measure the speed of the codes."),
    ],
}


def build_app() -> App:
    app = App(
        name="raptor-gw",
        version=__version__,
        help="One cable that does not drop, over links that do.",
        help_format="plaintext",  # Markdown's parser takes a sixth of the time that help has
    )
    for place, (title, commands) in enumerate(COMMANDS.items()):
        group = Group(title, sort_key=place)
        for order, (name, target, summary) in enumerate(commands):
            app.command(f"{__name__}.{target}", name=name, help=summary, group=group, sort_key=order)
    app.register_install_completion_command()
    return app


def main() -> None:
    # A third of a short run would go to walking the imported modules for garbage, on the way in and out.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # Every way of asking a command to stop unwinds it, so that it leaves nothing behind. nohup is heeded.
    for number in signal.SIGTERM, signal.SIGHUP:
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the locale cannot show is no failure, and a full disk shows before the exit.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    run(sys.argv[1:])


def run(arguments: list[str]) -> None:
    """Ends with SystemExit, and for any failure but a fault of ours with one line."""
    try:
        build_app()(arguments, exit_on_error=False, print_error=False)
    except CycloptsError as error:
        _fail(InputError(_explain(error)))
    except GatewayError as error:
        _fail(error)
    except KeyboardInterrupt:
        sys.exit(130)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # what could not be written is not tried again
        if isinstance(error, BrokenPipeError):  # the reader, such as `head`, has seen enough
            sys.exit(1)
        _fail(GatewayError(f"{printable(error, 400)}: check this host's disks, permissions and limits."))


def _explain(error: CycloptsError) -> str:
    if isinstance(error, UnusedCliTokensError):
        extra = printable(" ".join(error.unused_tokens or ()))
        return f"'{extra}' belongs to no option: quote a value that has a space in it, or see --help."
    return f"{printable(' '.join(str(error).split()), 400)} See --help."


def _fail(error: GatewayError) -> NoReturn:
    print(f"raptor-gw: {error}", file=sys.stderr)
    sys.exit(error.exit_code)
