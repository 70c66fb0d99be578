"""The gateway's links, kept in step with the config and with the kernel."""

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence

import trio

from gateway.config import MAX_LINKS, Transport
from gateway.datapath import Caller, Pump
from gateway.errors import InputError
from gateway.host.linux import neighbours
from gateway.host.linux.interfaces import find_interface
from gateway.status.control_message import ControlMessage
from gateway.textfile import printable
from gateway.tunnel.links import sockets
from gateway.tunnel.links.guest import Guest
from gateway.tunnel.links.link import HEARD_S, Link
from gateway.tunnel.links.sharing import shared_listeners

TEND_INTERVAL_S = 1
RESOLVE_INTERVAL_S = 5
CHALLENGE_TIMEOUT_S = 1
LONGEST_SOCKET_WAIT_S = 30
LONGEST_NEIGHBOUR_WAIT_S = 60  # by then, the kernel has asked by itself
ARP_PATIENCE_S = 0.05  # besides two round trips
UNKNOWN_ROUND_TRIP_S = 0.3
RECOVERY_S = 0.5  # for a link whose light has just returned to show as up


def require_an_interface(config: Transport) -> None:
    names = dict.fromkeys(link.interface for link in config.links.values())
    if not any(map(find_interface, names)):
        raise InputError(f"there is no interface {' or '.join(names)}: name one that `ip link` lists.")


class Links(dict[int, Link]):
    """By the datapath's number for each. A link that several callers share gives way to a guest for each."""

    def __init__(self, pump: Pump, nursery: trio.Nursery) -> None:
        super().__init__()
        self._pump, self._nursery = pump, nursery
        self.challenges: Callable[[], Mapping[bytes, bytes]] = dict  # each with its response
        self.configured: dict[int, Link] = {}  # these have the sockets
        self._guests: dict[tuple[int, int], Guest] = {}  # by listener and caller
        self._free = list(range(MAX_LINKS))  # the longest unused first
        self._tasks: dict[int, trio.CancelScope] = {}
        self.on_ports: Callable[[], None] = lambda: None  # called when a link has taken another UDP port

    def configure(self, config: Transport) -> None:
        """A link whose interface and addresses stay keeps its socket and what was measured."""
        for link in list(self.configured.values()):
            old, new = link.config, config.links.get(link.name)
            if new and (new.interface, new.listen, new.peer) == (old.interface, old.listen, old.peer):
                link.config = new
                link.meter.configure(new)
            else:
                self._remove(link)
        for name, settings in config.links.items():
            if all(link.name != name for link in self.configured.values()):
                if not self._free:
                    self._dismiss(*self._guests)
                link = Link(self._pump, self._free.pop(0), name, settings, config, lambda: self.on_ports())
                self[link.number] = self.configured[link.number] = link
                self._tasks[link.number] = trio.CancelScope()
                with contextlib.suppress(OSError):
                    link.refresh()
                self._nursery.start_soon(self._tend, link, self._tasks[link.number])

    def admit(self, config: Transport, far: ControlMessage | None, callers: Sequence[Caller]) -> None:
        """Keeps the guests in step with the links that the far end says it has."""
        if far and config.role == "rx":
            names = {link.number: link.name for link in far.links}
            wanted = {
                (listener, caller): self._guest_name(listener, names[caller], config)
                for listener, group in shared_listeners(names, callers).items()
                if listener in self.configured and self.configured[listener].config.searches
                for caller in group
            }
            gone = {place: guest for place, guest in self._guests.items() if wanted.get(place) != guest.name}
            # A listener whose number falls free hands it to a guest that stays.
            vacated = {guest.number for guest in gone.values()}
            self._dismiss(*(place for place in self._guests if place in gone or place[0] in vacated))
            for place, name in wanted.items():
                if place not in self._guests:
                    self._welcome(*place, name, config)
        for guest in self._guests.values():
            guest.refresh()

    def refresh(self) -> None:
        for link in self.configured.values():
            link.refresh()

    def close(self) -> None:
        for link in list(self.configured.values()):
            self._remove(link)

    def drain(self, name: str, seconds: float, now: float) -> None:
        link = next((link for link in self.values() if link.name == name), None)
        if link is None:
            names = ", ".join(link.name for link in self.values())
            raise InputError(f"there is no link {printable(name)}: name one of {names}.")
        others = (other.up and other.role != "drained" for other in self.values() if other is not link)
        if seconds and link.up and not any(others):
            raise InputError(f"{name} is the only link that works, so it stays in use: mend another first.")
        link.drained_until = now + seconds

    def _guest_name(self, listener: int, far_name: str, config: Transport) -> str:
        own = self.configured[listener].name
        return f"{own}.{far_name}" if far_name != own and far_name in config.links else far_name

    def _welcome(self, number: int, caller: int, name: str, config: Transport) -> None:
        """The first guest takes the listener's number, so that there is one for each of 8 callers."""
        listener = self.configured[number]
        if self[number] is listener:
            listener.stand_by()
        elif self._free:
            number = self._free.pop(0)
        else:
            return
        self[number] = self._guests[listener.number, caller] = Guest(
            self._pump, number, name, listener, config
        )
        self._pump.assign(listener.number, caller, number)

    def _dismiss(self, *places: tuple[int, int]) -> None:
        for listener, caller in places:
            guest = self._guests.pop((listener, caller))
            self._pump.assign(listener, caller, listener)
            guest.close()
            if guest.number == listener:
                self[listener] = self.configured[listener]
            else:
                del self[guest.number]
                self._free.append(guest.number)

    def _remove(self, link: Link) -> None:
        self._dismiss(*(place for place in self._guests if place[0] == link.number))
        del self.configured[link.number]
        self._tasks.pop(link.number).cancel()
        self.pop(link.number).close()
        self._free.append(link.number)

    async def _tend(self, link: Link, scope: trio.CancelScope) -> None:
        """Tries what may mend a link that is down. Each cure is a task, so a slow one delays no other."""
        with scope:
            async with trio.open_nursery() as cures:
                cures.start_soon(self._keep_count, link)
                cures.start_soon(_keep_name, link)
                cures.start_soon(self._keep_socket, link)
                if not link.one_way:
                    cures.start_soon(_keep_next_hop, link)

    async def _keep_count(self, link: Link) -> None:
        try:
            await link.meter.keep_saving()
        finally:
            link.count_usage(self._pump.statistics().links[link.number])
            with trio.CancelScope(shield=True):
                await link.meter.save()

    async def _keep_socket(self, link: Link) -> None:
        may_move = link.at_tx and not link.one_way and not link.config.listen
        while True:
            await _down_for_a_while(link, TEND_INTERVAL_S if link.bind_error else LONGEST_SOCKET_WAIT_S)
            with contextlib.suppress(OSError):
                if link.bind_error:  # any other change comes as an event
                    link.refresh()
                if not (may_move and link.ports and link.peer):
                    continue
                if await self._challenge(link, link.peer):
                    await trio.sleep(RECOVERY_S)
                    if not link.up:
                        link.reopen(fresh_port=True)
                elif link.listen.port not in (0, *link.ports) and time.monotonic() - link.heard_at > HEARD_S:
                    link.reopen()  # the port that a firewall would have been told of

    async def _challenge(self, link: Link, peer: sockets.AddressPair) -> bool:
        """Whether the far end answers another source port. The link's own may still serve the way back."""
        challenges = self.challenges()
        with link.spare_socket() as (spare, interface), trio.move_on_after(CHALLENGE_TIMEOUT_S):
            for challenge in challenges:
                sockets.send(spare, interface.index, challenge, peer)
            while True:
                await trio.lowlevel.wait_readable(spare)
                if spare.recv(256) in challenges.values():
                    return True
        return False


