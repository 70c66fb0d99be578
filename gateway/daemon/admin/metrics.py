"""The status as Prometheus metrics. The names are public, and a figure that is not known is NaN."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import TypeVar

from prometheus_client import Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from gateway.problem import Problem
from gateway.status.counters import FADE_BOUNDS_S, ClassCounters
from gateway.status.snapshot import Direction, Files, LinkStatus, ProxyStatus, Quota, Status

_PREFIX = "raptor_gw_"
_BYTES_PER_MBIT = 125_000

Part = TypeVar("Part")
Labelled = Sequence[tuple[dict[str, str], Part]]
Read = Callable[[Part], float | Mapping[str, float] | None]
# By name: the meaning, and its field or what reads it. NAME/LABEL has a value for each value of LABEL.
Table = Mapping[str, tuple[str, str | Read[Part]]]


def _each(**fields: str) -> Read[object]:
    return lambda part: {label: attrgetter(field)(part) for label, field in fields.items()}


def _cause(problem: Problem | None) -> dict[str, float]:
    return {problem.cause: 1} if problem else {}


_OF_GATEWAY: Table[Status] = {
    "config_ok": ("0 if the last reload was refused.", lambda end: end.reload_error is None),
    "dropped_log_lines_total": ("Lines that the log's reader did not take.", "dropped_log_lines"),
}
_OF_HUB_AND_TUNNEL: Table[Status] = {
    "problem/cause": (
        "1 for the cause of the tunnel's fault, while it has one.",
        lambda end: _cause(end.problem),
    ),
    "drops_total/reason": (
        "Packets and datagrams dropped at this end. thinned is no loss: a later TCP ACK replaced them.",
        "drops",
    ),
}
_OF_TUNNEL: Table[Status] = {
    "up": ("1 while the tunnel can carry traffic.", "up"),
    "far_age_seconds": (
        "The age of what the far end last said of itself.",
        lambda end: end.far.age_s if end.far else None,
    ),
    "packets_total/direction": (
        "Packets offered to the tunnel, and delivered by it.",
        _each(send="traffic.offered_packets", receive="traffic.delivered_packets"),
    ),
    "bytes_total/direction": (
        "Their bytes.",
        _each(send="traffic.offered_bytes", receive="traffic.delivered_bytes"),
    ),
    "blocks_total/direction": (
        "Blocks sent and received.",
        _each(send="traffic.sent_blocks", receive="traffic.received_blocks"),
    ),
    "repaired_blocks_total": ("Blocks received with repair symbols.", "traffic.repaired_blocks"),
    "lost_blocks_total": ("Blocks that never arrived: loss after repair.", "traffic.lost_blocks"),
    "marked_packets_total": ("Packets given an ECN mark, not dropped.", "marked_packets"),
    "express_packets_total": ("Packets sent in the express lane.", "express_packets"),
    "send_bytes_per_second": (
        "What a live stream can be sent at now.",
        lambda end: None if end.send_mbit is None else end.send_mbit * _BYTES_PER_MBIT,
    ),
    "queued_bytes": ("Traffic that waits for a link.", "queued_bytes"),
    "window_full_seconds_total": ("Time that the window held traffic back.", "window_full_s"),
    "handshakes_total": ("Times that new session keys came into use.", "handshakes"),
    "outages_total": ("Times that the tunnel went down.", "outages"),
    "unavailable_seconds_total": ("Time down, since the first session.", "unavailable_s"),
    "degraded_seconds_total": ("Time up with an active link down.", "degraded_s"),
    "errored_seconds_total": ("Seconds in which traffic was lost to the links.", "errored_s"),
}
_OF_FILES: Table[Files] = {
    "files_total": ("Files sent, or received and verified.", "done"),
    "file_bytes_total": ("Their bytes.", "bytes"),
    "files_failed_total": ("Files that this end gave up; the log says why.", "failed"),
    "files_missing": ("Files that were sent to this receiver and are not there.", "missing"),
    "files_kept_bytes": ("What this receiver keeps of files that are not whole.", "kept_bytes"),
}
_OF_PROXY: Table[ProxyStatus] = {
    "proxy_up": ("1 while new TCP connections become streams.", lambda proxy: proxy.state == "on"),
    "proxy_connections": ("TCP connections that are streams now.", "connections"),
    "proxy_opened_total": ("Streams so far.", "opened"),
    "proxy_plain_total": ("SYNs that this end left to go as packets.", "plain"),
    "proxy_resets_total": ("Streams that ended in an error.", "resets"),
    "proxy_held_bytes": ("Bytes that wait for readers on this side.", "held_bytes"),
}
_OF_CLASS: Table[ClassCounters] = {
    "class_offered_bytes_total": ("Bytes offered to the tunnel in each traffic class.", "offered_bytes"),
    "class_sent_bytes_total": ("Those that left the queue for the links.", "sent_bytes"),
    "class_sent_packets_total": ("Packets that left the queue for the links.", "sent_packets"),
    "class_dropped_packets_total": ("Packets that the queue dropped.", "dropped_packets"),
    "class_wait_seconds_total": ("The sum of the sent packets' waits in the queue.", "waited_s"),
}
_OF_WAY: Table[Direction] = {
    "link_up": ("1 while the link carries; a short fade does not clear it.", "up"),
    "link_rate_bytes_per_second": (
        "What the link can carry.",
        lambda way: way.rate_mbit * _BYTES_PER_MBIT or None,
    ),
    "link_rate_measured": ("0 while that rate is a guess.", "rate_measured"),
    "link_loss_ratio": ("Loss before repair, in the last seconds.", "loss"),
    "link_queue_seconds": (
        "Delay in the link's own queue.",
        lambda way: way.queue_ms / 1000 if way.up else None,
    ),
    "link_mtu_bytes": ("The largest IP packet found to pass.", lambda way: way.mtu or None),
    "link_power_dbm": ("Light at the receiving end's SFP module.", "receive_dbm"),
}
_OF_LINK: Table[LinkStatus] = {
    "link_role/role": ("1 for the link's role.", lambda link: {link.role: 1}),
    "link_problem/cause": (
        "1 for the cause of its fault, while it has one.",
        lambda link: _cause(link.problem),
    ),
    "link_rtt_seconds": ("The round trip.", lambda link: link.up * link.rtt_ms / 1000 or None),
    "link_bytes_total/direction": (
        "Bytes on the wire.",
        _each(send="counters.sent_bytes", receive="counters.received_bytes"),
    ),
    "link_usage_bytes_total/use": (
        "The bytes of both directions, by what they were for.",
        _each(traffic="usage.traffic_bytes", repair="usage.repair_bytes", upkeep="usage.upkeep_bytes"),
    ),
    "link_month_bytes": (
        "What the quota's month, or else 30 days, will come to at the last hour's rate.",
        "usage.month_bytes",
    ),
    "link_lost_bytes_total": ("Bytes sent that did not arrive.", "counters.lost_bytes"),
    "link_symbols_total/kind": (
        "Source and repair symbols sent.",
        _each(source="counters.source_symbols", repair="counters.repair_symbols"),
    ),
    "link_errors_total/kind": (
        "Datagrams that this host refused to send, ICMP errors from the path, and hellos under another key.",
        _each(
            send="counters.send_errors",
            receive="counters.receive_errors",
            wrong_key="counters.wrong_key_hellos",
        ),
    ),
    "link_down_seconds_total": (
        "Time down with the tunnel up: for the beam, the time on radio.",
        "counters.down_s",
    ),
}
_OF_QUOTA: Table[Quota] = {
    "link_quota_bytes": ("The month's quota, if either end has set one.", "limit_bytes"),
    "link_quota_used_bytes": ("What is used of it, both directions together.", "used_bytes"),
    "link_quota_renewal_seconds": ("Time until it starts again.", "renews_in_s"),
}
_OF_LISTENER: Table[LinkStatus] = {
    "listener_up": ("At a hub: 1 while this link can listen.", "up"),
    "listener_wrong_keys_total": ("At a hub: hellos under no site's key.", "counters.wrong_key_hellos"),
}


class Metrics(Collector):
    """A hub has a pair's metrics for each site, with its name as a label."""

    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status, is_hub = self._status, self._status.sites is not None
        own: Labelled[Status] = [({}, status)]
        ends = [({"site": name}, site) for name, site in (status.sites or {}).items()] if is_hub else own
        links = [(labels | {"link": name}, link) for labels, end in ends for name, link in end.links.items()]
        versions = [
            (
                labels
                | {
                    "role": end.role,
                    "version": end.version,
                    "peer_version": end.far.version if end.far else "",
                },
                1,
            )
            for labels, end in ends
        ]
        ways = [
            (labels | {"link": name, "direction": way}, link.outbound if way == "send" else link.inbound)
            for labels, end in ends
            for name, link in end.links.items()
            for way in end.directions
        ]
        classes = [
            (labels | {"class": name}, each.counters)
            for labels, end in ends
            for name, each in end.classes.items()
        ]
        yield from _families({"info": ("Always 1.", float)}, versions)
        yield from _families(_OF_TUNNEL, ends)
        yield from _families(_OF_HUB_AND_TUNNEL, [*own, *ends] if is_hub else own)
        yield from _families(
            _OF_FILES, [({"direction": status.carries}, status.files)] if status.files else []
        )
        yield from _families(_OF_PROXY, [(labels, end.proxy) for labels, end in ends if end.proxy])
        yield from _families(_OF_CLASS, classes)
        yield from _families(_OF_WAY, ways)
        yield from _families(_OF_LINK, links)
        yield from _families(_OF_QUOTA, [(labels, link.quota) for labels, link in links if link.quota])
        yield from _fades(links)
        yield from _families(
            _OF_LISTENER, [({"link": name}, link) for name, link in status.links.items() if is_hub]
        )
        yield from _families(_OF_GATEWAY, own)
        yield from ProcessCollector(namespace="raptor_gw", registry=None).collect()


def _families(table: Table[Part], parts: Labelled[Part]) -> Iterator[Metric]:
    for key, (meaning, source) in table.items() if parts else ():
        read = attrgetter(source) if isinstance(source, str) else source
        name, _, label = (_PREFIX + key).partition("/")
        family = (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(name, meaning)
        for labels, part in parts:
            if isinstance(found := read(part), Mapping):
                for each, value in found.items():
                    family.add_sample(name, labels | {label: each}, value)
            else:
                family.add_sample(name, labels, math.nan if found is None else found)
        yield family


def _fades(links: Labelled[LinkStatus]) -> Iterator[Metric]:
    if links:
        fades = HistogramMetricFamily(
            f"{_PREFIX}link_fade_seconds", "Lengths of fades.", labels=list(links[0][0])
        )
        for labels, link in links:
            buckets = zip(
                [*map(str, FADE_BOUNDS_S), "+Inf"], itertools.accumulate(link.counters.fades), strict=True
            )
            fades.add_metric(list(labels.values()), list(buckets), link.counters.faded_s)
        yield fades
