"""Which code runs each cipher here, and how fast."""

import time

from gateway.datapath.settings import Cipher
from gateway.datapath.structs import constant
from gateway.errors import GatewayError
from gateway.native import ffi, lib

MESSAGE_BYTES = 1450  # what a full datagram holds at an MTU of 1500
_BATCH = 1000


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
