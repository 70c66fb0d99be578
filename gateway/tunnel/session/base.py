"""What every kind of session shares: the keys of the key file, and the session keys given to the pump.

A session does no waiting. It is handed each handshake and a reading of the pump.
"""

import contextlib
import math
import secrets
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import structlog
import trio

from gateway.config import Transport
from gateway.datapath import Feedback, Handshake, Keys, Pump, Reading, Statistics
from gateway.host.endpoint import Carried
from gateway.problem import Problem
from gateway.tunnel.links.listener import Listener
from gateway.tunnel.links.path import Path
from gateway.tunnel.links.sockets import AddressPair
from gateway.tunnel.session import noise
from gateway.tunnel.session.handshake import (
    CARRIED,
    CIPHERS,
    FEEDBACKS,
    HEADER_BYTES,
    NONCE_BYTES,
    PROLOGUE,
    Agreement,
    Announcement,
    Kind,
    SharedKey,
    TransportParameters,
    find_mismatch,
    preferred_cipher,
)
from gateway.tunnel.session.rivals import Rivals

# QUIC's limit for one AES-GCM key is 2^23 (RFC 9001, 6.6). The rest leaves time for the handshake.
REKEY_DATAGRAMS = 2**23 - 2**21
SPARE_KEYS_S = 10  # for which the pump holds session keys that wait, or that were replaced
MISMATCH_SHOWN_S = 8
REMEMBERED_RUNS = 4096
KEY_IDS = 256

log = structlog.get_logger()


