"""The settings of one link."""

from fnmatch import fnmatchcase
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from gateway import units
from gateway.config.setting import Table, setting
from gateway.config.values import (
    AnyCase,
    AsText,
    HostPort,
    InterfacePattern,
    Rate,
    host_port,
    local_only,
    quantity,
    whole,
)

DEFAULT_PORT = 6330

LinkAddress = Annotated[HostPort, host_port(DEFAULT_PORT), AsText]


class Link(Table):
    interface: InterfacePattern = Field(
        description="The interface of the link's terminal. With *, each one that matches is a link."
    )
    peer: LinkAddress | None = setting(
        None,
        "HOST:PORT",
        "The far end, for a routed link; or only :PORT to search at.",
        "found on the interface",
    )
    listen: Annotated[LinkAddress, AfterValidator(local_only)] | None = setting(
        None,
        "HOST:PORT",
        "The local address.",
        f"port {DEFAULT_PORT} at rx and at a tx that searches; else any",
    )
    tcp: Annotated[int, whole(1, 65535)] | None = setting(
        None, "PORT", "Where UDP does not pass, use TCP: rx listens on this port, and tx calls it.", "off"
    )
    rate: Rate | None = setting(None, "RATE", "A ceiling and a first guess, in bit/s.", "measured")
    mtu: Annotated[int, whole(1280, 9000)] | None = setting(
        None, "N", "The largest IP packet to try, in bytes.", "the interface's"
    )
    role: Annotated[Literal["active", "backup", "overflow", "reserve", "drained"], AnyCase] = setting(
        "active",
        "ROLE",
        "A backup also carries in each fade of the active links. An overflow link is nearly silent, but for "
        "what they cannot carry. A reserve waits until every other link is down. A drained link only probes.",
    )
    quota: Annotated[int, quantity(units.parse_size, "100kB", "1000TB")] | None = setting(
        None, "SIZE", "Stop the link after so many bytes in a month, both directions together.", "none"
    )
    quota_day: Annotated[int, whole(1, 31)] = setting(
        1, "DAY", "The day of the month on which the quota starts again."
    )

    @property
    def is_pattern(self) -> bool:
        return "*" in self.interface

    def is_on(self, interface: str | None) -> bool:
        return interface is not None and fnmatchcase(interface, self.interface)

    @property
    def searches(self) -> bool:
        """Whether tx must find the far end by broadcast."""
        return not (self.peer and self.peer.host)

    @property
    def called_port(self) -> int:
        return self.peer.port if self.peer else DEFAULT_PORT
