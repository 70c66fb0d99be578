"""What only the running daemon can tell: swapped cables, a wrong key, a silent peer."""

from collections.abc import Iterator
from pathlib import Path

from gateway.config import Config
from gateway.daemon.admin.control import find_socket, get_status, is_running, running_sockets
from gateway.doctor.finding import Finding
from gateway.errors import GatewayError
from gateway.status.snapshot import Status

# Traffic passes in spite of these.
_LESSER_CAUSES = ("window-full", "no-gso", "quota-low", "quota-unsaved", "quota-lost", "quota-clock")


def find_gateway(config: Config | None, control: Path | None) -> Status | None:
    """None before the start. Raises GatewayError if one runs and cannot be asked."""
    if control:
        return get_status(control)
    if config is None:
        return get_status(find_socket()) if running_sockets() else None
    if config.control:
        return get_status(config.control) if is_running(config.control) else None
    wanted = (config.role, config.device_name)
    refusal = None
    for path in running_sockets():
        try:
            status = get_status(path)
        except GatewayError as error:
            refusal = error
            continue
        if (status.role, status.device) == wanted:
            return status
    if refusal:
        raise refusal
    return None


def check_gateway(status: Status) -> Iterator[Finding]:
    problems = [("tunnel", status.problem)]
    problems += [(f"link {name}", link.problem) for name, link in status.links.items()]
    if status.far:
        problems += [(f"far link {name}", problem) for name, problem in status.far.problems.items()]

    for name, site in (status.sites or {}).items():
        if site.health != "up":
            cure = f"`raptor-gw status {name}` tells why"
            yield Finding("warn", f"site {name}", f"is {site.health}: {cure}.")

    if status.up:
        yield Finding("ok", "tunnel", f"is up{f', to {status.far.host}' if status.far else ''}")
    elif not status.problem:
        yield Finding("fail", "tunnel", "is down: see that the far end runs, and run doctor there.")
    for subject, problem in problems:
        if problem:
            yield Finding("warn" if problem.cause in _LESSER_CAUSES else "fail", subject, problem.message)
    for name, link in status.links.items():
        if link.role == "drained" and not (link.quota and link.quota.spent):
            yield Finding(
                "warn", f"link {name}", "is drained, and would not take over: end that when you can."
            )
        elif link.up and not link.problem and status.sites is None:
            yield Finding(
                "ok", f"link {name}", f"carries: loss {link.loss:.1%}, round trip {link.rtt_ms:.2f} ms"
            )
    if status.far and status.far.version != status.version:
        releases = f"release {status.version} here and {status.far.version} there"
        yield Finding("warn", "tunnel", f"{releases}: finish the upgrade.")
    if status.metrics_error:
        yield Finding("warn", "metrics", status.metrics_error)
    if status.dropped_log_lines:
        yield Finding("warn", "log", f"{status.dropped_log_lines} lines were dropped: see to what reads it.")
    if status.reload_error:
        yield Finding("fail", "config", f"the last reload was refused: {status.reload_error}")
