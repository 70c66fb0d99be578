"""Makes a status from readings of the pump. It changes nothing."""

import socket
from collections.abc import Mapping
from typing import Any

from gateway import __version__
from gateway.config import Transport
from gateway.datapath import Drop, Reading
from gateway.problem import Problem
from gateway.status.counters import ClassCounters, LinkCounters, Traffic
from gateway.status.diagnosis import ENOUGH_DATAGRAMS, SYMPTOM_S, diagnose, far_loss, far_word, quota_of
from gateway.status.far_problems import far_problem
from gateway.status.proxy import describe_proxy, would_gain
from gateway.status.recent import Recent, link_counters
from gateway.status.snapshot import ClassStatus, Direction, FarEnd, LinkStatus, Quota, Status, Usage
from gateway.textfile import printable
from gateway.tunnel.links.listener import Listener
from gateway.tunnel.links.path import Path
from gateway.tunnel.metering.spending import MONTH_S
from gateway.tunnel.peer import Peer
from gateway.tunnel.tunnel import Tunnel

_NO_SITES = Problem("silent", "there is no site yet", "run `raptor-gw site add NAME`")
_NONE_UP = Problem("silent", "no site is up", "check that they run, and call this host and port")
_WRONG_KEY = Problem(
    "wrong-key", "hellos arrive under no site's key", "add the site, or give it the key that it has here"
)


def describe_peer(peer: Peer, reading: Reading, recent: Recent) -> Status:
    (counted, availability, io, now), config, agreement = reading, peer.config, peer.session.agreement
    verdict, (earlier, seconds) = diagnose(peer, reading, recent), recent.about(1, reading)
    links = {
        path.name: _describe_path(peer, path, reading, recent, verdict.paths[n])
        for n, path in sorted(peer.paths.items())
    }
    drops = {str(reason): count for reason, count in counted.drops.items()}
    own_drops = (
        {"wrong_source": io.foreign_packets}
        if peer.site
        else _port_drops(reading) | {"udp_clients": io.udp_refused}
    )
    return Status(
        **_identity(config, reading, peer.started_at),
        **_load(reading, earlier, seconds),
        up=availability.up,
        links={name: links[name] for name in config.links if name in links} | links,
        carries=peer.session.carries,
        state_s=round(min(reading.age_s(availability.changed_ns), now - peer.started_at), 3),
        problem=verdict.tunnel,
        far=_describe_far(peer, reading),
        cipher=agreement.cipher if agreement else None,
        handshakes=counted.key_changes,
        key_age_s=round(now - peer.session.keyed_at, 3) if agreement else None,
        send_mbit=None if config.one_way else round(availability.up * counted.send_bps / 1e6, 3),
        traffic=Traffic.of(counted),
        classes={
            str(name): _describe_class(
                ClassCounters.of(each), ClassCounters.of(earlier.datapath.classes[name]), seconds
            )
            for name, each in counted.classes.items()
        },
        class_lanes=not config.one_way,
        proxy=describe_proxy(reading),
        suggests_proxy=peer.session.carries == "tun" and not config.one_way and would_gain(reading),
        drops=drops | own_drops,
        marked_packets=counted.marked_packets,
        express_packets=counted.express_packets,
        queued_bytes=counted.queued_bytes,
        in_flight_bytes=counted.open_bytes,
        window_full_s=counted.window_full_ns / 1e9,
        outages=availability.outages,
        unavailable_s=availability.unavailable_ns / 1e9,
        degraded_s=availability.degraded_ns / 1e9,
        errored_s=availability.errored_s,
    )


