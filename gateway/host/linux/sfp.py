"""The light that reaches an interface's SFP module, from the module's own monitor (SFF-8472)."""

import math
import struct

from gateway.host.linux import ethtool

_GET_MODULE_INFO, _GET_MODULE_EEPROM = 0x42, 0x43
_SFF_8472 = 2

# Offsets as ethtool numbers them: page A0h, then page A2h from 256.
_MONITOR_TYPE = 92
_HAS_MONITOR, _EXTERNALLY_CALIBRATED = 0x40, 0x10
_CALIBRATION = 256 + 56  # five floats: a polynomial in the raw reading, highest power first
_RECEIVE_POWER = 256 + 104  # in steps of 0.1 µW


def read_receive_dbm(interface: str) -> float | None:
    """None where there is no such module, or no permission (CAP_NET_ADMIN). Blocks on a slow I2C bus."""
    try:
        (standard,) = struct.unpack_from(
            "I", ethtool.ask(interface, struct.pack("I40x", _GET_MODULE_INFO)), 4
        )
        if standard != _SFF_8472:
            return None
        (monitor,) = _read_eeprom(interface, _MONITOR_TYPE, "B")
        if not monitor & _HAS_MONITOR:
            return None
        (power,) = _read_eeprom(interface, _RECEIVE_POWER, ">H")
        if monitor & _EXTERNALLY_CALIBRATED:
            terms = reversed(_read_eeprom(interface, _CALIBRATION, ">5f"))
            power = sum(factor * power**degree for degree, factor in enumerate(terms))
    except OSError:
        return None
    # No light reads as the smallest step, −40 dBm.
    return 10 * math.log10(max(power, 1) / 10_000) if math.isfinite(power) else None


def _read_eeprom(interface: str, offset: int, layout: str) -> tuple[int, ...]:
    length = struct.calcsize(layout)
    header = struct.pack("4I", _GET_MODULE_EEPROM, 0, offset, length)
    return struct.unpack_from(layout, ethtool.ask(interface, header + bytes(length)), len(header))
