"""Noise_NNpsk0_25519_ChaChaPoly_SHA256, with the section numbers of the Noise specification, revision 34.

    -> psk, e
    <- e, ee

A message that fails changes no state, so a forged reply does not spoil the real one.
"""

import hashlib
import hmac
import secrets
from dataclasses import dataclass, field, replace

from gateway.datapath import seal, unseal, x25519

PROTOCOL_NAME = b"Noise_NNpsk0_25519_ChaChaPoly_SHA256"
KEY_BYTES = 32
# In this pattern every key seals one payload, so the nonce is always the first.
_NONCE = bytes(12)


class NoiseError(Exception):
    """The message was not made with our key, or was changed on the way."""


@dataclass(frozen=True)
class SessionKeys:
    to_responder: bytes = field(repr=False)
    to_initiator: bytes = field(repr=False)


def derive(salt: bytes, secret: bytes, count: int) -> list[bytes]:
    """The specification's HKDF (4.3), which is that of RFC 5869 without info."""
    extracted, keys = hmac.digest(salt, secret, "sha256"), [b""]
    for number in range(1, count + 1):
        keys.append(hmac.digest(extracted, keys[-1] + bytes([number]), "sha256"))
    return keys[1:]


@dataclass(frozen=True, repr=False)
class _State:
    """The SymmetricState (5.2). Each step returns a new one."""

    chain: bytes
    hash: bytes
    key: bytes = b""

    @staticmethod
    def start(prologue: bytes, psk: bytes) -> "_State":
        name = hashlib.sha256(PROTOCOL_NAME).digest()
        chain, extra, key = derive(name, psk, 3)
        return _State(chain, name, key).mix_hash(prologue).mix_hash(extra)

    def mix_hash(self, data: bytes) -> "_State":
        return replace(self, hash=hashlib.sha256(self.hash + data).digest())

    def mix_key(self, secret: bytes) -> "_State":
        chain, key = derive(self.chain, secret, 2)
        return _State(chain, self.hash, key)

    def mix_ephemeral(self, public: bytes) -> "_State":
        return self.mix_hash(public).mix_key(public)  # the second step is for psk patterns (9.2)

    def mix_exchange(self, private: bytes, public: bytes) -> "_State":
        try:
            return self.mix_key(x25519(private, public))
        except ValueError:  # cut short, or a point of low order
            raise NoiseError from None

    def seal(self, payload: bytes) -> bytes:
        return seal(self.key, _NONCE, payload, self.hash)

    def open(self, sealed: bytes) -> bytes:
        try:
            return unseal(self.key, _NONCE, sealed, self.hash)
        except ValueError:
            raise NoiseError from None

    def split(self) -> SessionKeys:
        return SessionKeys(*derive(self.chain, b"", 2))


class Initiator:
    """Makes `hello`, and reads the reply to it. `ephemeral` is for test vectors."""

    def __init__(self, prologue: bytes, psk: bytes, payload: bytes, ephemeral: bytes | None = None) -> None:
        self._ephemeral = ephemeral or secrets.token_bytes(KEY_BYTES)
        public = x25519(self._ephemeral)
        state = _State.start(prologue, psk).mix_ephemeral(public)
        sealed = state.seal(payload)
        self._state = state.mix_hash(sealed)
        self.hello = public + sealed

    def finish(self, reply: bytes) -> tuple[bytes, SessionKeys]:
        """The reply's payload, and the keys. Raises NoiseError."""
        public, sealed = reply[:KEY_BYTES], reply[KEY_BYTES:]
        state = self._state.mix_ephemeral(public).mix_exchange(self._ephemeral, public)
        return state.open(sealed), state.split()


class Responder:
    """Reads a hello into `payload`, or raises NoiseError."""

    def __init__(self, prologue: bytes, psk: bytes, hello: bytes) -> None:
        self._far_public, sealed = hello[:KEY_BYTES], hello[KEY_BYTES:]
        state = _State.start(prologue, psk).mix_ephemeral(self._far_public)
        self.payload = state.open(sealed)
        self._state = state.mix_hash(sealed)

    def reply(self, payload: bytes, ephemeral: bytes | None = None) -> tuple[bytes, SessionKeys]:
        """The reply, and the keys. Raises NoiseError."""
        ephemeral = ephemeral or secrets.token_bytes(KEY_BYTES)
        public = x25519(ephemeral)
        state = self._state.mix_ephemeral(public).mix_exchange(ephemeral, self._far_public)
        return public + state.seal(payload), state.split()
