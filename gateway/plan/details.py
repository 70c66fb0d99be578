"""What a plan tells beyond the rates: budgets, outages, and what a fail-over would cost."""

from dataclasses import dataclass

import numpy as np

from gateway.plan.air import CLEAR_KM, Air
from gateway.plan.budget import LaserBudget, RadioBudget
from gateway.plan.outcome import Goal
from gateway.plan.site import Outage, Site
from gateway.plan.turbulence import Floats, cn2_from_visibility

RAINS_MM_H = np.geomspace(0.1, 300, 800)
_FOGS_KM = np.geomspace(CLEAR_KM, 0.01, 800)
_FADES_DB = np.arange(0, 100, 0.05)


@dataclass(frozen=True)
class LaserFigures:
    lines_db: dict[str, float]
    margin_db: float  # their sum, in clear air
    turbulence_db: float  # the fade that clear air exceeds 0.1% of the time
    clear_air_loss: float  # the share of the packets
    least_visibility_km: float | None  # that the margin covers; None if there is no margin
    most_rain_mm_h: float | None


@dataclass(frozen=True)
class ModeFigures:
    rate_mbit: float
    margin_db: float
    most_rain_mm_h: float | None
    share: float  # of the time for which the radio is in this mode


@dataclass(frozen=True)
class RadioFigures:
    lines_db: dict[str, float]
    received_dbm: float  # their sum, in clear air
    modes: list[ModeFigures]


@dataclass(frozen=True)
class Details:
    """For one range."""

    laser: LaserFigures
    radios: dict[str, RadioFigures]
    outage: dict[str, Outage]  # by scheme
    failover_interruptions: float  # in a year


def work_out(site: Site, range_m: float, goal: Goal) -> Details:
    links = site.links(range_m)
    return Details(
        _laser_figures(links.laser),
        {
            name: _radio_figures(radio, links.radio_mbit[name], site.shares)
            for name, radio in links.radios.items()
        },
        {scheme: site.outage(range_m, scheme, goal.rate_mbit) for scheme in site.schemes},
        site.interruptions_a_year(range_m),
    )


def _laser_figures(laser: LaserBudget) -> LaserFigures:
    clear, usual = Air.seen(CLEAR_KM), np.zeros(len(_FOGS_KM))
    fogs = Air(_FOGS_KM, usual.astype(np.int8), usual, usual)
    rains = Air(usual + CLEAR_KM, usual.astype(np.int8), RAINS_MM_H, usual)
    is_rare = laser.fading(CLEAR_KM).share_above(10 ** (-_FADES_DB / 10)) >= 0.999
    return LaserFigures(
        lines_db=dict(laser.lines),
        margin_db=laser.clear_margin_db,
        turbulence_db=float(_FADES_DB[is_rare.argmax()]),
        clear_air_loss=1 - float(laser.share_lit(laser.margin_db(clear), cn2_from_visibility([CLEAR_KM]))[0]),
        least_visibility_km=_last_borne(_FOGS_KM, laser.margin_db(fogs)),
        most_rain_mm_h=_last_borne(RAINS_MM_H, laser.margin_db(rains)),
    )


def _radio_figures(radio: RadioBudget, mbit: Floats, shares: Floats) -> RadioFigures:
    rain_db = radio.rain_db(RAINS_MM_H)
    modes = [
        ModeFigures(
            rate, margin, _last_borne(RAINS_MM_H, margin - rain_db), float(shares[mbit == rate].sum())
        )
        for rate, margin in radio.margins_db.items()
    ]
    return RadioFigures(dict(radio.lines), radio.received_dbm, modes)


def _last_borne(worsening: Floats, margins_db: Floats) -> float | None:
    borne = np.logical_and.accumulate(margins_db >= 0).sum()
    return float(worsening[borne - 1]) if borne else None
