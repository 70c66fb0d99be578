"""A gateway's listeners and peers, kept in step with the config, the kernel and the pump."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable

import structlog
import trio

from gateway.config import MAX_LINKS, Config, Keyring, Transport
from gateway.datapath import Event, News, Pump, Terms
from gateway.errors import GatewayError, InputError
from gateway.host.endpoint import Carried, Endpoint
from gateway.host.linux.sfp import read_receive_dbm
from gateway.host.patterns import present_links
from gateway.textfile import printable
from gateway.tunnel import tuning
from gateway.tunnel.links.listener import Listener, require_its_ports
from gateway.tunnel.messenger import Verdict
from gateway.tunnel.peer import Peer, Shared

LIGHT_INTERVAL_S, AIMED_LIGHT_INTERVAL_S, NO_LIGHT_INTERVAL_S = 1, 0.2, 30

log = structlog.get_logger()


def _with_present_links(config: Transport) -> Transport:
    return config.model_copy(update={"links": present_links(config.links)})


class Tunnel:
    def __init__(
        self,
        config: Transport,
        endpoint: Endpoint,
        carries: Carried,
        pump: Pump,
        tasks: trio.Nursery,
        judge: Callable[[Peer], Verdict],
    ) -> None:
        self.config, self.endpoint, self.carries, self.pump, self._tasks = (
            config,
            endpoint,
            carries,
            pump,
            tasks,
        )
        self.is_hub = isinstance(config, Config) and config.sites is not None
        self.started_at = trio.current_time()
        self.listeners: dict[int, Listener] = {}
        self.peers: dict[str, Peer] = {}  # by site; a pair's has no name
        self._by_pump: dict[Pump, Peer] = {}
        self._shared = Shared(endpoint, carries, self.listeners, tasks, judge)
        self._free = list(range(MAX_LINKS))  # the listeners' numbers, the longest unused first
        self._chores: dict[Listener, trio.CancelScope] = {}
        endpoint.changed = self._update_soon
        if self.is_hub:
            pump.set_networks([])
            endpoint.set_carrier(True)

    def peer(self, site: str) -> Peer:
        """Raises InputError."""
        if site in self.peers:
            return self.peers[site]
        if not self.is_hub:
            raise InputError("this gateway is no hub, and has one far end: name no site.")
        if not site:
            raise InputError("this gateway is a hub: say which site, with --site NAME.")
        raise InputError(f"there is no site {printable(site)}: name one that `raptor-gw status` lists.")

    def configure(self, config: Transport, keys: Keyring) -> None:
        """Loses no packet. Whatever can fail comes first, so an error leaves all as it was."""
        sites = (config.sites or {}) if isinstance(config, Config) else {}
        all_keys = keys.sites if self.is_hub else {"": keys.own}
        settings = tuning.datapath_settings(config, self.endpoint)
        present = _with_present_links(config)
        self._require_ports(present)
        with contextlib.ExitStack() as undo:
            pumps = {
                name: undo.enter_context(self.pump.add_site(settings))
                for name in sites
                if name not in self.peers
            }
            if self.listeners:
                undo.callback(self._follow_again)
            try:
                self.endpoint.follow(config)
            except OSError as error:
                raise GatewayError(
                    self.endpoint.problem.message if self.endpoint.problem else str(error)
                ) from None
            undo.pop_all()

        self.config = config
        for name in self.peers.keys() - all_keys.keys():
            (peer := self.peers.pop(name)).close()
            del self._by_pump[peer.pump]
            peer.pump.close()
            log.info("site removed", site=name)
        for name, own_keys in all_keys.items():
            if name not in self.peers:
                peer = self.peers[name] = Peer(name, pumps.get(name, self.pump), config, self._shared)
                self._by_pump[peer.pump] = peer
            self.peers[name].configure(config, own_keys)
        self._configure_listeners(present)  # after the keys, or a first hello would seem to be a stranger's
        for peer in self.peers.values():
            peer.update()
        if self.is_hub:
            self.pump.configure(tuning.pump_settings(config, settings, Terms(), ()))
            self.pump.set_networks(
                (each, self.peers[name].pump) for name, site in sites.items() for each in site.networks
            )

    async def run(self) -> None:
        """Hands each of the pump's events to its peer."""
        while True:
            await trio.lowlevel.wait_readable(self.pump)
            events: dict[Pump, list[Event]] = defaultdict(list)
            for pump, event in self.pump.take_events():
                events[pump].append(event)
            if News.CHANGE in events.get(self.pump, ()):
                self._require_the_device()
            for pump, own in events.items():
                if peer := self._by_pump.get(pump):
                    peer.handle(own)

    def look_at_network(self) -> None:
        """Raises OSError if it should be tried again."""
        present = _with_present_links(self.config)
        if present.links != {each.name: each.config for each in self.listeners.values()}:
            self._configure_listeners(present)
        for listener in self.listeners.values():
            listener.refresh()
        before = self.endpoint.problem
        try:
            self.endpoint.follow(self.config)
        finally:
            if not self.is_hub or self.endpoint.problem != before:  # a route may be a link's cure
                self._update_soon()

    async def close(self, *, restarting: bool) -> None:
        async with trio.open_nursery() as goodbyes:
            for peer in self.peers.values():
                goodbyes.start_soon(functools.partial(peer.say_goodbye, restarting=restarting))
        for peer in self.peers.values():
            peer.close()
        for listener in self.listeners.values():
            listener.close()
            await listener.meter.save()

    def _require_the_device(self) -> None:
        if (device := self.config.device_name) and self.pump.read().io.port_closed:
            raise GatewayError(f"the device {device} was deleted: start the gateway again.")

    def _require_ports(self, config: Transport) -> None:
        for name in config.links:
            require_its_ports(name, config, self.listeners.values())

    def _configure_listeners(self, config: Transport) -> None:
        for number, listener in list(self.listeners.items()):
            if listener.can_become(config.links.get(listener.name)):
                listener.configure(config)
            else:
                if listener.config.quota:
                    self.peers[""].update()  # counts its last bytes
                self.listeners.pop(number).close()
                self._chores.pop(listener).cancel()
                self._free.append(number)
        for name in config.links:
            if all(listener.name != name for listener in self.listeners.values()):
                listener = Listener(self.pump, self._free.pop(0), name, config, self._update_soon)
                self.listeners[listener.number], self._chores[listener] = listener, trio.CancelScope()
                with contextlib.suppress(OSError):
                    listener.refresh()
                self._tasks.start_soon(self._do_chores, listener, self._chores[listener])

    def _follow_again(self) -> None:
        with contextlib.suppress(OSError):  # status tells of it, and the next look tries again
            self.endpoint.follow(self.config)

    def _update_soon(self) -> None:
        for peer in self.peers.values():
            peer.update_soon()

    async def _do_chores(self, listener: Listener, scope: trio.CancelScope) -> None:
        with scope:
            async with trio.open_nursery() as chores:
                chores.start_soon(listener.meter.keep_saving)
                chores.start_soon(listener.keep_binding)
                chores.start_soon(self._watch_light, listener)
        if scope.cancel_called:
            await listener.meter.save()

    async def _watch_light(self, listener: Listener) -> None:
        while not self.is_hub:
            await trio.sleep(
                LIGHT_INTERVAL_S
                if listener.receive_dbm is None or not self._is_aimed()
                else AIMED_LIGHT_INTERVAL_S
            )
            listener.receive_dbm = await trio.to_thread.run_sync(read_receive_dbm, listener.config.interface)
            if listener.receive_dbm is None:
                await trio.sleep(NO_LIGHT_INTERVAL_S)

    def _is_aimed(self) -> bool:
        return any(path.is_probing(trio.current_time()) for path in self.peers[""].paths.values())
