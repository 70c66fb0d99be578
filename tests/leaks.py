"""Watches a modem's cable for packets that are neither the tunnel's nor needed by the link."""

import socket
import struct
from contextlib import suppress

import dns.name

from gateway.config import DEFAULT_PORT

_EVERY_PROTOCOL, _IPV4, _IPV6, _SO_RCVBUFFORCE = 3, 0x0800, 0x86DD, 33
_UPKEEP_PORTS = {DEFAULT_PORT, 67, 547}  # the tunnel, and DHCP in both families
_UPKEEP_PROTOCOLS = {0, 2}  # MLD, which follows a hop-by-hop header, and IGMP
_NEIGHBOUR_DISCOVERY = range(133, 138)


class Leaks:
    def __init__(self, host, *interfaces, peer):
        """`host` is at the modems' end of the cables. `peer` is the one name that may be asked for there."""
        self._peer, self._sockets = peer, []
        for interface in interfaces:
            opened = host.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
            opened.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 64 << 20)
            opened.bind((interface, _EVERY_PROTOCOL))
            opened.setblocking(False)
            self._sockets.append(opened)

    def take(self):
        """Those since the last call, each as its destination, its protocol and its port."""
        found = set()
        for opened in self._sockets:
            with suppress(BlockingIOError):
                while True:
                    packet, (_, kind, direction, *_) = opened.recvfrom(2000)
                    if direction != socket.PACKET_OUTGOING and kind in (_IPV4, _IPV6):
                        found.add(self._read(packet))
        return found - {None}

    def _read(self, packet):
        if packet[0] >> 4 == 4:
            to, protocol, rest = socket.inet_ntoa(packet[16:20]), packet[9], packet[4 * (packet[0] & 15) :]
        else:
            to, protocol, rest = socket.inet_ntop(socket.AF_INET6, packet[24:40]), packet[6], packet[40:]
        if protocol in _UPKEEP_PROTOCOLS or (protocol == 58 and rest[0] in _NEIGHBOUR_DISCOVERY):
            return None
        if (protocol, rest[0]) in ((1, 3), (58, 1)):  # an answer came to a port that has closed
            return None
        port = struct.unpack_from("!H", rest, 2)[0] if protocol in (6, 17) else 0
        if protocol == 17 and (port in _UPKEEP_PORTS or (port == 53 and self._asks_for_peer(rest[8:]))):
            return None
        return to, protocol, port

    def _asks_for_peer(self, query):
        return query[12:].startswith(dns.name.from_text(self._peer).to_wire()[:-1])
