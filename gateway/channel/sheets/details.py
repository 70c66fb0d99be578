"""What a plan from data sheets tells beyond the rates: budgets, outages, and what a fail-over would cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gateway.channel.air import CLEAR_KM, Air
from gateway.channel.exhibits import Table, distance_text, rate_text
from gateway.channel.sheets.budget import LaserBudget, RadioBudget
from gateway.channel.sheets.site import CAUSES, Outage, SheetSite
from gateway.channel.site import Goal, Outcome
from gateway.channel.turbulence import Floats

_RAINS_MM_H = np.geomspace(0.1, 300, 800)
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


def work_out(site: SheetSite, range_m: float, goal: Goal) -> Details:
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
    rains = Air(usual + CLEAR_KM, usual.astype(np.int8), _RAINS_MM_H, usual)
    is_rare = laser.fading(CLEAR_KM).share_above(10 ** (-_FADES_DB / 10)) >= 0.999
    return LaserFigures(
        lines_db=dict(laser.lines),
        margin_db=laser.clear_margin_db,
        turbulence_db=float(_FADES_DB[is_rare.argmax()]),
        clear_air_loss=1 - float(laser.share_lit(clear)[0]),
        least_visibility_km=_last_borne(_FOGS_KM, laser.margin_db(fogs)),
        most_rain_mm_h=_last_borne(_RAINS_MM_H, laser.margin_db(rains)),
    )


def _radio_figures(radio: RadioBudget, mbit: Floats, shares: Floats) -> RadioFigures:
    rain_db = radio.rain_db(_RAINS_MM_H)
    modes = [
        ModeFigures(rate, margin, _last_borne(_RAINS_MM_H, margin - rain_db), float(shares @ (mbit == rate)))
        for rate, margin in radio.margins_db.items()
    ]
    return RadioFigures(dict(radio.lines), radio.received_dbm, modes)


def _last_borne(worsening: Floats, margins_db: Floats) -> float | None:
    borne = np.logical_and.accumulate(margins_db >= 0).sum()
    return float(worsening[borne - 1]) if borne else None


def outage_table(site: SheetSite, outcome: Outcome, details: Details, goal: Goal) -> Table:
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


def gain_table(outcomes: Sequence[Outcome], details: Sequence[Details], site: SheetSite) -> Table:
    def saved(each: Details) -> str:
        return f"{each.outage['failover'].minutes - each.outage['soft'].minutes:,.1f}"

    rows = {
        "More on average (Mbit/s)": [
            f"{each.mean_mbit['soft'] - each.mean_mbit['failover']:,.0f}" for each in outcomes
        ],
        "Fewer minutes of outage a year": list(map(saved, details)),
        "Fail-overs avoided a year": [f"{each.failover_interruptions:,.0f}" for each in details],
    }
    return _by_range(f"What soft switching adds over a fail-over of {site.failover_s:g} s", outcomes, rows)


def budget_tables(
    site: SheetSite, outcomes: Sequence[Outcome], details: Sequence[Details]
) -> Iterator[Table]:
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


def minutes_text(minutes: float) -> str:
    return f"{minutes:,.0f}" if minutes >= 10 or minutes < 0.05 else f"{minutes:.1f}"


def _budget_lines(budgets: Sequence[dict[str, float]]) -> dict[str, list[str]]:
    return {name: [f"{lines[name]:+z.1f}" for lines in budgets] for name in budgets[0]}


def _rain_text(mm_h: float | None) -> str:
    if mm_h is None:
        return "-"
    return f"over {mm_h:.0f}" if mm_h == _RAINS_MM_H[-1] else f"{mm_h:.{int(mm_h < 10)}f}"


def _by_range(
    title: str, outcomes: Sequence[Outcome], rows: dict[str, list[str]], total: int | None = None
) -> Table:
    header = ["Range", *(distance_text(each.range_m) for each in outcomes)]
    return Table(title, header, [[name, *cells] for name, cells in rows.items()], total=total)
