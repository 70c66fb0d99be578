"""A hub's own status: its listening links, and the sum of its sites."""

import math
import socket
from collections.abc import Collection, Mapping
from typing import get_args

from gateway import __version__
from gateway.config import Config
from gateway.datapath import Drop, PumpStatistics, Statistics
from gateway.status.health.diagnosis import bind_fault, interface_fault
from gateway.status.health.link_monitor import SYMPTOM_S
from gateway.status.snapshot import (
    Direction,
    Health,
    LinkCounters,
    LinkStatus,
    Problem,
    Status,
    Traffic,
)
from gateway.textfile import printable
from gateway.tunnel.links.link import Link

_WORST_FIRST = get_args(Health)
_NO_SITES = Problem(cause="silent", detail="there is no site yet: run `raptor-gw site add NAME`.")
_NONE_UP = Problem(cause="silent", detail="no site is up: check that they run, and call this host and port.")
_WRONG_KEY = (
    "wrong-key",
    "hellos arrive under no site's key: add the site, or give it the key that it has here.",
)


class Overview:
    def __init__(self, listeners: Mapping[int, Link], now: float) -> None:
        self._listeners, self._started_at = listeners, now
        self._states: dict[
            Link | None, tuple[bool, float]
        ] = {}  # whether up, and since when; None is the hub
        self._wrong_keys: dict[int, tuple[int, float]] = {}  # by listener: how many hellos, and when last

    def status(
        self,
        config: Config,
        sites: Mapping[str, Status],
        statistics: Statistics,
        io: PumpStatistics,
        problem: Problem | None,
        now: float,
    ) -> Status:
        up, all_sites = any(site.up for site in sites.values()), sites.values()
        states = {None: up} | {link: link.usable for link in self._listeners.values()}
        self._states = {
            what: old if (old := self._states.get(what)) and old[0] == is_up else (is_up, now)
            for what, is_up in states.items()
        }
        traffic = {name: sum(vars(site.traffic)[name] for site in all_sites) for name in Traffic.model_fields}
        return Status(
            up=up,
            links={link.name: self._describe(link, all_sites, io, now) for link in self._listeners.values()},
            role=config.role,
            host=printable(socket.gethostname()),
            version=__version__,
            device=config.device_name,
            uptime_s=round(now - self._started_at, 3),
            state_s=round(now - self._states[None][1], 3),
            problem=problem or (None if up else _NONE_UP if sites else _NO_SITES),
            sending_mbit=round(sum(site.sending_mbit for site in all_sites), 3),
            receiving_mbit=round(sum(site.receiving_mbit for site in all_sites), 3),
            traffic=Traffic(**traffic),
            drops={
                "stranger": statistics.drops[Drop.NO_KEY] + statistics.drops[Drop.SHORT],
                "over_budget": io.unasked_datagrams,
                "no_site": io.foreign_packets,
                "endpoint": io.port_drops,
                "socket_buffer": sum(each.overflows for each in io.sockets),
            },
            real_time=io.real_time,
            fixed_settings=config.fixed_settings,
            sites=dict(sorted(sites.items(), key=_rank)),
        )

    def _describe(self, link: Link, sites: Collection[Status], io: PumpStatistics, now: float) -> LinkStatus:
        counted, place = io.sockets[link.number], (link.config.interface, link.listen.port)
        if counted.wrong_macs > self._wrong_keys.setdefault(link.number, (0, -math.inf))[0]:
            self._wrong_keys[link.number] = counted.wrong_macs, now
        guests = [
            each
            for site in sites
            for each in site.links.values()
            if (each.interface, each.listen_port) == place
        ]
        heard = any(each.inbound.up for each in guests)
        fault = interface_fault(link.config.interface, link.interface) or bind_fault(link)
        # A public port always draws junk, so that is told only while it may be why a site is down.
        if now - self._wrong_keys[link.number][1] < SYMPTOM_S and not (sites and all(s.up for s in sites)):
            fault = fault or _WRONG_KEY
        up, since = self._states[link]
        return LinkStatus(
            up=up,
            rate_mbit=0,
            loss=0,
            rtt_ms=0,
            interface=link.config.interface,
            role=link.config.role,
            listen_port=link.listen.port,
            state_s=round(now - since, 3),
            problem=Problem(cause=fault[0], detail=fault[1]) if fault else None,
            outbound=Direction(up=up, used_mbit=round(sum(each.outbound.used_mbit for each in guests), 3)),
            inbound=Direction(up=heard, used_mbit=round(sum(each.inbound.used_mbit for each in guests), 3)),
            counters=LinkCounters(wrong_key_hellos=counted.wrong_macs, receive_errors=counted.receive_errors),
        )


def _rank(named: tuple[str, Status]) -> tuple[int, int, str]:
    name, site = named
    return _WORST_FIRST.index(site.health), -sum(not link.up for link in site.links.values()), name
