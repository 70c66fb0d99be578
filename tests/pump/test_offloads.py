"""A far end's virtio-net header reaches a TUN only if a gateway could have sent it."""

import os
import struct

from gateway.datapath import Framing, Port
from gateway.host.linux import tun
from tests.frames import udp
from tests.network import wait_for
from tests.pump.pair import pair

NEEDS_CHECKSUM, TCP4, TCP6, UDP_FRAGMENTS = 1, 1, 4, 3


def header(flags=0, kind=0, header_bytes=0, segment_bytes=0, start=0, offset=0):
    return struct.pack("<BB4H", flags, kind, header_bytes, segment_bytes, start, offset)


def test_false_headers_are_dropped_and_counted(site):
    false = [
        header(NEEDS_CHECKSUM, start=10, offset=4),  # over the source address
        header(NEEDS_CHECKSUM, start=20, offset=999),
        header(NEEDS_CHECKSUM, TCP4, 40, 1, 20, 16),
        header(NEEDS_CHECKSUM, TCP6, 40, 100, 20, 16),
        header(NEEDS_CHECKSUM, UDP_FRAGMENTS, 28, 100, 20, 6),
        header(flags=4),
    ]
    with (
        os.fdopen(site.b.call(os.open, tun.CLONE_DEVICE, os.O_RDWR)) as device,
        pair(framing=Framing.IP) as (a, b),
    ):
        tun.attach(device.fileno(), "inner", tap=False)
        site.b.run("ip link set inner up")
        b.pump.attach(Port.DEVICE, device.fileno())
        for each in *false, header(), header(NEEDS_CHECKSUM, start=20, offset=6):
            a.records.send(each + udp(size=500)[1])
        wait_for(
            lambda: int(site.b.run("cat /sys/class/net/inner/statistics/rx_packets")) >= 2, "the sound two"
        )
        assert b.pump.io_statistics().port_drops == len(false)
