"""Plans from data sheets, against figures worked out apart from the code, or by the package itur."""

import math
import re
from datetime import datetime, timedelta

import numpy as np
import pytest

from gateway.lab import skies
from gateway.lab.papers.hardware import load_hardware
from gateway.plan import propagation
from gateway.plan.air import Air
from gateway.plan.budget import LaserBudget
from gateway.plan.moments import BURSTS, SHARES
from gateway.plan.weather import read_weather
from tests.ops.tools import ROOT
from tests.outside import needs_outside
from tests.plan.command import run, run_json
from tests.plan.test_weather import REAL_FILES

LASER = """[fso]
rate_mbit = 10000
power_dbm = 20
sensitivity_dbm = -28
divergence_mrad = 0.5
aperture_diameter_m = 0.1
"""
MODES = (
    "modes = [{ rate_mbit = 10000, sensitivity_dbm = -50 }, { rate_mbit = 1400, sensitivity_dbm = -70 }]\n"
)
RADIO = "[rf]\nfrequency_ghz = 80\npower_dbm = 18\ntx_gain_dbi = 51\nrx_gain_dbi = 51\n" + MODES
BY_MARGIN = LASER.replace("sensitivity_dbm = -28", "link_margin_db = 25\nmargin_at_km = 1")
EXAMPLES = ROOT / "configs" / "terminals"
EFFICIENCY = 1432 / 1538
YEAR_MINUTES = 8766 * 60
CLEAR, FOG, SNOW, CLOUDBURST = "23,,0", "0.1,fog,0", "2,snow,6", "1,heavy rain,200"


@pytest.fixture
def files(tmp_path):
    """The weather's hours and the terminals' texts as arguments of `plan`."""

    def write(hours, *terminals):
        rows = [f"{datetime(2023, 1, 1) + timedelta(hours=n)},{hour}\n" for n, hour in enumerate(hours)]
        (weather := tmp_path / "weather.csv").write_text("".join(["time,vis_km,weather,precip_mm\n", *rows]))
        arguments = [weather]
        for number, text in enumerate(terminals or [LASER + RADIO]):
            (path := tmp_path / f"{number}.toml").write_text(text)
            arguments += ["--terminal", path]
        return arguments

    return write


@pytest.mark.parametrize(
    ("ghz", "polarization", "mm_h", "km", "itur_db"),
    [
        (5.8, "vertical", 25, 10, 0.4583),
        (11, "horizontal", 60, 20, 24.26),
        (24, "vertical", 5, 3, 2.314),
        (38, "horizontal", 25, 1, 10.22),
        (60, "vertical", 100, 0.2, 13.35),
        (80, "vertical", 25, 1, 15.64),
        (90, "horizontal", 60, 3, 50.18),
    ],
)
def test_rain_on_a_radios_path(ghz, polarization, mm_h, km, itur_db):
    assert propagation.rain_db(ghz, polarization, 1e3 * km, mm_h) == pytest.approx(itur_db, rel=0.005)


def test_gases():
    found = [propagation.gases_db_per_km(ghz) for ghz in (5.8, 22.2, 57, 60, 66, 80, 140)]
    assert found == pytest.approx([0.009299, 0.1917, 10.21, 14.78, 2.154, 0.3424, 0.9232], rel=0.001)


def test_bursts_keep_the_hours_water():
    assert (SHARES.sum(), SHARES @ BURSTS) == pytest.approx((1, 1))
    assert BURSTS[-1] == pytest.approx(1 + math.log(64))


def test_the_budgets_line_by_line(files):
    found = run_json("plan", *files([CLEAR]), "--range", "1km")
    assert list(found["laser"]["lines_db"].values()) == pytest.approx([20, -13.98, -0.19, 0, 28], abs=0.01)
    assert found["laser"]["margin_db"] == pytest.approx(33.83, abs=0.01)
    radio = found["radios"]["rf"]
    assert list(radio["lines_db"].values()) == pytest.approx([18, 51, -130.51, -0.34, 51, 0], abs=0.01)
    assert [mode["margin_db"] for mode in radio["modes"]] == pytest.approx([39.15, 59.15], abs=0.01)
    assert found["mean_mbit"]["soft"] == pytest.approx(20_000 * EFFICIENCY)
    assert found["mean_mbit"]["rf_only"] == pytest.approx(10_000 * EFFICIENCY)


def test_a_stated_margin_holds_at_its_range_and_falls_beyond(files):
    found = run_json("plan", *files([CLEAR], BY_MARGIN.replace("power_dbm = 20\n", "")), "--range", "1km,2km")
    assert [each["laser"]["margin_db"] for each in found["ranges"]] == pytest.approx([25, 18.79], abs=0.01)
    assert found["terminal_origins"]["rf"] == {"given": "radio-5.8ghz", "kind": "typical"}


