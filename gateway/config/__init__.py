"""The settings of a gateway: one model behind the flags, the environment and the config file."""

from gateway.config.keyring import Keyring, read_keyring
from gateway.config.keys import DEFAULT_KEY_FILE, read_keys, write_key
from gateway.config.link import DEFAULT_PORT, Link
from gateway.config.model import MAX_LINKS, MAX_PASSES, Config, Transport
from gateway.config.sources import from_file, from_flags
from gateway.config.values import HostPort

__all__ = [
    "DEFAULT_KEY_FILE",
    "DEFAULT_PORT",
    "MAX_LINKS",
    "MAX_PASSES",
    "Config",
    "HostPort",
    "Keyring",
    "Link",
    "Transport",
    "from_file",
    "from_flags",
    "read_keyring",
    "read_keys",
    "write_key",
]
