"""The last release's terminal files still open, and its plans can be made again."""

import re

import pytest

from tests.plan.command import run_json


@pytest.fixture
def weather(tmp_path):
    hours = ["24.1,", "0.4,fog", "3,rain", "1.5,snow"]
    rows = [f"2024-01-01T0{hour}:00,{cells}\n" for hour, cells in enumerate(hours)]
    (path := tmp_path / "weather.csv").write_text("".join(["time,visibility_km,weather\n", *rows]))
    return path


def example(last, page, folder):
    (text,) = re.findall(r"(?s)```toml\n(.*?)```", (last.tree / "docs" / page).read_text())
    (path := folder / f"{page}.toml").write_text(text)
    return path


def test_its_data_sheets_give_the_same_budgets_and_rate(last, weather, tmp_path):
    shipped = {path.stem: path for path in last.tree.glob("configs/terminals/*.toml")}
    sets = [
        [shipped.pop(name) for name in ("laser-10g", "radio-80ghz", "radio-5.8ghz")],
        [shipped.pop(name) for name in ("laser-1g", "radio-60ghz")],
        [example(last, "plan.md", tmp_path)],
    ]
    assert not shipped
    for files in sets:
        line = ["plan", weather, "--range", "2km", *(f"--terminal={file}" for file in files)]
        old, new = last.json(*line), run_json(*line)
        assert new["terminal"] == old["terminal"]
        assert new["laser"]["lines_db"] == pytest.approx(old["laser"]["lines_db"])
        assert new["mean_mbit"]["soft"] == pytest.approx(old["mean_mbit"]["soft"])


def test_its_physical_figures_open_in_a_plan(last, weather, tmp_path):
    found = run_json("plan", weather, "--terminal", example(last, "lab.md", tmp_path))
    laser, radio = found["terminal"].values()
    assert (laser["rate_mbit"], laser["power_dbm"]) == pytest.approx((1000, 25.05), abs=0.01)
    assert (radio["modes"][0]["rate_mbit"], radio["rx_gain_dbi"]) == (96, 30.4)


def test_simulate_gives_the_figures_of_its_plan_with_no_data_sheet(last, weather, tmp_path):
    options = weather, "--range", "2km", "--terminal", example(last, "lab.md", tmp_path)
    old, new = last.json("plan", *options), run_json("simulate", "terrestrial", *options, "--trials", 10)
    soft, _, hard = new["rates"]
    means = {"soft": soft["mean_mbit"], "hard": hard["mean_mbit"], **new["alone"][0]["mean_mbit"]}
    assert means == pytest.approx(old["mean_mbit"])
    assert soft["met_mbit"] == pytest.approx({name: each["soft"] for name, each in old["met_mbit"].items()})
    assert old.keys() <= run_json("plan", weather).keys()
