"""A plan as one page of HTML, which needs no other file and runs no script."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import PurePath

from gateway.plan import caveats, report
from gateway.plan.charts import charts
from gateway.plan.drawing import draw
from gateway.plan.exhibits import Chart, Table
from gateway.plan.plan import Plan
from gateway.plan.tables import tables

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
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; break-after: avoid; }
.answer { background: #eaf4fb; border-left: 4px solid #0072b2; padding: .75rem 1rem; }
.answer p { margin: .25rem 0; }
.warning { background: #fdf3e1; border-left: 4px solid #e69f00; padding: .5rem 1rem; margin: .5rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .9rem; text-align: right; border-bottom: 1px solid #dde3ea; }
td { white-space: nowrap; }
th:first-child { padding-left: 0; }
.label { text-align: left; }
tbody th { font-weight: normal; }
tr.total > * { font-weight: 600; border-top: 2px solid #9aa7b5; }
caption { caption-side: bottom; text-align: left; font-size: .875rem; color: #55606e; padding-top: .3rem; }
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr));
          gap: 1rem; margin-top: 2rem; }
img { width: 100%; }
/* A table that would not fit becomes a list, in which each figure stands beside its column's name. */
@media screen and (max-width: 60rem) {
  table { width: 100%; }
  th, td { padding: .3rem 0 .3rem .5rem; }
  .wide thead { display: none; }
  .wide tr { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(17rem, 100%), 1fr));
             column-gap: 2rem; padding: .5rem 0; border-bottom: 1px solid #dde3ea; }
  .wide tr > * { padding: 0; border: 0; }
  .wide tbody th { grid-column: 1 / -1; font-weight: 600; }
  .wide td { display: flex; justify-content: space-between; gap: 1rem; }
  .wide td::before { content: attr(data-column); color: #55606e; }
}
</style>"""
_LABEL = ' class="label"'
_COLUMNS_ON_A_PHONE = 3
_CHART_INCHES = 4.4, 3.4  # small, so that its text stays legible at a phone's width


def page(plan: Plan) -> str:
    weather = plan.site.weather
    title = escape(f"Link plan for {report.place_name(weather)}")
    answer = "".join(f"<p>{escape(line)}</p>" for line in report.answer(plan))
    parts = [
        _HEAD,
        f"<title>{title}</title>\n<h1>{title}</h1>",
        f"<p>{escape(report.describe_hardware(plan.site.sheets))}</p>",
        f'<div class="answer">{answer}</div>',
        *(f'<p class="warning">{escape(line)}</p>' for line in caveats.warnings(plan.site, plan.goal)),
        f'<div class="charts">{"".join(map(_chart_html, charts(plan)))}</div>',
        *map(_table_html, tables(plan)),
        _list_html("The weather", report.describe_weather(weather)),
        _list_html("Assumptions", caveats.assumptions(plan.site)),
        _list_html("Weather files", dict.fromkeys(PurePath(source.file).name for source in weather.sources)),
        "</html>\n",
    ]
    return "\n".join(parts)


def _table_html(table: Table) -> str:
    header = "".join(
        f'<th scope="col"{_LABEL * (place < table.labels)}>{escape(name)}</th>'
        for place, name in enumerate(table.header)
    )
    rows = "\n".join(_row_html(row, table, place) for place, row in enumerate(table.rows))
    kind = ' class="wide"' * (len(table.header) > _COLUMNS_ON_A_PHONE)
    caption = f"<caption>{escape(table.note)}</caption>" if table.note else ""
    return (
        f"<h2>{escape(table.title)}</h2>\n<table{kind}>{caption}\n"
        f"<thead><tr>{header}</tr></thead>\n<tbody>{rows}</tbody>\n</table>"
    )


def _row_html(row: Sequence[str], table: Table, place: int) -> str:
    labels = "".join(f'<th scope="row"{_LABEL}>{escape(cell)}</th>' for cell in row[: table.labels])
    figures = "".join(
        f'<td data-column="{escape(name)}">{escape(cell)}</td>'
        for name, cell in zip(table.header[table.labels :], row[table.labels :], strict=True)
    )
    opening = '<tr class="total">' if place == table.total else "<tr>"
    return f"{opening}{labels}{figures}</tr>"


def _chart_html(chart: Chart) -> str:
    image = base64.b64encode(draw([chart], "svg", _CHART_INCHES)).decode()
    return f'<img alt="{escape(chart.title)}" src="data:image/svg+xml;base64,{image}">'


def _list_html(title: str, lines: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(line)}</li>\n" for line in lines)
    return f"<h2>{title}</h2>\n<ul>\n{items}</ul>"
