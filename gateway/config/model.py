"""Every setting, with its default, bounds and help. Quantities are held in bit/s, bytes and seconds."""

import ipaddress
import itertools
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from gateway import units
from gateway.config.keys import DEFAULT_KEY_FILE
from gateway.config.rules import RULE_SYNTAX, Rules
from gateway.config.values import (
    Addresses,
    AnyCase,
    AsText,
    FilePath,
    HostPort,
    InterfaceName,
    LinkName,
    Networks,
    OnOff,
    Rate,
    Routes,
    Service,
    SiteName,
    host_port,
    local_only,
    quantity,
    whole,
)

DEFAULT_PORT = 6330
DEFAULT_ADDRESSES = {"tx": "10.99.0.1/24", "rx": "10.99.0.2/24"}
LEAST_HOLD_DOWN_S = 0.3  # unless a shorter one is asked for
MAX_ROUTES = 256
MAX_SITES = 1000
MAX_SITE_NETWORKS = 4096  # of all sites together
# A reload cannot change these.
FIXED = (
    "role",
    "control",
    "one_way",
    "offloads",
    "device",
    "address",
    "mtu",
    "tap",
    "udp_listen",
    "udp_forward",
    "multicast_interface",
    "state_dir",
    "send",
    "receive",
    "overwrite",
    "repeat",
)
MAX_LINKS = 8
MAX_PASSES = 100
SMALLEST_BLOCKS = {"r10": 4}  # in symbols, where a code needs more than one

LinkAddress = Annotated[HostPort, host_port(DEFAULT_PORT), AsText]


def _setting(default: object, metavar: str, description: str, unset: str | None = None) -> Any:
    """`unset` tells what leaving the setting out means, where the default is no plain value."""
    extra = {"metavar": metavar, "default_text": unset or str(default)}
    return Field(default, description=description, json_schema_extra=dict(extra))


class _Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True, defer_build=True)


class Link(_Settings):
    interface: InterfaceName = Field(description="The network interface that the link's terminal is on.")
    peer: LinkAddress | None = _setting(
        None,
        "HOST:PORT",
        "The far end, for a routed link; or only :PORT to search at.",
        "found on the interface",
    )
    listen: Annotated[LinkAddress, AfterValidator(local_only)] | None = _setting(
        None,
        "HOST:PORT",
        "The local address.",
        f"port {DEFAULT_PORT} at rx and at a tx that searches; else any",
    )
    rate: Rate | None = _setting(None, "RATE", "A ceiling and a first guess, in bit/s.", "measured")
    mtu: Annotated[int, whole(1280, 9000)] | None = _setting(
        None, "N", "The largest IP packet to try, in bytes.", "the interface's"
    )
    role: Annotated[Literal["active", "backup", "reserve", "drained"], AnyCase] = _setting(
        "active",
        "ROLE",
        "A backup also carries in each fade of the active links. A reserve is nearly silent until every "
        "other link is down. A drained link carries only probes.",
    )
    quota: Annotated[int, quantity(units.parse_size, "100kB", "1000TB")] | None = _setting(
        None, "SIZE", "Stop the link after so many bytes in a month, both directions together.", "none"
    )
    quota_day: Annotated[int, whole(1, 31)] = _setting(
        1, "DAY", "The day of the month on which the quota starts again."
    )

    @property
    def searches(self) -> bool:
        """Whether tx must find the far end by broadcast."""
        return not (self.peer and self.peer.host)

    @property
    def called_port(self) -> int:
        return self.peer.port if self.peer else DEFAULT_PORT


class Site(_Settings):
    key_file: FilePath = Field(description="The key that this site shares with the hub, and with no other.")
    networks: Networks = Field(description="Its address in the tunnel, and the networks behind it.")


