"""The gateway's links, kept in step with the config and with the kernel."""

import contextlib
from collections.abc import Callable, Mapping

import trio

from gateway.config import MAX_LINKS, HostPort, Transport
from gateway.datapath import Pump
from gateway.errors import InputError
from gateway.service.links.link import Link
from gateway.service.linux.interfaces import find_interface
from gateway.textfile import printable

TEND_INTERVAL_S = 1
RESOLVE_INTERVAL_S = 5
CHALLENGE_TIMEOUT_S = 1
RECOVERY_S = 0.5  # for a link whose light has just returned to show as up


def require_an_interface(config: Transport) -> None:
    names = dict.fromkeys(link.interface for link in config.links.values())
    if not any(map(find_interface, names)):
        raise InputError(f"there is no interface {' or '.join(names)}: name one that `ip link` lists.")


class Links(dict[int, Link]):
    """By the datapath's number for each."""

    def __init__(
        self, pump: Pump, nursery: trio.Nursery, challenges: Callable[[], Mapping[bytes, bytes]]
    ) -> None:
        super().__init__()
        self._pump, self._nursery, self._challenges = pump, nursery, challenges
        self._free = list(range(MAX_LINKS))  # the longest unused first
        self._tasks: dict[int, trio.CancelScope] = {}

    def configure(self, config: Transport) -> None:
        """A link whose interface and addresses stay keeps its socket and what was measured."""
        for link in list(self.values()):
            old, new = link.config, config.links.get(link.name)
            if new and (new.interface, new.listen, new.peer) == (old.interface, old.listen, old.peer):
                link.config = new
            else:
                self._remove(link)
        for name, settings in config.links.items():
            if all(link.name != name for link in self.values()):
                link = Link(self._pump, self._free.pop(0), name, settings, config)
                self[link.number], self._tasks[link.number] = link, trio.CancelScope()
                link.refresh()
                self._nursery.start_soon(self._tend, link, self._tasks[link.number])

    def refresh(self) -> None:
        for link in self.values():
            link.refresh()

    def close(self) -> None:
        for link in list(self.values()):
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

    def _remove(self, link: Link) -> None:
        self._tasks.pop(link.number).cancel()
        self.pop(link.number).close()
        self._free.append(link.number)

    async def _tend(self, link: Link, scope: trio.CancelScope) -> None:
        """Tries what may mend a link that is down: its socket, its peer's name, a fresh source port."""
        with scope:
            await link.resolve()
            resolved_at = trio.current_time()
            while True:
                while link.up:
                    await link.went_down.park()
                await trio.sleep(TEND_INTERVAL_S)
                if link.up:
                    continue
                link.refresh()
                if not link.named or trio.current_time() - resolved_at > RESOLVE_INTERVAL_S:
                    await link.resolve()
                    resolved_at = trio.current_time()
                port_is_free = link.at_tx and not link.one_way and not link.config.listen
                if port_is_free and link.peer and await self._challenge(link, link.peer):
                    await trio.sleep(RECOVERY_S)
                    if not link.up:
                        link.reopen()

    async def _challenge(self, link: Link, peer: HostPort) -> bool:
        """Whether the far end answers another source port. The link's own may still serve the way back."""
        challenges = self._challenges()
        with (
            contextlib.suppress(OSError),
            trio.socket.from_stdlib_socket(link.bind(HostPort("", 0))) as spare,
            trio.move_on_after(CHALLENGE_TIMEOUT_S),
        ):
            for challenge in challenges:
                await spare.sendto(challenge, link.socket_address(peer))
            while await spare.recv(256) not in challenges.values():
                pass
            return True
        return False
