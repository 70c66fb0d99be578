"""One far end: its session, its paths, and the control messages to and from it.

The pump judges whether it is up (native/pump/availability.h). The endpoint's carrier follows that, but rides
out a restart of either end, so that routing daemons and bridges notice none.
"""

import errno
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import structlog
import trio

from gateway.config import Config, Transport
from gateway.datapath import (
    MAX_LINKS,
    RESERVE_KEEPALIVE_S,
    Control,
    Event,
    Handshake,
    LinkTerms,
    News,
    Pump,
    PumpSettings,
    Reading,
    Terms,
)
from gateway.errors import InputError
from gateway.host.endpoint import Carried, Endpoint
from gateway.textfile import printable
from gateway.tunnel import tuning
from gateway.tunnel.control_message import FAR_STALE_S, ControlMessage, SpeedtestMessage
from gateway.tunnel.links import layout
from gateway.tunnel.links.listener import Listener
from gateway.tunnel.links.path import PROBING_S, Path
from gateway.tunnel.links.recovery import recover
from gateway.tunnel.messenger import Messenger, Verdict
from gateway.tunnel.session.base import Session
from gateway.tunnel.session.one_way import Announcer, Receiver
from gateway.tunnel.session.two_way import Initiator, Responder

RESTART_S = 5  # for how long the carrier waits for an end that restarts
DARKNESS_SEEN_S = 0.2  # at the latest, after the first datagram that is lost
GONE_S = 2 * RESERVE_KEEPALIVE_S  # of silence on every link. Then only handshakes use the links that rest
GOODBYES, GOODBYE_INTERVAL_S = 3, 0.01

# By role, and whether it is one-way.
_SESSIONS: dict[tuple[str, bool], type[Session]] = {
    ("tx", False): Initiator,
    ("rx", False): Responder,
    ("tx", True): Announcer,
    ("rx", True): Receiver,
}


class Shared(NamedTuple):
    """What all of a gateway's peers have in common."""

    endpoint: Endpoint
    carries: Carried
    listeners: Mapping[int, Listener]
    tasks: trio.Nursery
    judge: Callable[["Peer"], Verdict]  # called in each update


