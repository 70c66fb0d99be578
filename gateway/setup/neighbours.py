"""Tells the host's network manager and its firewall of a tunnel. A second run changes nothing."""

import shlex
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from gateway.config import DEFAULT_PORT, Config
from gateway.host.linux.interfaces import find_interface
from gateway.host.patterns import present_links
from gateway.setup.files import write_if_changed
from gateway.textfile import printable

_NETWORK_MANAGER = Path("/etc/NetworkManager")


def make_room(name: str, config: Config) -> Iterator[str]:
    """Yields a sentence for each thing that it has changed."""
    yield from _take_from_network_manager(name, config)
    if shutil.which("ufw"):
        yield from _open_ufw(config)
    if shutil.which("firewall-cmd") and _run("firewall-cmd", "--state").returncode == 0:
        yield from _open_firewalld(config)


def _take_from_network_manager(name: str, config: Config) -> Iterator[str]:
    """It looks for DHCP on a bare cable, and strips the port each time that it finds none."""
    if not (_NETWORK_MANAGER / "conf.d").is_dir():
        return
    profiles = [each.read_text(errors="replace") for each in _NETWORK_MANAGER.glob("system-connections/*")]
    links = present_links(config.links).values()
    ports = [link.interface for link in links if link.searches and config.sites is None]
    bare = [
        port
        for port in dict.fromkeys(filter(None, [*ports, config.wire]))
        if _is_bare(port) and not any(f"interface-name={port}" in each.splitlines() for each in profiles)
    ]
    matches = ",".join(
        "interface-name:=" + port.replace("\\", "\\\\").replace(",", "\\,").replace(";", "\\;")
        for port in bare
    )
    path = _NETWORK_MANAGER / "conf.d" / f"raptor-gw-{name}.conf"
    if bare and write_if_changed(path, f"[device-raptor-gw-{name}]\nmatch-device={matches}\nmanaged=0\n"):
        if shutil.which("nmcli"):  # it fails if NetworkManager does not run, which is as good
            _run("nmcli", "general", "reload", "conf")
            for port in bare:
                _run("nmcli", "device", "set", port, "managed", "no")
        yield f"NetworkManager now leaves {printable(' and '.join(bare))} alone: see {path}."


def _is_bare(port: str) -> bool:
    found = find_interface(port)
    return bool(found and all(each.version == 6 and each.is_link_local for each in found.addresses))


def _open_ufw(config: Config) -> Iterator[str]:
    added = _run("ufw", "show", "added").stdout
    for interface, port, protocol in _listening(config):
        rule = f"ufw allow in on {shlex.quote(interface)} to any port {port} proto {protocol}"
        if rule not in added:
            yield _tell(*shlex.split(rule), "comment", "raptor-gw")


def _open_firewalld(config: Config) -> Iterator[str]:
    """It forwards between the interfaces that are bound to one zone."""
    default = _run("firewall-cmd", "--get-default-zone").stdout.strip()

    def zone_of(interface: str) -> str:
        return _run("firewall-cmd", f"--get-zone-of-interface={interface}").stdout.strip()

    wanted = [
        (zone_of(interface) or default, f"port={port}/{protocol}")
        for interface, port, protocol in _listening(config)
    ]
    if config.exit or config.route:
        zone = (config.exit and zone_of(config.exit)) or default
        unbound = (each for each in (config.device, config.exit) if each and not zone_of(each))
        wanted += [(zone, f"interface={each}") for each in unbound]
    for zone, what in dict.fromkeys(wanted):
        if _run("firewall-cmd", f"--zone={zone}", f"--query-{what}").returncode:
            _run("firewall-cmd", f"--zone={zone}", f"--add-{what}")
            yield _tell("firewall-cmd", "--permanent", f"--zone={zone}", f"--add-{what}")


def _listening(config: Config) -> Iterator[tuple[str, int, str]]:
    """A tx that has its peer's address only calls out, and a one-way tx hears nothing."""
    for link in present_links(config.links).values():
        if config.role == "rx":
            yield link.interface, link.listen.port if link.listen else DEFAULT_PORT, "udp"
            if link.tcp:
                yield link.interface, link.tcp, "tcp"
        elif link.searches and not config.one_way:
            yield link.interface, link.listen.port if link.listen else link.called_port, "udp"


def _tell(*command: str) -> str:
    done, line = _run(*command), printable(shlex.join(command), 300)
    return f"`{line}` failed: {printable(done.stderr.strip())}" if done.returncode else f"Ran `{line}`."


def _run(*command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, errors="replace")
