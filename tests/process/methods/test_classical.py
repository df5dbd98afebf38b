"""What sets each beamformer, subspace method and root method apart."""

import numpy as np
import pytest
from scenes import complex_noise, snapshots, waves

from gridless.core import InputError, SensorArray
from gridless.process import METHODS, estimate, estimate_covariance

UNIFORM = np.arange(12) / 2
IRREGULAR = np.array([0, 0.7, 1.9, 2.6, 3.9, 4.6, 5.2, 6.5, 7.3, 8.4]) * 0.45
RING = 0.6 * np.array([[np.cos(t), np.sin(t)] for t in np.arange(8) * np.pi / 4])
SOLID = np.random.default_rng(0).uniform(-0.6, 0.6, (10, 3))
SPECTRAL = ["bartlett", "srp-phat", "mvdr", "music", "min-norm"]
ROOTED = ["root-music", "root-mvdr", "root-min-norm", "esprit"]
SHARP = ["mvdr", "music", "min-norm", *ROOTED, "irregular-root-music", "fd-root-music"]
SMOOTHED = [name for name, method in METHODS.items() if "smoothing" in method.options]


def scene(positions, truth_deg, count=100, snr_db=20, frequency=1.0, seed=0, **rest):
    rng = np.random.default_rng(seed)
    return snapshots(rng, positions, frequency, truth_deg, count, snr_db, speed=1.0, **rest)


def solve(data, positions, method, sources, frequency=1.0, **options):
    return estimate(data, SensorArray(positions, 1.0), frequency, method, sources, **options)


def finds(result, truth_deg, within_deg):
    found = result.bearings_deg
    return len(found) == len(truth_deg) and np.abs(found - truth_deg).max() < within_deg


def null_matrix(data, name, count):
    """Ψ of Xenaki and Gerstoft 2015, eq. 37-42."""
    covariance = data @ data.conj().T / data.shape[1]
    noise = np.linalg.svd(data).U[:, count:]
    vector = noise @ noise[0].conj()
    return {
        "mvdr": np.linalg.inv(covariance),
        "music": noise @ noise.conj().T / len(data),
        "min-norm": np.outer(vector, vector.conj()) / np.vdot(vector, vector) / len(data),
    }[name]


@pytest.mark.parametrize("method", SPECTRAL)
def test_spectra_are_the_textbook_formulas(method):
    data = 7 * scene(IRREGULAR, [-20, 31], snr_db=5)
    result = solve(data, IRREGULAR, method, 2)
    steering = waves(IRREGULAR, 1.0, result.evidence["grid_deg"], speed=1.0)
    covariance = data @ data.conj().T / 100
    beams = {"bartlett": covariance / 100, "srp-phat": covariance / np.abs(covariance) / 100}
    matrix = beams[method] if method in beams else null_matrix(data, method, 2)
    form = np.einsum("mg,mn,ng->g", steering.conj(), matrix, steering).real
    expected = np.maximum(form, 0) if method in beams else 1 / form
    np.testing.assert_allclose(result.evidence["spectrum"], expected, rtol=1e-5, atol=1e-7)
    assert np.abs(result.bearings_deg - result.evidence["grid_deg"][np.argmax(expected)]).min() < 0.13


@pytest.mark.parametrize("name", ["music", "mvdr", "min-norm"])
def test_root_methods_take_the_roots_nearest_the_circle(name):
    data = scene(UNIFORM, [-20, 8, 13], count=30, snr_db=3)
    matrix = null_matrix(data, name, 3)
    roots = np.roots([np.trace(matrix, lag) for lag in range(11, -12, -1)])
    inner = roots[np.argsort(np.abs(roots))][8:11]
    expected = np.sort(np.degrees(np.arcsin(np.angle(inner) / np.pi)))
    np.testing.assert_allclose(solve(data, UNIFORM, f"root-{name}", 3).bearings_deg, expected, atol=1e-5)


@pytest.mark.parametrize("method", SHARP)
def test_resolves_a_pair_inside_the_beam(method):
    data = scene(UNIFORM, [10, 14], snr_db=30)
    assert finds(solve(data, UNIFORM, method, 2), [10, 14], 0.3)
    assert not finds(solve(data, UNIFORM, "bartlett", 2), [10, 14], 2.0)


