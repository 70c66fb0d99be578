"""A gateway's status, drawn for a terminal. Names and messages go in as Text, so they are never markup."""

import contextlib
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from gateway.cli.hub_view import render_sites
from gateway.errors import GatewayError
from gateway.status.snapshot import FAR_STALE_S, Direction, LinkStatus, Quota, Status, Traffic
from gateway.textfile import printable
from gateway.units import size, span

FRAME_S = 0.1
HUB_FRAME_S = 1
METER_FRAMES = 5  # what one reading averages over: long enough to hold a few probes of an idle link
TRACE_FRAMES = 50


def show(status: Status) -> None:
    Console().print(render(status))


def watch(fetch: Callable[[], Status]) -> None:
    """Runs until Ctrl-C, and through restarts of the gateway."""
    console = Console()
    meter = Meter("▁▂▃▄▅▆▇█" if console.encoding.startswith("utf") else "_.:-=+*#")

    def frame() -> tuple[RenderableType, float]:
        """And for how long it stays."""
        try:
            status = fetch()
        except GatewayError as error:
            return Text(str(error), "red"), FRAME_S
        if status.sites is not None:
            return render(status), HUB_FRAME_S
        return Group(render(status), Text(), meter.update(status)), FRAME_S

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
        stale = f", last heard {span(far.age_s)} ago" if far.age_s > FAR_STALE_S else ""
        ends.append(f"far:  {far.host}, running for {span(far.uptime_s)}, release {far.version}{stale}")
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
        Text(_carried("out", status.sending_mbit, far.traffic if far else None)),
        Text(_carried("in", status.receiving_mbit, status.traffic)),
        Text(
            f"running for {span(status.uptime_s)}: outages {status.outages}, "
            f"unavailable {span(status.unavailable_s)}, errored seconds {status.errored_s}"
        ),
        *(Text(_usage(name, link.quota)) for name, link in status.links.items() if link.quota),
    )


class Meter:
    """The share of datagrams that got through just now, since the gateway's own figure is slow to aim by."""

    def __init__(self, levels: str) -> None:
        self._levels = levels
        self._recent: deque[Status] = deque(maxlen=METER_FRAMES + 1)
        self._traces: dict[tuple[str, str], str] = defaultdict(str)

    def update(self, status: Status) -> Table:
        self._recent.append(status)
        table = _table("link", "way", Column("through", justify="right"), "trace")
        for name, link in status.links.items():
            before = self._recent[0].links.get(name, link)
            for way, share in zip(("out", "in"), shares_through(before, link), strict=True):
                level = self._levels[round(share * (len(self._levels) - 1))]
                trace = self._traces[name, way] = (self._traces[name, way] + level)[-TRACE_FRAMES:]
                table.add_row(Text(printable(name) if way == "out" else ""), way, f"{share:.0%}", Text(trace))
        return table


def shares_through(before: LinkStatus, after: LinkStatus) -> tuple[float, float]:
    """Outbound and inbound, between two snapshots."""

    def share(way: Direction, passed: int, tried: int) -> float:
        """In the dark no report comes, so nothing is yet counted as lost."""
        return min(max(passed / tried, 0), 1) if way.up and tried > 0 else 0

    old, new = before.counters, after.counters
    sent = new.sent_bytes - old.sent_bytes
    received = new.received_datagrams - old.received_datagrams
    return (
        share(after.outbound, sent - (new.lost_bytes - old.lost_bytes), sent),
        share(after.inbound, received, received + new.missed_datagrams - old.missed_datagrams),
    )


def _table(*columns: str | Column) -> Table:
    return Table(*columns, box=None, pad_edge=False, header_style="dim")


def _link_table(status: Status) -> Table:
    headings = ["for", "rtt ms", "way", "state", "Mbit/s", "used", "loss", "MTU"]
    ways = [way for link in status.links.values() for way in (link.outbound, link.inbound)]
    if any(way.receive_dbm is not None for way in ways):
        headings.append("dBm")
    table = _table(Column("link", overflow="fold"), *(Column(text, justify="right") for text in headings))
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
    rate = f"{'' if way.rate_measured else '~'}{way.rate_mbit:.{0 if way.rate_mbit >= 10 else 2}f}"
    return [
        state,
        rate,
        f"{way.used_mbit:.1f}",
        "-" if way.loss is None else f"{way.loss:.1%}",
        str(way.mtu or "-"),
        *light,
    ]


def _class_table(status: Status) -> Iterator[RenderableType]:
    """Only the classes that have had traffic."""
    headings = ["offered", "sent Mbit/s", "delay ms", "loss", "dropped"]
    table = _table("class", *(Column(text, justify="right") for text in headings))
    for name, each in status.classes.items():
        if each.counters.offered_packets:
            rates = f"{each.offered_mbit:.1f}", f"{each.sent_mbit:.1f}"
            delay = "-" if each.delay_ms is None else f"{each.delay_ms:.2f}"
            drops = f"{each.loss:.1%}", f"{each.counters.dropped_packets:,}"
            table.add_row(Text(printable(name)), *rates, delay, *drops)
    if table.row_count:
        yield from (table, Text())


def _carried(way: str, mbit: float, receiver: Traffic | None) -> str:
    line = f"{way:<3} {mbit:6.1f} Mbit/s"
    if receiver is None:
        return line
    repaired, lost = receiver.repaired_blocks, receiver.lost_blocks
    return f"{line}; of {receiver.received_blocks + lost:,} blocks, {repaired:,} repaired and {lost:,} lost"


def _usage(name: str, quota: Quota) -> str:
    used = f"{size(quota.used_bytes)} of {size(quota.limit_bytes)} ({int(100 * quota.share)}%)"
    return f"{printable(name)} has used {used}; its quota starts again in {span(quota.renews_in_s)}"


def _problems(status: Status) -> Iterator[str]:
    if status.problem:
        yield status.problem.message
    for name, link in status.links.items():
        if link.problem:
            yield f"{name}: {link.problem.message}"
        if link.drain_left_s is not None:
            yield f"{name}: drained for another {span(link.drain_left_s)}"
    for name, problem in status.far.problems.items() if status.far else ():
        yield f"{name}, at the far end: {problem.message}"
    if status.metrics_error:
        yield status.metrics_error
    if status.reload_error:
        yield f"the last reload was refused: {status.reload_error}"
