"""Which new settings a running gateway refuses. The daemon and `check` judge by the same rules."""

from pathlib import Path

from gateway.config import Config
from gateway.daemon.admin.control import gateway_of
from gateway.errors import InputError
from gateway.host.patterns import present_links
from gateway.status.snapshot import Status
from gateway.textfile import printable
from gateway.tunnel.links.listener import require_an_interface


def check_reload(config: Config, running: Status) -> None:
    """Raises InputError."""
    if (config.sites is None) != (running.sites is None):
        raise InputError(
            "a change between a pair and a hub needs a restart: undo it, or restart the gateway."
        )
    for name, value in config.fixed_settings.items():
        if running.fixed_settings.get(name, value) != value:
            setting = "feedback to or from none" if name == "one_way" else name
            raise InputError(f"a change of {setting} needs a restart: undo it, or restart the gateway.")
    if {link.interface for link in config.links.values()}.isdisjoint(
        link.interface for link in running.links.values()
    ):
        require_an_interface(config)
    in_use = {name for name, link in running.links.items() if link.up and link.role != "drained"}
    links = present_links(config.links)
    drained = {name for name, link in links.items() if link.role == "drained"}
    could_carry = {name for name in links.keys() - drained if name in in_use or name not in running.links}
    if all(link.role == "drained" for link in config.links.values()) or (
        drained & in_use and not could_carry
    ):
        raise InputError("it drains every link that works, which would stop the tunnel: leave one in use.")


def check_running(config: Config, path: Path) -> None:
    """Raises InputError if the gateway that has this file, or its control socket, would refuse it."""
    if running := gateway_of(path, config.control):
        try:
            check_reload(config, running[1])
        except InputError as error:
            raise InputError(f"the running gateway cannot reload {printable(path)}: {error}") from None
