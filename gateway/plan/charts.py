"""A plan's charts."""

import calendar
from functools import partial

import numpy as np

from gateway.plan.exhibits import Chart, Curve, distance_text, percent_text
from gateway.plan.outcome import LONGEST_M, Outcome
from gateway.plan.plan import Plan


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
            for scheme, hourly in site.hourly_mbit(range_m).items()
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
    if air.rain_mm_h.any():
        found.append(Chart("Rain", "mm/h", "Time above it (%)", [above], "log", "log"))
    return found


def _by_calendar_month(outcome: Outcome, scheme: str) -> tuple[list[str], list[float]]:
    """A typical year takes each month from another year, and a long record has each many times."""
    numbers = [int(month.month[-2:]) for month in outcome.months]
    hours = np.bincount(numbers, [month.hours for month in outcome.months])
    carried = np.bincount(numbers, [month.hours * month.mean_mbit[scheme] for month in outcome.months])
    shown = np.flatnonzero(hours >= hours.max() / 10)
    return [calendar.month_abbr[int(number)] for number in shown], list(carried[shown] / hours[shown])
