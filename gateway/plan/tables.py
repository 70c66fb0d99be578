"""A plan's tables."""

from collections.abc import Iterator, Sequence

from gateway.plan import caveats
from gateway.plan.details import RAINS_MM_H, Details
from gateway.plan.exhibits import Table, distance_text, minutes_text, percent_text, rate_text
from gateway.plan.outcome import LONGEST_M, Goal, Outcome
from gateway.plan.plan import Plan
from gateway.plan.site import CAUSES, Site


def tables(plan: Plan) -> list[Table]:
    site, goal = plan.site, plan.goal
    reach = Table(
        f"Longest range for {rate_text(goal.rate_mbit)}, {percent_text(goal.availability)}% of the time",
        ["Scheme", "Range"],
        [[site.schemes[scheme], reach_text(range_m)] for scheme, range_m in plan.longest_range_m.items()],
    )
    return [
        *(_rates_table(plan, outcome) for outcome in plan.outcomes),
        reach,
        *(_outage_table(site, *pair, goal) for pair in zip(plan.outcomes, plan.details, strict=True)),
        _gain_table(plan.outcomes, plan.details, site),
        *_budget_tables(site, plan.outcomes, plan.details),
    ]


def reach_text(range_m: float | None) -> str:
    if range_m is None:
        return "none"
    return f"over {distance_text(range_m)}" if range_m >= LONGEST_M else distance_text(range_m)


def _rates_table(plan: Plan, outcome: Outcome) -> Table:
    columns = [outcome.mean_mbit, *outcome.met_mbit.values(), outcome.worst_month.mean_mbit]
    hours = plan.site.weather.hours_on_record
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


def _outage_table(site: Site, outcome: Outcome, details: Details, goal: Goal) -> Table:
    outages = details.outage
    causes = [cause for cause in CAUSES if any(each.causes[cause] >= 0.05 for each in outages.values())]
    rows = [
        [
            site.schemes[scheme],
            *map(minutes_text, [each.minutes, *(each.causes[cause] for cause in causes), each.down_minutes]),
        ]
        for scheme, each in outages.items()
    ]
    title = f"Minutes a year below {rate_text(goal.rate_mbit)} at {distance_text(outcome.range_m)}, by cause"
    header = ["Scheme", "In all", *map(CAUSES.__getitem__, causes), "Wholly down"]
    return Table(title, header, rows, note="Wholly down: of these, with nothing passing at all.")


def _gain_table(outcomes: Sequence[Outcome], details: Sequence[Details], site: Site) -> Table:
    def saved(each: Details) -> str:
        return f"{each.outage['failover'].minutes - each.outage['soft'].minutes:z,.1f}"

    rows = {
        "More on average (Mbit/s)": [
            f"{each.mean_mbit['soft'] - each.mean_mbit['failover']:z,.0f}" for each in outcomes
        ],
        "Fewer minutes of outage a year": list(map(saved, details)),
        "Fail-overs avoided a year": [f"{each.failover_interruptions:,.0f}" for each in details],
    }
    return _by_range(f"What soft switching adds over a fail-over of {site.failover_s:g} s", outcomes, rows)


def _budget_tables(site: Site, outcomes: Sequence[Outcome], details: Sequence[Details]) -> Iterator[Table]:
    lasers = [each.laser for each in details]
    rows = _budget_lines([each.lines_db for each in lasers]) | {
        "Margin in clear air": [f"{each.margin_db:.1f}" for each in lasers],
        "Turbulence takes, 0.1% of the time": [f"{each.turbulence_db:.1f}" for each in lasers],
        "Packets lost in clear air": [f"{each.clear_air_loss:.2%}" for each in lasers],
        "Works in a visibility down to": [
            "-"
            if each.least_visibility_km is None
            else distance_text(round(1e3 * each.least_visibility_km, -1))
            for each in lasers
        ],
        "Works in rain up to (mm/h)": [_rain_text(each.most_rain_mm_h) for each in lasers],
    }
    yield _by_range("The laser's link budget, in dB", outcomes, rows, len(lasers[0].lines_db))
    for name, sheet in site.sheets.radios.items():
        radios, whose = [each.radios[name] for each in details], f"The {sheet.frequency_ghz:g} GHz radio's"
        rows = _budget_lines([each.lines_db for each in radios])
        rows["Received in clear air (dBm)"] = [f"{each.received_dbm:.1f}" for each in radios]
        yield _by_range(f"{whose} link budget, in dB", outcomes, rows, len(rows) - 1)
        modes = [
            [
                distance_text(outcome.range_m),
                rate_text(mode.rate_mbit),
                f"{mode.margin_db:.1f}",
                _rain_text(mode.most_rain_mm_h),
                f"{mode.share:.3%}",
            ]
            for outcome, radio in zip(outcomes, radios, strict=True)
            for mode in radio.modes
        ]
        header = ["Range", "Mode", "Margin (dB)", "Rain up to (mm/h)", "Time in use"]
        yield Table(f"{whose} modes", header, modes, labels=2)


def _budget_lines(budgets: Sequence[dict[str, float]]) -> dict[str, list[str]]:
    return {name: [f"{lines[name]:+z.1f}" for lines in budgets] for name in budgets[0]}


def _rain_text(mm_h: float | None) -> str:
    if mm_h is None:
        return "-"
    return f"over {mm_h:.0f}" if mm_h == RAINS_MM_H[-1] else f"{mm_h:.{int(mm_h < 10)}f}"


def _by_range(
    title: str, outcomes: Sequence[Outcome], rows: dict[str, list[str]], total: int | None = None
) -> Table:
    header = ["Range", *(distance_text(each.range_m) for each in outcomes)]
    return Table(title, header, [[name, *cells] for name, cells in rows.items()], total=total)
