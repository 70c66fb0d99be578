"""The two ends of a Noise handshake.

tx calls while it has no keys, while every link is dark (rx may have restarted), and when its keys are worn.
It repeats one hello on every link until a reply comes, and uses the new keys at once. rx answers a hello
once, and repeats that reply. Its new keys wait in the pump until a datagram sealed with them arrives, so a
replayed hello changes nothing. While another run has the session, rx refuses a hello (rivals.py).
"""

import contextlib
import itertools
import math
from dataclasses import dataclass

from gateway.datapath import Handshake, Keys, Reading
from gateway.problem import Problem
from gateway.tunnel.links.listener import Listener
from gateway.tunnel.links.sockets import AddressPair
from gateway.tunnel.session import noise, rivals
from gateway.tunnel.session.base import REKEY_DATAGRAMS, Session
from gateway.tunnel.session.handshake import (
    HEADER_BYTES,
    PROLOGUE,
    Kind,
    SharedKey,
    TransportParameters,
    agree,
)

CALL_INTERVAL_S = 0.1
PATIENT_CALL_INTERVAL_S = 0.5  # once the far end has been gone for longer than a restart takes
PATIENT_AFTER_S = 5
DOZING_CALL_INTERVAL_S = 2  # once it has been gone for longer still, and nothing waits to be sent
DOZING_AFTER_S = 15
SLOW_CALL_INTERVAL_S = 1.0  # while there is no hurry: the session works, or the ends do not match
EAGER_S = 3  # for this long, call every address of a link at once; later, each in turn
UDP_FIRST_S = 1  # before a link that may use TCP calls there too
PATIENT_TURNS = 3  # at most, however many addresses there are
UNHEARD_S = 0.25  # an rx that is still heard has not restarted
NEW_KEYS_GRACE_S = 0.3  # for new keys to light the links, besides two round trips
HELLO_LIFE_S = 4
REPLY_LIFE_S = 8  # within the 10 s for which rx holds unconfirmed keys
KEPT_REPLIES = 8


@dataclass(frozen=True)
class _Initiation:
    key: SharedKey
    ours: TransportParameters
    initiator: noise.Initiator
    made_at: float


class Initiator(Session):
    def _start(self) -> None:
        self._serial = itertools.count()
        self._initiations: list[_Initiation] = []  # one for each key
        self._earlier_initiations: list[_Initiation] = []  # whose replies may be on their way
        self._calling_since: float | None = None
        self._due = -math.inf
        self._turn = 0
        self._last_reply = b""
        self._refused_at = -math.inf

    def clash(self, now: float) -> Problem | None:
        return rivals.REFUSED if now - self._refused_at < rivals.SHOWN_S else None

    def _forget_keys(self) -> None:
        super()._forget_keys()
        self._calling_since, self._due = None, -math.inf

    def _tick(self, reading: Reading) -> float:
        statistics, now = reading.datapath, reading.now
        cut_off_at = self._heard_at + UNHEARD_S if reading.availability.silent else math.inf
        cut_off = self.agreement is None or now >= cut_off_at
        if not cut_off and not self._is_worn(statistics, now):
            self._calling_since = None
            return min(self.keyed_at + self._rekey_s, cut_off_at)
        if now < self._due:
            return self._due
        if self._calling_since is None:
            self._calling_since = now
        calling_s = now - self._calling_since
        self._call(now, calling_s, cut_off=cut_off)
        if statistics.dozing and calling_s > DOZING_AFTER_S:
            self._due = now + DOZING_CALL_INTERVAL_S
        elif self.mismatch(now) or self.clash(now) or not (cut_off or calling_s < EAGER_S):
            self._due = now + SLOW_CALL_INTERVAL_S
        else:
            self._due = now + (CALL_INTERVAL_S if calling_s < PATIENT_AFTER_S else PATIENT_CALL_INTERVAL_S)
        return self._due

    def _call(self, now: float, calling_s: float, *, cut_off: bool) -> None:
        eager = calling_s < EAGER_S
        keys = tuple(call.key for call in reversed(self._initiations))
        if keys != self.keys or now - self._initiations[0].made_at > HELLO_LIFE_S:
            self._earlier_initiations, self._initiations = self._initiations, []
            key_id = self._new_key_id()
            # The last key first: that is the new one, so the old can then go with no pause.
            for key in reversed(self.keys):
                ours = self._offer(key_id, next(self._serial))
                initiator = noise.Initiator(PROLOGUE, key.noise, ours.pack())
                self._initiations.append(_Initiation(key, ours, initiator, now))
        self._turn += 1
        for path in self._paths.values():
            # Routine new keys get their chance on the other links first.
            if (path.rests(now) and eager and not cut_off) or not path.take_call(now, calling_s):
                continue
            pairs = list(itertools.product(self._initiations, path.destinations()))
            turns = 1 if eager else min(len(pairs), PATIENT_TURNS) or 1
            for call, address in pairs[self._turn % turns :: turns]:
                path.listener.send(call.key.frame(Kind.HELLO, call.initiator.hello), address)
                if calling_s > UDP_FIRST_S and path.may_call_over_tcp:
                    path.listener.send_over_tcp(call.key.frame(Kind.HELLO, call.initiator.hello), address)

    def _receive(self, listener: Listener, handshake: Handshake, now: float) -> None:
        if handshake.message[0] == Kind.REFUSAL:
            hellos = (call.initiator.hello for call in (*self._initiations, *self._earlier_initiations))
            if handshake.message[HEADER_BYTES:] in hellos:
                self._refused_at = now
        if handshake.message[0] != Kind.REPLY:
            return
        reply, source = handshake.message[HEADER_BYTES:], AddressPair.source_of(handshake)
        if reply == self._last_reply:
            if now - self.added_at < HELLO_LIFE_S:
                self._paths[listener.number].suggest_address(source, now)
            return
        for call in (*self._initiations, *self._earlier_initiations):
            if now - call.made_at > REPLY_LIFE_S:
                continue
            with contextlib.suppress(noise.NoiseError):
                payload, keys = call.initiator.finish(reply)
                theirs = TransportParameters.unpack(payload)
                if call.key in self.keys and self._can_work_with(theirs, now):
                    self._paths[listener.number].suggest_address(source, now)
                    self._last_reply = reply
                    self._accept(call, theirs, keys, now)
                return

    def _accept(
        self, call: _Initiation, theirs: TransportParameters, keys: noise.SessionKeys, now: float
    ) -> None:
        agreement = agree(call.key, call.ours, theirs)
        new = Keys(
            cipher=agreement.cipher,
            send=keys.to_responder,
            receive=keys.to_initiator,
            send_id=theirs.key_id,
            receive_id=call.ours.key_id,
            peer=theirs.instance,
            confirmed=True,
        )
        self._add_keys(agreement, new, now)
        self._refused_at = -math.inf
        # With the ephemeral keys gone, no reply can install these keys again and so restart their nonces.
        self._initiations, self._earlier_initiations, self._calling_since = [], [], None
        round_trip = max((path.round_trip_s for path in self._paths.values()), default=0)
        self._due = now + NEW_KEYS_GRACE_S + 2 * min(round_trip, 1)


