"""The token that carries a key to the far end: one word, with a checksum against a bad paste."""

import base64
import binascii
import re
from typing import NamedTuple

from gateway.config.keys import KEY_BYTES
from gateway.errors import InputError

PREFIX = "rgw1"  # the digit is the format's version
MAX_TEXT_BYTES = 10_000

_ROLES = {b"t": "tx", b"r": "rx"}
_CHECKSUM_BYTES = 2
_LENGTH = (KEY_BYTES + 1 + _CHECKSUM_BYTES) * 8 // 5  # in base32, which a double click selects whole


class Token(NamedTuple):
    key: bytes
    role: str  # of the end that it is for

    def text(self) -> str:
        body = self.key + self.role[0].encode()
        return PREFIX + base64.b32encode(body + _checksum(body)).decode().lower()


def read_token(text: str) -> Token:
    """Takes the token alone or the whole line that holds it, however a mail wrapped it. Never quotes it."""
    letters = re.sub(r"[^a-z0-9]", "", text.lower())
    for found in re.finditer(rf"{PREFIX}(?=([a-z2-7]{{{_LENGTH}}}))", letters):
        data = base64.b32decode(found[1], casefold=True)
        body, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
        if checksum == _checksum(body) and (role := _ROLES.get(body[KEY_BYTES:])):
            return Token(body[:KEY_BYTES], role)
    raise InputError(
        f"--join got no whole token: copy again the word that starts with {PREFIX}, "
        "which setup printed at the other end."
    )


def _checksum(body: bytes) -> bytes:
    return binascii.crc_hqx(body, 0xFFFF).to_bytes(_CHECKSUM_BYTES)
