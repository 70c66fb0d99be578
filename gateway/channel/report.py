"""A plan in words, tables and charts."""

import calendar
from functools import partial
from pathlib import PurePath

import numpy as np

from gateway.channel import caveats
from gateway.channel.exhibits import Chart, Curve, Table, distance_text, percent_text, rate_text
from gateway.channel.plan import Plan, summarise
from gateway.channel.sheets.details import budget_tables, gain_table, minutes_text, outage_table
from gateway.channel.sheets.site import CAUSES, SheetSite
from gateway.channel.site import LONGEST_M, Outcome
from gateway.channel.weather import Weather
from gateway.channel.weather.visibility import NO_VALUES, UNIT_NAMES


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
    if facts["rain_is_measured"]:
        lines.append(
            f"Rain of {facts['rain_mm']:.0f} mm in all; at most {facts['most_rain_mm_h']:g} mm in an hour."
        )
    files_by_remark: dict[str, list[str]] = {}
    for source in weather.sources:
        unit = f"Visibility is in {UNIT_NAMES[source.visibility_unit]}: {source.unit_evidence}."
        for remark in ("No visibility." if source.unit_evidence == NO_VALUES else unit, *source.notes):
            files_by_remark.setdefault(remark, []).append(source.file)
    for remark, files in files_by_remark.items():
        others = f" and {len(files) - 1} more" * (len(files) > 1)
        lines.append(remark if len(files) == len(weather.sources) else f"{files[0]}{others}: {remark}")
    return lines


def place_name(weather: Weather) -> str:
    if len(weather.stations) > 1:
        return f"{len(weather.stations)} stations"
    name = weather.stations[0] if weather.stations else PurePath(weather.sources[0].file).name
    return f"station {name}" if name.isdecimal() else name


def answer(plan: Plan) -> list[str]:
    """For the first range, in a few sentences."""
    first, goal = plan.outcomes[0], plan.goal
    percent, wanted, reach = percent_text(goal.availability), rate_text(goal.rate_mbit), plan.longest_range_m
    lines = [
        f"At {distance_text(first.range_m)}, soft switching carries {_rounded(first.mean_mbit['soft'])} on "
        f"average, and at least {_rounded(first.met_mbit[percent]['soft'])} for {percent}% of the time.",
        f"No range gives {wanted} for {percent}% of the time."
        if reach["soft"] is None
        else f"The longest range for {wanted}, {percent}% of the time, is {_reach_text(reach['soft'])}.",
    ]
    for details in plan.details[:1]:
        outage = details.outage["soft"]
        cause = max(outage.causes, key=outage.causes.__getitem__)
        if outage.minutes < 0.05:
            lines.insert(1, f"In this record it never falls below {wanted}.")
        else:
            why = "even in clear air" if cause == "hardware" else f"mostly from {CAUSES[cause].lower()}"
            lines.insert(1, f"It is below {wanted} for {minutes_text(outage.minutes)} minutes a year, {why}.")
        lines.append(f"To try the worst hour, give raptor-gw emulate --hour {first.worst_hour}.")
    return lines


def tables(plan: Plan) -> list[Table]:
    site, goal = plan.site, plan.goal
    reach = Table(
        f"Longest range for {goal.rate_mbit:g} Mbit/s, {percent_text(goal.availability)}% of the time",
        ["Scheme", "Range"],
        [[site.schemes[scheme], _reach_text(range_m)] for scheme, range_m in plan.longest_range_m.items()],
    )
    rates = [_rates_table(plan, outcome) for outcome in plan.outcomes]
    if not isinstance(site, SheetSite):
        return [*rates, reach]
    return [
        *rates,
        reach,
        *(outage_table(site, *pair, goal) for pair in zip(plan.outcomes, plan.details, strict=True)),
        gain_table(plan.outcomes, plan.details, site),
        *budget_tables(site, plan.outcomes, plan.details),
    ]


def _rounded(mbit: float) -> str:
    return rate_text(float(f"{mbit:.3g}") if mbit >= 0.5 else 0)


