"""What a code and its framing cost."""

from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Coding:
    payload_bits: int
    packet_bits: int
    overhead: float  # packets received beyond k, as a share of k

    @classmethod
    def of_gateway(cls, overhead: float) -> Self:
        """A full Ethernet frame with its gap, less IPv4, UDP and 40 bytes for our header and tag."""
        return cls(8 * (1500 - 28 - 40), 8 * 1538, overhead)

    @property
    def payload_share(self) -> float:
        """What the headers leave of the line rate."""
        return self.payload_bits / self.packet_bits

    @property
    def efficiency(self) -> float:
        """What the headers and the code leave of it."""
        return self.payload_share / (1 + self.overhead)
