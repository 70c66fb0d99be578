"""The firewall marks that steer a packet. They take the top byte, and leave the rest to other programs."""

MASK = 0x7F00_0000

SUSPECT = 0x0100_0000  # about to leave a link in the clear, which only a socket that is bound to it may
INSIDE = 0x0200_0000  # routed afresh, since its sender chose an interface
RETURN = 0x0300_0000  # an answer to the far end, whatever its address

OUTSIDE = 0x4000_0000  # each of the following has this bit, and stays out of the tunnel
BYPASS = OUTSIDE
LINK = MASK  # on the gateway's own sockets
MOST_UPLINKS = 62

ADMITTED = 0x8000_0000  # beside any of these: forwarded at the settings' wish


def uplink(number: int) -> int:
    """For the answers to a call that came in there."""
    return OUTSIDE | (number + 1) << 24
