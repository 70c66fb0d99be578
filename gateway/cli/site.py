"""`raptor-gw site add`, `remove` and `list`."""

import json
from pathlib import Path
from typing import Annotated

from cyclopts import App, Parameter

from gateway.cli.arguments import Json, parse_option
from gateway.config import DEFAULT_KEY_FILE, Config, read_keys
from gateway.config.values import parse_host_port, site_name, site_network
from gateway.daemon.admin import control
from gateway.errors import GatewayError, InputError
from gateway.setup.far_end import public_address, site_command
from gateway.setup.files import give_to_service
from gateway.setup.sites import edit_hub, read_hub
from gateway.textfile import printable

SERVICE_FOLDER = DEFAULT_KEY_FILE.parent
_JOIN = "\nRun this at the site. Give a --link for each of its uplinks, with a name and the interface:\n\n{}"

HubConfig = Annotated[
    Path | None,
    Parameter(
        help="The hub's config file.",
        metavar="FILE",
        show_default=f"that of the hub that runs, or the one in {SERVICE_FOLDER}",
    ),
]

app = App(name="site", help="Add, remove and list a hub's sites.")


@app.command(sort_key=0)
def add(
    name: str,
    /,
    *,
    network: Annotated[tuple[str, ...], Parameter(metavar="CIDR", negative=(), show_default="none")] = (),
    host: Annotated[str | None, Parameter(metavar="HOST[:PORT]", show_default="its address")] = None,
    config: HubConfig = None,
) -> None:
    """Make a site's key, pick its address, reload the hub, and print the line that sets the site up.

    Parameters
    ----------
    name
        What status and the metrics call the site.
    network
        A network behind the site; repeat it for more.
    host
        The name or the address at which the site reaches this hub.
    """
    name = parse_option("NAME", site_name, name)
    networks = [parse_option("--network", site_network, each) for each in network]
    with edit_hub(config or _find_config()) as hub:
        peer = public_address(hub.config)
        if host is not None:
            peer = parse_option("--host", lambda text: parse_host_port(text, peer.port), host)
        if not (was_there := hub.has(name, networks)):
            hub.add(name, networks)
        addresses, key_file = hub.addresses_of(name), (hub.config.sites or {})[name].key_file
        key = read_keys(key_file)[0]
        if hub.path.parent.resolve() == SERVICE_FOLDER.resolve():
            give_to_service(key_file)
        where = f"{printable(hub.path)}, at {' and '.join(str(each.ip) for each in addresses)}"
        print(f"{name} is already in {where}." if was_there else f"Added {name} to {where}.")
        try:
            _reload(hub.config, hub.path)
        finally:  # the site is in the file, and can be set up while the hub is mended
            print(_JOIN.format(site_command(hub.config, hub.document.unwrap(), addresses, peer, key)))


@app.command(sort_key=1)
def remove(name: str, /, *, config: HubConfig = None) -> None:
    """Cut a site off at once, and delete the key that `site add` made for it.

    Parameters
    ----------
    name
        The site.
    """
    with edit_hub(config or _find_config()) as hub:
        key_file = hub.remove(name)
        key = f"Its key is still at {printable(key_file)}." if key_file else "Its key is deleted."
        print(f"Removed {printable(name)} from {printable(hub.path)}. {key}")
        _reload(hub.config, hub.path)


@app.command(name="list", sort_key=2)
def list_sites(*, config: HubConfig = None, as_json: Json = False) -> None:
    """Show each site's networks, as the config file has them."""
    sites = read_hub(config or _find_config()).sites or {}
    if as_json:
        print(json.dumps({name: site.model_dump(mode="json") for name, site in sites.items()}, indent=2))
        return
    width = max(map(len, sites), default=0)
    lines = [f"{name:<{width}}  {' '.join(map(str, site.networks))}" for name, site in sites.items()]
    print("\n".join(lines) or "There is no site yet: run `raptor-gw site add NAME`.")


def _find_config() -> Path:
    running = (status for _, status in control.running_gateways() if status.sites is not None)
    found = [Path(status.config_file) for status in running if status.config_file]
    found = found or [path for path in sorted(SERVICE_FOLDER.glob("*.toml")) if _is_hub(path)]
    if len(found) > 1:
        raise InputError(
            f"there are several hubs: choose with --config {' or '.join(map(printable, found))}."
        )
    if not found:
        raise InputError(
            "no hub was found: make one with `raptor-gw setup hub`, or name its file with --config."
        )
    return found[0]


def _is_hub(path: Path) -> bool:
    try:
        read_hub(path)
    except InputError:
        return False
    return True


def _reload(config: Config, path: Path) -> None:
    if not (running := control.gateway_of(path, config.control)):
        print("No hub was found running from that file: start it, or reload it.")
        return
    try:
        control.reload(running[0])
    except GatewayError as error:
        raise GatewayError(f"the file is changed, but the hub has not reloaded it: {error}") from None
    print("The hub has reloaded.")
