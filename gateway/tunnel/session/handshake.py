"""The messages that make a session, and their parameters. docs/dev/protocol.md gives their bytes."""

import functools
import re
import secrets
import struct
from dataclasses import astuple, dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Self

from gateway.datapath import Cipher, Feedback, seal, unseal, with_mac
from gateway.errors import GatewayError
from gateway.host.endpoint import Carried
from gateway.problem import Problem
from gateway.tunnel.session import noise

LOWEST_VERSION = HIGHEST_VERSION = 1
PROLOGUE = b"raptor-gw"
NONCE_BYTES = 8
HEADER_BYTES = 1 + NONCE_BYTES
SALT_BYTES = 32

# The places in these are on the wire.
CIPHERS = (Cipher.AES_256_GCM, Cipher.CHACHA20_POLY1305)
FEEDBACKS = (Feedback.COUNTS, Feedback.BIT, Feedback.NONE)
_CARRIED_NAMES: dict[Carried, str] = {
    "tun": "a TUN device (no --tap)",
    "tap": "a TAP device (--tap)",
    "udp-listen": "--udp-listen",
    "udp-forward": "--udp-forward",
    "send": "a file to send",
    "receive": "a file to receive",
    "wire": "an Ethernet port (--wire)",
}
CARRIED = tuple(_CARRIED_NAMES)

_PARTNERS: dict[Carried, Carried] = {
    "udp-listen": "udp-forward",
    "udp-forward": "udp-listen",
    "send": "receive",
    "receive": "send",
}
_PARAMETERS = struct.Struct(">6BQQ")


class Kind(IntEnum):
    HELLO = 1
    REPLY = 2
    ANNOUNCEMENT = 3
    PATH_CHALLENGE = 4
    PATH_RESPONSE = 5
    REFUSAL = 6


@dataclass(frozen=True, repr=False)
class SharedKey:
    """A key of the key file, split into one for each use."""

    mac1: bytes
    noise: bytes
    one_way: bytes

    @classmethod
    def split(cls, key: bytes) -> Self:
        return cls(*noise.derive(PROLOGUE, key, 3))

    def frame(self, kind: Kind, body: bytes = b"", nonce: bytes | None = None) -> bytes:
        """A whole datagram. The nonce lets a message that is sent again through the far end's mac1 check."""
        return with_mac(self.mac1, bytes([kind]) + (nonce or secrets.token_bytes(NONCE_BYTES)) + body)


@dataclass(frozen=True, kw_only=True)
class TransportParameters:
    """What one end offers. Later releases may append fields, and use numbers that this one does not know."""

    lowest_version: int = LOWEST_VERSION
    highest_version: int = HIGHEST_VERSION
    cipher: int  # the one it prefers
    carries: int
    feedback: int
    key_id: int = 0
    instance: int  # random for each run
    serial: int = 0  # grows within a run, so that an old message is known without a clock

    def pack(self) -> bytes:
        return _PARAMETERS.pack(*astuple(self))

    @classmethod
    def unpack(cls, payload: bytes) -> Self:
        if len(payload) < _PARAMETERS.size:
            raise noise.NoiseError
        return cls(**dict(zip(cls.__dataclass_fields__, _PARAMETERS.unpack_from(payload), strict=True)))


@dataclass(frozen=True)
class Agreement:
    """What a set of session keys stands on."""

    key: SharedKey = field(repr=False)
    cipher: Cipher
    feedback: Feedback


def agree(key: SharedKey, ours: TransportParameters, theirs: TransportParameters) -> Agreement:
    """Both ends come to the same result: where they differ, the choice that every end can serve."""
    return Agreement(
        key,
        CIPHERS[ours.cipher] if ours.cipher == theirs.cipher else Cipher.CHACHA20_POLY1305,
        FEEDBACKS[ours.feedback] if ours.feedback == theirs.feedback else Feedback.BIT,
    )


def find_mismatch(ours: TransportParameters, theirs: TransportParameters) -> Problem | None:
    """Names the setting that keeps two ends from working together."""
    carries, one_way = CARRIED[ours.carries], FEEDBACKS.index(Feedback.NONE)
    if theirs.lowest_version > ours.highest_version or theirs.highest_version < ours.lowest_version:
        detail = (
            f"this end speaks protocol version {ours.lowest_version} to {ours.highest_version} and the far "
            f"end {theirs.lowest_version} to {theirs.highest_version}"
        )
        return Problem("mismatch", detail, "upgrade the older one")
    if theirs.carries != CARRIED.index(needed := _PARTNERS.get(carries, carries)):
        far = (
            _CARRIED_NAMES[CARRIED[theirs.carries]]
            if theirs.carries < len(CARRIED)
            else "something of a later release"
        )
        detail = f"this end has {_CARRIED_NAMES[carries]} and the far end has {far}"
        return Problem("mismatch", detail, f"change this end, or give the far end {_CARRIED_NAMES[needed]}")
    if (ours.feedback == one_way) != (theirs.feedback == one_way):
        which = "this" if ours.feedback == one_way else "the far"
        return Problem(
            "mismatch", f"only {which} end has --feedback none", "give it to both ends, or to neither"
        )
    return None


class Announcement:
    """A one-way sender's salt and parameters, which stand in for a handshake."""

    def __init__(self, key: SharedKey, salt: bytes) -> None:
        self.key, self.salt = key, salt
        self._sealing_key, self.data_key = noise.derive(salt, key.one_way, 2)

    def frame(self, parameters: TransportParameters, count: int) -> bytes:
        """`count` is the nonce, so it must grow with every call."""
        nonce = count.to_bytes(NONCE_BYTES)
        sealed = seal(self._sealing_key, bytes(4) + nonce, parameters.pack())
        return self.key.frame(Kind.ANNOUNCEMENT, self.salt + sealed, nonce)

    @classmethod
    def read(cls, key: SharedKey, message: bytes) -> tuple[Self, TransportParameters, int]:
        """Also the parameters and the count. Raises NoiseError."""
        nonce, body = message[1:HEADER_BYTES], message[HEADER_BYTES:]
        announcement = cls(key, body[:SALT_BYTES])
        try:
            payload = unseal(announcement._sealing_key, bytes(4) + nonce, body[SALT_BYTES:])
        except ValueError:
            raise noise.NoiseError from None
        return announcement, TransportParameters.unpack(payload), int.from_bytes(nonce)


def require_cryptography() -> None:
    """Raises GatewayError if OpenSSL withholds an algorithm, as it does when it is configured for FIPS."""
    try:
        SharedKey.split(bytes(32)).frame(Kind.HELLO, noise.Initiator(PROLOGUE, bytes(32), b"").hello)
    except (MemoryError, ValueError):
        raise GatewayError(
            "OpenSSL offers no BLAKE2s, ChaCha20 or X25519, as under FIPS, and the protocol needs them: "
            "where policy allows, run with OPENSSL_CONF=/dev/null."
        ) from None


@functools.cache
def preferred_cipher(cpuinfo: Path = Path("/proc/cpuinfo")) -> Cipher:
    """Without instructions for it, AES is slow and its timing may leak the key."""
    with cpuinfo.open() as lines:
        features = next((line for line in lines if re.match(r"(flags|Features)\s*:", line)), "").split()
    has_hardware = "aes" in features and ("pclmulqdq" in features or "pmull" in features)
    return Cipher.AES_256_GCM if has_hardware else Cipher.CHACHA20_POLY1305