class Peer:
    reading: Reading  # as of the last update

    def __init__(self, site: str, pump: Pump, config: Transport, shared: Shared) -> None:
        """`site` is its name at a hub, and empty in a pair."""
        self.site, self.pump, self.config, self._shared = site, pump, config, shared
        self.endpoint = shared.endpoint
        self.log = structlog.get_logger(**({"site": site} if site else {}))
        self.started_at = trio.current_time()
        self.paths: dict[int, Path] = {}
        self.session = _SESSIONS[config.role, config.one_way](
            pump, self.paths, shared.listeners, shared.carries
        )
        self.far: ControlMessage | None = None
        self.far_at = -math.inf
        self._far_names: dict[int, str] = {}
        self.speedtest = SpeedtestMessage()  # to tell the far end
        self.up = False
        self.carrier = self.endpoint.carrier
        self._restart_over_at = self.started_at + RESTART_S
        self._recoveries: dict[Path, trio.CancelScope] = {}
        self._applied: PumpSettings | None = None
        self._messenger = Messenger(self)
        self._timer, self._life = trio.CancelScope(), trio.CancelScope()
        self._update_due = math.inf
        self._updated = trio.lowlevel.ParkingLot()
        shared.tasks.start_soon(self._keep_deadlines)

    def configure(self, config: Transport, keys: Sequence[bytes]) -> None:
        """An update must follow."""
        self.config, self._datapath = config, tuning.datapath_settings(config, self.endpoint)
        self.session.configure(config, keys, self._messenger.send)
        self._configure_pump()

    def close(self) -> None:
        self._life.cancel()
        self.reading, self.up, self.far = self.pump.read(trio.current_time()), False, None
        self._updated.unpark_all()
        for number in list(self.paths):
            self._remove_path(number)

    def handle(self, events: Sequence[Event]) -> None:
        handshakes, has_news = [], False
        for event in events:
            match event:
                case Handshake():
                    handshakes.append(event)
                case Control(message):
                    has_news |= self._hear(message)
                case News.BUSY:
                    has_news, self._messenger.due = True, -math.inf
                case News.CHANGE:
                    has_news = True
        if has_news or handshakes:
            self.update(handshakes)

    def update(self, handshakes: Sequence[Handshake] = ()) -> None:
        """Reads the pump, tells it and the far end what follows, and sets the next deadline."""
        now = trio.current_time()
        self.reading = self.pump.read(now)
        if self.far and self.far.instance != self.reading.datapath.peer:
            self.far = None
        self._lay_out_paths()
        for path in self.paths.values():
            self._pair(path)
            path.observe(self.reading)
        session_due = self.session.update(self.reading, handshakes)
        self._configure_pump()
        self._follow_with_carrier()
        self._messenger.update(self._shared.judge(self))
        grace_due = self._restart_over_at if self.carrier and not self.up else math.inf
        self._update_due = min(session_due, grace_due, *(each.next_due(now) for each in self.paths.values()))
        self._set_timer()
        self._updated.unpark_all()

    def update_soon(self) -> None:
        self._update_due = -math.inf
        self._set_timer()

    async def wait_until(self, condition: Callable[[], object]) -> None:
        """It is tested after each update."""
        while not condition():
            await self._updated.park()

    def path_named(self, name: str) -> Path:
        for path in self.paths.values():
            if path.name == name:
                return path
        names = ", ".join(path.name for path in self.paths.values())
        raise InputError(f"there is no link {printable(name)}: name one of {names}.")

    def drain(self, name: str, seconds: float) -> None:
        path, now = self.path_named(name), trio.current_time()
        others = (
            other.up and other.role(now) != "drained" for other in self.paths.values() if other is not path
        )
        if seconds and path.up and not any(others):
            raise InputError(f"{name} is the only link that works, so it stays in use: mend another first.")
        path.drains["operator"] = now + seconds
        self.log.info("link drained" if seconds else "drain ended", link=name, for_s=seconds)
        self._messenger.due = -math.inf
        self.update()

    def probe(self, name: str) -> str | None:
        """Has both ends send probes on a link for a moment. Returns why one of them will not."""
        path, now = self.path_named(name), trio.current_time()
        if self.config.one_way:
            return "the link is one-way"
        if path.may_cost:
            return "it may be metered"
        was_probing, path.probing_until = now < path.probing_until, now + PROBING_S
        if not was_probing:
            self.update()
        return "the far end's release sends none" if path.far and path.far.probing is None else None

    async def say_goodbye(self, *, restarting: bool) -> None:
        """Spares the far end its hold-down, and tells it that no fault is to blame."""
        for _ in range(GOODBYES if any(path.up for path in self.paths.values()) else 0):
            self._messenger.send(leaving=True, restarting=restarting)
            await trio.sleep(GOODBYE_INTERVAL_S)

    async def _keep_deadlines(self) -> None:
        with self._life:
            while True:
                with trio.CancelScope() as self._timer:
                    self._set_timer()
                    await trio.sleep_forever()
                if (now := trio.current_time()) >= self._update_due or not self._messenger.repeat(now):
                    self.update()

    def _set_timer(self) -> None:
        self._timer.deadline = min(self._update_due, self._messenger.due)

    def _hear(self, data: bytes) -> bool:
        """Whether it has news. One that is older than the last is ignored."""
        message, last, now = ControlMessage.unpack(data), self.far, trio.current_time()
        if last and message and last.instance != message.instance:
            last = None
        if not message or (last and message.serial <= last.serial):
            return False
        was_stale = now - self.far_at >= FAR_STALE_S
        self.far, self.far_at = message, now
        self.session.wants_keys |= message.wants_keys and self.config.role == "tx"
        if message.leaving:
            self._restart_over_at = now + RESTART_S if message.restarting else -math.inf
        for path in self.paths.values():
            self._pair(path)
        return was_stale or message.wants_keys or not last or message.news != last.news

    def _pair(self, path: Path) -> None:
        far_number = self.reading.datapath.links[path.number].peer_link
        path.far, path.far_at = self.far.link(far_number) if self.far else None, self.far_at
        # A link that the far end has stopped may never be heard, and then only its name pairs it.
        if self.far and (told := path.far or self.far.link_named(path.name)):
            path.far_meter.hear(told.metering, self.far_at)

    def _lay_out_paths(self) -> None:
        # Until a new run of the far end has spoken, its links are taken to be those of the last.
        names = {link.number: link.name for link in self.far.links} if self.far else self._far_names
        self._far_names, callers = names, self.reading.io.callers
        if self.site and not self.far:  # which it does only once one of them is answered
            names = {n: f"link{n}" for n, caller in enumerate(callers) if caller.heard_ns} | names
        places = (layout.of_site if self.site else layout.of_pair)(self._shared.listeners, callers, names)
        for number, path in list(self.paths.items()):
            place = places.get(number)
            if not place or place.caller != path.caller or not (self.site or place.listener is path.listener):
                self._remove_path(number)
        for number, (name, listener, caller) in places.items():
            if number not in self.paths:
                self.paths[number] = path = Path(self.pump, number, name, listener, caller)
                if caller is None:
                    self.pump.set_peer(number, None)
                    self.reading = self.pump.read(self.reading.now)
                    self._recoveries[path] = scope = trio.CancelScope()
                    self._shared.tasks.start_soon(recover, path, self.session.path_challenges, scope)
            self.paths[number].name, self.paths[number].listener = name, listener

    def _remove_path(self, number: int) -> None:
        path = self.paths.pop(number)
        path.close()
        if recovery := self._recoveries.pop(path, None):
            recovery.cancel()

    def _configure_pump(self) -> None:
        far, agreement = self.far, self.session.agreement
        sharers = Counter(path.listener for path in self.paths.values())
        links = [LinkTerms()] * MAX_LINKS
        news_at = max(
            self.started_at, self.session.keyed_at, *(path.heard_at for path in self.paths.values())
        )
        gone = trio.current_time() - news_at > GONE_S
        for number, path in self.paths.items():
            links[number] = path.apply(self.reading, sharers[path.listener], far_end_gone=gone)
        terms = Terms(
            hold_down_ns=round(self.config.hold_down_s * 1e9),
            busy_ns=tuning.busy_interval_ns(self.config),
            only_listens=self.config.one_way and self.config.role == "rx",
            blocked=self.endpoint.blocked or bool(far and (far.blocked or far.is_too_old)),
            left=bool(far and far.leaving),
            links=tuple(links),
        )
        datapath = self._datapath
        if agreement and agreement.feedback != datapath.feedback:
            datapath = replace(datapath, feedback=agreement.feedback)
        settings = tuning.pump_settings(
            self.config, datapath, terms, tuple(key.mac1 for key in self.session.keys)
        )
        if settings != self._applied:
            self.pump.configure(settings)
            self._applied = settings

    def _follow_with_carrier(self) -> None:
        was_up, self.up, now = self.up, self.reading.availability.up, self.reading.now
        if self.up and not was_up:
            self._restart_over_at = -math.inf
        elif was_up and not self.up and self._only_its_process_is_gone():
            self._restart_over_at = now - self.reading.datapath.dark_ns / 1e9 + RESTART_S
        self.carrier = self.up or (self.carrier and now < self._restart_over_at)
        if not self.site:  # one site's outage is not another's, so a hub's endpoint always has a carrier
            if self.carrier != self.endpoint.carrier:
                self.endpoint.set_carrier(self.carrier)
            self.endpoint.tunnel_changed()

    def _only_its_process_is_gone(self) -> bool:
        """After a crash, the far host answers that the port is closed. The user's own hold-down wins."""
        if (isinstance(self.config, Config) and self.config.hold_down) or (self.far and self.far.leaving):
            return False
        dark_s = self.reading.datapath.dark_ns / 1e9 + DARKNESS_SEEN_S
        refusals = (each for each in self.reading.io.sockets if each.last_errno == errno.ECONNREFUSED)
        return any(self.reading.age_s(each.last_error_ns) < dark_s for each in refusals)
