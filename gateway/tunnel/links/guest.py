"""A link of the far end that shares a listening link's socket with others, as a path of its own."""

import socket

from gateway.config import Transport
from gateway.datapath import LinkRole, LinkSettings, Pump
from gateway.host.linux.interfaces import Interface
from gateway.tunnel.links.link import Link


class Guest(Link):
    """Its settings, socket and quota are the listener's. Its peer, role and estimates are its own."""

    def __init__(self, pump: Pump, number: int, name: str, listener: Link, end: Transport) -> None:
        super().__init__(pump, number, name, listener.config, end, lambda: None)
        self.lodge(listener)

    def lodge(self, listener: Link) -> None:
        self.listener, self.meter = listener, listener.meter
        self.refresh()

    def refresh(self) -> None:
        before: Interface | None = self.interface
        self._socket: socket.socket | None = self.listener._socket
        self.config, self.interface = self.listener.config, self.listener.interface
        self.bind_error = self.listener.bind_error
        if self.interface != before:
            self._leave_lost_address()

    def close(self) -> None:
        self._pump.set_link(self.number, LinkSettings(role=LinkRole.CLOSED))
