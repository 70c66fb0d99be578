"""All the keys that a config names."""

from typing import NamedTuple

from gateway.config.keys import read_keys
from gateway.config.model import Config, Transport
from gateway.errors import InputError


class Keyring(NamedTuple):
    own: tuple[bytes, ...]  # none at a hub
    sites: dict[str, tuple[bytes, ...]]


def read_keyring(config: Transport) -> Keyring:
    if not isinstance(config, Config) or config.sites is None:
        return Keyring(read_keys(config.key_file), {})
    sites: dict[str, tuple[bytes, ...]] = {}
    owners: dict[bytes, str] = {}
    for name, site in config.sites.items():
        try:
            sites[name] = read_keys(site.key_file)
        except InputError as error:
            raise InputError(f"site {name}: {error}") from None
        for key in sites[name]:
            if (other := owners.setdefault(key, name)) != name:
                raise InputError(
                    f"sites {other} and {name} share a key, so the hub could not tell them apart: "
                    "make one a new key with keygen."
                )
    return Keyring((), sites)