def test_the_papers_laser_restated_has_the_margin_of_its_noise(files):
    found = run_json("plan", *files([CLEAR], "[fso]"), "--range", "2km")
    assert found["laser"]["margin_db"] == pytest.approx(10 * math.log10(1837 / 5.998), abs=0.05)


@pytest.mark.parametrize("milliwatts", [4 * 4.1, 4 * 59.8])
def test_lus_terminal_loses_next_to_nothing_in_clear_air(files, milliwatts):
    sheet = f"[fso]\nrate_mbit = 1250\npower_mw = {milliwatts}\nsensitivity_dbm = -27\n"
    sheet += "divergence_mrad = 2.5\naperture_diameter_m = 0.2\n"
    assert run_json("plan", *files([CLEAR], sheet), "--range", "1.87km")["laser"]["clear_air_loss"] < 1e-4


def test_a_wide_aperture_calms_the_fades(files):
    def scintillation(diameter_m):
        sheet = load_hardware(files([CLEAR], LASER.replace("0.1", str(diameter_m)))[2:]).fso
        fading = LaserBudget(sheet, 500).fading(23)
        return (1 + 1 / fading.alpha) * (1 + 1 / fading.beta) - 1

    for diameter_m in (0.01, 0.03, 0.1):  # the law for weak turbulence is another approximation of the same
        weak = (1 + 1.062 * (2 * math.pi / 1550e-9) * diameter_m**2 / 2000) ** (-7 / 6)
        assert weak < scintillation(diameter_m) / scintillation(0.0001) < 2 * weak


def test_outages_have_their_causes(files):
    hours = [CLEAR] * 94 + [FOG] * 3 + [SNOW] * 2 + [CLOUDBURST]
    found = run_json("plan", *files(hours), "--range", "3km", "--rate", "5G")["outage"]
    causes = {
        scheme: {k: v / YEAR_MINUTES for k, v in each["causes"].items() if v}
        for scheme, each in found.items()
    }
    assert causes["fso_only"] == pytest.approx({"fog": 0.03, "snow": 0.02, "rain": 0.01})
    assert causes["soft"] == causes["rf_only"] == pytest.approx({"rain": 0.01})  # they fail together
    assert 0.004 < found["soft"]["down_minutes"] / YEAR_MINUTES < 0.01


def test_what_fails_in_clear_air_is_not_blamed_on_the_weather(files):
    def cause(scheme, *options):
        causes = run_json("plan", *files([CLEAR]), *options)["outage"][scheme]["causes"]
        return [name for name, minutes in causes.items() if minutes]

    assert cause("soft", "--rate", "50G") == ["hardware"]
    assert cause("fso_only", "--rate", "9G", "--range", "25km") == ["turbulence"]
    assert cause("rf_only", "--rate", "9G", "--range", "10km") == ["multipath"]


@pytest.mark.parametrize(("rate", "is_warned"), [("10G", True), ("1.35G", True), ("9G", False)])
def test_a_wanted_rate_that_only_the_headers_decide_is_pointed_out(files, rate, is_warned):
    warnings = run_json("plan", *files([CLEAR]), "--range", "1km", "--rate", rate)["warnings"]
    assert ("After headers" in " ".join(warnings)) == is_warned


@pytest.mark.parametrize("rate", ["10G", "9.5G", "9G", "1.35G"])
def test_soft_switching_is_never_out_for_longer_than_one_link_at_a_time(files, rate):
    hours = [CLEAR] * 6 + [FOG, SNOW, CLOUDBURST, "5,rain,25"]
    found = run_json("plan", *files(hours), "--range", "2km", "--rate", rate)
    minutes = {scheme: round(outage["minutes"], 6) for scheme, outage in found["outage"].items()}
    assert minutes["soft"] == min(minutes.values())
    assert found["mean_mbit"]["soft"] == max(found["mean_mbit"].values())


def test_a_radio_steps_down_through_its_modes(files):
    found = run_json("plan", *files(["5,rain,25"]), "--range", "3km", "--availability", "40%")
    fast, slow = found["radios"]["rf"]["modes"]
    assert 0.4 < fast["share"] < fast["share"] + slow["share"] < 1
    assert fast["share"] == pytest.approx(1 - math.exp(-fast["most_rain_mm_h"] / 25), abs=0.13)
    assert [found["met_mbit"][name]["rf_only"] for name in ("40", "99")] == pytest.approx(
        [10_000 * EFFICIENCY, 0]
    )


