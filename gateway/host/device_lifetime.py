"""Where a run gets its device from, and how one that is no longer wanted is removed."""

import errno
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import structlog

from gateway.config import Config
from gateway.errors import GatewayError, InputError
from gateway.host.device import NEEDS_PRIVILEGE, STORED_AS, Device, bridge_limits, is_marked
from gateway.host.guard import guard
from gateway.host.linux import netlink, notify, tun
from gateway.host.linux.interfaces import Interface, find_interface

log = structlog.get_logger()


@asynccontextmanager
async def open_device(config: Config) -> AsyncIterator[Device]:
    """Takes the device that systemd has held, or one that exists, or makes it."""
    before = find_interface(config.device)
    descriptor = _inherited(config) if before else None
    carrier = bool(descriptor is not None and before and before.carrier)
    if descriptor is None:
        descriptor, before = _attach(config, before)
    try:
        device = Device(descriptor, config, before)
        device.set_carrier(carrier)
        try:
            _set_offloads(descriptor, config)
            device.prepare(config, is_new=before is None)
            if config.bridge:
                log.info("bridged", detail=bridge_limits(config.mtu))
            yield device
        finally:
            if not device.stays:
                device.remove()
    finally:
        if descriptor != notify.stored(STORED_AS):
            os.close(descriptor)


def clean(name: str) -> None:
    """Removes what a gateway that was killed has left: its guard, and a device that it made."""
    device = find_interface(name)
    if not (device and device.kind == "tun"):
        _remove(name)
        return
    descriptor = _open_clone_device()
    try:
        tun.attach(descriptor, name, tap=bool(device.mac))  # which fails while a gateway has it
        _remove(name)
    except OSError as error:
        cause = "a gateway has it" if error.errno == errno.EBUSY else error.strerror
        raise GatewayError(f"cannot remove device {name} ({cause}): stop that, or use sudo.") from None
    finally:
        os.close(descriptor)


def _remove(name: str) -> None:
    device = find_interface(name)
    guard.remove(name)
    if device and is_marked(device):
        with netlink.connect() as kernel:
            kernel.link("del", index=device.index)


def drop_stored_carrier() -> None:
    """For a start that fails: systemd would keep the carrier on while nothing reads the device."""
    if (descriptor := notify.stored(STORED_AS)) is not None:
        with suppress(OSError):
            tun.set_carrier(descriptor, False)


def discard_stored(config: Config) -> None:
    """Removes the device that systemd has held, if the settings now ask for another, or for none."""
    if (descriptor := notify.stored(STORED_AS)) is None or _inherited(config) is not None:
        return
    notify.unstore(STORED_AS)
    with suppress(OSError):
        _remove(tun.identify(descriptor)[0])
    os.close(descriptor)
    del os.environ["LISTEN_FDNAMES"]


def _inherited(config: Config) -> int | None:
    if (descriptor := notify.stored(STORED_AS)) is not None:
        with suppress(OSError):
            return descriptor if tun.identify(descriptor) == (config.device_name, config.tap) else None
    return None


def _attach(config: Config, before: Interface | None) -> tuple[int, Interface | None]:
    """Also returns the device as it was, unless it is new."""
    name, descriptor = config.device, _open_clone_device()
    try:
        tun.attach(descriptor, name, tap=config.tap)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, PermissionError):
            raise GatewayError(f"no permission to make device {name}: {NEEDS_PRIVILEGE}.") from None
        if error.errno != errno.EINVAL:
            cause = "another program has it" if error.errno == errno.EBUSY else error.strerror
            raise GatewayError(
                f"cannot use device {name} ({cause}): stop that, or choose another --device."
            ) from None
        if not (before and is_marked(before)):
            kind = "TAP" if config.tap else "TUN"
            raise InputError(f"{name} exists, and is no plain {kind}: choose another --device.") from None
        clean(name)
        return _attach(config, None)
    return descriptor, before


def _open_clone_device() -> int:
    try:
        return os.open(tun.CLONE_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    except PermissionError:
        raise GatewayError(f"no permission to open {tun.CLONE_DEVICE}: {NEEDS_PRIVILEGE}.") from None
    except OSError as error:
        raise GatewayError(
            f"cannot open {tun.CLONE_DEVICE} ({error.strerror}): run `modprobe tun`, "
            f"or give the container --device {tun.CLONE_DEVICE}."
        ) from None


def _set_offloads(descriptor: int, config: Config) -> None:
    try:
        tun.set_offloads(descriptor, config.offloads == "on", tap=config.tap)
    except OSError as error:
        event = "the kernel refuses offloads, so TCP will cost more CPU"
        log.warning(event, device=config.device, cause=error.strerror)
