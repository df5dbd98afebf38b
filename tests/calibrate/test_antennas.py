"""Mutual coupling from pilots, and gains and phases from a covariance of several sources."""

import coupled_antennas as antennas
import numpy as np
import pytest
from coupled_antennas import TWELVE, WAVELENGTH_M, Coupled
from pilot_scenes import LIGHT, RADIO_HZ, Bench, rms

from gridless.calibrate import calibrate, calibrate_covariance
from gridless.core import InputError, Profile, SensorArray


@pytest.mark.parametrize("faults", [{}, {"uneven": 0.2, "position_m": 0.005}])
def test_coupled_antennas_give_one_right_bearing(faults):
    assert antennas.coupling_trial(0, **faults) < 0.5
    bench = Coupled(0, **faults)
    assert bench.errors_deg(bench.nominal.array, TWELVE[:4]).max() > 2


def test_the_matrix_is_found_despite_rough_wrong_and_missing_bearings():
    bench = Coupled(1)
    labels = [*(TWELVE + bench.rng.normal(0, 1.5, 12) + 40 * (TWELVE == 90))[:-1], None]
    result = calibrate(bench.tones(TWELVE, labels), bench.nominal, coupling=True)
    stored = Profile.from_toml(result.profile.to_toml())
    assert np.abs(stored.array.coupling - bench.coupling).max() < 0.01
    assert [pilot.status for pilot in result.pilots[3::8]] == ["mislabelled", "unknown"]
    assert result.array_error_after_deg < 0.3 < result.stated_error_deg and "-12 ∠" in result.report()
    again = calibrate(bench.tones(TWELVE), stored)
    assert np.abs(again.profile.array.coupling - bench.coupling).max() < 0.01


def test_pilots_that_cannot_give_the_coupling():
    bench = Coupled(2)
    assert calibrate(bench.tones(TWELVE / 3), bench.nominal, coupling=True).verdict.startswith("record more")
    with pytest.raises(InputError, match="clockwise"):
        calibrate(bench.tones(TWELVE, 360 - TWELVE), bench.nominal, coupling=True)
    with pytest.raises(InputError, match="4 or more known bearings"):
        calibrate(bench.tones(TWELVE[:3]), bench.nominal, coupling=True)


def sky(seed, snapshots, dead=()):
    """Twelve antennas of any phase and unequal noise; six listed sources, of which two are silent."""
    rng = np.random.default_rng(seed)
    bench = Bench(seed, rng.uniform(-2, 2, (12, 2)) * WAVELENGTH_M, gain_db=4, phase_deg=180, radio=True)
    angles, powers = (rng.uniform(0, 360, 6), rng.uniform(15, 80, 6)), np.array([1, 0.6, 0.5, 0.2, 0, 0])
    steering = np.array([bench.heard([RADIO_HZ], *one)[0] for one in zip(*angles)]).T
    steering[list(dead)] = 0
    covariance = steering * powers @ steering.conj().T + np.diag(rng.uniform(1, 5, 12))
    if snapshots:
        data = np.linalg.cholesky(covariance) @ rng.standard_normal((12, 2 * snapshots)).view(complex)
        covariance = data @ data.conj().T / (2 * snapshots)
    result = calibrate_covariance(covariance, bench.nominal.array, RADIO_HZ, *angles)
    ratios = np.delete(
        result.array.response(RADIO_HZ) / bench.gains / np.exp(1j * np.radians(bench.phases_deg)), dead
    )
    return result, ratios / ratios.mean(), powers


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_covariance_gives_exact_gains_and_powers(seed):
    result, ratios, powers = sky(seed, None)
    assert np.abs(ratios - 1).max() < 1e-4 and not result.warnings
    assert result.powers / result.powers[0] == pytest.approx(powers, abs=1e-4)


def test_a_sample_covariances_uncertainties_are_honest_and_a_dead_antenna_is_named():
    trials = [sky(seed, 4000) for seed in range(6)]
    assert (
        0.6 < rms([np.angle(ratios, deg=True) / result.phase_std_deg for result, ratios, _ in trials]) < 1.5
    )
    result, ratios, _ = sky(0, 4000, dead=[5])
    assert "sensor 5" in result.warnings[0] and np.abs(ratios - 1).max() < 0.2


def test_sources_that_are_not_there_or_cannot_be_told_apart_are_warned_of():
    array = SensorArray(np.random.default_rng(0).uniform(-2, 2, (12, 2)), LIGHT)
    three, one = array.steering(3e8, [10, 100, 250], 40), array.steering(3e8, 10, 40)
    assert "explain" in calibrate_covariance(three @ three.conj().T, array, 3e8, [55], 20).warnings[0]
    assert "other phases" in calibrate_covariance(one @ one.conj().T, array, 3e8, [10, 90], 40).warnings[0]


@pytest.mark.parametrize(
    ("covariance", "bearings_deg", "words"),
    [
        (np.eye(3), [0], "4 rows"),
        (np.triu(np.ones((4, 4))), [0], "Hermitian"),
        (np.ones((4, 4)), [], "bearing"),
        (np.eye(4), [0], "share a signal"),
    ],
)
def test_bad_covariances(covariance, bearings_deg, words):
    with pytest.raises(InputError, match=words):
        calibrate_covariance(covariance, SensorArray([0, 1, 2, 4]), 100.0, bearings_deg)


def test_real_satellites(field):
    assert np.sum(antennas.satellite_misses_deg(field) < 2) >= 9
