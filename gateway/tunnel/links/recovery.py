"""Tries what may mend a path that is down. Each cure is a task, so a slow one delays no other."""

import contextlib
import ipaddress
from collections.abc import Callable, Mapping

import trio

from gateway.host.linux import neighbours
from gateway.tunnel.links import sockets
from gateway.tunnel.links.path import Path

SHORTEST_WAIT_S = 1
RESOLVE_INTERVAL_S = 5
LONGEST_RESTING_WAIT_S = 60  # between look-ups for a link that is paid by the byte
CHALLENGE_TIMEOUT_S = 1
LONGEST_PORT_WAIT_S = 30
LONGEST_NEIGHBOUR_WAIT_S = 60  # by then, the kernel has asked by itself
ARP_PATIENCE_S = 0.05  # besides two round trips
UNKNOWN_ROUND_TRIP_S = 0.3
RECOVERY_S = 0.5  # for a link whose light has just returned to show as up

Challenges = Callable[[], Mapping[bytes, bytes]]  # fresh ones, each with the response that it must get


async def recover(path: Path, challenges: Challenges, scope: trio.CancelScope) -> None:
    end = path.listener.end
    with scope:
        async with trio.open_nursery() as cures:
            cures.start_soon(_keep_name, path)
            if not end.one_way:
                cures.start_soon(_keep_next_hop, path)
            if not end.one_way and end.role == "tx" and not path.listener.config.listen:
                cures.start_soon(_keep_port, path, challenges)


async def _down_for_a_while(path: Path, longest_s: float) -> None:
    """A cure that has not helped is tried ever less often: each wait is as long as the path has been down."""
    while True:
        while path.up:
            await path.went_down.park()
        wait_s = min(max(trio.current_time() - path.changed_at, SHORTEST_WAIT_S), longest_s)
        with trio.move_on_after(wait_s) as waited:
            await path.went_down.park()  # anew, so the waits start over
        if waited.cancelled_caught and not (path.up or path.spent):
            return


async def _keep_name(path: Path) -> None:
    listener = path.listener
    if not (peer := listener.config.peer) or not peer.host:
        return
    with contextlib.suppress(ValueError):
        ipaddress.ip_address(peer.host)
        return
    while True:
        if not listener.meter.spent:
            await listener.resolve(peer)
        await trio.sleep(RESOLVE_INTERVAL_S - SHORTEST_WAIT_S if listener.named else 0)
        rests = path.rests(trio.current_time())
        await _down_for_a_while(path, LONGEST_RESTING_WAIT_S if rests else SHORTEST_WAIT_S)


async def _keep_next_hop(path: Path) -> None:
    """A terminal or a router may have been replaced without the carrier ever dropping."""
    while True:
        await _down_for_a_while(path, LONGEST_NEIGHBOUR_WAIT_S)
        with contextlib.suppress(OSError):
            if path.address and (interface := path.listener.interface):
                hop = path.listener.next_hop(path.address) or path.address.remote.host
                patience_s = ARP_PATIENCE_S + 2 * (path.round_trip_s or UNKNOWN_ROUND_TRIP_S)
                await neighbours.ask_for_new_mac(interface.index, hop, patience_s)


async def _keep_port(path: Path, challenges: Challenges) -> None:
    """A NAT or a firewall may drop one source port, and pass the others."""
    listener = path.listener
    while True:
        await _down_for_a_while(path, LONGEST_PORT_WAIT_S)
        with contextlib.suppress(OSError):
            if path.over_tcp or not (listener.is_open and path.address):
                continue
            if await _answers_another_port(path, path.address, challenges()):
                await trio.sleep(RECOVERY_S)
                if not path.up:
                    listener.reopen(fresh_port=True)
            elif listener.listen.port not in (0, listener.port) and not path.heard:
                listener.reopen()  # the port that a firewall would have been told of


async def _answers_another_port(
    path: Path, peer: sockets.AddressPair, challenges: Mapping[bytes, bytes]
) -> bool:
    with path.listener.spare_socket() as (spare, interface), trio.move_on_after(CHALLENGE_TIMEOUT_S):
        for challenge in challenges:
            sockets.send(spare, interface.index, challenge, peer)
        while True:
            await trio.lowlevel.wait_readable(spare)
            if spare.recv(256) in challenges.values():
                return True
    return False
