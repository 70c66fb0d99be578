"""A gateway's status, drawn for a terminal. Names and messages go in as Text, so they are never markup."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterator

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from gateway.cli.drawing import figure, levels_for, table_of
from gateway.cli.hub_view import render_sites
from gateway.cli.proxy_view import proxy_lines
from gateway.errors import GatewayError
from gateway.status.aim import LinkAim
from gateway.status.counters import Traffic
from gateway.status.findings import findings
from gateway.status.snapshot import Direction, LinkStatus, Quota, Status
from gateway.textfile import printable
from gateway.tunnel.control_message import FAR_STALE_S
from gateway.units import size, span

FRAME_S = 0.1
HUB_FRAME_S, FRAME_S_PER_SITE = 1, 0.02  # so that watching costs a hub of any size the same
TRACE_FRAMES = 50


def show(status: Status) -> None:
    Console().print(render(status))


def watch(fetch: Callable[[], Status], aim: Callable[[], dict[str, LinkAim]]) -> None:
    """Runs until Ctrl-C, and through restarts of the gateway."""
    console = Console()
    meter = Meter(levels_for(console))

    def frame() -> tuple[RenderableType, float]:
        """And for how long it stays."""
        try:
            if (status := fetch()).sites is not None:
                return render(status), max(HUB_FRAME_S, FRAME_S_PER_SITE * len(status.sites or ()))
            return Group(render(status), Text(), meter.update(aim())), FRAME_S
        except GatewayError as error:
            return Text(str(error), "red"), FRAME_S

    with contextlib.suppress(KeyboardInterrupt), Live(console=console, auto_refresh=False) as live:
        while True:
            shown, seconds = frame()
            if console.is_interactive:
                live.update(shown, refresh=True)
            else:
                console.print(shown, Text())
            time.sleep(seconds)


def render(status: Status) -> RenderableType:
    state = Text("UP", "bold green") if status.up else Text("DOWN", "bold red")
    device = f" on {status.device}" if status.device else ""
    ends = [f"here: {status.host}, {status.role}{device}, release {status.version}"]
    if far := status.far:
        is_fresh = status.up and far.age_s <= FAR_STALE_S
        state_of_far = (
            f"running for {span(far.uptime_s + far.age_s)}"
            if is_fresh
            else f"last heard {span(far.age_s)} ago"
        )
        ends.append(f"far:  {far.host}, {state_of_far}, release {far.version}")
    return Group(
        Text.assemble(state, f" for {span(status.state_s)}"),
        *(Text(printable(end)) for end in ends),
        Text(),
        *(_of_tunnel(status) if status.sites is None else _of_hub(status)),
        *(Text(f"! {printable(line, 500)}", "yellow") for line in _problems(status)),
    )


def _of_hub(status: Status) -> list[RenderableType]:
    listening = ", ".join(f"{link.interface} port {link.listen_port}" for link in status.links.values())
    totals = f"out {status.sending_mbit:.1f} and in {status.receiving_mbit:.1f} Mbit/s, on {listening}"
    return [*([render_sites(status.sites)] if status.sites else []), Text(printable(totals, 500))]


def _of_tunnel(status: Status) -> tuple[RenderableType, ...]:
    far = status.far
    return (
        _link_table(status),
        Text(),
        *_class_table(status),
        *map(Text, proxy_lines(status)),
        Text(_carried("out", status.sending_mbit, far.traffic if far else None)),
        Text(_carried("in", status.receiving_mbit, status.traffic)),
        Text(
            f"running for {span(status.uptime_s)}: outages {status.outages}, "
            f"unavailable {span(status.unavailable_s)}, errored seconds {status.errored_s}"
        ),
        *([Text(f"a live stream can be sent at {status.send_mbit:.1f} Mbit/s")] if status.send_mbit else []),
        *(Text(_spending(name, link)) for name, link in status.links.items()),
        *(Text(_usage(name, link.quota)) for name, link in status.links.items() if link.quota),
    )


class Meter:
    """The share of frames that get through just now, with a trace of the last seconds."""

    def __init__(self, levels: str) -> None:
        self._levels = levels
        self._traces: dict[tuple[str, str], str] = defaultdict(str)

    def update(self, links: dict[str, LinkAim]) -> RenderableType:
        table = table_of("link", "way", "through", "+/-", last="trace")
        for name, link in links.items():
            for way, reading in ("out", link.outbound), ("in", link.inbound):
                share = reading.share
                level = " " if share is None else self._levels[round(share * (len(self._levels) - 1))]
                trace = self._traces[name, way] = (self._traces[name, way] + level)[-TRACE_FRAMES:]
                figures = figure(share, ".0%"), figure(reading.margin or None, ".0%")
                table.add_row(
                    Text(printable(name) * (way == "out")), way, *figures, Text(reading.unknown or trace)
                )
        slow = (
            f"{name} is slow to read without probes: {each.unprobed}."
            for name, each in links.items()
            if each.unprobed
        )
        return Group(table, *(Text(printable(line, 200)) for line in slow))


def _link_table(status: Status) -> Table:
    headings = ["for", "rtt ms", "way", "state", "Mbit/s", "used", "loss", "MTU"]
    ways = [way for link in status.links.values() for way in (link.outbound, link.inbound)]
    if any(way.receive_dbm is not None for way in ways):
        headings.append("dBm")
    table = table_of("link", *headings)
    for name, link in status.links.items():
        rtt = f"{link.rtt_ms:.2f}" if link.up and link.rtt_ms else "-"
        rows = {"send": ("out", *_cells(link, link.outbound)), "receive": ("in", *_cells(link, link.inbound))}
        first, *others = (rows[direction] for direction in status.directions)
        table.add_row(Text(printable(name)), span(link.state_s), rtt, *first)
        for row in others:
            table.add_row("", "", "", *row)
    return table


def _cells(link: LinkStatus, way: Direction) -> list[Text | str]:
    light = [] if way.receive_dbm is None else [f"{way.receive_dbm:.1f}"]
    if not way.up:
        return [Text("DOWN", "bold red"), "-", "-", "-", "-", *light]
    state = Text("up", "green") if link.role == "active" else Text(link.role, "yellow")
    rate = "~" * (not way.rate_measured) + figure(way.rate_mbit, ".0f" if way.rate_mbit >= 10 else ".2f")
    figures = rate if way.rate_mbit else "-", f"{way.used_mbit:.1f}", figure(way.loss, ".1%")
    return [state, *figures, str(way.mtu or "-"), *light]


def _class_table(status: Status) -> Iterator[RenderableType]:
    """Only the classes that have had traffic."""
    table = table_of("class", "offered", "sent Mbit/s", "delay ms", "loss", "dropped")
    for name, each in status.classes.items():
        if each.counters.offered_packets:
            rates = f"{each.offered_mbit:.1f}", f"{each.sent_mbit:.1f}"
            drops = f"{each.loss:.1%}", f"{each.counters.dropped_packets:,}"
            table.add_row(Text(printable(name)), *rates, figure(each.delay_ms, ".2f"), *drops)
    if table.row_count:
        yield from (table, Text())


def _carried(way: str, mbit: float, receiver: Traffic | None) -> str:
    line = f"{way:<3} {mbit:6.1f} Mbit/s"
    if receiver is None:
        return line
    repaired, lost = receiver.repaired_blocks, receiver.lost_blocks
    return f"{line}; of {receiver.received_blocks + lost:,} blocks, {repaired:,} repaired and {lost:,} lost"


def _spending(name: str, link: LinkStatus) -> str:
    usage = link.usage
    uses = {"traffic": usage.traffic_bytes, "repair": usage.repair_bytes, "upkeep": usage.upkeep_bytes}
    parts = ", ".join(f"{use} {size(count)}" for use, count in uses.items())
    if usage.month_bytes is not None:
        parts += f"; at this rate {size(usage.month_bytes)} {'this' if link.quota else 'a'} month"
    return f"{printable(name)}: {parts}"


def _usage(name: str, quota: Quota) -> str:
    used = f"{size(quota.used_bytes)} of {size(quota.limit_bytes)} ({int(100 * quota.share)}%)"
    return f"{printable(name)} has used {used}; its quota starts again in {span(quota.renews_in_s)}"


def _problems(status: Status) -> Iterator[str]:
    for each in findings(status):
        yield f"{': '.join(filter(None, (each.where, each.detail, each.cure)))}."
    for name, link in status.links.items():
        if link.over_tcp:
            yield f"{name}: runs over TCP, since UDP does not pass"
        if link.drain_left_s is not None:
            yield f"{name}: drained for another {span(link.drain_left_s)}"