class Session(ABC):
    _parameters: TransportParameters  # set by configure, like _rekey_s

    def __init__(
        self, pump: Pump, paths: Mapping[int, Path], listeners: Mapping[int, Listener], carries: Carried
    ) -> None:
        self._pump, self._paths, self._listeners, self.carries = pump, paths, listeners, carries
        self.instance = secrets.randbits(64)
        self.keys: tuple[SharedKey, ...] = ()
        self.agreement: Agreement | None = None  # of the session keys in use
        self.keyed_at = -math.inf  # when those came into use
        self.added_at = -math.inf  # when the pump was last given keys
        self.wants_keys = False
        self._agreements: dict[int, Agreement] = {}  # by key id
        self._key_id = secrets.randbelow(KEY_IDS)
        self._ids_in_use: deque[int] = deque(maxlen=16)
        self._key_changes = 0
        self._used_at: dict[SharedKey, float] = {}  # when session keys under each were last added or in use
        self._holder: int | None = None  # the far end's run that has the session
        self._heard_at = -math.inf  # when that was last heard
        self._mismatch: tuple[Problem, float] | None = None
        self._rivals = Rivals()
        self._serials: dict[int, int] = {}  # the newest taken from each run of the far end
        self._start()

    def configure(self, config: Transport, keys: Sequence[bytes], farewell: Callable[[], None]) -> None:
        """Session keys that stand on a key which has gone end at once, just after `farewell`."""
        shared = tuple(SharedKey.split(key) for key in keys)
        parameters = TransportParameters(
            cipher=CIPHERS.index(preferred_cipher()),
            carries=CARRIED.index(self.carries),
            feedback=FEEDBACKS.index(Feedback(config.feedback)),
            instance=self.instance,
        )
        if self.keys and (shared, parameters) != (self.keys, self._parameters):
            self.wants_keys = True
        self.keys, self._parameters, self._rekey_s = shared, parameters, config.rekey
        used_at = [self._used_at.pop(key) for key in self._used_at.keys() - set(shared)]
        in_use = self.agreement and self.agreement.key not in shared
        if in_use or any(trio.current_time() - each < SPARE_KEYS_S for each in used_at):
            farewell()
            self._forget_keys()

    def update(self, reading: Reading, handshakes: Sequence[Handshake]) -> float:
        """Returns when it is next due."""
        statistics, now = reading.datapath, reading.now
        if statistics.key_changes != self._key_changes:
            if self.agreement:
                self._used_at[self.agreement.key] = now
            self._key_changes = statistics.key_changes
            self._ids_in_use.append(statistics.receive_id)
            self.agreement = self._agreements.get(statistics.receive_id)
            self.keyed_at, self.wants_keys = now, False
            log.debug("new session keys", cipher=self.agreement and self.agreement.cipher)
        self._holder = statistics.peer if self.agreement else None
        self._heard_at = max([self._heard_at, *(path.heard_at for path in self._paths.values())])
        self._rivals.dozing = statistics.dozing
        # A hello that came again while the first still waited needs one reply. So no backlog grows.
        distinct = {
            (each.link, each.source, each.message[HEADER_BYTES * (each.message[0] == Kind.HELLO) :]): each
            for each in handshakes
        }
        for handshake in distinct.values():
            if (listener := self._listeners.get(handshake.link)) and len(handshake.message) >= HEADER_BYTES:
                with contextlib.suppress(noise.NoiseError):
                    self._receive(listener, handshake, now)
        return self._tick(reading)

    def path_challenges(self) -> dict[bytes, bytes]:
        """A fresh one under each key, with the response that it must get."""
        nonce = secrets.token_bytes(NONCE_BYTES)
        ask, answer = Kind.PATH_CHALLENGE, Kind.PATH_RESPONSE
        return {key.frame(ask, nonce=nonce): key.frame(answer, nonce=nonce) for key in self.keys}

    def mismatch(self, now: float) -> Problem | None:
        return self._mismatch[0] if self._mismatch and now < self._mismatch[1] else None

    def clash(self, now: float) -> Problem | None:
        return self._rivals.clash(now)

    @abstractmethod
    def _start(self) -> None:
        """Makes the state of its own kind."""

    @abstractmethod
    def _receive(self, listener: Listener, handshake: Handshake, now: float) -> None:
        """May raise NoiseError."""

    def _tick(self, reading: Reading) -> float:
        return math.inf

    def _is_worn(self, statistics: Statistics, now: float) -> bool:
        return self.wants_keys or now - self.keyed_at >= self._rekey_s or statistics.sealed >= REKEY_DATAGRAMS

    def _offer(self, key_id: int, serial: int = 0) -> TransportParameters:
        return replace(self._parameters, key_id=key_id, serial=serial)

    def _new_key_id(self) -> int:
        while True:
            self._key_id = (self._key_id + 1) % KEY_IDS
            if self._key_id not in self._ids_in_use:
                return self._key_id

    def _add_keys(self, agreement: Agreement, keys: Keys, now: float) -> None:
        self._pump.add_keys(keys)
        self._agreements[keys.receive_id] = agreement
        self.added_at = self._used_at[agreement.key] = now

    def _can_work_with(self, theirs: TransportParameters, now: float) -> bool:
        problem = find_mismatch(self._parameters, theirs)
        self._mismatch = (problem, now + MISMATCH_SHOWN_S) if problem else None
        return problem is None

    def _is_new(self, theirs: TransportParameters) -> bool:
        return theirs.serial > self._serials.get(theirs.instance, -1)

    def _must_wait(self, theirs: TransportParameters, handshake: Handshake, now: float) -> bool:
        """Whether the run that has the session keeps it from this one."""
        host = AddressPair.source_of(handshake).remote.host
        return self._rivals.must_wait(theirs.instance, host, self._holder, self._heard_at, now)

    def _remember(self, theirs: TransportParameters) -> None:
        self._serials.pop(theirs.instance, None)
        self._serials[theirs.instance] = theirs.serial
        if len(self._serials) > REMEMBERED_RUNS:
            del self._serials[next(iter(self._serials))]

    def _read_hello(self, message: bytes) -> tuple[SharedKey, noise.Responder, TransportParameters]:
        for key in self.keys:
            with contextlib.suppress(noise.NoiseError):
                responder = noise.Responder(PROLOGUE, key.noise, message[HEADER_BYTES:])
                return key, responder, TransportParameters.unpack(responder.payload)
        raise noise.NoiseError

    def _read_announcement(self, message: bytes) -> tuple[Announcement, TransportParameters, int]:
        for key in self.keys:
            with contextlib.suppress(noise.NoiseError):
                return Announcement.read(key, message)
        raise noise.NoiseError

    def _name_other_mode(self, message: bytes, now: float) -> None:
        """For a message that opens a one-way session at a two-way end, or the reverse."""
        if message[0] == Kind.HELLO:
            self._can_work_with(self._read_hello(message)[2], now)
        elif message[0] == Kind.ANNOUNCEMENT:
            self._can_work_with(self._read_announcement(message)[1], now)

    def _forget_keys(self) -> None:
        self._pump.forget_keys()
        self._agreements.clear()
        self.agreement = self._holder = None