def describe_hub(
    tunnel: Tunnel,
    reading: Reading,
    sites: Mapping[Peer, tuple[Reading, Recent]],
    departed: Traffic,
    changed_at: float,
) -> Status:
    """Its listeners, and the sum of its sites. `departed` is the traffic of those that were removed."""
    up = [each.availability.up for each, _ in sites.values()]
    totals = {
        name: sum(vars(each.datapath)[name] for each, _ in sites.values()) for name in Traffic.model_fields
    }
    load = {"sending_mbit": 0.0, "receiving_mbit": 0.0}
    used = {listener: [0.0, 0.0, False] for listener in tunnel.listeners.values()}  # out, in, and if it hears
    for peer, (latest, recent) in sites.items():
        earlier, seconds = recent.about(1, latest)
        for name, mbit in _load(latest, earlier, seconds).items():
            load[name] += mbit
        for number, path in peer.paths.items():
            now, then, sums = (
                latest.datapath.links[number],
                earlier.datapath.links[number],
                used[path.listener],
            )
            sums[0] += _mbit(now.sent_bytes - then.sent_bytes, seconds)
            sums[1] += _mbit(now.received_bytes - then.received_bytes, seconds)
            sums[2] = sums[2] or latest.availability.links[number].heard
    drops = reading.datapath.drops
    return Status(
        **_identity(tunnel.config, reading, tunnel.started_at),
        up=any(up),
        links={
            each.name: _describe_listener(each, reading, *used[each], all_up=bool(up) and all(up))
            for each in used
        },
        state_s=round(reading.now - changed_at, 3),
        problem=tunnel.endpoint.problem or (None if any(up) else _NONE_UP if up else _NO_SITES),
        sending_mbit=round(load["sending_mbit"], 3),
        receiving_mbit=round(load["receiving_mbit"], 3),
        traffic=Traffic(**totals) + departed,
        drops={
            "stranger": drops[Drop.NO_KEY] + drops[Drop.SHORT],
            "over_budget": reading.io.unasked_datagrams,
            "no_site": reading.io.foreign_packets,
        }
        | _port_drops(reading),
        sites={},
    )


def _identity(config: Transport, reading: Reading, started_at: float) -> dict[str, Any]:
    return {
        "role": config.role,
        "host": printable(socket.gethostname()),
        "version": __version__,
        "device": config.device_name,
        "one_way": config.one_way,
        "uptime_s": round(reading.now - started_at, 3),
        "real_time": reading.io.real_time,
    }


def _mbit(count: float, seconds: float) -> float:
    return round(count * 8e-6 / seconds, 3)


def _load(reading: Reading, earlier: Reading, seconds: float) -> dict[str, Any]:
    """What waits, or is dropped, is not being sent."""
    now, then = reading.datapath, earlier.datapath
    held_back = sum(
        each.offered_bytes
        - each.sent_bytes
        - then.classes[name].offered_bytes
        + then.classes[name].sent_bytes
        for name, each in now.classes.items()
    )
    gets_through = reading.availability.up and not reading.availability.silent
    return {
        "sending_mbit": _mbit(
            max(now.offered_bytes - then.offered_bytes - held_back, 0) * gets_through, seconds
        ),
        "receiving_mbit": _mbit(now.delivered_bytes - then.delivered_bytes, seconds),
    }


def _port_drops(reading: Reading) -> dict[str, int]:
    return {
        "endpoint": reading.io.port_drops,
        "socket_buffer": sum(each.overflows for each in reading.io.sockets),
    }


def _describe_class(counters: ClassCounters, earlier: ClassCounters, seconds: float) -> ClassStatus:
    since = counters - earlier
    return ClassStatus(
        offered_mbit=_mbit(since.offered_bytes, seconds),
        sent_mbit=_mbit(since.sent_bytes, seconds),
        delay_ms=round(1e3 * since.waited_s / since.sent_packets, 3) if since.sent_packets else None,
        loss=round(since.dropped_packets / max(since.sent_packets + since.dropped_packets, 1), 5),
        counters=counters,
    )


