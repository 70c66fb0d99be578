"""Follows each of a tunnel's peers from update to update, and gives their status at any time."""

from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from gateway.status.counters import Traffic
from gateway.status.describe import describe_hub, describe_peer
from gateway.status.diagnosis import diagnose
from gateway.status.findings import worst_first
from gateway.status.journal import Journal
from gateway.status.recent import Recent
from gateway.status.snapshot import Status
from gateway.tunnel.messenger import Verdict
from gateway.tunnel.peer import Peer
from gateway.tunnel.tunnel import Tunnel


@dataclass
class _Record:
    journal: Journal
    recent: Recent = field(default_factory=Recent)
    state: object = None  # all that a history would tell of


class Monitor:
    def __init__(self, notice: Callable[[str], None]) -> None:
        """`notice` is given the site, or "" in a pair, whose state has changed or whose traffic has begun."""
        self._notice = notice
        self._records: dict[Peer, _Record] = {}
        self.up: set[Peer] = set()
        self._changed_at = trio.current_time()  # of whether any is up
        self._departed = Traffic()

    def judge(self, peer: Peer) -> Verdict:
        record = self._records.get(peer) or self._records.setdefault(peer, _Record(Journal(peer)))
        reading = peer.reading
        record.recent.add(reading, peer.paths)
        verdict = diagnose(peer, reading, record.recent)
        record.recent.lossy = {n for n, each in verdict.paths.items() if each and each.cause == "lossy"}
        record.journal.write(verdict)
        self._set_up(peer, peer.up)
        causes = [problem and problem.cause for problem in (verdict.tunnel, *verdict.paths.values())]
        paths = [(path.up, path.role(reading.now)) for path in peer.paths.values()]
        state = peer.up, reading.availability.errored_s, reading.availability.busy, causes, paths
        if state != record.state:
            record.state = state
            self._notice(peer.site)
        return verdict

    def forget_removed(self, tunnel: Tunnel) -> None:
        for peer in self._records.keys() - tunnel.peers.values():
            del self._records[peer]
            self._departed += Traffic.of(peer.reading.datapath)
            self._set_up(peer, False)

    def of_peer(self, peer: Peer) -> Status:
        return describe_peer(peer, peer.pump.read(trio.current_time()), self._records[peer].recent)

    def of_hub(self, tunnel: Tunnel, *, with_sites: bool) -> Status:
        """Without its sites, it has their sum as of their last updates."""
        sites = {
            peer: (peer.pump.read(trio.current_time()) if with_sites else peer.reading, record.recent)
            for peer, record in self._records.items()
        }
        status = describe_hub(
            tunnel, tunnel.pump.read(trio.current_time()), sites, self._departed, self._changed_at
        )
        described = {peer.site: describe_peer(peer, *sites[peer]) for peer in sites if with_sites}
        return status.model_copy(update={"sites": worst_first(described)})

    def _set_up(self, peer: Peer, up: bool) -> None:
        any_was = bool(self.up)
        (self.up.add if up else self.up.discard)(peer)
        if bool(self.up) != any_was:
            self._changed_at = trio.current_time()
