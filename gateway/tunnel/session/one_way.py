"""A session without a way back.

The sender derives its keys from the shared key and a random salt, and announces the salt on every link, from
a little before it uses those keys until it has stopped. The receiver takes a salt once, so that no replay
window starts again, and takes another run's only when the present one has fallen silent. It never sends.

It keeps on disk what it has taken. After a restart it takes a run that it knows only on an announcement that
is newer than any that it can have seen, which no recording holds, and then only the datagrams that follow.
"""

import itertools
import math
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace

from gateway.config import Config, Transport
from gateway.datapath import KEY_BYTES, Feedback, Handshake, Keys, Reading
from gateway.host.linux.state_folder import default_state_folder
from gateway.tunnel.links.listener import Listener
from gateway.tunnel.session.base import Session
from gateway.tunnel.session.handshake import (
    CIPHERS,
    SALT_BYTES,
    Agreement,
    Announcement,
    Kind,
    TransportParameters,
)
from gateway.tunnel.session.taken import Taken, TakenRuns

INTERVAL_S = 0.1
# A new salt leads its keys by enough announcements to outlast loss and a short fade.
LEAD_S = 0.3
LEAD_INTERVAL_S = 0.03
# The receiver writes down this much of the announcements to come, so that it need not write at each.
WRITTEN_AHEAD_S = 1


def _keys(
    announcement: Announcement, parameters: TransportParameters, *, sending: bool
) -> tuple[Agreement, Keys]:
    cipher, unused = CIPHERS[parameters.cipher], secrets.token_bytes(KEY_BYTES)
    return Agreement(announcement.key, cipher, Feedback.NONE), Keys(
        cipher=cipher,
        send=announcement.data_key if sending else unused,
        receive=unused if sending else announcement.data_key,
        send_id=parameters.key_id,
        receive_id=parameters.key_id,
        peer=parameters.instance,
        confirmed=True,
    )


class Announcer(Session):
    def _start(self) -> None:
        self._serial, self._count = itertools.count(), itertools.count(1)
        self._present: tuple[Announcement, TransportParameters] | None = None
        self._coming: tuple[Announcement, TransportParameters] | None = None
        self._change_at = self._due = -math.inf

    def _receive(self, listener: Listener, handshake: Handshake, now: float) -> None:
        """Nothing comes back."""

    def _forget_keys(self) -> None:
        """It takes nothing from anyone, so its keys may last until the next have been announced."""
        self._coming = None

    def _tick(self, reading: Reading) -> float:
        statistics, now = reading.datapath, reading.now
        if self._coming and now >= self._change_at:
            self._present, self._coming = self._coming, None
            self._add_keys(*_keys(*self._present, sending=True), now)
        elif not self._coming and self._is_worn(statistics, now):
            announcement = Announcement(self.keys[0], secrets.token_bytes(SALT_BYTES))
            self._coming = announcement, self._offer(self._new_key_id(), next(self._serial))
            self._change_at, self._due = now + LEAD_S, now
        if now >= self._due:
            for announcement, parameters in filter(None, (self._present, self._coming)):
                for path in self._paths.values():
                    for address in path.destinations()[:1]:
                        path.listener.send(announcement.frame(parameters, next(self._count)), address)
            self._due = now + (LEAD_INTERVAL_S if self._coming else INTERVAL_S)
        return self._due


class Receiver(Session):
    def _start(self) -> None:
        self._sender: int | None = None  # the run whose keys were taken last
        self._taken_id: int | None = None
        self._count = 0  # of its newest announcement
        self._runs: TakenRuns | None = None
        self._written: Taken | None = None  # of that run

    def configure(self, config: Transport, keys: Sequence[bytes], farewell: Callable[[], None]) -> None:
        folder = config.state_dir if isinstance(config, Config) else None
        self._runs = self._runs or TakenRuns(folder or default_state_folder())
        super().configure(config, keys, farewell)

    def _receive(self, listener: Listener, handshake: Handshake, now: float) -> None:
        if handshake.message[0] != Kind.ANNOUNCEMENT:
            self._name_other_mode(handshake.message, now)
            return
        announcement, theirs, count = self._read_announcement(handshake.message)
        assert self._runs
        earlier = self._runs.read(theirs.instance) if theirs.instance != self._sender else None
        if earlier and (count <= earlier.announcements or theirs.serial < earlier.serial):
            return
        if self._is_new(theirs) and self._must_wait(theirs, handshake, now):
            return
        if self._is_new(theirs) and self._can_work_with(theirs, now) and theirs.cipher < len(CIPHERS):
            if theirs.key_id == self._taken_id:  # the sender picks the ids, and cannot know ours
                self._forget_keys()
            agreement, keys = _keys(announcement, theirs, sending=False)
            opened = earlier.opened if earlier and earlier.serial == theirs.serial else ()
            self._write(theirs.instance, theirs.serial, count, opened)
            self._add_keys(agreement, replace(keys, opened=opened), now)
            self._taken_id, self._holder = theirs.key_id, theirs.instance
            self._remember(theirs)
            if theirs.instance != self._sender:
                self._sender, self._count = theirs.instance, 0
        if theirs.instance == self._sender and count > self._count:
            self._count, self._heard_at = count, now
            if self._written and count > self._written.announcements:
                self._write(theirs.instance, self._written.serial, count, self._pump.statistics().opened)

    def _write(self, run: int, serial: int, count: int, opened: tuple[int, ...]) -> None:
        assert self._runs
        ahead = round(WRITTEN_AHEAD_S / INTERVAL_S) * len(self._listeners)
        self._written = Taken(serial, count + ahead, opened)
        self._runs.write(run, self._written)