def _describe_path(
    peer: Peer, path: Path, reading: Reading, recent: Recent, problem: Problem | None
) -> LinkStatus:
    (counted, availability, socket), config, now = (
        reading.link(path.number),
        path.listener.config,
        reading.now,
    )
    only_listens = peer.config.one_way and peer.config.role == "rx"
    ours, far = path.report(reading, None), path.far if far_word(peer, reading) else None
    (earlier, seconds), counters = recent.about(1, reading), link_counters(reading, path.number)
    lately = counters - link_counters(earlier, path.number)
    sampled = counters - link_counters(recent.for_loss(path.number, reading), path.number)
    inbound_loss = far_loss(path, now) if far else None
    if not availability.heard:
        inbound_loss = None if peer.config.one_way and not only_listens else 1
    elif sampled.inbound_datagrams < ENOUGH_DATAGRAMS:
        inbound_loss = None
    elif inbound_loss is None:
        inbound_loss = round(sampled.inbound_loss or 0, 4)
    knows_outbound = not peer.config.one_way and (
        sampled.sent_datagrams >= ENOUGH_DATAGRAMS or not availability.up
    )
    shared = {"rate_mbit", "rate_measured", "queue_ms", "mtu"}
    outbound = Direction(
        up=availability.up and not only_listens,
        used_mbit=_mbit(lately.sent_bytes, seconds),
        loss=ours.loss if knows_outbound else None,
        receive_dbm=far.receive_dbm if far else None,
        **ours.model_dump(include=shared),
    )
    inbound = Direction(
        up=availability.heard,
        used_mbit=_mbit(lately.received_bytes, seconds),
        loss=inbound_loss,
        receive_dbm=ours.receive_dbm,
        **(far.model_dump(include=shared) if far else {}),
    )
    far_drain_s = far.drain_left_s - (now - path.far_at) if far and far.drain_left_s else 0
    return LinkStatus(
        up=availability.up,
        rate_mbit=(inbound if only_listens else outbound).rate_mbit,
        loss=(inbound_loss if only_listens else ours.loss) or 0,
        rtt_ms=round(counted.rtt_ns / 1e6, 3),
        interface=config.interface,
        role=path.role(now),
        listen_port=path.listener.listen.port,
        ceiling_mbit=config.rate and config.rate / 1e6,
        drain_left_s=ours.drain_left_s or (round(far_drain_s, 1) if far_drain_s > 0 else None),
        quota=(quota := quota_of(path, now)),
        usage=_usage(path, counters, quota),
        state_s=round(min(reading.age_s(availability.changed_ns), now - path.made_at), 3),
        problem=problem,
        peer=str(path.address.remote) if path.address else None,
        over_tcp=bool(socket.connection),
        far_name=path.far.name if path.far else None,
        outbound=outbound,
        inbound=inbound,
        counters=counters,
    )


def _usage(path: Path, counters: LinkCounters, quota: Quota | None) -> Usage:
    repair = counters.repair_bytes + counters.received_repair_bytes
    upkeep = counters.feedback_bytes + counters.received_feedback_bytes
    to_come = path.spending.bytes_in(quota.renews_in_s if quota else MONTH_S)
    return Usage(
        traffic_bytes=counters.sent_bytes + counters.received_bytes - repair - upkeep,
        repair_bytes=repair,
        upkeep_bytes=upkeep,
        month_bytes=None if to_come is None else to_come + (quota.used_bytes if quota else 0),
    )


def _describe_listener(
    listener: Listener, reading: Reading, out_mbit: float, in_mbit: float, heard: float, *, all_up: bool
) -> LinkStatus:
    counted = reading.io.sockets[listener.number]
    # A public port always draws junk, so that is told only while it may be why a site is down.
    has_wrong_keys = reading.age_s(counted.wrong_mac_ns) < SYMPTOM_S and not all_up
    return LinkStatus(
        up=listener.usable,
        rate_mbit=0,
        loss=0,
        rtt_ms=0,
        interface=listener.config.interface,
        role=listener.config.role,
        listen_port=listener.listen.port,
        state_s=round(reading.now - listener.changed_at, 3),
        problem=listener.problem or (_WRONG_KEY if has_wrong_keys else None),
        outbound=Direction(up=listener.usable, used_mbit=round(out_mbit, 3)),
        inbound=Direction(up=bool(heard), used_mbit=round(in_mbit, 3)),
        counters=LinkCounters(wrong_key_hellos=counted.wrong_macs, receive_errors=counted.receive_errors),
    )


def _describe_far(peer: Peer, reading: Reading) -> FarEnd | None:
    if not (far := peer.far):
        return None
    links = far.links if far_word(peer, reading) else ()
    return FarEnd(
        host=far.host,
        version=far.version,
        uptime_s=far.uptime_s,
        age_s=round(reading.now - peer.far_at, 3),
        traffic=Traffic.model_validate(far.traffic),
        problems={link.name: far_problem(link.problem) for link in links if link.problem},
    )