class Transport(_Settings):
    """What every use of the links needs, whether it carries a device, a UDP service or a file."""

    role: Annotated[Literal["tx", "rx"], AnyCase] = Field(
        description="tx opens the session and rx waits for it."
    )
    links: dict[LinkName, Link] = Field(default_factory=dict, description="A table for each link.")
    key_file: FilePath = _setting(
        DEFAULT_KEY_FILE, "PATH", "The key that both ends share, and a second one while it is changed."
    )
    control: FilePath | None = _setting(
        None, "SOCK", "The socket for status and the other commands.", "its own, which status finds"
    )
    metrics: Service | None = _setting(
        None, "HOST:PORT", "Serve the status page and Prometheus metrics here.", "off"
    )
    code: Annotated[Literal["raptorq", "r10", "short"], AnyCase] = _setting(
        "raptorq", "CODE", "The code of the blocks that this end sends."
    )
    block: Annotated[int, whole(1, 8192)] | None = _setting(
        None, "K", "The largest block, in symbols.", "chosen for the mode"
    )
    feedback: Annotated[Literal["counts", "bit", "none"], AnyCase] = _setting(
        "counts", "KIND", "What a receiver reports: symbols lacking, one bit a block, or nothing (one-way)."
    )
    overhead: Annotated[float, quantity(units.parse_share, "0%", "600%")] = _setting(
        "30%", "PERCENT", "One-way only: repair over source."
    )
    max_overhead: Annotated[float, quantity(units.parse_share, "0%", "600%")] = _setting(
        "50%", "PERCENT", "The cap on repair that is sent only for latency, over source."
    )
    max_delay: Annotated[float, quantity(units.parse_duration, "1ms", "1h")] = _setting(
        "500ms", "TIME", "How long a packet may wait for a link."
    )
    window: Annotated[int, quantity(units.parse_size, "256KiB", "512MiB")] | None = _setting(
        None, "SIZE", "The cap on data in flight, in bytes.", "32MB, and more on fast or far links"
    )
    threads: Annotated[int, whole(1, 1024)] | None = _setting(
        None, "N", "Cores for traffic. No more than 3 are used.", "as many as pay"
    )
    switching: Annotated[Literal["soft", "hard", "arq"], AnyCase] = _setting(
        "soft", "MODE", "soft uses every link at once; hard and arq are baselines, for comparison."
    )
    offloads: Annotated[Literal["on", "off"], OnOff] = _setting(
        "on", "MODE", "off hands the kernel one packet at a time, for a driver that mishandles batches."
    )
    rekey: Annotated[float, quantity(units.parse_duration, "1s", "24h")] = _setting(
        "2m", "TIME", "How often tx makes new session keys."
    )
    log_level: Annotated[Literal["debug", "info", "warning", "error"], AnyCase] = _setting(
        "info", "LEVEL", "The least that is logged."
    )
    log_format: Annotated[Literal["auto", "text", "json"], AnyCase] = _setting(
        "auto", "FORMAT", "auto is text on a terminal or in the journal, and JSON elsewhere."
    )

    @property
    def one_way(self) -> bool:
        return self.feedback == "none"

    @property
    def device_name(self) -> str | None:
        return None

    @property
    def hold_down_s(self) -> float:
        """No sooner than packets stop waiting, since a device without a carrier takes none."""
        return max(LEAST_HOLD_DOWN_S, self.max_delay)

    @property
    def fixed_settings(self) -> dict[str, str]:
        return {name: str(getattr(self, name, None)) for name in FIXED}

    @model_validator(mode="after")
    def _links_can_work(self) -> Self:
        if not self.links:
            raise ValueError("no link is given: name one, as --fso eth1 or in a [links.fso] table")
        if len(self.links) > MAX_LINKS:
            raise ValueError(f"{len(self.links)} links are given: the limit is {MAX_LINKS}")
        ports: dict[tuple[str, HostPort | None], str] = {}
        for name, link in self.links.items():
            if self.one_way and self.role == "tx" and link.rate is None:
                raise ValueError(f"one-way, no rate can be measured: give link {name} one, like rate=96M")
            if (link.listen or self.role == "rx" or not link.peer) and (
                other := ports.setdefault((link.interface, link.listen), name)
            ) != name:
                raise ValueError(
                    f"links {other} and {name} are both on {link.interface}: "
                    "give each its own interface, or its own port with listen= at rx and peer= at tx"
                )
        return self

    @model_validator(mode="after")
    def _metering_can_work(self) -> Self:
        for name, link in self.links.items():
            if link.quota_day != 1 and not link.quota:
                raise ValueError(f"link {name} has a quota_day and no quota: give it one, like quota=20GB")
            if self.one_way and link.role == "reserve":
                raise ValueError(f"one-way, nothing tells that a link is down: make link {name} active")
            if self.one_way and link.quota and self.role == "rx":
                raise ValueError(f"one-way, rx cannot stop the sender: give link {name} its quota at tx")
        return self

    @model_validator(mode="after")
    def _coding_can_work(self) -> Self:
        if self.one_way and self.switching != "soft":
            raise ValueError(f"switching {self.switching} needs feedback: one-way, use soft")
        if self.block and self.block < (least := SMALLEST_BLOCKS.get(self.code, 1)):
            raise ValueError(f"code {self.code} needs a block of {least} symbols or more")
        return self


