"""Every setting, with its default, bounds and help. Quantities are held in bit/s, bytes and seconds."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gateway import units
from gateway.config import endpoints
from gateway.config.keys import DEFAULT_KEY_FILE
from gateway.config.link import DEFAULT_PORT, Link
from gateway.config.passage import BYPASS_SYNTAX, PUBLISH_SYNTAX, Bypass, Publish
from gateway.config.rules import RULE_SYNTAX, Rules
from gateway.config.setting import Table, setting
from gateway.config.sites import Site, check_owners
from gateway.config.values import (
    Addresses,
    AnyCase,
    FilePath,
    HostPort,
    InterfaceName,
    LinkName,
    OnOff,
    Routes,
    Service,
    SiteName,
    quantity,
    whole,
)

DEFAULT_ADDRESSES = {"tx": "10.99.0.1/24", "rx": "10.99.0.2/24"}
LEAST_HOLD_DOWN_S = 0.3  # unless a shorter one is asked for
# A reload cannot change these.
FIXED = (
    "role",
    "control",
    "one_way",
    "offloads",
    "device",
    "mtu",
    "tap",
    "wire",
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


class Transport(Table):
    """What every use of the links needs, whether it carries a device, a UDP service or a file."""

    role: Annotated[Literal["tx", "rx"], AnyCase] = Field(
        description="tx opens the session and rx waits for it."
    )
    links: dict[LinkName, Link] = Field(default_factory=dict, description="A table for each link.")
    key_file: FilePath = setting(
        DEFAULT_KEY_FILE, "PATH", "The key that both ends share, and a second one while it is changed."
    )
    control: FilePath | None = setting(
        None, "SOCK", "The socket for status and the other commands.", "its own, which status finds"
    )
    metrics: Service | None = setting(
        None, "HOST:PORT", "Serve the status page and Prometheus metrics here.", "off"
    )
    code: Annotated[Literal["raptorq", "r10", "short"], AnyCase] = setting(
        "raptorq", "CODE", "The code of the blocks that this end sends."
    )
    block: Annotated[int, whole(1, 8192)] | None = setting(
        None, "K", "The largest block, in symbols.", "chosen for the mode"
    )
    feedback: Annotated[Literal["counts", "bit", "none"], AnyCase] = setting(
        "counts", "KIND", "What a receiver reports: symbols lacking, one bit a block, or nothing (one-way)."
    )
    overhead: Annotated[float, quantity(units.parse_share, "0%", "600%")] = setting(
        "30%", "PERCENT", "One-way only: repair over source."
    )
    max_overhead: Annotated[float, quantity(units.parse_share, "0%", "600%")] = setting(
        "50%", "PERCENT", "The cap on repair that is sent only for latency, over source."
    )
    max_delay: Annotated[float, quantity(units.parse_duration, "1ms", "1h")] = setting(
        "500ms", "TIME", "How long a packet may wait for a link."
    )
    window: Annotated[int, quantity(units.parse_size, "256KiB", "512MiB")] | None = setting(
        None, "SIZE", "The cap on data in flight, in bytes.", "32MB, and more on fast or far links"
    )
    threads: Annotated[int, whole(1, 1024)] | None = setting(
        None, "N", "Cores for traffic. No more than 3 are used.", "as many as pay"
    )
    switching: Annotated[Literal["soft", "hard", "arq"], AnyCase] = setting(
        "soft", "MODE", "soft uses every link at once; hard and arq are baselines, for comparison."
    )
    offloads: Annotated[Literal["on", "off"], OnOff] = setting(
        "on", "MODE", "off hands the kernel one packet at a time, for a driver that mishandles batches."
    )
    rekey: Annotated[float, quantity(units.parse_duration, "1s", "24h")] = setting(
        "2m", "TIME", "How often tx makes new session keys."
    )
    log_level: Annotated[Literal["debug", "info", "warning", "error"], AnyCase] = setting(
        "info", "LEVEL", "The least that is logged."
    )
    log_format: Annotated[Literal["auto", "text", "json"], AnyCase] = setting(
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
            if self.one_way and link.is_pattern:
                raise ValueError(
                    f"one-way, each link has a rate of its own: name the interface of link {name}"
                )
            if self.one_way and link.tcp:
                raise ValueError(f"TCP needs a way back: leave out feedback none, or the tcp of link {name}")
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
            if self.one_way and link.role in ("overflow", "reserve"):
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

    address: Addresses = setting(
        (),
        "CIDR",
        "An address of the device; repeat it for more.",
        "10.99.0.1/24 at tx and 10.99.0.2/24 at rx; none in a bridge",
    )
    device: InterfaceName = setting("rgw0", "NAME", "The name of the tunnel device.")
    mtu: Annotated[int, whole(576, 9000)] = setting(1500, "N", "The MTU of the device, in bytes.")
    tap: bool = setting(False, "", "Carry Ethernet frames in place of IP packets.", "off")
    bridge: InterfaceName | None = setting(None, "NAME", "With tap: keep the device in this bridge.", "none")
    wire: InterfaceName | None = setting(
        None,
        "IFACE",
        "In place of a device: join this Ethernet port to the far end's, frame for frame.",
        "none",
    )
    route: Routes = setting(
        (),
        "CIDR",
        "Send this network into the tunnel, or default for all traffic; repeat it for more.",
        "none",
    )
    fallback: bool = setting(
        False, "", "While the tunnel is down, let routed traffic leave by other routes, unencrypted.", "off"
    )
    bypass: Bypass = setting(
        (), "RULE", f"Keep traffic out of route, as {BYPASS_SYNTAX}; repeat it for more.", "none"
    )
    exit: InterfaceName | None = setting(
        None, "IFACE", "Pass the far ends' traffic on to the internet there: forwarding, NAT and DNS.", "off"
    )
    publish: Publish = setting(
        (),
        "RULE",
        f"With exit: lead a port here to one behind the tunnel, as {PUBLISH_SYNTAX}; repeat it for more.",
        "none",
    )
    proxy: bool = setting(
        False, "", "Carry TCP as streams, with no slow start. A restart then resets its connections.", "off"
    )
    hold_down: Annotated[float, quantity(units.parse_duration, "100ms", "24h")] | None = setting(
        None,
        "TIME",
        "How long every link must be dark before the device's carrier drops.",
        "max_delay, and 300ms at least",
    )
    classify: Rules = setting(
        (), "RULE", f"Give traffic a class, as {RULE_SYNTAX}; repeat it for more.", "by DSCP"
    )
    udp_listen: Service | None = setting(
        None, "HOST:PORT", "Take a UDP service's clients, or a multicast group, in place of a device.", "off"
    )
    udp_forward: Service | None = setting(
        None, "HOST:PORT", "Hand the far end's UDP clients to this server, in place of a device.", "off"
    )
    multicast_interface: InterfaceName | None = setting(
        None, "NAME", "Join the group of udp_listen on this interface.", "the one of the group's route"
    )
    state_dir: FilePath | None = setting(
        None,
        "DIR",
        "Where the history is kept, the usage of quotas, and the list of the files that have gone.",
        "/var/lib/raptor-gw; without root, ~/.local/state/raptor-gw",
    )
    send: FilePath | None = setting(
        None, "FOLDER", "At tx, in place of a device: send the files that appear in this folder.", "off"
    )
    receive: FilePath | None = setting(
        None, "FOLDER", "At rx, in place of a device: put the files that come in this folder.", "off"
    )
    overwrite: bool = setting(False, "", "With receive: replace a file of the same name.", "off")
    repeat: Annotated[int, whole(1, MAX_PASSES)] = setting(
        1, "N", "With send, one way: passes for each file."
    )

    sites: dict[SiteName, Site] | None = setting(None, "", "At rx: a table for each site of a hub.", "a pair")

    @property
    def key_files(self) -> list[Path]:
        return [self.key_file] if self.sites is None else [site.key_file for site in self.sites.values()]

    @cached_property
    def endpoint(self) -> endpoints.Endpoint:
        given = {name for name, field in Config.model_fields.items() if getattr(self, name) != field.default}
        return endpoints.choose(dict(self) | {"address": self.device_addresses}, given)

    @property
    def folder(self) -> Path | None:
        return self.send or self.receive

    @property
    def has_device(self) -> bool:
        return isinstance(self.endpoint, endpoints.Device)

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
    def _endpoint_suits_the_links(self) -> Self:
        match self.endpoint, self.role:
            case endpoints.Hub(sites=sites), _:
                self._check_hub()
                check_owners(sites, self.device_addresses)
            case (endpoints.Send(), "rx") | (endpoints.Receive(), "tx"):
                raise ValueError("files go from tx to rx: use send at tx and receive at rx")
            case endpoints.Send() if self.repeat > 1 and not self.one_way:
                raise ValueError("repeat goes with feedback none: leave it out")
            case (endpoints.UdpListen(), "rx") | (endpoints.UdpForward(), "tx") if self.one_way:
                raise ValueError(
                    "one-way traffic goes from tx to rx: use udp-listen at tx and udp-forward at rx"
                )
        if self.proxy and (self.one_way or self.switching != "soft"):
            raise ValueError("proxy needs feedback and soft switching: leave out one of them")
        for name, link in self.links.items():
            port = link.listen.port if link.listen else DEFAULT_PORT
            if any((each.protocol, each.port) == ("udp", port) for each in self.publish):
                raise ValueError(f"link {name} listens on UDP port {port}: publish another")
            if self.role == "rx" and any(
                (each.protocol, each.port) == ("tcp", link.tcp) for each in self.publish
            ):
                raise ValueError(f"link {name} listens on TCP port {link.tcp}: publish another")
            if link.is_on(self.bridge):
                raise ValueError(
                    f"link {name} is on the tunnel's own bridge, which loops: use another interface"
                )
            if link.is_on(self.wire):
                raise ValueError(
                    f"link {name} is on the wire's own port: give wire the port that leads to the switch"
                )
            if link.is_on(self.device_name):
                raise ValueError(f"link {name} is on the tunnel's own device: give the device another name")
        return self

    def _check_hub(self) -> None:
        if self.role != "rx":
            raise ValueError('sites call a hub, which waits for them: set role = "rx"')
        if self.one_way:
            raise ValueError("a hub answers its sites: leave out feedback none")
        for name, link in self.links.items():
            if link.peer:
                raise ValueError(f"a hub calls nobody: leave out the peer of link {name}")
            if link.is_pattern:
                raise ValueError(f"a hub's links stay: name the interface of link {name}, without *")
            if link.quota:
                raise ValueError(f"link {name} of a hub carries every site: set each quota at the site")
