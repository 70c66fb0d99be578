"""A site's links at its hub: all are guests of the hub's sockets, under the site's own numbers and names."""

from collections.abc import Sequence

import trio

from gateway.config import Transport
from gateway.datapath import Caller, Pump
from gateway.status.control_message import ControlMessage
from gateway.tunnel.links.guest import Guest
from gateway.tunnel.links.link import Link
from gateway.tunnel.links.link_set import Links


class SiteLinks(Links):
    def __init__(self, pump: Pump, nursery: trio.Nursery, listeners: dict[int, Link]) -> None:
        super().__init__(pump, nursery)
        self.configured = listeners

    def admit(self, config: Transport, far: ControlMessage | None, callers: Sequence[Caller]) -> None:
        if far:
            names = {link.number: link.name for link in far.links}
        else:  # a site tells its links' names only once one of them is answered
            heard = (n for n, caller in enumerate(callers) if caller.heard_ns)
            names = {n: f"link{n}" for n in heard} | {n: link.name for n, link in self.items()}
        for number in self.keys() - names.keys():
            self.pop(number).close()
        for number, name in names.items():
            listener = self.configured.get(callers[number].listener) or next(iter(self.configured.values()))
            if isinstance(guest := self.get(number), Guest):
                guest.name = name
                guest.lodge(listener)
            else:
                self[number] = Guest(self._pump, number, name, listener, config)
            self[number].is_nameless = not far and name == f"link{number}"