@pytest.mark.parametrize("second", ["files", "[rf2]", "[[rf]]"])
def test_a_second_radio_rides_out_the_cloudburst(files, second):
    low = (EXAMPLES / "radio-5.8ghz.toml").read_text()
    texts = {
        "files": (LASER, RADIO, low),
        "[rf2]": (LASER + RADIO + low.replace("[rf]", "[rf2]"),),
        "[[rf]]": (LASER + (RADIO + low).replace("[rf]", "[[rf]]"),),
    }
    found = run_json("plan", *files([CLEAR, CLOUDBURST], *texts[second]), "--range", "3km", "--rate", "10M")
    assert found["outage"]["soft"]["minutes"] == 0
    assert list(found["radios"]) == ["rf", "rf2"]


def test_a_fail_over_pays_its_seconds_for_each_onset_of_fog(files):
    arguments = files(([CLEAR] * 8 + [FOG] * 2) * 10, LASER, (EXAMPLES / "radio-60ghz.toml").read_text())
    found = run_json("plan", *arguments, "--range", "500m", "--failover", "6s", "--availability", "99.99%")
    assert found["failover_interruptions"] == pytest.approx(876.6)
    assert found["outage"]["failover"]["minutes"] == pytest.approx(87.66)
    assert found["outage"]["soft"]["minutes"] == 0
    assert found["met_mbit"]["99.99"]["failover"] == 0 < found["met_mbit"]["99.9"]["failover"]
    assert found["longest_range_m"]["failover"] < 300 < 1000 < found["longest_range_m"]["soft"]


def test_every_figure_of_a_plan_agrees_with_the_others(files):
    rng = np.random.default_rng(1)
    for _ in range(3):
        hours = [
            f"{rng.lognormal(2, 1.5):.2f},,{rng.exponential(8) * (rng.random() < 0.2):.1f}"
            for _ in range(100)
        ]
        options = *files(hours), "--rate", f"{rng.integers(200, 9000)}M", "--availability", "99%"
        plan = run_json("plan", *options)
        reach, wanted = plan["longest_range_m"]["soft"], plan["goal"]["rate_mbit"]
        near, far = run_json("plan", *options, "--range", f"{reach}m,{reach * 1.01}m")["ranges"]
        assert near["met_mbit"]["99"]["soft"] >= 0.999 * wanted > far["met_mbit"]["99"]["soft"]
        assert near["outage"]["soft"]["minutes"] <= 0.01 * YEAR_MINUTES < far["outage"]["soft"]["minutes"]
        means = near["mean_mbit"]
        assert means["soft"] == pytest.approx(means["fso_only"] + means["rf_only"])
        assert means["soft"] >= means["hard"] >= means["rf_only"]


def test_sheets_at_the_ends_of_their_ranges_give_sound_figures(files):
    rng = np.random.default_rng(2)
    ends = {
        "divergence_mrad": (0.001, 1000),
        "aperture_diameter_m": (0.0001, 2),
        "power_dbm": (-20, 60),
        "frequency_ghz": (0.1, 1000),
        "tx_gain_dbi": (-50, 100),
        "link_margin_db": (0, 100),
        "margin_at_km": (0.01, 100),
    }
    for _ in range(12):
        text = rng.choice([LASER, BY_MARGIN]) + f"cn2 = {rng.choice([1e-19, 1e-11])}\n" + RADIO
        for name, values in ends.items():
            text = re.sub(f"{name} = .*", f"{name} = {rng.choice(values)}", text)
        found = run_json("plan", *files([CLEAR, "0,snow,90", CLOUDBURST], text), "--range", "10m,100km")
        for outcome in found["ranges"]:
            assert all(0 <= mbit <= 20_000 for mbit in outcome["mean_mbit"].values())
            assert all(each["minutes"] <= YEAR_MINUTES + 1e-6 for each in outcome["outage"].values())


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_each_example_carries_its_rate_over_a_clear_kilometre(files, path):
    found = run_json("plan", *files([CLEAR], text := path.read_text()), "--range", "1km")
    top = max(map(int, re.findall(r"rate_mbit = (\d+)", text)))
    mbit = found["mean_mbit"]["fso_only" if "[fso]" in text else "rf_only"]
    assert mbit == pytest.approx(top * EFFICIENCY, rel=1e-3)
    assert "Typical figures" in text


