"""The tunnel device: a TUN or a TAP that hands over TCP's super-packets whole.

A device that the gateway makes is persistent, so that a restart or a crash leaves it with all that hangs on
it. Its alias marks it as the gateway's, and lists what the gateway gave it, as in "raptor-gw 1 10.99.0.1/24
bridge=br0", where 1 is the format. A deliberate stop removes a device with that mark, and leaves any other.
"""

import errno
import hashlib
import ipaddress
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from gateway.config import Config, Transport
from gateway.datapath import Framing, Port, Pump
from gateway.errors import GatewayError
from gateway.host.endpoint import Endpoint
from gateway.host.guard import standing
from gateway.host.guard.guard import Guard
from gateway.host.guard.wishes import Wishes
from gateway.host.linux import netlink, notify, tun
from gateway.host.linux.interfaces import Interface, find_interface
from gateway.problem import Problem

QUEUE_PACKETS = 4096  # rides out a 10 ms stall of the pump at 400,000 packets a second
STORED_AS = "device"  # in systemd's descriptor store
_MARK, _FORMAT = "raptor-gw", "1"
_LONGEST_ALIAS = 255

NEEDS_PRIVILEGE = (
    "run as root or with CAP_NET_ADMIN, or use --udp-listen and --udp-forward, which need neither"
)


