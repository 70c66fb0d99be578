"""What a plan assumes, and where its reader must take care."""

import math
from collections.abc import Iterator

import numpy as np

from gateway.channel.exhibits import percent_text, rate_text
from gateway.channel.optics import Precipitation
from gateway.channel.schemes import PUBLISHED_OVERHEAD, Coding
from gateway.channel.sheets.site import HOURS_IN_A_YEAR, TOLERATED_LOSS, SheetSite
from gateway.channel.site import AVAILABILITIES, Goal, PapersSite
from gateway.channel.terminal import Laser, Radio, Terminal
from gateway.channel.weather import Weather

_LEAST_BAD_HOURS = 5  # an availability that allows fewer in the whole record rests on a storm or two
_LEAST_HOURS_IN_A_MONTH = 200
_RAIN_MATTERS_GHZ = 10
_LINK_NAMES = {"fso": "laser", "rf": "radio", "rf2": "second radio"}


def hours_needed(availability: float) -> float:
    return round(_LEAST_BAD_HOURS / (1 - availability)) if availability < 1 else math.inf


def hours_on_record(weather: Weather) -> int:
    """Pooled stations see the same storms, so their hours count once."""
    return len(np.unique(weather.hour_starts))


def warnings(site: PapersSite | SheetSite, goal: Goal) -> list[str]:
    on_hardware = _on_sheets(site, goal) if isinstance(site, SheetSite) else _on_papers(site.terminal)
    return [*on_hardware, *on_record(site.weather, goal)]


def on_record(weather: Weather, goal: Goal) -> Iterator[str]:
    """Nothing, if it is long enough."""
    hours, needed = hours_on_record(weather), hours_needed(goal.availability)
    if hours < needed:
        years = "No record can show that." if math.isinf(needed) else _years_text(needed)
        yield (
            f"The record is too short for {percent_text(goal.availability)}%: of its {hours} hours, that "
            f"allows {hours * (1 - goal.availability):.2g} to be bad, so one storm decides it. {years}"
        )
    by_month = np.bincount(weather.hour_starts.astype("datetime64[M]").astype(int) % 12)
    if (months := (by_month >= _LEAST_HOURS_IN_A_MONTH).sum()) < 12:
        yield (
            f"The record is too short for a year: it covers {months} of the 12 months. Fog and heavy rain "
            "are seasonal, so the other months may be much better or worse."
        )


def _years_text(hours: float) -> str:
    years = math.ceil(hours / HOURS_IN_A_YEAR)
    return f"Give at least {'a year' if years == 1 else f'{years} years'} of weather."


def _on_papers(terminal: Terminal) -> Iterator[str]:
    laser, usual = terminal.fso, Laser()
    is_changed = (laser, terminal.rf) != (usual, Radio())
    yield (
        f"These figures are for the papers' hardware of 2009{', with your changes' * is_changed}, not for a "
        "product. To plan your own, put its data sheet's figures (power_dbm, sensitivity_dbm, modes) in a "
        "file and give --terminal FILE. There are examples in configs/terminals."
    )
    if terminal.rf.frequency_ghz > _RAIN_MATTERS_GHZ:
        yield (
            f"The papers' radio never fades, but a real one at {terminal.rf.frequency_ghz:g} GHz fails in "
            "rain. Its figures here are far too good: give its power_dbm and modes."
        )
    if laser.rate_mbit > usual.rate_mbit and laser.noise_variance_a2 <= usual.noise_variance_a2:
        yield (
            f"The laser carries {rate_text(laser.rate_mbit)} with no more noise than the papers' "
            "gigabit one. A real one needs more light: give its power_dbm and sensitivity_dbm."
        )


