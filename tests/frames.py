"""Ethernet frames for tests. Each layer is (its EtherType, its bytes), and wraps the one inside it."""

import struct

A, B = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
EF = 46


def udp(port=5000, size=28, *, dscp=0, ecn=0, to_port=9, version=4, payload=b""):
    """An IP packet of `size` bytes, or of as many as it needs."""
    payload = payload.ljust(size - (28 if version == 4 else 48), b"\0")
    datagram = struct.pack(">4H", port, to_port, 8 + len(payload), 0) + payload
    if version == 6:
        first = 6 << 28 | (dscp << 2 | ecn) << 20
        return 0x86DD, struct.pack(">IHBB", first, len(datagram), 17, 64) + bytes(range(32)) + datagram
    head = struct.pack(
        ">BBH4xBB2x8B", 0x45, dscp << 2 | ecn, 20 + len(datagram), 64, 17, 10, 0, 0, 1, 10, 0, 0, 2
    )
    checksum = -sum(struct.unpack(">10H", head)) % 0xFFFF
    return 0x0800, head[:10] + checksum.to_bytes(2) + head[12:] + datagram


def vlan(inner, number=7, priority=0, kind=0x8100):
    return kind, struct.pack(">HH", priority << 13 | number, inner[0]) + inner[1]


def qinq(inner, number=7, priority=0):
    return vlan(vlan(inner, number), 100, priority, 0x88A8)


def pppoe(inner, session=7):
    protocol = {0x0800: 0x21, 0x86DD: 0x57}.get(inner[0], inner[0])
    return 0x8864, struct.pack(">4H", 0x1100, session, 2 + len(inner[1]), protocol) + inner[1]


def mpls(inner, label=700, priority=0):
    """Two labels."""
    return 0x8847, struct.pack(">II", 100 << 12 | priority << 9 | 64, label << 12 | 0x140) + inner[1]


def pseudowire(inner, label=700, *, control_word=bytes(4), to=B):
    return mpls((0, control_word + frame(inner, to)), label)


def backbone(inner, service=7):
    return 0x88E7, service.to_bytes(4) + frame(inner)


def frame(inner, to=B):
    return to + A + inner[0].to_bytes(2) + inner[1]


def _control(to, kind, start):
    return frame((kind, start.ljust(110, b"\0")), bytes.fromhex(to))


CONTROL = {
    "LACP": _control("0180c2000002", 0x8809, b"\1\1"),
    "STP": _control("0180c2000000", 110, b"\x42\x42\3"),
    "LLDP": _control("0180c200000e", 0x88CC, b"\2\7\4"),
    "802.1X": _control("0180c2000003", 0x888E, b"\2\1"),
    "PTP peer delay": _control("0180c200000e", 0x88F7, b"\2\2"),
    "CFM": frame(vlan((0x8902, b"\x60\1".ljust(90, b"\0"))), bytes.fromhex("0180c2000033")),
    "BFD": frame(vlan(udp(49152, 52, to_port=3784))),
    "BFD over IPv6": frame(udp(49152, 72, to_port=6784, version=6)),
}