class Device(Endpoint):
    def __init__(self, descriptor: int, config: Config, before: Interface | None) -> None:
        super().__init__(
            framing=Framing.ETHERNET if config.tap else Framing.IP, port=Port.DEVICE, descriptor=descriptor
        )
        self.name, self.index = config.device, 0
        self.is_ours = before is None or is_marked(before)
        self.stays = before is not None  # when this run ends
        self._given = set(before.alias.split()[2:]) if before and self.is_ours else set()
        self._guard, self.serve = Guard(self.name), self._watch_guard
        self._followed: tuple[Config, Wishes] | None = None
        self._addressed: tuple[str, ...] | None = None
        self._dropped_before = self._dropped = self._count_dropped()

    def keep(self) -> None:
        """From now on it outlives the process. Under systemd, so does its carrier."""
        self.stays = True
        if self.is_ours:
            tun.set_persistent(self.descriptor, True)
        if self.descriptor != notify.stored(STORED_AS):
            notify.store(STORED_AS, self.descriptor)

    def remove(self) -> None:
        """A device of ours then goes with the last copy of its descriptor."""
        if not standing.is_expected():
            with suppress(OSError):
                self._guard.remove()
        if self.is_ours:
            with suppress(OSError):
                tun.set_persistent(self.descriptor, False)

    def set_carrier(self, up: bool) -> None:
        self.carrier = up
        with suppress(OSError):  # before Linux 5.0 it is always on, and a device that was deleted has none
            tun.set_carrier(self.descriptor, up)

    def follow(self, config: Transport) -> None:
        assert isinstance(config, Config)
        if not (self._followed and self._followed[0] is config):
            self._followed = config, Wishes.of(config)
            standing.remember(config)
        elif any(link.is_pattern for link in config.links.values()):
            self._followed = config, Wishes.of(config)
        device = find_interface(self.name)
        problem = self._join_bridge(device, config.bridge) if device else None
        if device and not device.up:
            self._addressed = None  # IPv6 forgets them
            problem = Problem("device-down", f"{self.name} is down", f"run `ip link set {self.name} up`")
        self.problem, self.blocked = problem, problem is not None
        try:
            if device and device.up and self._addressed != config.device_addresses:
                device = self._set_addresses(device, config.device_addresses)
            self._guard.apply(self._followed[1], device)
        except OSError as error:
            cure = NEEDS_PRIVILEGE if error.errno == errno.EPERM else "check --address, --route and `ip rule`"
            detail = f"cannot set the routes of {self.name} ({error.strerror})"
            self.problem = problem or Problem("routes", detail, cure)
            raise
        self.problem = problem or self._guard.problem

    async def _watch_guard(self, _: Pump, config: Callable[[], Transport]) -> None:
        def look_again() -> None:
            with suppress(OSError):
                self.follow(config())
            self.changed()

        await self._guard.watch(look_again)

    def dropped_packets(self) -> int:
        with suppress(OSError):
            self._dropped = max(self._dropped, self._count_dropped())
        return self._dropped - self._dropped_before

    def prepare(self, config: Config, *, is_new: bool) -> None:
        """Changes only what differs, so that a device which root has prepared works without privileges."""
        step = f"bring it up with an MTU of {config.mtu}"
        try:
            if not (device := find_interface(self.name)):
                raise OSError(errno.ENODEV, os.strerror(errno.ENODEV))
            self.index = device.index
            if is_new and config.tap:
                netlink.set_link(device.index, address=_steady_mac(config))
            if device.mtu != config.mtu:
                netlink.set_link(device.index, mtu=config.mtu)
            if not device.up:
                netlink.set_link(device.index, txqlen=QUEUE_PACKETS, state="up")
            step = f"give it the address {' and '.join(config.device_addresses)}"
            self._set_addresses(device, config.device_addresses)
        except OSError as error:
            cures = {errno.EPERM: NEEDS_PRIVILEGE, errno.EACCES: "turn IPv6 on, with sysctl disable_ipv6=0"}
            cure = cures.get(error.errno or 0, "check --address and --mtu")
            raise GatewayError(f"device {self.name}: cannot {step} ({error.strerror}): {cure}.") from None

    def _set_addresses(self, device: Interface, addresses: tuple[str, ...]) -> Interface:
        """Leaves those that the operator added."""
        stale = {each for each in self._given if "/" in each} - set(addresses)
        for address in device.addresses:
            if address.with_prefixlen in stale:
                with suppress(OSError):  # it went with another of its network
                    netlink.remove_address(device.index, address)
        present = {address.ip for address in netlink.addresses(device.index)}
        for address in map(ipaddress.ip_interface, addresses):
            if address.ip not in present:
                netlink.add_address(device.index, address)
        self._record(self._given - stale | set(addresses))
        self._addressed = addresses
        return find_interface(self.name) or device

    def _join_bridge(self, device: Interface, name: str | None) -> Problem | None:
        joined = {each for each in self._given if each.startswith("bridge=")}
        if name is None:
            if f"bridge={device.master}" in joined:
                netlink.set_link(device.index, master=0)
            if joined:
                self._record(self._given - joined)
            return None
        bridge = find_interface(name)
        if bridge is None:
            words = f"there is no bridge {name}", f"run `ip link add {name} up type bridge`"
        elif bridge.kind != "bridge":
            words = f"{name} is no bridge", "give --bridge one that `ip link show type bridge` lists"
        else:
            try:
                if device.master != bridge.name:
                    netlink.set_link(device.index, master=bridge.index)
                    self._record(self._given - joined | {f"bridge={bridge.name}"})
            except PermissionError:
                words = f"no permission to put {self.name} in {name}", "run as root or with CAP_NET_ADMIN"
            else:
                if bridge.up:
                    return None
                words = f"the bridge {name} is down", f"run `ip link set {name} up`"
        return Problem("no-bridge", *words)

    def _record(self, given: set[str]) -> None:
        self._given = given
        if self.is_ours:
            alias = " ".join([_MARK, _FORMAT, *sorted(given, key=len)]).encode()[:_LONGEST_ALIAS]
            netlink.set_link(self.index, ifalias=alias.decode(errors="ignore"))

    def _count_dropped(self) -> int:
        rows = (
            row.split() for row in Path("/proc/thread-self/net/dev").read_text(errors="replace").splitlines()
        )
        return next((int(row[12]) for row in rows if row[0] == f"{self.name}:"), 0)


def bridge_limits(mtu: int) -> str:
    return (
        "a bridge passes no LACP, LLDP, 802.1X or peer-delay PTP, and no frame that PPPoE or MPLS makes "
        f"longer than the MTU of {mtu}: --wire passes them all"
    )


def is_marked(device: Interface) -> bool:
    return device.kind == "tun" and device.alias.split()[:1] == [_MARK]


def _steady_mac(config: Config) -> str:
    """The same after a boot, and no other device's. It is high, since a bridge takes its ports' lowest."""
    machine = Path("/etc/machine-id")
    first = find_interface(next(iter(config.links.values())).interface)  # none for a pattern
    identity = (
        machine.read_text() if machine.exists() else "",
        first and first.mac,
        config.role,
        config.device,
    )
    return (b"\xfe" + hashlib.sha256(repr(identity).encode()).digest()[:5]).hex(":")
