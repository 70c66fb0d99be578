"""`raptor-gw tx`, `rx`, `run` and `check`."""

import contextlib
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gateway.cli.arguments import parse_option
from gateway.cli.options import with_options
from gateway.config import Config, from_file, from_flags, read_keyring
from gateway.config.values import interface_name
from gateway.textfile import printable


@with_options(Config)
def tx(**flags: Any) -> None:
    """Run the end that opens the session. Both directions carry traffic."""
    _serve(lambda: from_flags(Config, "tx", flags))


@with_options(Config)
def rx(**flags: Any) -> None:
    """Run the end that waits for the session. Both directions carry traffic."""
    _serve(lambda: from_flags(Config, "rx", flags))


def run(config: Path, /) -> None:
    """Run either end from a config file. SIGHUP reloads it and the key file.

    Parameters
    ----------
    config
        A TOML file with `role`, the options of tx, and a table for each link.
    """
    _serve(lambda: from_file(config), config)


def check(config: Path, /) -> None:
    """Validate a config file and its key file, and start nothing.

    If a gateway runs from that file and would refuse to reload it, that is a mistake too.

    Parameters
    ----------
    config
        A TOML file with `role`, the options of tx, and a table for each link.
    """
    from gateway.daemon.admin.reloading import check_running
    from gateway.host.patterns import present_links

    settings = from_file(config)
    check_running(settings, config)
    links = ", ".join(f"{name} on {link.interface}" for name, link in settings.links.items())
    kind = settings.role if settings.sites is None else f"a hub of {len(settings.sites)} sites"
    absent = [path for path in settings.key_files if not path.exists()]
    print(f"{printable(config)} is valid: {kind}, with {links}.")
    present = present_links(settings.links)
    for link in (link for link in settings.links.values() if link.is_pattern):
        matches = ", ".join(filter(link.is_on, present)) or "nothing"
        print(f"{printable(link.interface)} now matches {matches} here.")
    for path in absent:  # a config is often checked away from the host that it is for
        print(f"There is no key at {printable(path)} yet: make one with keygen before the start.")
    if not absent:
        read_keyring(settings)


def clean(device: str = "rgw0", /) -> None:
    """Remove the device, routes and rules that a killed gateway has left for its next start.

    Parameters
    ----------
    device
        The tunnel device's name.
    """
    from gateway.host import device_lifetime

    device_lifetime.clean(parse_option("DEVICE", interface_name, device))


def _serve(read_config: Callable[[], Config], path: Path | None = None) -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
    with contextlib.suppress(KeyboardInterrupt):  # a stop during the start is as clean as a later one
        # Imported here, so that help and check need no trio.
        with _hidden("rich"):
            from gateway.daemon.process import run_tunnel

        run_tunnel(read_config, path)


@contextlib.contextmanager
def _hidden(package: str) -> Iterator[None]:
    """structlog loads rich wherever it can, for tracebacks that we never ask of it. That slows a restart."""
    modules: dict[str, Any] = sys.modules
    modules.setdefault(package, None)
    try:
        yield
    finally:
        if modules[package] is None:
            del modules[package]
