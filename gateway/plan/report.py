"""A plan in words."""

import shlex
from pathlib import PurePath

from gateway.plan.exhibits import distance_text, minutes_text, percent_text, rate_text
from gateway.plan.plan import Plan, summarise
from gateway.plan.sheets import DataSheets, Origin
from gateway.plan.site import CAUSES
from gateway.plan.tables import reach_text
from gateway.plan.weather import Weather
from gateway.plan.weather.visibility import NO_VALUES, UNIT_NAMES


def describe_hardware(sheets: DataSheets) -> str:
    """Each link, and the file or the typical sheet that describes it."""

    def described(what: str, origin: Origin) -> str:
        return f"{'a typical' if origin.kind == 'typical' else 'the'} {what} ({origin.name})"

    links = {"fso": f"{rate_text(sheets.fso.rate_mbit)} laser"}
    links |= {name: f"{radio.frequency_ghz:g} GHz radio" for name, radio in sheets.radios.items()}
    *first, last = (described(what, sheets.origins[link]) for link, what in links.items())
    return f"For {', '.join(first)} and {last}."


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
    outage = plan.details[0].outage["soft"]
    cause = max(outage.causes, key=outage.causes.__getitem__)
    why = "even in clear air" if cause == "hardware" else f"mostly from {CAUSES[cause].lower()}"
    given = dict.fromkeys(origin.given for origin in plan.site.sheets.origins.values())
    options = shlex.join(
        ["--hour", first.worst_hour, *(word for each in given for word in ("--terminal", each))]
    )
    return [
        f"At {distance_text(first.range_m)}, soft switching carries {_rounded(first.mean_mbit['soft'])} on "
        f"average, and at least {_rounded(first.met_mbit[percent]['soft'])} for {percent}% of the time.",
        f"In this record it never falls below {wanted}."
        if outage.minutes < 0.05
        else f"It is below {wanted} for {minutes_text(outage.minutes)} minutes a year, {why}.",
        f"No range gives {wanted} for {percent}% of the time."
        if reach["soft"] is None
        else f"The longest range for {wanted}, {percent}% of the time, is {reach_text(reach['soft'])}.",
        f"To try the worst hour, give raptor-gw emulate {options}.",
    ]


def _rounded(mbit: float) -> str:
    return rate_text(float(f"{mbit:.3g}") if mbit >= 0.5 else 0)
