"""What a datapath is told. The fields are those of native/wire/settings.h, which explains them."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from ipaddress import IPv4Network, IPv6Network

from gateway.native import lib

MAX_LINKS: int = lib.RG_MAX_LINKS
MAX_PACKET_BYTES: int = lib.RG_MAX_PACKET_BYTES
BASE_DATAGRAM_BYTES: int = lib.RG_BASE_DATAGRAM_BYTES
MAX_DATAGRAM_BYTES: int = lib.RG_MAX_DATAGRAM_BYTES
MAX_BLOCK_SYMBOLS: int = lib.RG_MAX_BLOCK_SYMBOLS
MIN_WINDOW_BYTES: int = lib.RG_MIN_WINDOW_BYTES
BASE_WINDOW_BYTES: int = lib.RG_BASE_WINDOW_BYTES
MAX_WINDOW_BYTES: int = lib.RG_MAX_WINDOW_BYTES
MAX_CONTROL_BYTES: int = lib.RG_MAX_CONTROL_BYTES
MAX_RULES: int = lib.RG_MAX_RULES
KEY_BYTES: int = lib.RG_KEY_BYTES
DOZING_HEARTBEAT_S: float = lib.RG_DOZING_HEARTBEAT_MS / 1000
RESERVE_KEEPALIVE_S: int = lib.RG_RESERVE_KEEPALIVE_S

IPV4_FRAMING_BYTES = 66
IPV6_FRAMING_BYTES = 86


class Framing(StrEnum):
    IP = auto()
    ETHERNET = auto()
    WIRE = auto()
    DATAGRAM = auto()
    STREAM = auto()


class Feedback(StrEnum):
    COUNTS = auto()
    BIT = auto()
    NONE = auto()


class Switching(StrEnum):
    SOFT = auto()
    HARD = auto()
    ARQ = auto()


class Code(StrEnum):
    RAPTORQ = auto()
    R10 = auto()
    SHORT = auto()


class LinkRole(StrEnum):
    CLOSED = auto()
    ACTIVE = auto()
    BACKUP = auto()
    OVERFLOW = auto()
    RESERVE = auto()
    DRAINED = auto()


class Cipher(StrEnum):
    AES_256_GCM = auto()
    CHACHA20_POLY1305 = auto()


class TrafficClass(StrEnum):
    VOICE = auto()
    VIDEO = auto()
    BEST_EFFORT = auto()
    BACKGROUND = auto()


@dataclass(frozen=True)
class ClassRule:
    """None matches anything."""

    traffic_class: TrafficClass
    protocol: int | None = None
    ports: tuple[int, int] | None = None  # the first and the last
    network: IPv4Network | IPv6Network | None = None


@dataclass(frozen=True, kw_only=True)
class Settings:
    framing: Framing = Framing.IP
    feedback: Feedback = Feedback.COUNTS
    switching: Switching = Switching.SOFT
    code: Code = Code.RAPTORQ
    block_symbols: int = 0
    window_bytes: int = 0
    max_delay_ns: int = 500_000_000
    overhead: float = 0.3
    max_overhead: float = 0.5
    rules: tuple[ClassRule, ...] = ()


@dataclass(frozen=True, kw_only=True)
class LinkSettings:
    role: LinkRole = LinkRole.ACTIVE
    ceiling_bps: float = 0.0
    datagram_bytes: int = 1472
    framing_bytes: int = IPV4_FRAMING_BYTES
    probing: bool = False


@dataclass(frozen=True, kw_only=True)
class Keys:
    cipher: Cipher
    send: bytes = field(repr=False)
    receive: bytes = field(repr=False)
    send_id: int
    receive_id: int
    peer: int
    confirmed: bool
    opened: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not len(self.send) == len(self.receive) == KEY_BYTES:
            raise ValueError(f"a key has {KEY_BYTES} bytes")
