"""The studies of the links, against independently computed figures."""

import pytest

from tests.outside import FOLDER, needs_outside
from tests.plan.command import run, run_json

EFFICIENCY = 1024 / 1074 / 1.126


@pytest.fixture(scope="module")
def uav():
    return run_json("simulate", "uav", "--trials", 400)


@pytest.mark.parametrize(
    ("mrad", "expected"), [(1, [160, 176, 183, 20]), (2.5, [450, 497, 516, 56]), (4, [581, 642, 665, 73])]
)
def test_uav_at_20_dbm(uav, mrad, expected):
    (row,) = [row for row in uav["rates"] if (row["power_dbm"], row["divergence_mrad"]) == (20, mrad)]
    assert list(row["mbit"].values()) == pytest.approx(expected, rel=0.05)


def test_uav_aiming_ahead_waiting_and_tracking(uav):
    assert list(uav["aiming_ahead_mbit"].values()) == pytest.approx([503, 556, 577, 63], rel=0.05)
    waiting = {row["k"]: row["mbit"]["raptor_waiting"] for row in uav["sweeps"]["k"]}
    assert [waiting[16], waiting[64], waiting[256]] == pytest.approx([342, 457, 504], rel=0.05)
    assert [row["relative_deviation"] for row in uav["tracking_gain"]] == pytest.approx(
        [3.1, 1.18, 0.67], 0.02
    )


def test_terrestrial_in_a_citys_weather(tmp_path):
    weather = tmp_path / "weather.csv"
    weather.write_text(
        "station,time,vis_km\nVancouver,2024-01-01 00:00,24.1\nVancouver,2024-01-01 01:00,0.1\n"
    )
    found = run_json("simulate", "terrestrial", weather, "--range", "2km,3km", "--trials", 20)
    soft, _, hard, unpublished, *_ = found["rates"]
    assert soft["mean_mbit"] == pytest.approx((655 / 2 + 96) * EFFICIENCY, rel=2e-3)
    assert soft["adaptive_threshold_mbit"] == pytest.approx((1000 / 2 + 96) * EFFICIENCY, rel=2e-3)
    assert soft["measured_overhead_mbit"] < soft["mean_mbit"]
    assert [row["published_mean_mbit"] for row in (soft, hard, unpublished)] == [610.9, 113.0, None]
    by_power = [row["mbit"]["soft_1024"] for row in found["sweeps"]["power_mw"]]
    assert by_power == sorted(by_power) != sorted(by_power, reverse=True)


@needs_outside(FOLDER / "weather")
def test_toronto_2007_is_within_5_percent_of_the_papers():
    rates = run_json("simulate", "terrestrial", FOLDER / "weather/toronto-2007", "--trials", 10)["rates"]
    found = [row["mean_mbit"] for row in rates if row["scheme"] == "soft_1024"]
    assert found == pytest.approx([862, 774, 591], rel=0.05)


def test_with_no_weather_it_says_so_and_plots(tmp_path):
    code, out, _ = run("simulate", "terrestrial", "--trials", 10, "--plot", tmp_path / "chart.png")
    assert code == 0
    assert "No weather file was given" in out
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def slow_terminal(tmp_path):
    (path := tmp_path / "terminal.toml").write_text("[fso]\nrate_mbit = 200\n[rf]\nrate_mbit = 20")
    return "--terminal", path, "--datapath", "--seconds", 2, "--trials", 10


def test_the_datapath_meets_the_records_mix_of_weather(tmp_path, slow_terminal):
    weather = tmp_path / "weather.csv"
    fog = "".join(f"2024-01-01 01:{minute},0.01\n" for minute in range(10, 60, 10))
    weather.write_text(f"time,vis_km\n2024-01-01 00:00,24.1\n{fog}")
    (row,) = run_json("simulate", "terrestrial", weather, "--range", "500m", *slow_terminal)["datapath"]
    assert row["limit_mbit"] == pytest.approx(200 * 0.968 / 2 + 20, rel=0.05)
    assert 0.7 * row["limit_mbit"] < row["mbit"]["soft"] < row["limit_mbit"]
    assert 0 < row["mbit"]["hard"] < row["limit_mbit"]


def test_the_datapath_beats_arq_to_the_aircraft(slow_terminal):
    (row,) = run_json("simulate", "uav", *slow_terminal)["datapath"]
    assert 0 < row["mbit"]["arq"] < row["mbit"]["soft"] < row["limit_mbit"]


def test_a_radio_to_the_aircraft_fills_the_lasers_gaps(uav):
    found = run_json("simulate", "hybrid", "--trials", 400)
    rates, efficiency = found["mbit"], 1024 / 1070 / (1 + found["measured_overhead"])
    assert rates["fso_only"] == pytest.approx(uav["mbit"]["raptor_64"])
    assert rates["soft"] == pytest.approx(rates["fso_only"] + rates["rf_only"] * efficiency)
    assert found["stalled_share"]["soft"] == 0 < 0.2 < found["stalled_share"]["fso_only"]
    in_cloud = found["sweeps"]["extinction_per_km"][-1]["mbit"]
    assert in_cloud["hard"] == pytest.approx(rates["rf_only"])


def test_the_datapath_joins_both_links_to_the_aircraft(slow_terminal):
    (row,) = run_json("simulate", "hybrid", *slow_terminal)["datapath"]
    assert 20 < row["mbit"]["hard"] < row["limit_mbit"]
    assert 0.7 * row["limit_mbit"] < row["mbit"]["soft"] < row["limit_mbit"]
