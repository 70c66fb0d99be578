"""The studies of the codes, against figures from an independent model of each."""

import sys

import numpy as np
import pytest

from gateway.codes import Decoder, Encoder, ShortCode
from gateway.lab.simulate.design import linear_program
from gateway.lab.simulate.lt import robust_soliton
from gateway.lab.simulate.overhead import run_trials
from tests.plan.command import run, run_json


@pytest.mark.parametrize(
    ("code", "k", "overhead"),
    [("short-published", 16, 0.476), ("short-published", 256, 0.283), ("short", 64, 0.175)],
)
def test_overhead_of_the_short_codes(code, k, overhead):
    trials = run_trials(code, k, 1500, seed=1)
    assert trials.overhead == pytest.approx(overhead, abs=0.03)
    assert trials.undecoded == 0


def test_with_no_loss_a_systematic_code_needs_exactly_k():
    assert run_trials("r10", 64, 10, seed=1, loss=0).needed.tolist() == [64] * 10


def test_the_figures_depend_only_on_the_seed():
    first, again, other = (
        run_json("simulate", "codes", "--block", "16,32", "--trials", 50, "--seed", seed)["overhead"]
        for seed in (1, 1, 2)
    )
    assert first == again != other
    for row in first:
        assert sum(row["failure"]) / row["k"] == pytest.approx(row["overhead"])


@pytest.mark.parametrize(("k", "parities", "ripple"), [(64, 1, 0.05), (1024, 20, 0.09)])
def test_the_linear_program_meets_its_inequality_with_nothing_to_spare(k, parities, ripple):
    degrees, eta = linear_program(k, parities)
    x = np.linspace(0, 0.99, 991)
    slope = sum(degree * share * x ** (degree - 1) for degree, share in degrees.items())
    wanted = -np.log(1 - x - ripple * np.sqrt((1 - x) / (k + parities))) / (1 + eta)
    assert (slope - wanted).min() == pytest.approx(0, abs=0.005)
    assert max(degrees) <= k / 4
    assert eta < 0.05


def test_a_design_improves_on_its_start_and_the_short_code_accepts_it():
    found = run_json("simulate", "codes", "--design", "--block", 16, "--trials", 150)
    published, start, best = found["designs"].values()
    assert best["overhead"] < min(start["overhead"] / 2, published["overhead"] + 0.15)

    code, data = ShortCode(degrees={int(d): share for d, share in best["degrees"].items()}), bytes(range(160))
    decoder = Decoder(len(data), 10, code)
    assert decoder.add_many(range(200), Encoder(data, 10, code).symbols(0, 200))
    assert decoder.data() == data

    options, degrees = found["notes"][-1].split("raptor-gw ")[1].split(" '")
    again = run_json(*options.split(), degrees.rstrip("'"), "--trials", 600, "--seed", 2)
    assert again["overhead"][0]["overhead"] == best["overhead"]


@pytest.mark.parametrize("k", [16, 100, 1024])
def test_the_robust_soliton_keeps_lubys_mean_degree(k):
    ripple, degrees = 0.03 * np.log(2 * k) * np.sqrt(k), np.arange(1, k + 1)
    spike = min(round(k / ripple), k)
    shares = np.array([1 / k] + [1 / (d * (d - 1)) for d in degrees[1:]])
    shares += np.where(degrees < spike, ripple / k / degrees, 0)
    shares[spike - 1] += max(ripple * np.log(2 * ripple) / k, 0)
    found = robust_soliton(k)
    assert sum(found.values()) == pytest.approx(1)
    assert sum(d * share for d, share in found.items()) == pytest.approx(
        shares @ degrees / shares.sum(), 0.01
    )


def test_lt_against_raptor():
    found = run_json("simulate", "cost", "--block", "64,1024", "--trials", 150)["cost"]
    rows = {(row["code"], row["k"]): row for row in found}
    printed = [rows["short-published", k]["xors_a_packet"] for k in (64, 1024)]
    assert printed == pytest.approx([4.14, 6.32], abs=0.005)
    assert rows["no-precode", 1024]["overhead"] == pytest.approx(0.38, abs=0.06)
    assert rows["short", 1024]["overhead"] < rows["lt", 1024]["overhead"] / 5
    assert rows["lt", 1024]["xors_a_symbol"] > 1.4 * rows["short-published", 1024]["xors_a_symbol"]
    assert all(row["decoding_mbit"] > 0 for row in found)
    alone = run_json("simulate", "codes", "--code", "lt", "--block", 64, "--trials", 150)["overhead"]
    assert alone[0]["overhead"] == rows["lt", 64]["overhead"]


def test_lus_tables():
    found = run_json("simulate", "packets", "--trials", 400)
    assert found["best_bits"] == 4096
    for row in found["packet_size"]:
        assert row["rain"] == pytest.approx(row["published_rain"], abs=0.0015)
    best_bits = [row["best_bits"] for row in found["modelled_rain"]]
    assert best_bits == sorted(best_bits) != sorted(best_bits, reverse=True)
    for row in found["one_try"]:  # Lu's losses came in bursts, so only the size of each figure should agree
        assert row["published_failure"] / 2 - 0.01 <= row["failure"] <= row["published_failure"] * 2 + 0.01


@pytest.mark.parametrize(
    "options",
    [
        ("--code", "turbo"),
        ("--block", "8"),
        ("--block", "many"),
        ("--trials", "1"),
        ("--seed=-1",),
        ("--degrees", "1:0.5"),
        ("--degrees", "1:0.5 1:0.5"),
        ("--degrees", "1:0.5 99:0.5"),
        ("--degrees", "2:1", "--block", "16", "--trials", "10"),
        ("--design", "--block", "16,32"),
        ("--plot", "chart.txt"),
    ],
)
def test_a_bad_option_is_named(options):
    code, _, errors = run("simulate", "codes", *options)
    assert (code, options[0].split("=")[0] in errors) == (2, True)


def test_design_says_how_to_get_the_lab_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy", None)
    assert "pip install '.[lab]'" in run("simulate", "codes", "--design")[2]