class Responder(Session):
    def _start(self) -> None:
        self._replies: dict[bytes, tuple[SharedKey, bytes, float]] = {}  # by hello, with when it was made

    def _forget_keys(self) -> None:
        super()._forget_keys()
        self._replies.clear()

    def _tick(self, reading: Reading) -> float:
        self.wants_keys |= reading.datapath.sealed >= REKEY_DATAGRAMS  # only tx can start a handshake
        return math.inf

    def _receive(self, listener: Listener, handshake: Handshake, now: float) -> None:
        message, source = handshake.message, AddressPair.source_of(handshake)
        if message[0] == Kind.PATH_CHALLENGE:
            for key in self.keys:
                listener.send(key.frame(Kind.PATH_RESPONSE, nonce=message[1:HEADER_BYTES]), source)
        elif message[0] != Kind.HELLO:
            self._name_other_mode(message, now)
        elif answer := self._replies.get(message[HEADER_BYTES:]) or self._answer(listener, handshake, now):
            key, reply, made_at = answer
            if now - made_at < REPLY_LIFE_S:
                listener.retry_neighbour(source)
                listener.send(key.frame(Kind.REPLY, reply), source)

    def _answer(
        self, listener: Listener, handshake: Handshake, now: float
    ) -> tuple[SharedKey, bytes, float] | None:
        message, source = handshake.message, AddressPair.source_of(handshake)
        key, responder, theirs = self._read_hello(message)
        if not self._is_new(theirs):
            return None
        if self._must_wait(theirs, handshake, now):
            if self.clash(now):
                listener.send(key.frame(Kind.REFUSAL, message[HEADER_BYTES:]), source)
            return None
        self._remember(theirs)
        ours = self._offer(self._new_key_id())
        reply, keys = responder.reply(ours.pack())
        # An end that does not match gets the reply too, so that it can name the setting.
        if self._can_work_with(theirs, now):
            agreement = agree(key, ours, theirs)
            new = Keys(
                cipher=agreement.cipher,
                send=keys.to_initiator,
                receive=keys.to_responder,
                send_id=theirs.key_id,
                receive_id=ours.key_id,
                peer=theirs.instance,
                confirmed=False,
            )
            self._add_keys(agreement, new, now)
        answer = self._replies[message[HEADER_BYTES:]] = key, reply, now
        if len(self._replies) > KEPT_REPLIES:
            del self._replies[next(iter(self._replies))]
        return answer
