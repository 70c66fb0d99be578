"""The status snapshot as Prometheus metrics. The names are public, and listed in docs/reference.md."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from prometheus_client import Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from gateway.status.snapshot import FADE_BOUNDS_S, ClassStatus, Direction, Files, LinkStatus, Status

_PREFIX = "raptor_gw_"
_BYTES_PER_MBIT = 125_000

# A value, or values by the label that tells them apart.
Values = float | Mapping[str, float]


class Metrics(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        yield from _far_end(status) if status.sites is None else _hub(status, status.sites)
        yield _family("config_ok", "0 if the last reload was refused.", [({}, status.reload_error is None)])
        summary = "Lines that the log's reader did not take."
        yield _family("dropped_log_lines_total", summary, [({}, status.dropped_log_lines)])
        yield from ProcessCollector(namespace="raptor_gw", registry=None).collect()


def _far_end(status: Status) -> Iterator[Metric]:
    yield from _tunnel(status)
    if status.files:
        yield from _files(status, status.files)
    yield from _classes(status.classes)
    yield from _links(status.links, status.directions)


def _hub(status: Status, sites: Mapping[str, Status]) -> Iterator[Metric]:
    """A pair's metrics for each site, with its name as a label."""
    drops = _drops(status)
    families = {drops.name: drops}
    for name, site in sites.items():
        for family in _far_end(site):
            labelled = [sample._replace(labels=sample.labels | {"site": name}) for sample in family.samples]
            family.samples = []
            families.setdefault(family.name, family).samples += labelled
    yield from families.values()
    listeners = [({"link": name}, link) for name, link in status.links.items()]
    yield _family(
        "listener_up", "At a hub: 1 while this link can listen.", ((key, link.up) for key, link in listeners)
    )
    yield _family(
        "listener_wrong_keys_total",
        "At a hub: hellos under no site's key.",
        ((key, link.counters.wrong_key_hellos) for key, link in listeners),
    )


def _drops(status: Status) -> Metric:
    summary = "Packets and datagrams dropped at this end. thinned is no loss: a later TCP ACK replaced them."
    return _family("drops_total", summary, _samples(status.drops, "reason"))


