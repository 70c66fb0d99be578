"""The papers' models against independently computed check values, scipy, and their own random series."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, special, stats

from gateway.lab.papers import optics, radio, terrestrial, uav
from gateway.lab.papers.terminal import Laser, Radio, Terminal
from gateway.plan.air import Precipitation, haze_per_km
from gateway.plan.turbulence import GammaGamma, cn2_from_visibility, rytov_variance


def test_dry_loss_in_decibels():
    loss = 4.343 * optics.extinction_per_km([1, 2, 4, 10], Precipitation.DRY, 1550)
    assert loss == pytest.approx([10.115, 4.285, 1.538, 0.442], abs=1e-3)


def test_kim_is_grey_in_fog_and_steepest_in_very_clear_air():
    assert haze_per_km([0.4, 0.8, 60], 1100) == pytest.approx(
        [3.91 / 0.4, 3.91 / 0.8 / 2**0.3, 3.91 / 60 / 2**1.6]
    )


def test_rain_snow_and_a_visibility_of_zero():
    assert optics.extinction_per_km([2, 2, 0], [1, 2, 0], 1550) == pytest.approx([1.45, 29, 78.2])


def test_a_boundary_visibility_takes_the_weaker_turbulence():
    assert cn2_from_visibility([0.5, 1, 2, 4, 10, 10.1]) * 1e14 == pytest.approx([0.5, 0.5, 1, 1.5, 1.8, 2])


@pytest.mark.parametrize(
    ("range_m", "expected"),
    [
        (500, [0.019792, 0.1117, 19.48, 17.78, 31006, 0.968, 56.7]),
        (1000, [0.004987, 0.3982, 6.896, 5.360, 7649, 0.813, 50.7]),
        (2000, [0.001249, 1.4190, 4.079, 2.046, 1837, 0.655, 44.7]),
    ],
)
def test_terrestrial_check_values(range_m, expected):
    fading = terrestrial.fading(Laser(), range_m, 2e-14)
    assert [
        optics.geometric_gain(0.2, 2e-3 * range_m),
        rytov_variance(2e-14, 1550e-9, range_m),
        fading.alpha,
        fading.beta,
        float(terrestrial.amplitude(Laser(), range_m, 24.1, Precipitation.DRY)),
        float(fading.share_above(0.5)),
        radio.snr_db(Radio(), range_m),
    ] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("a", "b"), [(4.079, 2.046), (19.48, 17.78), (12, 1.01)])
def test_fading_agrees_with_the_bessel_density(a, b):
    def density(h):
        scale = 2 * (a * b) ** ((a + b) / 2) / special.gamma(a) / special.gamma(b)
        return scale * h ** ((a + b) / 2 - 1) * special.kv(a - b, 2 * np.sqrt(a * b * h))

    for gain in (0.01, 0.5, 1, 3):
        exact = 1 - integrate.quad(density, 0, gain)[0]
        assert GammaGamma(a, b).share_above(gain) == pytest.approx(exact, abs=2e-5)


@pytest.mark.parametrize("threshold", ["fixed", "adaptive"])
@pytest.mark.parametrize("visibility_km", [0.9, 1.1, 24.1])
def test_mean_survival_is_the_mean_of_the_series(threshold, visibility_km):
    laser = Laser(threshold=threshold, coherence_ms=1)
    errors = terrestrial.bit_error_series(laser, 2000, visibility_km, milliseconds=100_000, seed=1)
    fading = terrestrial.fading(laser, 2000, float(cn2_from_visibility(visibility_km)))
    amplitude = terrestrial.amplitude(laser, 2000, visibility_km, Precipitation.DRY)
    expected = optics.packet_survival(amplitude, fading, threshold, 1074)
    assert np.mean((1 - errors) ** 1074) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("threshold", ["fixed", "adaptive"])
def test_many_amplitudes_give_what_each_gives_alone(threshold):
    amplitudes, fading = np.geomspace(1e-9, 1e5, 3000), GammaGamma(4, 2)
    together = optics.packet_survival(amplitudes, fading, threshold, 1074)
    alone = optics.packet_survival(amplitudes[::7], fading, threshold, 1074)
    assert together[::7] == pytest.approx(alone, abs=2e-3)


def test_a_series_is_seeded_and_holds_each_fade():
    first, again, other = (
        terrestrial.bit_error_series(Laser(), 2000, 1, milliseconds=995, seed=seed) for seed in (1, 1, 2)
    )
    assert len(first) == 995
    assert list(first) == list(again) != list(other)
    assert list(first[:990:10]) == list(first[9::10])


def test_the_radio_is_clean_nearby_and_dead_far_away():
    assert radio.packet_survival(Radio(), 2000, 1074) == 1
    assert radio.packet_survival(Radio(), 100_000, 1074) < 1e-9


def test_uav_check_values():
    fading = uav.fading(Terminal())
    found = [uav.rytov_variance(Terminal()), fading.alpha, fading.beta]
    assert found == pytest.approx([0.2016, 10.61, 10.05], rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "survival"), [({}, 0.693), ({"aim_ahead": True}, 0.775), ({"threshold": "fixed"}, 0.588)]
)
def test_uav_survival(settings, survival):
    terminal = Terminal().changed("uav", **settings)
    assert uav.packet_survival(terminal, 1070) == pytest.approx(survival, abs=0.005)
    errors = uav.bit_error_series(terminal, milliseconds=300_000, seed=3)
    assert np.mean((1 - errors) ** 1070) == pytest.approx(survival, abs=0.02)


@pytest.mark.parametrize("k_db", [-30, 10])
def test_the_aircrafts_radio_fades_as_rice_says(k_db):
    terminal, k = Terminal().changed("uav", rician_k_db=k_db, radio_gain_dbi=-3), 10 ** (k_db / 10)
    snr = 10 ** ((radio.snr_db(Radio(), 1732.05) - 19) / 10)
    gains = stats.ncx2.ppf((np.arange(2000) + 0.5) / 2000, 2, 2 * k) / (2 * k + 2)
    expected = np.mean((1 - radio.qam_error_rate(64, snr * gains)) ** 1070)
    assert 0.3 < uav.radio_survival(terminal, 1070) == pytest.approx(expected, abs=0.003)
    errors = uav.radio_error_series(terminal, milliseconds=20_000, seed=1)
    assert np.mean((1 - errors) ** 1070) == pytest.approx(expected, abs=0.01)


def test_the_models_load_without_the_lab_extra():
    script = (
        "import sys; sys.modules.update(scipy=None, matplotlib=None);"
        "from gateway.lab.papers import radio, terrestrial, uav"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
