"""`raptor-gw setup`."""

import getpass
import re
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from gateway.cli.arguments import Switch
from gateway.cli.options import with_options
from gateway.config import DEFAULT_KEY_FILE, Config, from_flags
from gateway.config.sources import gather_flags
from gateway.config.token import MAX_TEXT_BYTES, read_token
from gateway.config.values import page_url
from gateway.errors import InputError
from gateway.textfile import printable

SERVICE_FOLDER = DEFAULT_KEY_FILE.parent  # where the unit looks for its config
_FAR_END = "\nRun this at the other end, with the names of its interfaces:\n\n{}"

Join = Annotated[str | None, Parameter(metavar="TOKEN|-", allow_leading_hyphen=True, show_default="none")]


@with_options(Config)
def setup(
    role: Literal["tx", "rx", "hub"],
    /,
    *,
    join: Join = None,
    name: str = "roof",
    config_dir: Annotated[Path, Parameter(metavar="DIR")] = SERVICE_FOLDER,
    no_start: Switch = False,
    **flags: Any,
) -> None:
    """Write the key and the config, check the host, and start the service. It may be run again.

    Parameters
    ----------
    role
        tx at one end and rx at the other; or hub, for an rx that `site add` gives its sites.
    join
        The token that setup printed at the other end. - reads it from standard input.
    name
        The config is NAME.toml, and the service raptor-gw@NAME.
    config_dir
        Where to write the config and the key.
    no_start
        Only write the files and check the host.
    """
    from gateway.setup.addresses import EXIT_ADDRESSES, HUB_ADDRESSES
    from gateway.setup.far_end import far_command
    from gateway.setup.files import give_to_service, write_config, write_files
    from gateway.tunnel.links.listener import require_an_interface

    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,63}", name, re.ASCII):
        raise InputError(
            f"--name {printable(name)} will not do: use up to 64 letters, digits, dots and dashes."
        )
    config_file = config_dir.absolute() / f"{name}.toml"
    if role == "hub":
        if join or flags.get("key_file"):
            raise InputError("a hub has a key for each site, which `site add` makes: give it no key here.")
        addresses = list(HUB_ADDRESSES.values()) if flags.get("exit") else [HUB_ADDRESSES[4]]
        flags = flags | {"address": flags.get("address") or addresses, "sites": {}}
    elif flags.get("exit"):
        flags = flags | {"address": flags.get("address") or EXIT_ADDRESSES[role]}
    end = "rx" if role == "hub" else role
    config, settings = from_flags(Config, end, flags), gather_flags(Config, end, flags)
    key_file = config.key_file.absolute() if "key_file" in settings else config_file.with_name("key")
    settings |= {
        key: str(path.absolute()) for key in settings if isinstance(path := getattr(config, key), Path)
    }
    is_for_service = config_file.parent.resolve() == SERVICE_FOLDER.resolve()
    if is_for_service and not no_start:
        require_an_interface(config)  # a typing mistake should leave no file to delete
        _require_ports(config)

    written = f"{'Kept' if config_file.exists() else 'Wrote'} {printable(config_file)}."
    if role == "hub":
        write_config(config_file, settings)
        print(f"{written}\n")
        last_words = "\nAdd each site with: sudo raptor-gw site add NAME"
    else:
        settings.setdefault("key_file", "key")
        key = write_files(config_file, settings, key_file, None if join is None else _joined_key(join, role))
        if is_for_service:
            give_to_service(key_file)
        print(f"{written} The key is {printable(key_file)}.\n")
        last_words = _FAR_END.format(far_command(config, settings, key))
    try:
        print(f"\n{_check_and_start(config_file, start=is_for_service and not no_start)}")
        if config.metrics:
            print(f"The status page is at {page_url(config.metrics)}")
    finally:  # the far end can be set up while this one is mended
        if join is None:
            print(last_words)


def _require_ports(config: Config) -> None:
    from gateway.host.linux.interfaces import find_interface
    from gateway.host.wire import require_a_free_port

    if config.exit and not find_interface(config.exit):
        raise InputError(
            f"there is no interface {printable(config.exit)}: give --exit one that `ip link` lists."
        )
    if config.wire:
        require_a_free_port(config.wire)


def _joined_key(text: str, role: str) -> bytes:
    if text == "-" and sys.stdin.isatty():
        text = getpass.getpass("Paste the token (it will not show): ")
    elif text == "-":
        text = sys.stdin.buffer.read(MAX_TEXT_BYTES).decode(errors="ignore")
    token = read_token(text)
    if token.role != role:
        raise InputError(f"the other end is {role} too: run `raptor-gw setup {token.role}` here.")
    return token.key


def _check_and_start(config_file: Path, *, start: bool) -> str:
    """Returns what the user should know of the service."""
    from gateway.cli.doctor import doctor
    from gateway.config import from_file
    from gateway.host.patterns import present_links
    from gateway.setup import neighbours, unit

    service, by_hand = (
        f"raptor-gw@{config_file.stem}.service",
        f"raptor-gw run {shlex.quote(str(config_file))}",
    )
    if not (start and unit.is_installed()):
        doctor(config_file)
        why = "There is no systemd unit here, so nothing" if start else "Nothing"
        return f"{why} was started. To start it: {printable(by_hand, 4096)}"
    config = from_file(config_file)
    for change in neighbours.make_room(config_file.stem, config):
        print(change)
    unit.bring_up(list(present_links(config.links).values()))
    unit.grant_privileges(service, config)
    doctor(config_file)
    unit.enable(service)
    if unit.systemd_runs():
        return f"{service} runs, and starts at every boot. `sudo raptor-gw status` shows the links."
    return f"{service} will start at boot. systemd does not run here, so to start it now: {by_hand}"
