"""`raptor-gw plan`, in weather simple enough to work out by hand."""

import sys
from datetime import datetime, timedelta
from html.parser import HTMLParser

import pytest

from tests.browser import chromium, pose
from tests.ops.tools import needs
from tests.outside import needs_outside
from tests.plan.command import run, run_json
from tests.plan.test_weather import REAL_FILES

EFFICIENCY = 1432 / 1538
CLEAR, FOG = (1000 + 150) * EFFICIENCY, 150 * EFFICIENCY


@pytest.fixture
def weather(tmp_path):
    def write(visibilities_km, extra=""):
        start, path = datetime(2023, 1, 1), tmp_path / "weather.csv"
        rows = [f"{start + timedelta(hours=hour)},{km}\n" for hour, km in enumerate(visibilities_km)]
        path.write_text("".join(["time,visibility_km\n", *rows, extra]))
        return path

    return write


def test_the_schemes_in_clear_air_all_pay_for_the_same_headers(weather):
    found = run_json("plan", weather([24.1]), "--range", "1km")["mean_mbit"]
    line_mbit = {"soft": 1150, "failover": 1000, "hard": 1000, "fso_only": 1000, "rf_only": 150}
    assert {scheme: mbit / EFFICIENCY for scheme, mbit in found.items()} == pytest.approx(line_mbit)


def test_an_hour_of_many_reports_weighs_as_one(weather):
    specials = "".join(f"2023-01-01 01:{minute},0.1\n" for minute in range(10, 60, 10))
    found = run_json("plan", weather([24.1, 0.1], specials), "--range", "1km")
    assert [found["weather"][key] for key in ("rows", "hours", "median_visibility_km")] == [7, 2, 0.1]
    assert found["mean_mbit"]["soft"] == pytest.approx((CLEAR + FOG) / 2, rel=2e-3)


@pytest.mark.parametrize(("foggy_hours", "met"), [(20, CLEAR), (21, FOG)])
def test_rates_met_and_the_worst_month(weather, foggy_hours, met):
    hours = [24.1] * 800 + [0.1] * foggy_hours + [24.1] * (1200 - foggy_hours)
    found = run_json("plan", weather(hours), "--range", "1km")
    assert found["met_mbit"]["99"]["soft"] == pytest.approx(met, rel=2e-3)
    assert found["met_mbit"]["99.9"]["soft"] == pytest.approx(FOG)
    assert found["worst_month"]["month"] == "2023-02"


def test_the_longest_range_is_where_the_goal_stops_being_met(weather):
    path = weather([0.5] * 5 + [24.1] * 95)
    reach = run_json("plan", path, "--rate", "500M", "--availability", "99%")["longest_range_m"]
    assert reach["rf_only"] is None
    near, far = run_json("plan", path, "--range", f"{reach['soft']}m,{reach['soft'] * 1.01}m")["ranges"]
    assert near["met_mbit"]["99"]["soft"] >= 500 > far["met_mbit"]["99"]["soft"]


def test_only_the_coded_schemes_pay_for_a_code(weather):
    found = run_json("plan", weather([24.1]), "--block", 64, "--overhead", "30%")["mean_mbit"]
    assert [found["soft"], found["rf_only"]] == pytest.approx([1150 * 1024 / 1070 / 1.3, 150 * 1024 / 1070])


def test_the_first_line_names_the_hardware(weather, tmp_path):
    def first_line(*options):
        return run("plan", weather([24.1]), *options)[1].splitlines()[0]

    assert (
        first_line() == "For a typical 1 Gbit/s laser (laser-1g) and a typical 5.8 GHz radio (radio-5.8ghz)."
    )
    (own := tmp_path / "own.toml").write_text("[fso]\nrate_mbit = 2000")
    assert first_line("--terminal", "radio-80ghz", "--terminal", own) == (
        "For the 2 Gbit/s laser (own.toml) and a typical 80 GHz radio (radio-80ghz)."
    )


def test_the_text_states_the_unit_and_the_assumptions(weather):
    _, out, _ = run("plan", weather([24.1]))
    for expected in ("Visibility is in km: the column is named", "Mbit/s at 2 km", "93.1% of the line rate"):
        assert expected in " ".join(out.split())


