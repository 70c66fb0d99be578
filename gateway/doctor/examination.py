"""Decides which checks apply, from what there is: a config, a running gateway, both or neither."""

import os
import platform
from collections.abc import Iterator
from pathlib import Path

from gateway import __version__
from gateway.config import DEFAULT_KEY_FILE, Config, Link
from gateway.doctor import host, running
from gateway.doctor.finding import Finding
from gateway.doctor.interfaces import check_firewall, check_links, read_addresses
from gateway.errors import GatewayError
from gateway.service.status.snapshot import Status


class Examination:
    def __init__(self, config: Config | None, control: Path | None) -> None:
        self._config = config
        self._addresses = read_addresses()
        self._status: Status | None = None
        self.findings: list[Finding] = []
        try:
            self._status = running.find_gateway(config, control)
        except GatewayError as error:
            self.findings.append(Finding("fail", "gateway", str(error)))
        # The host and the daemon may both see the same fault.
        self.findings = list(dict.fromkeys([*self._check_host(), *self._check_links(), *self.findings]))

    def evidence(self) -> dict[str, object]:
        """For a support bundle. The config is the model's, so that no comment of the file comes along."""
        return {
            "findings": [finding._asdict() for finding in self.findings],
            "config": self._config and self._config.model_dump(mode="json"),
            "status": self._status and self._status.model_dump(mode="json"),
            "host": {
                "raptor_gw": __version__,
                "python": platform.python_version(),
                "platform": platform.platform(),
                "processors": os.cpu_count(),
                "interfaces": self._addresses,
            },
        }

    def _check_host(self) -> Iterator[Finding]:
        config = self._config
        if not self._status and (not config or config.has_device):
            yield host.check_capabilities()
            yield host.check_tun()
        if config:
            yield host.check_key(config.key_file)
        else:
            key_file = Path(os.environ.get("RAPTOR_GW_KEY_FILE") or DEFAULT_KEY_FILE)
            # A gateway that runs without the default key was given another.
            if not self._status or os.access(key_file, os.R_OK):
                yield host.check_key(key_file)
        yield host.check_buffers()
        yield host.check_udp_offloads()
        yield from host.check_processor()

    def _check_links(self) -> Iterator[Finding]:
        if self._config:
            links = self._config.links
        elif self._status:
            # The gateway tells of an absent interface itself, and may be in another network namespace.
            named = {name: link.interface for name, link in self._status.links.items()}
            links = {name: Link(interface=here) for name, here in named.items() if here in self._addresses}
        else:
            yield Finding("warn", "links", "were not checked: give a config file, or start the gateway.")
            return
        yield from check_links(links, self._addresses)
        if not self._status or not all(link.up for link in self._status.links.values()):
            yield from check_firewall(links)
        if self._status:
            yield from running.check_gateway(self._status)
        elif not self.findings:
            yield Finding("ok", "gateway", "has not started: once it has, doctor checks the far end too")
