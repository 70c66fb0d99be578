"""Tells a far end that has restarted from a second host that has the same key.

A new run gets the session once the present one is silent. One that calls while the present one goes on
talking is a rival, and must wait out a silence longer than a fade.
"""

import math

from gateway.datapath import DOZING_HEARTBEAT_S
from gateway.problem import Problem

SILENT_S = 0.3  # three heartbeats
OVERLAP_S = 1  # longer than a dead run's last datagrams stay in a link's queue
RIVAL_SILENT_S = 5
SHOWN_S = 5
REMEMBERED = 64

_CURE = "stop it, or give each pair its own key"
REFUSED = Problem("clash", "another host with this key has the session at rx", _CURE)
CONTESTED = Problem("clash", "a second host calls rx with this key, and is refused", _CURE)


class Rivals:
    def __init__(self) -> None:
        self._first_calls: dict[int, tuple[str, float]] = {}  # from where and when, by run
        self.dozing = False  # the present run is then heard less often
        self._seen: tuple[str, float] = "", -math.inf

    def must_wait(self, run: int, host: str, holder: int | None, heard_at: float, now: float) -> bool:
        """`holder` is the run that has the session, and was last heard at `heard_at`."""
        if holder in (None, run):
            self._first_calls.pop(run, None)
            return False
        host, first_call = self._first_calls.setdefault(run, (host, now))
        if len(self._first_calls) > REMEMBERED:
            del self._first_calls[next(iter(self._first_calls))]
        is_rival = heard_at - first_call > OVERLAP_S
        waits = now - heard_at < (RIVAL_SILENT_S if is_rival else SILENT_S + self.dozing * DOZING_HEARTBEAT_S)
        if is_rival:
            self._seen = host, now if waits else -math.inf
        return waits

    def clash(self, now: float) -> Problem | None:
        host, seen_at = self._seen
        if now - seen_at > SHOWN_S:
            return None
        return Problem("clash", f"a second host, {host}, calls rx with this key, and is refused", _CURE)
