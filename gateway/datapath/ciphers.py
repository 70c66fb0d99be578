"""Which code runs each cipher here and how fast, and the primitives of a handshake."""

import time

from gateway.datapath.settings import KEY_BYTES, Cipher
from gateway.datapath.structs import constant
from gateway.errors import GatewayError
from gateway.native import ffi, lib

MESSAGE_BYTES = 1450  # what a full datagram holds at an MTU of 1500
_BATCH = 1000
_NONCE_BYTES, _TAG_BYTES = 12, 16


def cipher_library(cipher: Cipher) -> str:
    """Its name and version."""
    return str(ffi.string(lib.rg_cipher_library(constant(cipher))), "ascii")


def sealing_mbit(cipher: Cipher, seconds: float) -> float:
    """On one core, for full datagrams."""
    began, sealed_bytes = time.thread_time(), 0
    while not sealed_bytes or time.thread_time() - began < seconds:
        if not lib.rg_cipher_exercise(constant(cipher), MESSAGE_BYTES, _BATCH):
            raise GatewayError(f"{cipher_library(cipher)} cannot run {cipher}: check its configuration.")
        sealed_bytes += _BATCH * MESSAGE_BYTES
    return 8e-6 * sealed_bytes / (time.thread_time() - began)


def x25519(secret: bytes, far_public: bytes | None = None) -> bytes:
    """The shared secret or, without `far_public`, the public key. Raises ValueError."""
    out, other = ffi.new("uint8_t[]", KEY_BYTES), ffi.NULL if far_public is None else far_public
    sizes = {len(each) for each in (secret, far_public) if each is not None}
    if sizes != {KEY_BYTES} or not lib.rg_x25519(secret, other, out):
        raise ValueError("X25519 refuses these keys")
    return bytes(out)


def seal(key: bytes, nonce: bytes, message: bytes, associated: bytes = b"") -> bytes:
    """With ChaCha20-Poly1305. Raises ValueError."""
    return _chacha20_poly1305(True, key, nonce, associated, message + bytes(_TAG_BYTES))


def unseal(key: bytes, nonce: bytes, sealed: bytes, associated: bytes = b"") -> bytes:
    """Raises ValueError unless it is authentic."""
    return _chacha20_poly1305(False, key, nonce, associated, sealed)[:-_TAG_BYTES]


def _chacha20_poly1305(sealing: bool, key: bytes, nonce: bytes, associated: bytes, tagged: bytes) -> bytes:
    buffer, size = bytearray(tagged), len(tagged) - _TAG_BYTES
    fits = (len(key), len(nonce)) == (KEY_BYTES, _NONCE_BYTES) and size >= 0
    message = ffi.from_buffer("uint8_t[]", buffer)
    if not (
        fits and lib.rg_chacha20_poly1305(sealing, key, nonce, associated, len(associated), message, size)
    ):
        raise ValueError("ChaCha20-Poly1305 refuses this message")
    return bytes(buffer)
