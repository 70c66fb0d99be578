"""Whole gateways on trio's mock clock: the real control plane and datapath, with no thread and no kernel.

async def test_a_cut(world):
    tx, rx = await world.pair("fso", "rf")
    world.cables["fso"].loss = 1
    await trio.sleep(45)
    assert tx.status().links["fso"].state_s == pytest.approx(45, abs=1)

A cable joins a host's interface of that name to whatever listens at the address that is called.
"""

import errno
import heapq
import itertools
import os
import random
import secrets
import socket
from dataclasses import dataclass, field
from ipaddress import ip_interface

import trio

from gateway.config import Config, read_keyring, write_key
from gateway.daemon.admin.control import Request
from gateway.daemon.gateway import Gateway
from gateway.daemon.reloader import Reloader
from gateway.datapath import MAX_LINKS, Control, Framing, Handshake, News, Port, Reading
from gateway.datapath.structs import fill, to_struct
from gateway.host.endpoint import Endpoint
from gateway.host.linux.interfaces import Interface
from gateway.native import ffi, lib
from gateway.tunnel.tuning import datapath_settings

SERVER = "192.0.2.1"
EPOCH_NS = 10**12


def now_ns():
    return EPOCH_NS + round(trio.current_time() * 1e9)


@dataclass
class Cable:
    delay_s: float = 0.002
    loss: float = 0  # both ways
    forth_loss: float = 0  # towards the server
    carrier: bool = True
    ip_bytes: int = 0
    datagrams: int = 0
    bits_per_s: float = 20e6
    free_ns: dict = field(default_factory=dict)  # by direction: when its queue will be empty


class Socket:
    family = socket.AF_INET

    def __init__(self, world, interface, port):
        self.world, self.interface, self.receive = world, interface, lambda *_: None
        self.address = world.address_of(interface), port or next(world.ports)
        if self.address in world.sockets:
            raise OSError(errno.EADDRINUSE, os.strerror(errno.EADDRINUSE))
        world.sockets[self.address], self._descriptor = self, os.eventfd(0)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        if self.world.sockets.get(self.address) is self:
            del self.world.sockets[self.address]
            os.close(self._descriptor)

    def fileno(self):
        return self._descriptor

    def getsockname(self):
        return self.address

    def setsockopt(self, *_):
        pass

    def sendmsg(self, parts, _controls, _flags, address):
        self.world.carry(self, parts[0], address[:2])


