"""A gateway's history, drawn for a terminal. Names and messages go in as Text, so they are never markup."""

import statistics
from collections.abc import Iterator
from datetime import datetime

from rich.console import Console
from rich.text import Text

from gateway.cli.drawing import figure, levels_for, table_of
from gateway.status.past import Past, Series
from gateway.textfile import printable
from gateway.units import rounded

TRACE_CELLS = 24


def show(past: Past) -> None:
    console = Console(highlight=False)
    console.print(f"From {_local(past.since)} to {_local(past.until)} {past.until.astimezone():%Z}\n")
    table = table_of("link", "up", "rtt ms", "way", "Mbit/s", "used", "loss", last="used, over time")
    for name, series in past.links.items():
        link = Text(printable(name)), _share(series, "up"), _number(series, "rtt_ms")
        for way in "out", "in":
            figures = (
                _number(series, f"{way}_rate_mbit"),
                _number(series, f"{way}_mbit"),
                _share(series, f"{way}_loss"),
            )
            trace = "".join(_trace(past, series, f"{way}_mbit", levels_for(console)))
            table.add_row(*(link if way == "out" else ("", "", "")), way, *figures, Text(trace))
    if past.links:
        console.print(table, "")
    if past.omitted_events:
        console.print(f"{past.omitted_events} older events are left out: choose a shorter time, or one site.")
    for event in past.events:
        line = f"{_local(event.time)}  {printable(event.message, 500)}{' It goes on.' * event.ongoing}"
        console.print(Text(line), soft_wrap=True)
    if not past.events:
        console.print("No outage and no degradation.")
    if past.storage_error:
        console.print(Text(f"! {printable(past.storage_error, 500)}", "yellow"), soft_wrap=True)


def _local(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"


def _mean(series: Series, name: str) -> float | None:
    known = [value for value in series[name] if value is not None]
    return statistics.fmean(known) if known else None


def _number(series: Series, name: str) -> str:
    return "-" if (mean := _mean(series, name)) is None else rounded(mean)


def _share(series: Series, name: str) -> str:
    return figure(_mean(series, name), ".1%")


def _trace(past: Past, series: Series, name: str, levels: str) -> Iterator[str]:
    """A blank where nothing was recorded."""
    since, length_s = past.since.timestamp(), (past.until - past.since).total_seconds()
    cells: list[list[float]] = [[] for _ in range(TRACE_CELLS)]
    for time, value in zip(series["time"], series[name], strict=True):
        if time is not None and value is not None:
            cells[min(max(int((time - since) / length_s * TRACE_CELLS), 0), TRACE_CELLS - 1)].append(value)
    means = [statistics.fmean(cell) if cell else None for cell in cells]
    top = max(filter(None, means), default=1)
    return (" " if mean is None else levels[round(mean / top * (len(levels) - 1))] for mean in means)
