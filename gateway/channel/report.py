"""A plan in words, tables and charts, and as one self-contained page."""

import base64
from collections.abc import Iterable
from html import escape
from pathlib import PurePath

import numpy as np

from gateway.channel.drawing import draw
from gateway.channel.exhibits import Chart, Curve, Table, distance_text
from gateway.channel.plan import AVAILABILITIES, LONGEST_M, Outcome, Plan, assumptions, rate_met, summarise
from gateway.channel.schemes import SCHEMES
from gateway.channel.weather import Weather

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1, p, li { overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; }
.answer { background: #eaf4fb; border-left: 4px solid #0072b2; padding: .75rem 1rem; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .9rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #dde3ea; }
th:first-child { text-align: left; padding-left: 0; }
tbody th { font-weight: normal; }
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr));
          gap: 1rem; margin-top: 2rem; }
img { width: 100%; }
</style>"""


def describe_weather(weather: Weather) -> list[str]:
    """What was read, in which unit, and how that is known."""
    facts = summarise(weather)
    lines = [
        f"{facts['rows']} rows, {facts['usable_rows']} with a visibility, in {facts['hours']} hours "
        f"from {facts['first'][:10]} to {facts['last'][:10]}.",
        f"Median visibility {facts['median_visibility_km']:.4g} km; {facts['share_under_1km']:.1%} of the "
        f"reports are under 1 km. Rain {facts['rain_share']:.1%} of the time, "
        f"snow {facts['snow_share']:.1%}.",
    ]
    files_by_remark: dict[str, list[str]] = {}
    for source in weather.sources:
        for remark in (f"Visibility is in {source.visibility_unit}: {source.unit_evidence}.", *source.notes):
            files_by_remark.setdefault(remark, []).append(source.file)
    for remark, files in files_by_remark.items():
        others = f" and {len(files) - 1} more" * (len(files) > 1)
        lines.append(remark if len(files) == len(weather.sources) else f"{files[0]}{others}: {remark}")
    return lines


def place_name(weather: Weather) -> str:
    if len(weather.stations) > 1:
        return f"{len(weather.stations)} stations"
    return weather.stations[0] if weather.stations else PurePath(weather.sources[0].file).name


def tables(plan: Plan) -> list[Table]:
    reach = Table(
        f"Longest range for {plan.goal.rate_mbit:g} Mbit/s, {plan.goal.availability * 100:g}% of the time",
        ["Scheme", "Range"],
        [[SCHEMES[scheme], _reach_text(range_m)] for scheme, range_m in plan.longest_range_m.items()],
    )
    return [*map(_rates_table, plan.outcomes), reach]


def page(plan: Plan) -> str:
    """HTML that needs no other file and runs no script."""
    weather, first = plan.site.weather, plan.outcomes[0]
    title = escape(f"Link plan for {place_name(weather)}")
    answer = (
        f"At {distance_text(first.range_m)}, soft switching carries {first.mean_mbit['soft']:.0f} Mbit/s on "
        f"average, and at least {first.met_mbit['99.9']['soft']:.0f} Mbit/s in 99.9% of the hours."
    )
    parts = [
        _HEAD,
        f'<title>{title}</title>\n<h1>{title}</h1>\n<p class="answer">{escape(answer)}</p>',
        *map(_table_html, tables(plan)),
        f'<div class="charts">{"".join(map(_chart_html, _charts(plan)))}</div>',
        _list_html("The weather", describe_weather(weather)),
        _list_html("Assumptions", assumptions(plan.site)),
        _list_html("Files", dict.fromkeys(PurePath(source.file).name for source in weather.sources)),
        "</html>\n",
    ]
    return "\n".join(parts)


def _reach_text(range_m: float | None) -> str:
    if range_m is None:
        return "none"
    return f"over {distance_text(range_m)}" if range_m >= LONGEST_M else distance_text(range_m)


def _rates_table(outcome: Outcome) -> Table:
    columns = [outcome.mean_mbit, *outcome.met_mbit.values(), outcome.worst_month.mean_mbit]
    return Table(
        f"Mbit/s at {distance_text(outcome.range_m)}",
        [
            "Scheme",
            "Mean",
            *(f"{name}%" for name in AVAILABILITIES),
            f"Worst month, {outcome.worst_month.month}",
        ],
        [[label, *(f"{column[scheme]:.1f}" for column in columns)] for scheme, label in SCHEMES.items()],
    )


def _charts(plan: Plan) -> list[Chart]:
    site, first = plan.site, plan.outcomes[0]
    at = distance_text(first.range_m)
    asked = [outcome.range_m for outcome in plan.outcomes]
    ranges_m = np.geomspace(min(100, *asked), min(max(5000, 2 * max(asked)), LONGEST_M), 25)
    by_range = [site.hourly_mbit(range_m) for range_m in ranges_m]
    hourly, shortfalls = site.hourly_mbit(first.range_m), np.geomspace(1e-4, 1, 200)
    months = np.array([month.month for month in first.months], "datetime64[M]")
    by_scheme = [
        (
            Curve(label, ranges_m / 1000, [rates[scheme].mean() for rates in by_range]),
            Curve(label, 100 * shortfalls, [rate_met(hourly[scheme], 1 - each) for each in shortfalls]),
            Curve(label, months, [month.mean_mbit[scheme] for month in first.months]),
        )
        for scheme, label in SCHEMES.items()
    ]
    means, rates_met, monthly = zip(*by_scheme, strict=True)
    limits_km, visibility_km = np.geomspace(0.05, 50, 100), site.weather.visibility_km
    below = [site.weather.hourly(100 * (visibility_km < km).astype(np.float64)).mean() for km in limits_km]
    charts = [
        Chart("Mean rate by range", "Range (km)", "Mbit/s", means, "log"),
        Chart(f"Rate met at {at}", "Hours that fall short of it (%)", "Mbit/s", rates_met, "log"),
        Chart(
            "Visibility", "km", "Time below it (%)", [Curve("All weather", limits_km, below)], "log", "log"
        ),
    ]
    return charts + [Chart(f"Mean rate by month at {at}", "", "Mbit/s", monthly)] * (len(months) > 1)


def _table_html(table: Table) -> str:
    header = "".join(f'<th scope="col">{escape(name)}</th>' for name in table.header)
    rows = "\n".join(_row_html(*row) for row in table.rows)
    return (
        f'<h2>{escape(table.title)}</h2>\n<div class="wide"><table>\n'
        f"<thead><tr>{header}</tr></thead>\n<tbody>{rows}</tbody>\n</table></div>"
    )


def _row_html(label: str, *cells: str) -> str:
    figures = "".join(f"<td>{escape(cell)}</td>" for cell in cells)
    return f'<tr><th scope="row">{escape(label)}</th>{figures}</tr>'


def _chart_html(chart: Chart) -> str:
    image = base64.b64encode(draw([chart], "svg")).decode()
    return f'<img alt="{escape(chart.title)}" src="data:image/svg+xml;base64,{image}">'


def _list_html(title: str, lines: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(line)}</li>\n" for line in lines)
    return f"<h2>{title}</h2>\n<ul>\n{items}</ul>"