class Pump:
    """As gateway.datapath.Pump, around the same datapath, mac1 check and availability."""

    def __init__(self, world, settings, hub=None):
        self._world, self._hub, self._sites = world, hub or self, []
        self._datapath = ffi.gc(lib.rg_datapath_new(to_struct(settings), 1, now_ns()), lib.rg_datapath_free)
        self._mac1 = ffi.gc(lib.rg_mac1_new(), lib.rg_mac1_free)
        self._reading, self._terms = ffi.new("rg_reading *"), ffi.new("rg_terms *")
        self._settings, self._due_ns, self._closed = settings, None, False
        self._listeners, self._paths, self._peers, self._events = {}, {}, {}, []
        self._doorbell = None if hub else os.eventfd(0, os.EFD_NONBLOCK)
        self.delivered, self.reads = [], 0
        for each in self._reading.io.sockets:
            each.gso = each.gro = True

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._closed = True
        if self._hub is self:
            os.close(self._doorbell)
        else:
            self._hub._sites.remove(self)

    def fileno(self):
        return self._doorbell

    def take_events(self):
        os.eventfd_read(self._doorbell)
        taken, self._events = self._events, []
        return taken

    def add_site(self, settings):
        self._sites.append(site := Pump(self._world, settings, self))
        return site

    def set_networks(self, _):
        pass

    def configure(self, settings):
        if settings.datapath != self._settings:
            self._settings = settings.datapath
            assert lib.rg_datapath_configure(self._datapath, to_struct(settings.datapath))
        lib.rg_mac1_set_keys(self._mac1, b"".join(settings.mac1_keys), len(settings.mac1_keys))
        fill(self._terms, settings.terms)
        self._turn()

    def set_listener(self, link, descriptor=-1, _discovery=-1):
        found = [each for each in self._world.sockets.values() if each.fileno() == descriptor]
        self._listeners[link] = found[0] if found else None
        for each in found:
            each.receive = lambda datagram, source: self._take(link, datagram, source)

    def set_path(self, link, settings):
        self._paths[link] = settings
        assert lib.rg_datapath_set_link(self._datapath, link, to_struct(settings.link), now_ns())
        self._turn()

    def set_peer(self, link, address, _local=""):
        self._peers[link] = address and address[:2]
        remote = self._reading.io.sockets[link].peer.remote
        remote.host = bytes(10) + b"\xff\xff" + socket.inet_aton(address[0]) if address else bytes(16)
        remote.port = address[1] if address else 0

    def add_keys(self, keys):
        assert lib.rg_datapath_add_keys(self._datapath, to_struct(keys), now_ns())
        self._turn()

    def forget_keys(self):
        self._look()
        lib.rg_datapath_forget_keys(self._datapath)
        self._turn()

    def send_control(self, message):
        assert lib.rg_datapath_send_control(self._datapath, message, len(message))
        self._turn()

    def read(self, now=0):
        self.reads += 1
        self._look()
        return Reading.of(self._reading, now)

    def statistics(self):
        return self.read().datapath

    def offer(self, packet):
        lib.rg_datapath_offer(self._datapath, packet, len(packet), now_ns())
        self._turn()

    def _tell(self, event):
        self._hub._events.append((self, event))
        os.eventfd_write(self._hub._doorbell, 1)

    def _look(self):
        reading = self._reading
        lib.rg_datapath_statistics(self._datapath, ffi.addressof(reading, "datapath"), now_ns())
        parts = ffi.addressof(reading, "availability"), self._terms, ffi.addressof(reading, "datapath")
        news = lib.rg_availability_update(*parts, now_ns())
        for bit, event in (lib.RG_NEWS_CHANGE, News.CHANGE), (lib.RG_NEWS_BUSY, News.BUSY):
            if news & bit:
                self._tell(event)

    def _turn(self):
        if self._closed or self._hub._closed:
            return
        burst, size = self._world.burst, ffi.new("size_t *")
        while lib.rg_datapath_emit(self._datapath, burst, now_ns(), now_ns()):
            sender, offset = self._hub._listeners.get(self._paths[burst.link].listener), 0
            for length in burst.lengths[0 : burst.count]:
                if sender and (peer := self._peers.get(burst.link)):
                    self._world.carry(sender, ffi.buffer(burst.bytes + offset, length)[:], peer)
                offset += length
        while packet := lib.rg_datapath_peek(self._datapath, size, now_ns()):
            self.delivered.append(ffi.buffer(packet, size[0])[:])
            lib.rg_datapath_consume(self._datapath)
        if length := lib.rg_datapath_take_control(self._datapath, burst.bytes):
            self._tell(Control(ffi.buffer(burst.bytes, length)[:]))
        self._look()
        due_ns = min(lib.rg_datapath_deadline(self._datapath), self._reading.availability.deadline_ns)
        if due_ns != self._due_ns and due_ns < 2**61:
            self._due_ns = due_ns
            self._world.at(max(due_ns, now_ns() + 10_000), lambda: due_ns == self._due_ns and self._wake())

    def _wake(self):
        self._due_ns = None
        self._turn()

    def _take(self, listener, datagram, source):
        for site in self._sites:
            arguments = datagram, len(datagram)
            if lib.rg_mac1_is_authentic(site._mac1, *arguments) or lib.rg_datapath_would_take(
                site._datapath, *arguments
            ):
                return site._take(listener, datagram, source)
        if datagram[0] & lib.RG_SEALED:
            self._take_sealed(listener, datagram, source)
        elif lib.rg_mac1_is_authentic(self._mac1, datagram, len(datagram)):
            self._tell(
                Handshake(listener, (f"::ffff:{source[0]}", source[1], 0, 0), datagram[: -lib.RG_MAC_BYTES])
            )
        else:
            self._reading.io.sockets[listener].wrong_mac_ns = now_ns()
        return self._turn()

    def _take_sealed(self, listener, datagram, source):
        number = datagram[0] % MAX_LINKS
        claims = (
            link for link, path in self._paths.items() if (path.listener, path.caller) == (listener, number)
        )
        link = next(claims, listener) if self._hub is self else number
        copy = ffi.new("uint8_t[]", datagram)
        if (
            lib.rg_datapath_receive(self._datapath, link, copy, len(datagram), now_ns(), now_ns())
            == lib.RG_NEWEST
        ):
            caller = self._reading.io.callers[number]
            if not caller.heard_ns or caller.listener != listener:
                caller.listener, caller.since_ns, caller.heard_ns = listener, now_ns(), 0
            if caller.heard_ns <= caller.since_ns:
                self._tell(News.CHANGE)
            caller.heard_ns = now_ns()
            self.set_peer(link, source)


