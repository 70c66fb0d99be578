"""Makes an Ethernet port fit to be one end of a cable, and gives it back. Each function raises OSError.

The port stays so through a restart or a crash. Its alias says how it was before, as in
"raptor-gw wire 1500 1000 rx-gro; to the switch": its MTU, its queue, its offloads and its own alias.
"""

import re
import socket
import struct
from dataclasses import dataclass
from typing import Self

from gateway.host.linux import features, netlink, silence
from gateway.host.linux.interfaces import Interface

JUMBO_MTU = 9216  # what most switches allow
TAG_ROOM_BYTES = 8  # the kernel counts all but one 802.1Q tag against the MTU
QUEUE_FRAMES = 10_000  # what a repaired fade lets go at once
SOCKET_MARK = 0x72677777

# These merge, pad or hide frames.
_MEDDLING = {"rx-gro", "rx-gro-hw", "rx-lro", "rx-fcs", "rx-vlan-filter", "rx-vlan-stag-filter"}
_RECORD = re.compile(r"raptor-gw wire (\d+) (\d+) ([\w,-]*); (.*)", re.DOTALL)
_LONGEST_ALIAS = 255
_SOL_PACKET, _ADD_MEMBERSHIP, _PROMISCUOUS = 263, 1, 1  # from linux/if_packet.h


@dataclass(frozen=True)
class Former:
    mtu: int
    queue_frames: int
    offloads: frozenset[str]
    alias: str

    @classmethod
    def recorded(cls, port: Interface) -> Self | None:
        if not (found := _RECORD.fullmatch(port.alias)):
            return None
        return cls(int(found[1]), int(found[2]), frozenset(found[3].split(",")) - {""}, found[4])

    def as_alias(self) -> str:
        text = (
            f"raptor-gw wire {self.mtu} {self.queue_frames} {','.join(sorted(self.offloads))}; {self.alias}"
        )
        return text.encode()[:_LONGEST_ALIAS].decode(errors="ignore")


def open_socket(port: Interface) -> socket.socket:
    """The one socket that may send there. While it is open, the port takes frames for every address."""
    sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    try:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, SOCKET_MARK)
        sender.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, struct.pack("iH10x", port.index, _PROMISCUOUS))
        sender.bind((port.name, 0))
    except OSError:
        sender.close()
        raise
    return sender


def claim(port: Interface) -> None:
    """Changes only what differs, since many cards drop their link at a change."""
    meddling = features.switchable(port.name) & _MEDDLING
    former = Former.recorded(port) or Former(port.mtu, port.queue_frames, frozenset(meddling), port.alias)
    netlink.set_link(port.index, ifalias=former.as_alias())
    silence.impose(port.index, SOCKET_MARK)
    if meddling:
        features.switch(port.name, meddling, on=False)
    mtu = min(max(former.mtu, JUMBO_MTU) + TAG_ROOM_BYTES, port.max_mtu or port.mtu)
    if port.mtu < mtu:
        netlink.set_link(port.index, mtu=mtu)
    if port.queue_frames < QUEUE_FRAMES:
        netlink.set_link(port.index, txqlen=QUEUE_FRAMES)


def release(port: Interface) -> None:
    if former := Former.recorded(port):
        netlink.set_link(port.index, mtu=former.mtu, txqlen=former.queue_frames, ifalias=former.alias)
        features.switch(port.name, former.offloads, on=True)
        silence.lift(port.index)
