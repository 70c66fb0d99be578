"""Decides which checks apply, from what there is: a config, a running gateway, both or neither."""

import os
import platform
from collections.abc import Iterator
from pathlib import Path

from gateway import __version__
from gateway.config import DEFAULT_KEY_FILE, DEFAULT_PORT, Config, Link
from gateway.doctor import firewall, host, running
from gateway.doctor.finding import Finding
from gateway.doctor.interfaces import check_links, read_addresses
from gateway.doctor.ruleset import Ruleset
from gateway.doctor.wire import check_frames
from gateway.errors import GatewayError
from gateway.host.device import is_marked
from gateway.host.linux.interfaces import find_interface
from gateway.host.patterns import present_links
from gateway.status.snapshot import Status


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
        found = dict.fromkeys([*self._check_host(), *self._check_links(), *self.findings])
        failing = {each.subject for each in found if each.level == "fail"}
        self.findings = [each for each in found if each.level != "ok" or each.subject not in failing]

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
            yield from map(host.check_key, config.key_files)
        elif not self._status or self._status.sites is None:
            key_file = Path(os.environ.get("RAPTOR_GW_KEY_FILE") or DEFAULT_KEY_FILE)
            # A gateway that runs without the default key was given another.
            if not self._status or os.access(key_file, os.R_OK):
                yield host.check_key(key_file)
        yield from host.check_kernel(platform.release())
        yield from host.check_cryptography()
        yield host.check_real_time(self._status.real_time if self._status else None)
        yield host.check_buffers()
        yield host.check_udp_offloads()
        yield from host.check_processor()

    def _check_links(self) -> Iterator[Finding]:
        if self._config:
            links = present_links(self._config.links)
            for written, link in self._config.links.items():
                if link.is_pattern and not any(map(link.is_on, links)):
                    yield Finding(
                        "warn", f"link {written}", f"no interface matches {link.interface} now: plug one in."
                    )
        elif self._status:
            # The gateway tells of an absent interface itself, and may be in another network namespace.
            named = {name: link.interface for name, link in self._status.links.items()}
            links = {name: Link(interface=here) for name, here in named.items() if find_interface(here)}
        else:
            yield Finding("warn", "links", "were not checked: give a config file, or start the gateway.")
            return
        yield from check_links(links, self._addresses, own_rules=bool(self._config and self._config.route))
        if self._config:
            yield from check_frames(self._config)
        yield from self._check_firewall()
        if self._status:
            yield from running.check_gateway(self._status)
        elif not self.findings:
            name = self._config and self._config.device_name
            if name and (device := find_interface(name)) and is_marked(device) and not device.carrier:
                cure = f"start it again, or run `raptor-gw clean {name}`"
                yield Finding(
                    "warn", "device", f"a gateway that was killed has left {name} and its routes: {cure}."
                )
            yield Finding("ok", "gateway", "has not started: once it has, doctor checks the far end too")

    def _check_firewall(self) -> Iterator[Finding]:
        config, status, ruleset = self._config, self._status, Ruleset.read()
        ports: dict[str, tuple[str, int]] = {}
        if status and "receive" in status.directions:
            ports = {
                name: (link.interface, link.listen_port)
                for name, link in status.links.items()
                if not link.inbound.up
            }
        elif config and not (config.one_way and config.role == "tx"):
            for name, link in present_links(config.links).items():
                default = DEFAULT_PORT if config.role == "rx" else link.called_port * link.searches
                ports[name] = link.interface, link.listen.port if link.listen else default
        if ports:
            yield from firewall.check_input(ruleset, ports)
        if config and (config.exit or config.route) and not status:
            return  # it makes its own way through when it starts
        if device := config.device_name if config else status.device if status else None:
            found = find_interface(device)
            bridge = found.master if found else config.bridge if config else None
            yield from firewall.check_forward(ruleset, device, bridge)
