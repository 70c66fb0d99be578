"""Logs a peer's changes: each problem once it has lasted, and each outage when it is over."""

import time
from dataclasses import dataclass
from datetime import UTC, datetime

from gateway.config import Config
from gateway.datapath import Drop, Reading
from gateway.problem import Problem
from gateway.tunnel.links.path import Path
from gateway.tunnel.messenger import Verdict
from gateway.tunnel.peer import Peer

LOGGED_AFTER_S = 0.9  # a problem must last this long, so that fades do not fill the log
_TOLD_AT_ONCE = "mismatch", "wrong-key", "peer-left", "window-full"


@dataclass
class _Entry:
    since: float  # of `cause`
    troubled_at: float
    cause: str | None = None
    logged: str | None = "starting"
    has_offloads: bool = True


class Journal:
    def __init__(self, peer: Peer) -> None:
        self._peer, self._log = peer, peer.log
        self._paths: dict[Path, _Entry] = {}
        self._logged: tuple[bool, str] | None = None  # whether it was up, and the cause
        self._sound: Reading | None = None  # the last with the tunnel up and a link lit

    def write(self, verdict: Verdict) -> None:
        peer, now = self._peer, self._peer.reading.now
        self._paths = {path: self._paths.get(path) or _Entry(now, now) for path in peer.paths.values()}
        for path, entry in self._paths.items():
            if peer.far or not peer.site:  # until then, a site's links have no names
                self._write_path(path, entry, verdict.paths[path.number], now)
        if peer.up:
            self._write_return(peer.reading)
        self._write_problem(verdict.tunnel, peer.reading)

    def _write_path(self, path: Path, entry: _Entry, problem: Problem | None, now: float) -> None:
        socket, cause = self._peer.reading.io.sockets[path.number], problem.cause if problem else None
        if (
            path.up
            and entry.has_offloads
            and self._peer.config.offloads == "on"
            and not (socket.gso and socket.gro)
        ):
            entry.has_offloads = False
            event = "UDP offloads are refused, so traffic will cost more CPU"
            self._log.warning(event, link=path.name, gso=socket.gso, gro=socket.gro)
        if cause != entry.cause:
            entry.cause, entry.since = cause, now
        if cause == entry.logged:
            return
        if not problem:
            address = path.address and path.address.remote
            self._log.info("link up", link=path.name, peer=address, after_s=round(now - entry.troubled_at, 1))
        elif now - entry.since >= LOGGED_AFTER_S or (cause, entry.logged) == ("absent", "starting"):
            self._log.warning(
                "link impaired" if path.up else "link down",
                link=path.name,
                cause=cause,
                detail=problem.message,
            )
            if entry.logged is None:
                entry.troubled_at = entry.since
        else:
            return
        entry.logged = cause

    def _write_return(self, reading: Reading) -> None:
        before, availability, agreement = self._sound, reading.availability, self._peer.session.agreement
        if not before:
            self._log.info("tunnel up", cipher=agreement and agreement.cipher)
        elif availability.outages > before.availability.outages:
            length_s = (availability.unavailable_ns - before.availability.unavailable_ns) / 1e9
            start = time.time() - reading.age_s(availability.changed_ns) - length_s
            self._log.warning(
                "outage over",
                start=datetime.fromtimestamp(start, UTC).isoformat(timespec="milliseconds"),
                length_s=round(length_s, 3),
                lost_packets=_lost_packets(reading) - _lost_packets(before),
                lost_blocks=reading.datapath.lost_blocks - before.datapath.lost_blocks,
            )
        elif availability.silent:
            return
        self._sound = reading

    def _write_problem(self, problem: Problem | None, reading: Reading) -> None:
        """An outage that is over in a moment gets its one event, and no more."""
        peer = self._peer
        state_s = min(reading.age_s(reading.availability.changed_ns), reading.now - peer.started_at)
        if self._logged and self._logged[0] != peer.up:
            self._logged = None
        if not problem or (peer.up, problem.cause) == self._logged:
            return
        if state_s >= LOGGED_AFTER_S or problem.cause in _TOLD_AT_ONCE:
            self._logged, write = (peer.up, problem.cause), self._log.warning
            if problem.cause == "peer-left":  # which is how a file's transfer ends
                write = self._log.info if isinstance(peer.config, Config) else self._log.debug
            write(
                "tunnel impaired" if peer.up else "tunnel down", cause=problem.cause, detail=problem.message
            )


def _lost_packets(reading: Reading) -> int:
    return reading.datapath.drops[Drop.EXPIRED] + reading.datapath.drops[Drop.ABANDONED]