def _on_sheets(site: SheetSite, goal: Goal) -> Iterator[str]:
    for name in site.sheets.restated:
        yield (
            f"[{name}] has no data sheet, so the {_LINK_NAMES[name]} is the papers' hardware of 2009, "
            "with any physical figures that you gave."
        )
    modes = (mode.rate_mbit for radio in site.sheets.radios.values() for mode in radio.modes)
    for line_mbit in {site.sheets.fso.rate_mbit, *modes}:
        if (carried := line_mbit * site.coding.efficiency) < goal.rate_mbit <= line_mbit:
            yield (
                f"A link of {rate_text(line_mbit)} meets the wanted rate only if its headers count, as they "
                "do here for all but soft switching and FSO alone. To compare like with like, ask for "
                f"{rate_text(carried)} or a little less."
            )
    weather = site.weather
    is_rainy = weather.air.precipitation == Precipitation.RAIN
    guessed, rainy = weather.shares[is_rainy & ~weather.is_gauged].sum(), weather.shares[is_rainy].sum()
    if not weather.air.rain_mm_h.any():
        yield "The record shows no rain, which is what fades a radio. Give one with hourly amounts of rain."
    elif guessed > rainy / 4:
        yield (
            f"For {guessed / rainy:.0%} of the rain the record has no amounts, so its rate is estimated from "
            "the visibility. Above 10 GHz, trust the radio's outages only with measured amounts."
        )


def assumptions(site: PapersSite | SheetSite) -> list[str]:
    if isinstance(site, SheetSite):
        return [*_of_sheets(site), *_of_record(site.weather)]
    return [
        *_of_papers(site.terminal, site.coding),
        *_of_hourly_means(site.weather),
        *_of_record(site.weather),
    ]


def _of_sheets(site: SheetSite) -> Iterator[str]:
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
    yield (
        f"Code: {coding.efficiency:.1%} of the line rate is left for packets. Soft switching and FSO alone "
        "pay that; the others show line rates. The hosts must keep up: see raptor-gw bench."
    )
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


def _of_papers(terminal: Terminal, coding: Coding) -> Iterator[str]:
    laser, radio = terminal.fso, terminal.rf
    yield (
        f"Laser: {laser.rate_mbit:g} Mbit/s, {laser.power_mw:g} mW at {laser.wavelength_nm:g} nm, "
        f"{laser.divergence_mrad:g} mrad into a {laser.aperture_diameter_m:g} m aperture, perfectly aimed; "
        f"{laser.threshold} receiver threshold."
    )
    yield f"Radio: {radio.rate_mbit:g} Mbit/s at {radio.frequency_ghz:g} GHz; no fading and no loss to rain."
    yield (
        f"Code: {coding.payload_bits} bits of data in a packet of {coding.packet_bits}, and "
        f"{coding.overhead:.1%} overhead. Soft switching and FSO alone pay for it; hard switching and the "
        "radio alone do not. Switching and feedback take no time."
    )
    if coding.overhead in PUBLISHED_OVERHEAD.values():
        yield "That overhead is the papers' figure. Their code needs more: see raptor-gw simulate codes."
    yield (
        "Air: Kim's model in haze and fog, 2.9/V per km in rain and a severe 58/V in snow. A visibility V "
        f"of zero counts as 50 m. Gamma-gamma turbulence with {_turbulence_text(laser.cn2)}."
    )


def _of_hourly_means(weather: Weather) -> Iterator[str]:
    yield (
        "Time: each hour weighs the same, however many reports it has, and hours with no visibility are "
        "left out. A rate met 99% of the time is reached by the means of 99% of the hours."
    )
    if unresolved := [name for name, share in AVAILABILITIES.items() if weather.hours * (1 - share) < 0.999]:
        yield f"With {weather.hours} hours, the rate met {unresolved[0]}% of the time is the worst hour's."


def _of_record(weather: Weather) -> Iterator[str]:
    if len(weather.stations) > 1:
        yield f"The {len(weather.stations)} stations are pooled: each one's hour counts as an hour."
    if weather.repeated:
        yield (
            f"{weather.repeated} reports repeat the time of another, and are averaged with it. "
            "If they come from different places, add a station column."
        )
    if weather.air.visibility_km.max() <= 10:
        yield "No visibility is over 10 km. If the reports stop there, clear air is more turbulent than here."
