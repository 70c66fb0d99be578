"""No test machine has an SFP cage, so the memory of a module (SFF-8472) stands in for the driver."""

import struct

import pytest

from gateway.host.linux import ethtool
from gateway.host.linux.sfp import read_receive_dbm


def plug(monkeypatch, *, monitor, reading, calibration=(0, 0, 0, 0, 0)):
    memory = bytearray(512)
    memory[92] = monitor
    struct.pack_into(">5f", memory, 256 + 56, *calibration)
    struct.pack_into(">H", memory, 256 + 104, reading)

    def driver(_interface, request):
        command, _, offset, length = struct.unpack_from("4I", request)
        if command == 0x42:
            return struct.pack("3I32x", command, 2, len(memory))
        return request[:16] + memory[offset : offset + length]

    monkeypatch.setattr(ethtool, "ask", driver)


@pytest.mark.parametrize(
    ("module", "dbm"),
    [
        ({"monitor": 0x68, "reading": 10_000}, 0),
        ({"monitor": 0x68, "reading": 100}, -20),
        ({"monitor": 0x68, "reading": 0}, -40),
        ({"monitor": 0x58, "reading": 20, "calibration": (0, 0, 1, 25, 100)}, -10),
        ({"monitor": 0x58, "reading": 20, "calibration": (float("nan"),) * 5}, None),
        ({"monitor": 0x00, "reading": 100}, None),
    ],
)
def test_the_reading_becomes_dbm(monkeypatch, module, dbm):
    plug(monkeypatch, **module)
    assert read_receive_dbm("eth1") == pytest.approx(dbm)


@pytest.mark.parametrize("interface", ["lo", "absent0"])
def test_an_interface_without_a_module_has_no_reading(interface):
    assert read_receive_dbm(interface) is None