def test_the_manuals_sheet_loads(files):
    example = (ROOT / "docs/plan.md").read_text().split("```toml")[1].split("```")[0]
    for table in load_hardware(files([CLEAR], example)[2:]).model_dump().values():
        assert [name for name in table if f"{name} = " not in example] == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LASER.replace("power_dbm = 20", ""), "power_dbm is missing"),
        (LASER.replace("sensitivity_dbm = -28", ""), "sensitivity_dbm is missing"),
        (LASER.split("divergence")[0], "missing fso.divergence_mrad, fso.aperture_diameter_m"),
        (BY_MARGIN.replace("margin_at_km = 1", ""), "margin_at_km is missing"),
        (LASER + "link_margin_db = 25", "sensitivity_dbm and link_margin_db both"),
        (LASER + "power_mw = 100", "power_mw and power_dbm both"),
        (LASER + "noise_variance_a2 = 1e-14", "noise_variance_a2 is not a setting"),
        (LASER + 'threshold = "fixed"', "threshold is not a setting"),
        (LASER.replace("-28", "28"), "fso.sensitivity_dbm is 28"),
        (LASER.replace("-28", "-70"), "one photon"),
        (LASER.replace("sensitivity", "sensitivty"), "sensitivty_dbm is not a setting.*sensitivity_dbm"),
        (RADIO.replace(MODES, ""), "missing rf.modes"),
        (RADIO.replace(MODES, "rate_mbit = 100"), "sensitivity_dbm"),
        (RADIO.replace("frequency_ghz = 80", ""), "missing rf.frequency_ghz"),
        (RADIO + "rate_mbit = 100", "rate_mbit and modes"),
        (RADIO + "qam = 64", "qam is not a setting"),
        (RADIO.replace("-70", "-40"), "10000 Mbit/s needs less signal than 1400"),
        (RADIO.replace("1400", "10000"), "two modes"),
        (RADIO.replace("-70", "-120"), r"rf.modes\[2\]: sensitivity_dbm is below Shannon"),
        (
            RADIO.replace("{ rate_mbit = 1400", "{ rate = 1400"),
            r"rf.modes\[2\].rate is not a setting.*rate_mbit",
        ),
        ("", "is empty"),
        (RADIO.replace("[rf]", "[rf2]"), r"no \[rf\]"),
        (3 * RADIO.replace("[rf]", "[[rf]]"), "at most two radios"),
    ],
)
def test_what_is_missing_or_contradictory_is_named(files, text, message):
    code, _, errors = run("plan", *files([CLEAR], text))
    assert code == 2
    assert re.search(message, errors), errors


def test_a_sheet_pasted_from_a_pdf(files):
    pasted = (LASER + RADIO).replace("-", "\u2212").replace("= 0.5", '= "0.5"')
    assert run_json("plan", *files([CLEAR], pasted)) == run_json("plan", *files([CLEAR]))


def test_the_papers_experiments_refuse_a_sheet(files):
    code, _, errors = run("simulate", "uav", *files([CLEAR])[1:])
    assert (code, "raptor-gw plan" in errors) == (2, True)


def test_the_report_answers_a_buyer(files, tmp_path):
    arguments = *files([CLEAR] * 20 + [FOG, CLOUDBURST]), "--range", "2km", "--report", tmp_path / "plan.html"
    code, text, _ = run("plan", *arguments)
    assert code == 0
    for shown in (text, (tmp_path / "plan.html").read_text()):
        for part in ("link budget", "Minutes a year below", "Longest range", "over a fail-over", "too short"):
            assert part in shown
        assert "hardware of 2009" not in shown


@pytest.mark.parametrize("hour", [CLEAR, "1.2,fog,0", "3,rain,15", CLOUDBURST])
def test_an_emulated_hour_carries_what_was_planned(files, hour):
    weather, _, terminal = arguments = files([hour])
    planned = run_json("plan", *arguments, "--range", "3km")["mean_mbit"]
    reports = skies.reports_of_hour(read_weather([weather]), None)
    links = skies.between_roofs(load_hardware([terminal]), 3000, reports, seed=1)
    played = {
        name: sum(step.ms * (step.mbps or link.mbps) * (1 - step.loss) for step in link.weather) / 60_000
        for name, link in links.items()
    }
    assert played == pytest.approx(
        {"fso": planned["fso_only"] / EFFICIENCY, "rf": planned["rf_only"] / EFFICIENCY}, abs=150
    )


def test_a_radio_emulated_at_a_lower_rate_keeps_its_modes_in_proportion(files):
    radio = skies.between_roofs(load_hardware(files([CLEAR])[2:]), 3000, Air.seen(1.5, 1), seed=1)["rf"]
    assert {step.mbps for step in skies.scaled(radio.but(mbps=100), radio).weather} == {0, 14}


@needs_outside(REAL_FILES)
def test_an_80_ghz_radio_in_atlanta_is_fast_but_short(files):
    options = *files([], RADIO)[1:], "--range", "1km", "--rate", "5G", "--availability", "99.9%"
    found = run_json("plan", REAL_FILES / "noaa-lcd-atlanta-2020.csv", *options)
    assert found["met_mbit"]["99"]["rf_only"] == pytest.approx(10_000 * EFFICIENCY)
    assert 1000 < found["longest_range_m"]["rf_only"] < 10_000