def _reach_text(range_m: float | None) -> str:
    if range_m is None:
        return "none"
    return f"over {distance_text(range_m)}" if range_m >= LONGEST_M else distance_text(range_m)


def _rates_table(plan: Plan, outcome: Outcome) -> Table:
    columns = [outcome.mean_mbit, *outcome.met_mbit.values(), outcome.worst_month.mean_mbit]
    hours = caveats.hours_on_record(plan.site.weather)
    met = [f"{name}%" + "*" * (hours < caveats.hours_needed(float(name) / 100)) for name in outcome.met_mbit]
    return Table(
        f"Mbit/s at {distance_text(outcome.range_m)}",
        ["Scheme", "Mean", *met, f"Worst month, {outcome.worst_month.month}"],
        [
            [label, *(f"{each[scheme]:.1f}" for each in columns)]
            for scheme, label in plan.site.schemes.items()
        ],
        note="* The record is too short to rely on this figure." * met[-1].endswith("*"),
    )


def charts(plan: Plan) -> list[Chart]:
    site, first, goal = plan.site, plan.outcomes[0], plan.goal
    at, percent = distance_text(first.range_m), percent_text(goal.availability)
    asked = [outcome.range_m for outcome in plan.outcomes]
    farthest_m = max(5000, 2 * max(asked), 1.5 * (plan.longest_range_m["soft"] or 0))
    ranges_m = np.geomspace(min(100, *asked), min(farthest_m, LONGEST_M), 30)
    shortfalls = np.geomspace(min(1e-4, max(1 - goal.availability, 1e-6)), 0.999, 200)
    by_range = [
        {
            scheme: (hourly.mean(), *site.met_mbit(range_m, scheme, [goal.availability]))
            for scheme, hourly in site.hourly_mbit(range_m, site.schemes).items()
        }
        for range_m in ranges_m
    ]
    by_scheme = [
        (
            Curve(label, 100 * shortfalls, site.met_mbit(first.range_m, scheme, list(1 - shortfalls))),
            Curve(label, ranges_m / 1000, [each[scheme][1] for each in by_range]),
            Curve(label, ranges_m / 1000, [each[scheme][0] for each in by_range]),
            Curve(label, *_by_calendar_month(first, scheme)),
        )
        for scheme, label in site.schemes.items()
    ]
    by_availability, met, means, monthly = zip(*by_scheme, strict=True)
    air, shares = site.weather.air, site.weather.shares
    limits_km, limits_mm_h = np.geomspace(0.05, 50, 100), np.geomspace(0.1, 100, 100)
    below = Curve("All weather", limits_km, [100 * shares[air.visibility_km < km].sum() for km in limits_km])
    above = Curve("Hourly means", limits_mm_h, [100 * shares[air.rain_mm_h > mm].sum() for mm in limits_mm_h])
    rates = partial(Chart, y_label="Mbit/s", may_coincide=True)
    by_km = partial(rates, x_label="Range (km)", x_scale="log")
    found = [
        rates(f"Rate against availability at {at}", "Time (%)", curves=by_availability, x_scale="nines"),
        by_km(f"Rate met {percent}% of the time, by range", curves=met),
        by_km("Mean rate by range", curves=means),
    ]
    if len(monthly[0].x) > 1:
        found.append(rates(f"Mean rate by month at {at}", "", curves=monthly))
    found.append(Chart("Visibility", "km", "Time below it (%)", [below], "log", "log"))
    if plan.details and air.rain_mm_h.any():
        found.append(Chart("Rain", "mm/h", "Time above it (%)", [above], "log", "log"))
    return found


def _by_calendar_month(outcome: Outcome, scheme: str) -> tuple[list[str], list[float]]:
    """A typical year takes each month from another year, and a long record has each many times."""
    numbers = [int(month.month[-2:]) for month in outcome.months]
    hours = np.bincount(numbers, [month.hours for month in outcome.months])
    carried = np.bincount(numbers, [month.hours * month.mean_mbit[scheme] for month in outcome.months])
    shown = np.flatnonzero(hours >= hours.max() / 10)
    return [calendar.month_abbr[int(number)] for number in shown], list(carried[shown] / hours[shown])