def test_a_radio_in_the_papers_figures_meets_the_same_rain_as_any_other(tmp_path):
    (rain := tmp_path / "rain.csv").write_text("time,vis_km,rain_mm\n2024-01-01 00:00,1,100\n")
    (terminal := tmp_path / "terminal.toml").write_text("[rf]\nfrequency_ghz = 80")
    found = run_json("plan", rain, "--terminal", terminal, "--range", "1km")
    assert found["mean_mbit"]["rf_only"] < 20
    assert "terminal.toml has no data sheet for the radio" in found["warnings"][0]


@pytest.mark.parametrize(
    ("hours", "availability", "cures"),
    [(8760, "99.9%", []), (8760, "99.99%", ["at least 6 years"]), (1440, "99%", ["2 of the 12 months"])],
)
def test_a_short_record_is_called_so(weather, hours, availability, cures):
    found = run_json("plan", weather([24.1] * hours), "--range", "1km", "--availability", availability)
    warnings = [line for line in found["warnings"] if "too short" in line]
    assert all(cure in line for cure, line in zip(cures, warnings, strict=True))
    assert found["record_long_enough"] == (not cures)


def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    name, path, report = "<script>alert(1)</script> $x^$", tmp_path / "<b>.csv", tmp_path / "report.html"
    path.write_text(f"station,time,vis_km\n{name},2024-01-01 00:00,5\n{name},2024-02-01 01:00,<i>\n")
    assert run("plan", path, "--report", report)[0] == 0
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(report.read_text())
    assert not {"script", "b", "i", "link"} & {tag for tag, _ in tags}
    assert f"Link plan for {name}" in texts
    assert [found["src"][:5] for _, found in tags if "src" in found] == ["data:"] * 4


@needs("chromedriver")
def test_no_figure_of_the_report_is_cut_off_on_a_phone(weather, tmp_path):
    options = "--terminal", "laser-10g", "--terminal", "radio-80ghz", "--rate", "10G", "--range", "2km,8km"
    report = tmp_path / "plan.html"
    assert run("plan", weather([24.1, 0.1]), *options, "--report", report)[0] == 0
    edges = "return [...document.querySelectorAll('td, p, img')].map(e => e.getBoundingClientRect().right)"
    with chromium() as browser:
        browser.get(report.as_uri())
        assert "(laser-10g)" in browser.page_source
        for width in 320, 700, 1000:
            pose(browser, (width, 800))
            assert width / 2 < max(browser.execute_script(edges)) <= width


def test_only_the_report_needs_the_lab_extra(weather, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert run("plan", weather([5]))[0] == 0
    code, _, errors = run("plan", weather([5]), "--report", tmp_path / "report.html")
    assert (code, "pip install '.[lab]'" in errors) == (1, True)


@pytest.mark.parametrize(
    "options",
    [
        ("--range", "2"),
        ("--range", "0m"),
        ("--range", "1e9km"),
        ("--rate", "0M"),
        ("--availability", "101%"),
        ("--block", "64"),
        ("--failover", "2h"),
        ("--overhead", "much"),
        ("--report", "/no/such/folder/report.html"),
    ],
)
def test_a_bad_option_is_named(weather, options):
    code, _, errors = run("plan", weather([5]), *options)
    assert (code, options[0] in errors) == (2, True)


def test_a_report_cannot_replace_the_weather(weather):
    path = weather([5])
    assert run("plan", path, "--report", path)[0] == 2
    assert path.read_text().startswith("time")


def test_a_terminal_that_does_not_exist_lists_the_typical_ones(weather):
    code, _, errors = run("plan", weather([5]), "--terminal", "laser-2g")
    assert (code, "laser-10g, laser-1g, radio-5.8ghz" in errors) == (2, True)


@needs_outside(REAL_FILES)
def test_de_bilts_codes_give_the_range_of_its_fog():
    found = run_json("plan", REAL_FILES / "knmi-de-bilt-2000-q1.txt")
    assert 400 < found["longest_range_m"]["fso_only"] < 600
