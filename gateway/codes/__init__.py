"""Three fountain codes: RaptorQ (RFC 6330), Raptor 10 (RFC 5053) and a short Raptor code."""

from gateway.codes._block import CODES, Decoder, Encoder
from gateway.codes._objects import ObjectDecoder, ObjectEncoder, TransmissionInfo
from gateway.codes._short import ShortCode
from gateway.native import kernel

__all__ = [
    "CODES",
    "Decoder",
    "Encoder",
    "ObjectDecoder",
    "ObjectEncoder",
    "ShortCode",
    "TransmissionInfo",
    "kernel",
]
