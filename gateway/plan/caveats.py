"""What a plan assumes, and where its reader must take care."""

import math
from collections.abc import Iterator

import numpy as np

from gateway.plan.air import Precipitation
from gateway.plan.exhibits import percent_text, rate_text
from gateway.plan.links import TOLERATED_LOSS
from gateway.plan.outcome import Goal
from gateway.plan.site import HOURS_IN_A_YEAR, Site
from gateway.plan.weather import Weather

_LEAST_BAD_HOURS = 5  # an availability that allows fewer in the whole record rests on a storm or two
_LEAST_HOURS_IN_A_MONTH = 200
_LINK_NAMES = {"fso": "laser", "rf": "radio", "rf2": "second radio"}


def hours_needed(availability: float) -> float:
    return round(_LEAST_BAD_HOURS / (1 - availability)) if availability < 1 else math.inf


def warnings(site: Site, goal: Goal) -> list[str]:
    return [*_on_sheets(site, goal), *_on_rain(site.weather), *on_record(site.weather, goal)]


def on_record(weather: Weather, goal: Goal) -> Iterator[str]:
    """Nothing, if it is long enough."""
    hours, needed = weather.hours_on_record, hours_needed(goal.availability)
    if hours < needed:
        years = "No record can show that." if math.isinf(needed) else _years_text(needed)
        yield (
            f"The record is too short for {percent_text(goal.availability)}%: of its {hours} hours, that "
            f"allows {hours * (1 - goal.availability):.2g} to be bad, so one storm decides it. {years}"
        )
    names, month = weather.months
    by_month = np.bincount(names.astype(int)[month] % 12)
    if (months := (by_month >= _LEAST_HOURS_IN_A_MONTH).sum()) < 12:
        yield (
            f"The record is too short for a year: it covers {months} of the 12 months. Fog and heavy rain "
            "are seasonal, so the other months may be much better or worse."
        )


def _years_text(hours: float) -> str:
    years = math.ceil(hours / HOURS_IN_A_YEAR)
    return f"Give at least {'a year' if years == 1 else f'{years} years'} of weather."


def _on_sheets(site: Site, goal: Goal) -> Iterator[str]:
    for link, origin in site.sheets.origins.items():
        if origin.kind == "papers":
            yield (
                f"{origin.name} has no data sheet for the {_LINK_NAMES[link]}, so it is the papers' hardware "
                "of 2009 with your figures. For a product, give its power_dbm and sensitivity_dbm."
            )
    modes = (mode.rate_mbit for radio in site.sheets.radios.values() for mode in radio.modes)
    for line_mbit in {site.sheets.fso.rate_mbit, *modes}:
        if (carried := line_mbit * site.coding.efficiency) < goal.rate_mbit <= line_mbit:
            yield (
                f"After headers, a link of {rate_text(line_mbit)} carries {rate_text(carried)}, so alone it "
                f"never gives the wanted rate. If one such link is enough, give --rate {carried:.4g}M."
            )


def _on_rain(weather: Weather) -> Iterator[str]:
    is_rainy = weather.air.precipitation == Precipitation.RAIN
    guessed, rainy = weather.shares[is_rainy & ~weather.is_gauged].sum(), weather.shares[is_rainy].sum()
    if not weather.air.rain_mm_h.any():
        yield (
            "The record shows no rain, which is what fades a radio. Give one with hourly amounts of rain, "
            "or name their column with --rain-column."
        )
    elif guessed > rainy / 4:
        yield (
            f"For {guessed / rainy:.0%} of the rain the record has no amounts, so its rate is estimated from "
            "the visibility. Above 10 GHz, trust the radio's outages only with measured amounts."
        )


def assumptions(site: Site) -> list[str]:
    return [*_of_sheets(site), *_of_record(site.weather)]


def _of_sheets(site: Site) -> Iterator[str]:
    laser, coding = site.sheets.fso, site.coding
    yield (
        f"Laser: {rate_text(laser.rate_mbit)} at {laser.wavelength_nm:g} nm, a full angle of "
        f"{laser.divergence_mrad:.3g} mrad into a {laser.aperture_diameter_m:g} m aperture. Its receiver "
        "follows each fade, and works whenever the light is above its sensitivity."
    )
    for radio in site.sheets.radios.values():
        yield (
            f"Radio: up to {rate_text(radio.rate_mbit)} each way at {radio.frequency_ghz:g} GHz, "
            f"{radio.polarization}ly polarized. It changes mode at once, and meets no interference."
        )
    yield "Path: a clear line of sight. Poor aim and wet or dirty windows cost only the terminal's loss_db."
    yield f"Headers: they leave every scheme {coding.payload_share:.1%} of the line rate for traffic."
    if coding.overhead:
        yield f"Code: soft switching and FSO alone also pay its overhead of {coding.overhead:.1%}."
    yield "Hosts: they keep up with the links. To check yours, run raptor-gw bench."
    yield (
        f"Fail-over: one link at a time, the fastest that loses under {TOLERATED_LOSS:.0%}. Nothing passes "
        f"for {site.failover_s:g} s when it fails. Only changes that the record shows are counted, so a real "
        "one switches more often. Hard switching is the ideal, which takes no time."
    )
    yield (
        "Air, for the laser: Kim's model in haze and fog, ITU-R P.1814 in rain, and P.1817 or the visibility "
        f"in snow. Gamma-gamma turbulence, averaged over the aperture, with {_turbulence_text(laser.cn2)}."
    )
    yield (
        "Air, for a radio: ITU-R P.838 and P.530 in rain, P.676 for the gases at sea level, and P.530's "
        "multipath in a temperate lowland. Snow costs it nothing, which is untrue of sleet."
    )
    yield (
        "Time: each hour weighs the same, and hours with no visibility are left out. An hour's rain comes in "
        "bursts, the wettest minute at five times the mean. Availability is a share of all the time, and "
        "figures for a year are scaled from the record."
    )


def _turbulence_text(cn2: float | None) -> str:
    return f"a Cn2 of {cn2:g}" if cn2 else "a strength that follows the visibility"


def _of_record(weather: Weather) -> Iterator[str]:
    if len(weather.stations) > 1:
        yield f"The {len(weather.stations)} stations are pooled: each one's hour counts as an hour."
    if weather.repeated:
        yield (
            f"{weather.repeated} reports repeat the time of another, and are averaged with it. "
            "If they come from different places, give --station-column."
        )
    if weather.air.visibility_km.max() <= 10:
        yield "No visibility is over 10 km. If the reports stop there, clear air is more turbulent than here."
