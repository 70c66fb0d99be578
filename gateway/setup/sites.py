"""Adds sites to a hub's config file and removes them. The rest of the file stays as it was typed."""

import contextlib
import fcntl
import ipaddress
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from gateway.config import Config, from_file, write_key
from gateway.config.sources import from_table
from gateway.config.values import Network
from gateway.errors import InputError
from gateway.host.linux import netlink
from gateway.setup.addresses import HUB_ADDRESSES, Interface, free_addresses
from gateway.textfile import printable, read_toml_text


class HubFile:
    """Made by `edit_hub`. Each change is checked and written at once."""

    def __init__(self, path: Path) -> None:
        self.path, self.config = path, read_hub(path)
        self.document = tomlkit.parse(read_toml_text(path))
        self._key = next(key for key in self.document if key.strip().lower() == "sites")
        spellings = ((key, item) for key, item in self.document.body if key and key.key == self._key)
        if any(key.is_dotted() or isinstance(item, InlineTable) for key, item in spellings):
            self._set_tables(self.document.unwrap()[self._key])  # neither can take a [sites.NAME] table

    @property
    def _tables(self) -> Any:
        return self.document[self._key]

    def has(self, name: str, networks: Sequence[Network]) -> bool:
        """Whether `add` has been told just this before."""
        if not (site := (self.config.sites or {}).get(name)):
            return False
        own = {ipaddress.ip_network(each.ip) for each in self.addresses_of(name)}
        if set(site.networks) - own != set(networks) - own:
            raise InputError(
                f"there is a site {name} already, with other networks: "
                f"edit {printable(self.path)}, or remove the site first."
            )
        return True

    def addresses_of(self, name: str) -> list[Interface]:
        """In the tunnel."""
        subnets = dict.fromkeys(ipaddress.ip_interface(each).network for each in self.config.device_addresses)
        hosts = [
            each.network_address
            for each in (self.config.sites or {})[name].networks
            if each.num_addresses == 1
        ]
        return [
            ipaddress.ip_interface((host, each.prefixlen))
            for each in subnets
            for host in hosts
            if host in each
        ]

    def add(self, name: str, networks: Sequence[Network]) -> None:
        _require_free_here(networks, self.config)
        versions = {ipaddress.ip_interface(each).version for each in self.config.device_addresses}
        if versions and (missing := sorted({each.version for each in networks} - versions)):
            key = next((key for key in self.document if key.strip().lower() == "address"), "address")
            self.document[key] = [*self.config.device_addresses, *(HUB_ADDRESSES[each] for each in missing)]
            self._checked()
        addresses = free_addresses(self.config, networks)
        key_file = self.path.with_name(f"{self.path.stem}-{name}.key")
        table = tomlkit.table()
        table["key_file"] = key_file.name
        table["networks"] = [
            str(each) for each in (*(ipaddress.ip_network(a.ip) for a in addresses), *networks)
        ]
        self._tables[name] = table
        text = self._checked()
        write_key(key_file)
        try:
            self._replace(text, key_file)
        except InputError:
            key_file.unlink()
            raise

    def remove(self, name: str) -> Path | None:
        """Deletes the key too if `add` made it, and otherwise returns where it is."""
        if not (site := (self.config.sites or {}).get(name)):
            raise InputError(
                f"there is no site {printable(name)}: name one that `raptor-gw site list` shows."
            )
        del self._tables[next(key for key in self._tables if key.strip() == name)]
        if len(self.config.sites or {}) == 1:  # without a bare [sites], the file would be a pair's
            self._set_tables({})
        self._replace(self._checked())
        if site.key_file != self.path.with_name(f"{self.path.stem}-{name}.key"):
            return site.key_file
        site.key_file.unlink(missing_ok=True)
        return None

    def _set_tables(self, tables: dict[str, Any]) -> None:
        self.document.pop(self._key, None)
        self.document[self._key] = tables

    def _checked(self) -> str:
        text = tomlkit.dumps(self.document)
        self.config = from_table(tomlkit.parse(text).unwrap(), self.path)
        return text

    def _replace(self, text: str, key_file: Path | None = None) -> None:
        """All or nothing, since a reload may read it at any moment."""
        target = self.path.resolve()
        try:
            old = target.stat()
            with tempfile.TemporaryDirectory(dir=target.parent) as folder:
                with (new := Path(folder, target.name)).open("w", encoding="utf-8") as file:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
                new.chmod(old.st_mode)
                for each in filter(None, (new, key_file)):
                    with contextlib.suppress(PermissionError):
                        os.chown(each, old.st_uid, old.st_gid)
                new.replace(target)
        except OSError as error:
            raise InputError(f"cannot write {printable(self.path)}: {error.strerror}. Use sudo.") from None


def read_hub(path: Path) -> Config:
    config = from_file(path)
    if config.sites is None:
        raise InputError(
            f"{printable(path)} is one end of a pair: make a hub with `raptor-gw setup hub`, "
            "or end this file with a line [sites] and restart."
        )
    return config


@contextlib.contextmanager
def edit_hub(path: Path) -> Iterator[HubFile]:
    """One command at a time, so that two never pick the same address."""
    read_hub(path)  # for its errors, which name the file
    folder = os.open(path.resolve().parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield HubFile(path.absolute())
    finally:
        os.close(folder)


def _require_free_here(networks: Sequence[Network], config: Config) -> None:
    for own in set(netlink.all_addresses()) - set(map(ipaddress.ip_interface, config.device_addresses)):
        for network in networks:
            if network.version == own.version and network.overlaps(own.network):
                raise InputError(
                    f"{network} overlaps {own.network}, which this host is in: renumber the site's LAN."
                )