@dataclass
class End:
    """A gateway. Change `settings` or the key file, and then `await reload()`."""

    world: "World"
    settings: dict
    endpoint: Endpoint = field(
        default_factory=lambda: Endpoint(framing=Framing.DATAGRAM, port=Port.RECORDS, descriptor=-1)
    )

    def config(self):
        return Config.model_validate(self.settings)

    async def start(self):
        await self.world.nursery.start(self._run)
        return self

    async def stop(self, *, kill=False):
        self._kills, self._stopped = kill, trio.Event()
        self._scope.cancel()
        await self._stopped.wait()

    def status(self, site=""):
        return self.gateway.snapshot(site)

    def cause(self, link=None, site=""):
        problem = (self.status(site).links[link] if link else self.status(site)).problem
        return problem and problem.cause

    async def ask(self, command, **fields):
        return await self.gateway.answer(Request(command=command, **fields))

    async def reload(self, confirm_s=0):
        await self.ask("reload", seconds=confirm_s)

    def pump_of(self, site=""):
        return self.gateway.tunnel.peer(site).pump

    async def stream(self, seconds, per_second=50, size=200, site=""):
        """Returns the packets that it has offered."""
        packets = [b"flow" + secrets.token_bytes(size) for _ in range(round(seconds * per_second))]
        for packet in packets:
            self.pump_of(site).offer(packet)
            await trio.sleep(1 / per_second)
        return packets

    async def _run(self, task_status):
        config, self._kills, self._stopped = self.config(), True, trio.Event()
        with Pump(self.world, datapath_settings(config, self.endpoint)) as pump:
            async with trio.open_nursery() as tasks:
                gateway = self.gateway = Gateway(config, self.endpoint, "tun", pump, tasks)
                gateway.reloader, self._scope = (
                    Reloader(gateway, self.config, None, tasks),
                    tasks.cancel_scope,
                )
                gateway.configure(config, read_keyring(config))
                tasks.start_soon(gateway.tunnel.run)
                task_status.started()
                try:
                    await trio.sleep_forever()
                finally:
                    for listener in gateway.tunnel.listeners.values() if self._kills else ():
                        listener.close()
                    with trio.CancelScope(shield=True):
                        await gateway.tunnel.close(restarting=False)
        self._stopped.set()