class Config(Transport):
    """A tunnel."""

    address: Addresses = _setting(
        (),
        "CIDR",
        "An address of the device; repeat it for more.",
        "10.99.0.1/24 at tx and 10.99.0.2/24 at rx; none in a bridge",
    )
    device: InterfaceName = _setting("rgw0", "NAME", "The name of the tunnel device.")
    mtu: Annotated[int, whole(576, 9000)] = _setting(1500, "N", "The MTU of the device, in bytes.")
    tap: bool = _setting(False, "", "Carry Ethernet frames in place of IP packets.", "off")
    bridge: InterfaceName | None = _setting(None, "NAME", "With tap: keep the device in this bridge.", "none")
    route: Routes = _setting(
        (),
        "CIDR",
        "Send this network into the tunnel, or default for all traffic; repeat it for more.",
        "none",
    )
    fallback: bool = _setting(
        False, "", "While the tunnel is down, let routed traffic leave by other routes, unencrypted.", "off"
    )
    hold_down: Annotated[float, quantity(units.parse_duration, "100ms", "24h")] | None = _setting(
        None,
        "TIME",
        "How long every link must be dark before the device's carrier drops.",
        "max_delay, and 300ms at least",
    )
    classify: Rules = _setting(
        (), "RULE", f"Give traffic a class, as {RULE_SYNTAX}; repeat it for more.", "by DSCP"
    )
    udp_listen: Service | None = _setting(
        None, "HOST:PORT", "Take a UDP service's clients, or a multicast group, in place of a device.", "off"
    )
    udp_forward: Service | None = _setting(
        None, "HOST:PORT", "Hand the far end's UDP clients to this server, in place of a device.", "off"
    )
    multicast_interface: InterfaceName | None = _setting(
        None, "NAME", "Join the group of udp_listen on this interface.", "the one of the group's route"
    )
    state_dir: FilePath | None = _setting(
        None,
        "DIR",
        "Where the history is kept, the usage of quotas, and the list of the files that have gone.",
        "/var/lib/raptor-gw; without root, ~/.local/state/raptor-gw",
    )
    send: FilePath | None = _setting(
        None, "FOLDER", "At tx, in place of a device: send the files that appear in this folder.", "off"
    )
    receive: FilePath | None = _setting(
        None, "FOLDER", "At rx, in place of a device: put the files that come in this folder.", "off"
    )
    overwrite: bool = _setting(False, "", "With receive: replace a file of the same name.", "off")
    repeat: Annotated[int, whole(1, MAX_PASSES)] = _setting(
        1, "N", "With send, one way: passes for each file."
    )

    sites: dict[SiteName, Site] | None = _setting(
        None, "", "At rx: a table for each site of a hub.", "a pair"
    )

    @property
    def key_files(self) -> list[Path]:
        return [self.key_file] if self.sites is None else [site.key_file for site in self.sites.values()]

    @property
    def folder(self) -> Path | None:
        return self.send or self.receive

    @property
    def has_device(self) -> bool:
        return not (self.udp_listen or self.udp_forward or self.folder)

    @property
    def device_name(self) -> str | None:
        return self.device if self.has_device else None

    @property
    def hold_down_s(self) -> float:
        return self.hold_down or super().hold_down_s

    @property
    def device_addresses(self) -> tuple[str, ...]:
        """An empty list in a config file means none, which is also the default for a bridge port."""
        return (
            self.address
            if "address" in self.model_fields_set or self.bridge
            else (DEFAULT_ADDRESSES[self.role],)
        )

    @model_validator(mode="after")
    def _hub_can_work(self) -> Self:
        if self.sites is None:
            return self
        if self.role != "rx":
            raise ValueError('sites call a hub, which waits for them: set role = "rx"')
        if self.tap or not self.has_device:
            raise ValueError(
                "a hub is for IP, so sites do not go with tap, a UDP service or a folder: keep one"
            )
        if self.one_way:
            raise ValueError("a hub answers its sites: leave out feedback none")
        if self.route:
            raise ValueError(
                "a hub routes each site's networks by itself: leave out route, and list them there"
            )
        for name, link in self.links.items():
            if link.peer:
                raise ValueError(f"a hub calls nobody: leave out the peer of link {name}")
            if link.quota:
                raise ValueError(f"link {name} of a hub carries every site: set each quota at the site")
        if len(self.sites) > MAX_SITES:
            raise ValueError(f"{len(self.sites)} sites are given: the limit is {MAX_SITES}")
        return self

    @model_validator(mode="after")
    def _networks_have_one_owner(self) -> Self:
        owned = []
        for name, site in (self.sites or {}).items():
            if not site.networks:
                raise ValueError(f'site {name} has no networks: give it its address, like ["10.99.0.1/32"]')
            owned += [(network, f"{network} of site {name}") for network in site.networks]
        if len(owned) > MAX_SITE_NETWORKS:
            raise ValueError(f"the sites have {len(owned)} networks: the limit is {MAX_SITE_NETWORKS}")
        for host in {ipaddress.ip_interface(address).ip for address in self.device_addresses if owned}:
            owned.append((ipaddress.ip_network(host), f"the hub's own address {host}"))
        owned.sort(key=lambda each: (each[0].version, each[0]))
        for (one, first), (other, second) in itertools.pairwise(owned):
            if other.network_address in one:
                raise ValueError(f"{first} overlaps {second}: give each address one owner")
        return self

    @model_validator(mode="after")
    def _folder_can_work(self) -> Self:
        if self.receive if self.role == "tx" else self.send:
            raise ValueError("files go from tx to rx: use send at tx and receive at rx")
        if self.folder and (self.udp_listen or self.udp_forward or self.tap or self.address):
            raise ValueError("a folder takes the place of a device or a UDP service: keep one")
        if self.overwrite and not self.receive:
            raise ValueError("overwrite goes with receive: name the folder too")
        if self.repeat > 1 and not (self.send and self.one_way):
            raise ValueError("repeat goes with send and feedback none: leave it out")
        return self

    @model_validator(mode="after")
    def _rules_can_match(self) -> Self:
        if self.classify and self.folder:
            raise ValueError("a folder's files have no classes: leave out classify")
        if not self.has_device and not all(rule.matches_all for rule in self.classify):
            raise ValueError("a UDP service has one class for all of it: give classify only a class")
        return self

    @model_validator(mode="after")
    def _endpoint_can_work(self) -> Self:
        if self.udp_listen and self.udp_forward:
            raise ValueError("udp-listen and udp-forward are for opposite ends: keep one")
        if self.multicast_interface and not (self.udp_listen and self.udp_listen.is_group):
            raise ValueError("multicast-interface goes with a group: write udp-listen like 239.1.1.1:1234")
        if self.udp_forward and not self.udp_forward.host:
            raise ValueError("udp-forward has no host: write it like 127.0.0.1:51820")
        if self.one_way and (self.udp_forward if self.role == "tx" else self.udp_listen):
            raise ValueError("one-way traffic goes from tx to rx: use udp-listen at tx and udp-forward at rx")
        if not self.has_device and (self.tap or self.address):
            raise ValueError("a UDP service has no device: leave out tap and address")
        if not self.has_device and (self.route or self.bridge):
            raise ValueError("a UDP service or a folder has no device: leave out route and bridge")
        if self.bridge and not self.tap:
            raise ValueError("a bridge joins Ethernets: add tap, at both ends")
        if self.route and self.tap:
            raise ValueError(
                "a route over an Ethernet needs a next hop: leave out tap, or use `ip route add … via`"
            )
        if len(self.route) > MAX_ROUTES:
            raise ValueError(
                f"{len(self.route)} routes are given: the limit is {MAX_ROUTES}. Use a routing daemon"
            )
        if self.mtu < 1280 and any(":" in address for address in self.address):
            raise ValueError("an IPv6 address needs an mtu of 1280 or more")
        for name, link in self.links.items():
            if link.interface == self.bridge:
                raise ValueError(
                    f"link {name} is on the tunnel's own bridge, which loops: use another interface"
                )
            if self.has_device and link.interface == self.device:
                raise ValueError(f"link {name} is on the tunnel's own device: give the device another name")
        return self