def test_roots_and_minimum_norm_resolve_sooner_than_the_music_spectrum():
    stack = [scene(UNIFORM, [10, 13], snr_db=3, seed=seed) for seed in range(30)]
    resolved = {
        method: sum(finds(solve(data, UNIFORM, method, 2), [10, 13], 1.5) for data in stack)
        for method in ("mvdr", "music", "min-norm", "root-music")
    }
    assert resolved["mvdr"] < resolved["music"] + 1 < min(resolved["min-norm"], resolved["root-music"]) - 5


def test_phat_ignores_the_sensors_gains():
    data = scene(IRREGULAR, [25], snr_db=10)
    uneven = data * np.logspace(0, 3, 10)[:, None]
    for method, same in (("srp-phat", True), ("bartlett", False)):
        before, after = (solve(y, IRREGULAR, method, 1).bearings_deg for y in (data, uneven))
        assert np.allclose(before, after, rtol=0, atol=1e-6) == same


def test_esprit_only_needs_the_shift():
    """A decaying wave is no steering vector, but has the same step from each sensor to the next."""
    truth_deg = [-10.0, 4.0]
    decaying = waves(UNIFORM, 1.0, truth_deg, speed=1.0) * np.exp(np.outer(UNIFORM, [-0.5, 0.3]))
    data = decaying @ complex_noise(np.random.default_rng(0), 2, 20)
    assert finds(solve(data, UNIFORM, "esprit", 2), truth_deg, 1e-5)
    assert not finds(solve(data, UNIFORM, "music", 2), truth_deg, 0.01)


def test_fourier_domain_roots_are_root_musics_on_a_uniform_line_and_need_enough_terms():
    data = scene(UNIFORM, [-33, 5, 10], snr_db=10)
    expected = solve(data, UNIFORM, "root-music", 3).bearings_deg
    assert finds(solve(data, UNIFORM, "fd-root-music", 3), expected, 0.02)
    assert not finds(solve(data, UNIFORM, "fd-root-music", 3, terms=15), expected, 0.5)
    with pytest.raises(InputError, match="2 to 2048 terms"):
        solve(data, UNIFORM, "fd-root-music", 3, terms=1)


def test_fourier_domain_roots_keep_a_weak_source_near_end_fire():
    for seed in range(10):
        data = scene(0.9 * UNIFORM, [-10, 80], 10, 0, seed=seed, amplitudes=np.array([3, 1]))
        expected = solve(data, 0.9 * UNIFORM, "root-music", 2).bearings_deg
        assert expected[1] > 70 and finds(solve(data, 0.9 * UNIFORM, "fd-root-music", 2), expected, 0.01)


@pytest.mark.parametrize("method", SHARP)
@pytest.mark.parametrize("truth_deg", [[10.0, 10.2], [-0.1, 0.1], [-78.0, 78.0]])
def test_exact_without_noise(method, truth_deg):
    assert finds(solve(scene(UNIFORM, truth_deg, snr_db=np.inf), UNIFORM, method, 2), truth_deg, 2e-3)


@pytest.mark.parametrize("method", SMOOTHED)
def test_smoothing_rescues_coherent_sources(method):
    truth_deg, rng = [-8.0, 1.0, 9.0], np.random.default_rng(0)
    echoes = waves(UNIFORM, 1.0, truth_deg, speed=1.0) @ [[1], [0.9], [0.8]]
    data = echoes * complex_noise(rng, 1, 200) + 0.003 * complex_noise(rng, 12, 200)
    assert finds(solve(data, UNIFORM, method, 3, smoothing=4), truth_deg, 0.3)
    assert method == "ap-gridless" or not finds(solve(data, UNIFORM, method, 3), truth_deg, 1.0)


def test_smoothing_and_loading_work_from_one_snapshot():
    data = scene(UNIFORM, [-30, 20], count=1, snr_db=40)
    assert finds(solve(data, UNIFORM, "root-music", 2, smoothing=4), [-30, 20], 0.3)
    assert finds(solve(data, UNIFORM, "mvdr", 2, loading=1.0), [-30, 20], 1.0)


def test_forward_backward_separates_a_coherent_pair_on_a_ring():
    rng = np.random.default_rng(0)
    pair = waves(RING, 1.0, [40, 75], 30.0, speed=1.0) @ [[1], [1j]]
    data = pair * complex_noise(rng, 1, 100) + 0.01 * complex_noise(rng, 8, 100)
    assert finds(solve(data, RING, "music", 2, forward_backward=True), [40, 75], 0.5)
    assert not finds(solve(data, RING, "music", 2), [40, 75], 3.0)