async def _down_for_a_while(link: Link, longest_s: float) -> None:
    """A cure that has not helped is tried ever less often: each wait is as long as the link has been down."""
    while True:
        while link.up:
            await link.went_down.park()
        wait_s = min(max(time.monotonic() - link.changed_at, TEND_INTERVAL_S), longest_s)
        with trio.move_on_after(wait_s) as waited:
            await link.went_down.park()  # anew, so the waits start over
        if waited.cancelled_caught and not (link.up or link.spent):
            return


async def _keep_name(link: Link) -> None:
    while not link.config.searches:
        if not link.meter.spent:
            await link.resolve()
        await trio.sleep(RESOLVE_INTERVAL_S - TEND_INTERVAL_S if link.named else 0)
        await _down_for_a_while(link, TEND_INTERVAL_S)


async def _keep_next_hop(link: Link) -> None:
    """A terminal or a router may have been replaced without the carrier ever dropping."""
    while True:
        await _down_for_a_while(link, LONGEST_NEIGHBOUR_WAIT_S)
        with contextlib.suppress(OSError):
            if link.peer and link.interface:
                hop = link.next_hop(link.peer) or link.peer.remote.host
                patience_s = ARP_PATIENCE_S + 2 * (link.round_trip_s or UNKNOWN_ROUND_TRIP_S)
                await neighbours.ask_for_new_mac(link.interface.index, hop, patience_s)
