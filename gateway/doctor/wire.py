"""Checks of what carries Ethernet frames: a wire's port, or a bridge."""

from collections.abc import Iterator

from gateway.config import Config
from gateway.doctor.finding import Finding
from gateway.errors import InputError
from gateway.host.device import bridge_limits
from gateway.host.wire import require_a_free_port
from gateway.host.wire_port import JUMBO_MTU


def check_frames(config: Config) -> Iterator[Finding]:
    if config.bridge:
        yield Finding("ok", "bridge", bridge_limits(config.mtu))
    if config.wire:
        yield _check_port(config.wire)


def _check_port(name: str) -> Finding:
    try:
        port = require_a_free_port(name)
    except InputError as error:
        return Finding("fail", "wire", str(error))
    if port.up and not port.lower_up:
        return Finding("warn", "wire", f"{name} has no carrier: check its cable, and the switch's port.")
    if (mtu := max(port.mtu, port.max_mtu)) < JUMBO_MTU:
        return Finding("warn", "wire", f"{name} takes an MTU of {mtu} at most: keep the trunk's below that.")
    return Finding("ok", "wire", f"{name} is free, and takes jumbo frames")