def test_averaging_is_refused_without_its_symmetry():
    for positions, options, message in [
        (IRREGULAR, {"smoothing": 3}, "uniform line"),
        (RING, {"smoothing": 2}, "uniform line"),
        (IRREGULAR, {"forward_backward": True}, "symmetric"),
        (UNIFORM, {"smoothing": 11}, "at most 10"),
        (UNIFORM, {"smoothing": 2, "range_m": 5.0}, "plane waves"),
    ]:
        with pytest.raises(InputError, match=message):
            solve(scene(positions, [10, 40]), positions, "music", 2, **options)


@pytest.mark.parametrize("method", ["bartlett", *SHARP, "ap-gridless", "ap-ula", "apg", "rd-apg"])
def test_a_grating_lobe_does_not_hide_a_weaker_source(method):
    levels = np.array([1, 0.4])
    aliased = solve(scene(1.6 * UNIFORM, [-25, 10], amplitudes=levels), 1.6 * UNIFORM, method, 2)
    assert finds(aliased, [-25, 10], 0.5) and "aliasing" in aliased.warnings[0]
    assert finds(solve(scene(UNIFORM, [74, -20], amplitudes=levels), UNIFORM, method, 2), [-20, 74], 1.0)


@pytest.mark.parametrize("method", ROOTED)
def test_a_root_that_no_direction_has_is_no_source(method):
    """At a fifth of a wavelength, a phase step of 2.8 rad belongs to no wave."""
    data = scene(0.4 * UNIFORM, [15], snr_db=30)
    data += np.exp(2.8j * np.arange(12))[:, None] * complex_noise(np.random.default_rng(1), 1, 100)
    result = solve(data, 0.4 * UNIFORM, method, 2)
    assert np.abs(result.bearings_deg - 15).min() < 0.2 and np.abs(result.bearings_deg).max() < 90


@pytest.mark.parametrize("method", ["mvdr", "min-norm", "root-mvdr", "root-min-norm"])
def test_a_dead_first_sensor(method):
    data = scene(UNIFORM, [-25, 30])
    data[0] = 1e-6 * complex_noise(np.random.default_rng(1), 100)
    assert finds(solve(data, UNIFORM, method, 2), [-25, 30], 1.0)


@pytest.mark.parametrize("method", SPECTRAL)
def test_two_sources_in_three_dimensions(method):
    result = solve(scene(SOLID, [70, 250], elevations_deg=[-30, 40]), SOLID, method, 2)
    within_deg = 6.0 if method in ("bartlett", "srp-phat") else 0.5  # each is in the other's side lobes
    assert finds(result, [70, 250], within_deg)
    np.testing.assert_allclose(result.elevations_deg, [-30, 40], atol=within_deg)
    assert result.evidence["spectrum"].shape == result.evidence["grid_elevation_deg"].shape


@pytest.mark.parametrize("method", SPECTRAL)
def test_a_band_settles_aliases_and_keeps_a_quiet_source_in_its_own_bins(method):
    frequencies = np.linspace(2.2, 3.8, 12)  # every one is aliased
    talkers = [(-42.0, 1.0) if index % 2 else (33.0, 1e-3) for index in range(12)]
    data = [
        level * scene(UNIFORM, [bearing], 30, 10, frequency, seed)
        for seed, (frequency, (bearing, level)) in enumerate(zip(frequencies, talkers))
    ]
    assert finds(solve(data, UNIFORM, method, 2, frequencies), [-42, 33], 0.5)


@pytest.mark.parametrize("method", ["bartlett", "srp-phat", "mvdr"])
def test_radio_stars_with_a_dead_antenna(field, method):
    data = np.load(field / "lofar-planar48/covariance.npz")
    array = SensorArray(data["positions"], float(data["speed"]))
    result = estimate_covariance(data["covariance"], array, data["frequency"], method, 3)
    assert finds(result, [97.6, 296.0, 300.0], 1.0)
    np.testing.assert_allclose(result.elevations_deg, [35.2, 32.7, 68.9], atol=1.0)


def test_towed_line_multipath(field):
    data = np.load(field / "towed-line128/snapshots.npz")
    band = (data["frequency"] >= 190) & (data["frequency"] <= 360)
    array = SensorArray(data["positions"], float(data["speed"]))
    result = estimate(data["snapshots"][band], array, data["frequency"][band], "bartlett", 3)
    assert finds(result, [64.5, 72.4, 77.4], 0.5)