def _family(name: str, summary: str, samples: Iterable[tuple[dict[str, str], float]]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(_PREFIX + name, summary)
    for labels, value in samples:
        family.add_sample(_PREFIX + name, labels, value)
    return family


def _samples(values: Values, by: str, **labels: str) -> list[tuple[dict[str, str], float]]:
    if isinstance(values, Mapping):
        return [(labels | {by: key}, value) for key, value in values.items()]
    return [(labels, values)]


def _ways(send: float, receive: float) -> dict[str, float]:
    return {"send": send, "receive": receive}


def _tunnel(status: Status) -> Iterator[Metric]:
    def metric(name: str, summary: str, values: Values) -> Metric:
        return _family(name, summary, _samples(values, "direction"))

    traffic = status.traffic
    versions = {"version": status.version, "peer_version": status.far.version if status.far else ""}
    yield _family("info", "Always 1.", [({"role": status.role} | versions, 1)])
    yield metric("up", "1 while the tunnel can carry traffic.", status.up)
    yield metric(
        "packets_total",
        "Packets offered to the tunnel, and delivered by it.",
        _ways(traffic.offered_packets, traffic.delivered_packets),
    )
    yield metric("bytes_total", "Their bytes.", _ways(traffic.offered_bytes, traffic.delivered_bytes))
    yield metric(
        "blocks_total", "Blocks sent and received.", _ways(traffic.sent_blocks, traffic.received_blocks)
    )
    yield metric("repaired_blocks_total", "Blocks received with repair symbols.", traffic.repaired_blocks)
    yield metric("lost_blocks_total", "Blocks that never arrived: loss after repair.", traffic.lost_blocks)
    yield _drops(status)
    yield metric("marked_packets_total", "Packets given an ECN mark, not dropped.", status.marked_packets)
    yield metric("express_packets_total", "Packets sent in the express lane.", status.express_packets)
    yield metric("queued_bytes", "Traffic that waits for a link.", status.queued_bytes)
    yield metric("window_full_seconds_total", "Time that the window held traffic back.", status.window_full_s)
    yield metric("handshakes_total", "Times that new session keys came into use.", status.handshakes)
    yield metric("outages_total", "Times that the tunnel went down.", status.outages)
    yield metric("unavailable_seconds_total", "Time down, since the first session.", status.unavailable_s)
    yield metric("degraded_seconds_total", "Time up with an active link down.", status.degraded_s)
    yield metric("errored_seconds_total", "Seconds in which traffic was lost to the links.", status.errored_s)


def _files(status: Status, files: Files) -> Iterator[Metric]:
    def metric(name: str, summary: str, value: float) -> Metric:
        return _family(name, summary, [({"direction": status.carries}, value)])

    yield metric("files_total", "Files sent, or received and verified.", files.done)
    yield metric("file_bytes_total", "Their bytes.", files.bytes)
    yield metric("files_failed_total", "Files that this end gave up; the log says why.", files.failed)
    yield metric("files_missing", "Files that were sent to this receiver and are not there.", files.missing)
    yield metric(
        "files_kept_bytes", "What this receiver keeps of files that are not whole.", files.kept_bytes
    )


def _classes(classes: Mapping[str, ClassStatus]) -> Iterator[Metric]:
    for name, summary, counter in (
        ("offered_bytes", "Bytes offered to the tunnel in each traffic class.", "offered_bytes"),
        ("sent_bytes", "Those that left the queue for the links.", "sent_bytes"),
        ("sent_packets", "Packets that left the queue for the links.", "sent_packets"),
        ("dropped_packets", "Packets that the queue dropped.", "dropped_packets"),
        ("wait_seconds", "The sum of the sent packets' waits in the queue.", "waited_s"),
    ):
        values = {label: getattr(each.counters, counter) for label, each in classes.items()}
        yield _family(f"class_{name}_total", summary, _samples(values, "class"))


def _links(links: Mapping[str, LinkStatus], directions: Collection[str]) -> Iterator[Metric]:
    def metric(
        name: str, summary: str, read: Callable[[LinkStatus], Values], by: str = "direction"
    ) -> Metric:
        samples = (sample for key, link in links.items() for sample in _samples(read(link), by, link=key))
        return _family(f"link_{name}", summary, samples)

    def both_ways(name: str, summary: str, read: Callable[[Direction], float]) -> Metric:
        def in_use(link: LinkStatus) -> Values:
            ways = _ways(read(link.outbound), read(link.inbound))
            return {direction: ways[direction] for direction in directions}

        return metric(name, summary, in_use)

    yield metric(
        "role", "1 for its role: active, backup, reserve or drained.", lambda link: {link.role: 1}, by="role"
    )
    yield both_ways("up", "1 while the link carries; a short fade does not clear it.", lambda way: way.up)
    yield both_ways(
        "rate_bytes_per_second", "What the link can carry.", lambda way: way.rate_mbit * _BYTES_PER_MBIT
    )
    yield both_ways("rate_measured", "0 while that rate is a guess.", lambda way: way.rate_measured)
    yield both_ways(
        "loss_ratio",
        "Loss before repair, in the last seconds.",
        lambda way: math.nan if way.loss is None else way.loss,
    )
    yield both_ways("queue_seconds", "Delay in the link's own queue.", lambda way: way.queue_ms / 1000)
    yield both_ways("mtu_bytes", "The largest IP packet found to pass.", lambda way: way.mtu)
    yield metric("rtt_seconds", "The round trip.", lambda link: link.rtt_ms / 1000)
    yield both_ways(
        "power_dbm",
        "Light at the receiving end's SFP module; NaN where there is none to read.",
        lambda way: math.nan if way.receive_dbm is None else way.receive_dbm,
    )
    yield metric(
        "bytes_total",
        "Bytes on the wire.",
        lambda link: _ways(link.counters.sent_bytes, link.counters.received_bytes),
    )
    yield metric("lost_bytes_total", "Bytes sent that did not arrive.", lambda link: link.counters.lost_bytes)
    yield metric(
        "symbols_total",
        "Source and repair symbols sent.",
        lambda link: {"source": link.counters.source_symbols, "repair": link.counters.repair_symbols},
        by="kind",
    )
    yield metric(
        "errors_total",
        "Datagrams that this host refused to send, ICMP errors from the path, and hellos under another key.",
        lambda link: {
            "send": link.counters.send_errors,
            "receive": link.counters.receive_errors,
            "wrong_key": link.counters.wrong_key_hellos,
        },
        by="kind",
    )
    yield metric(
        "down_seconds_total",
        "Time down with the tunnel up: for the beam, the time on radio.",
        lambda link: link.counters.down_s,
    )

    quotas = [({"link": name}, link.quota) for name, link in links.items() if link.quota]
    for name, summary, field in (
        ("bytes", "The month's quota, if either end has set one.", "limit_bytes"),
        ("used_bytes", "What is used of it, both directions together.", "used_bytes"),
        ("renewal_seconds", "Time until it starts again.", "renews_in_s"),
    ):
        yield _family(
            f"link_quota_{name}", summary, ((link, getattr(quota, field)) for link, quota in quotas)
        )

    fades = HistogramMetricFamily(f"{_PREFIX}link_fade_seconds", "Lengths of fades.", labels=["link"])
    bounds = [*map(str, FADE_BOUNDS_S), "+Inf"]
    for name, link in links.items():
        counts = itertools.accumulate(link.counters.fades)
        fades.add_metric([name], list(zip(bounds, counts, strict=True)), link.counters.faded_s)
    yield fades