class World:
    def __init__(self, folder, nursery, monkeypatch):
        self.folder, self.nursery, self.random = folder, nursery, random.Random(1)
        self.cables, self.sockets, self.ports = {}, {}, itertools.count(40000)
        self.burst = ffi.new("rg_burst *")
        self._agenda, self._order, self._sleep = [], itertools.count(), trio.CancelScope()
        for name, stand_in in {
            "links.listener.find_interface": self._find_interface,
            "links.sockets.bind": lambda interface, local, **_: Socket(self, interface, local.port),
            "links.sockets.has_unsent": lambda _: False,
            "links.listener.routes.next_hop": lambda _, host, __: host,
            "links.route_check.routes.reverse_path_fails": lambda *_: False,
            "links.recovery.neighbours.ask_for_new_mac": lambda *_: trio.sleep(0),
            "tunnel.Tunnel._watch_light": lambda *_: trio.sleep(0),
        }.items():
            monkeypatch.setattr(f"gateway.tunnel.{name}", stand_in)
        monkeypatch.setattr("trio.to_thread.run_sync", _in_no_time)
        monkeypatch.setattr("gateway.daemon.admin.logs.configure", lambda _: None)
        nursery.start_soon(self._run)

    def key(self, name="key"):
        if not (path := self.folder / name).exists():
            write_key(path)
        return path

    async def tx(self, *names, key="key", ports=None, links=(), **settings):
        """Link number N calls port 6330 + N, unless `ports` says otherwise."""
        table = {}
        for name, port in zip(names, ports or itertools.count(6330), strict=False):
            self.cables.setdefault(name, Cable())
            table[name] = {"interface": name, "peer": f"{SERVER}:{port}"} | dict(links).get(name, {})
        return await End(self, {"role": "tx", "key_file": self.key(key), "links": table} | settings).start()

    async def rx(self, *names, key="key", links=(), **settings):
        table = {
            name: {"interface": "server", "listen": f":{port}"} | dict(links).get(name, {})
            for port, name in enumerate(names, 6330)
        }
        return await End(self, {"role": "rx", "key_file": self.key(key), "links": table} | settings).start()

    async def pair(self, *names, tx=(), rx=(), **both):
        """Each has a key file of its own, with the same key."""
        self.key("rx.key").write_text(self.key("tx.key").read_text())
        far = await self.rx(*names, key="rx.key", **both, **dict(rx))
        near = await self.tx(*names, key="tx.key", **both, **dict(tx))
        await trio.sleep(1)
        return near, far

    async def hub(self, *sites):
        table = {
            name: {"key_file": self.key(name), "networks": [f"10.99.1.{n}"]} for n, name in enumerate(sites)
        }
        return await self.rx("wan", sites=table)

    async def site(self, name, key=None):
        """Its links are NAME-lte and NAME-sat."""
        return await self.tx(f"{name}-lte", f"{name}-sat", key=key or name, ports=[6330, 6330])

    def address_of(self, interface):
        return SERVER if interface == "server" else f"10.0.0.{list(self.cables).index(interface) + 1}"

    def at(self, due_ns, action):
        heapq.heappush(self._agenda, (due_ns, next(self._order), action))
        self._sleep.deadline = (self._agenda[0][0] - EPOCH_NS) / 1e9

    def carry(self, sender, datagram, address):
        is_forth = sender.interface != "server"
        cable = (
            self.cables[sender.interface]
            if is_forth
            else list(self.cables.values())[int(address[0].split(".")[3]) - 1]
        )
        cable.datagrams += 1
        cable.ip_bytes += len(datagram) + 28
        sent_ns = max(cable.free_ns.get(is_forth, 0), now_ns()) + round(
            8e9 * len(datagram) / cable.bits_per_s
        )
        cable.free_ns[is_forth] = sent_ns
        if self.random.random() >= max(cable.loss, is_forth * cable.forth_loss, not cable.carrier):
            self.at(
                sent_ns + round(cable.delay_s * 1e9),
                lambda: address in self.sockets and self.sockets[address].receive(datagram, sender.address),
            )

    async def _run(self):
        while True:
            while self._agenda and self._agenda[0][0] <= now_ns() + 1:
                heapq.heappop(self._agenda)[2]()
            with trio.CancelScope() as self._sleep:
                await trio.sleep_until(
                    (self._agenda[0][0] - EPOCH_NS) / 1e9 if self._agenda else float("inf")
                )

    def _find_interface(self, name):
        if name != "server" and name not in self.cables:
            return None
        fields = dict.fromkeys(Interface.__dataclass_fields__) | {
            "index": 1,
            "name": name,
            "mtu": 1500,
            "up": True,
        }
        carrier = name == "server" or self.cables[name].carrier
        return Interface(**fields | {"carrier": carrier, "addresses": (ip_interface(self.address_of(name)),)})


async def _in_no_time(function, *arguments, **_):
    await trio.lowlevel.checkpoint()
    return function(*arguments)
