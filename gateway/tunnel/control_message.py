"""What each end tells the other of itself: JSON, deflated to fit one sealed datagram."""

import zlib
from ipaddress import IPv4Address, IPv6Address
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from gateway.config import MAX_LINKS
from gateway.textfile import printable

MAX_JSON_BYTES = 16384
FAR_STALE_S = 10  # after its last control message, what the far end said may no longer hold
# The keys of `traffic`.
TRAFFIC = (
    "offered_packets",
    "offered_bytes",
    "delivered_packets",
    "delivered_bytes",
    "sent_blocks",
    "received_blocks",
    "repaired_blocks",
    "lost_blocks",
)

Role = Literal["active", "backup", "overflow", "reserve", "drained"]
RESTING_ROLES: tuple[Role, ...] = "overflow", "reserve"

# The far end's text ends up in logs and on terminals.
Text = Annotated[str, AfterValidator(lambda text: printable(text, 64))]
# No longer than a config allows, since it is told back, and eight must fit a message.
LinkName = Annotated[Text, AfterValidator(lambda text: text.encode()[:32].decode(errors="ignore"))]
Amount = Annotated[float, Field(ge=0, le=1e12)]
Count = Annotated[int, Field(ge=0, lt=2**64)]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class QuotaReport(_Part):
    limit_bytes: Annotated[Count, Field(gt=0)]
    used_bytes: Count
    renews_in_s: Amount


class Metering(_Part):
    reserve: bool = False  # it rests while it is not needed
    overflow: bool = False  # with `reserve`: it is needed for any backlog or fade
    quota: QuotaReport | None = None


class LinkReport(_Part):
    """A link, in the direction away from the message's sender."""

    number: Annotated[int, Field(ge=0, lt=MAX_LINKS)]
    name: LinkName
    # As set there. A reader refuses a message with any other, so a link that rests is a backup here.
    role: Literal["active", "backup", "drained"] = "active"
    metering: Metering | None = None  # always sent, even if empty
    drain_left_s: Amount | None = None
    probing: bool | None = None  # the sender asks for probes; None if it cannot send any
    rate_mbit: Amount = 0
    rate_measured: bool = False
    loss: Annotated[float, Field(ge=0, le=1)] | None = None
    queue_ms: Amount = 0
    mtu: Count = 0
    receive_dbm: float | None = None
    problem: Text | None = None  # the cause


class SpeedtestMessage(_Part):
    asks: Count = 0  # a random number, while the sender runs a test
    answers: Count = 0  # the far end's number, once the sender listens or has failed to
    addresses: Annotated[tuple[IPv4Address | IPv6Address, ...], Field(max_length=2)] = ()
    error: Text = ""


class ControlMessage(_Part):
    instance: Count
    serial: Count
    host: Text = ""
    version: Text = ""
    uptime_s: Amount = 0
    leaving: bool = False
    restarting: bool = False  # with `leaving`
    blocked: bool = False  # its device passes no traffic
    problem: Text | None = None  # the cause of its tunnel's
    wants_keys: bool = False
    traffic: dict[Text, Count] = {}
    links: Annotated[tuple[LinkReport, ...], Field(max_length=MAX_LINKS)] = ()
    speedtest: SpeedtestMessage | None = None  # always sent, even if empty

    @property
    def news(self) -> object:
        """All of it that the receiver acts on, and not only shows."""
        links = [(each.number, each.name, each.role, each.metering, each.probing) for each in self.links]
        return self.leaving, self.blocked, self.problem, self.speedtest, links

    @property
    def is_too_old(self) -> bool:
        return self.version.startswith("1.0.")

    def link(self, number: int) -> LinkReport | None:
        return next((link for link in self.links if link.number == number), None)

    def link_named(self, name: str) -> LinkReport | None:
        return next((link for link in self.links if link.name == name), None)

    def pack(self) -> bytes:
        packer = zlib.compressobj(memLevel=4)
        return packer.compress(self.model_dump_json(exclude_defaults=True).encode()) + packer.flush()

    @staticmethod
    def unpack(data: bytes) -> "ControlMessage | None":
        try:
            return ControlMessage.model_validate_json(zlib.decompressobj().decompress(data, MAX_JSON_BYTES))
        except (zlib.error, ValidationError):
            return None
