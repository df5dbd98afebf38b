"""The three gridless methods on every kind of array, and on sources closer than a beam."""

import itertools
from pathlib import Path

import gridless_metrics
import numpy as np
import pytest
import rooms
from gridless_metrics import GRIDLESS, SHAPES
from hypothesis import given
from hypothesis import strategies as st
from scenes import complex_noise, snapshots, waves

import gridless.hardware_profiles
from gridless.core import SensorArray, load_profile, unit_vectors
from gridless.process import METHODS, estimate

PROFILES = sorted(path.stem for path in Path(gridless.hardware_profiles.__file__).parent.glob("*.toml"))
UNIFORM = np.arange(12) / 2
each_method = pytest.mark.parametrize("method", GRIDLESS)


def solve(data, positions, method, sources, **options):
    return estimate(data, SensorArray(positions, 1.0), 1.0, method, sources, **options)


@each_method
@pytest.mark.parametrize("profile", PROFILES)
def test_the_contract_on_every_profile(method, profile):
    positions, rng = gridless_metrics.unaliased_positions(profile), np.random.default_rng(0)
    is_line = load_profile(profile).array.is_line
    truth_deg, elevation_deg = ([-23.3, 41.6], 0.0) if is_line else ([41.6, 305.0], 25.0)

    def check(data, positions, sources, count=2, **options):
        result = solve(data, positions, method, sources, **options)
        assert result.converged and len(result.bearings_deg) == count
        np.testing.assert_allclose(result.bearings_deg, truth_deg[:count], atol=1.0)
        np.testing.assert_allclose(result.elevations_deg, np.nan if is_line else elevation_deg, atol=3.0)
        return result

    def scene(count, snr_db, **rest):
        rest |= {"elevations_deg": elevation_deg, "speed": 1.0}
        return snapshots(rng, positions, 1.0, truth_deg[:count], 100, snr_db, **rest)

    data, order = scene(2, 30), rng.permutation(len(positions))
    result = check(data, positions, 2)
    np.testing.assert_allclose(result.powers, 1.0, rtol=0.25)
    assert np.all(np.abs(result.bearings_deg - truth_deg) < 5 * result.std_deg) and result.std_deg.max() < 1.5
    evidence = result.evidence
    grid = unit_vectors(evidence["grid_deg"], evidence.get("grid_elevation_deg", 0.0))
    nearest = np.argmax(grid @ unit_vectors(truth_deg, elevation_deg).T, axis=0)
    curve = evidence["dual_polynomial"] if method == "grid-free-cs" else 1 - evidence["null_spectrum"]
    assert curve.min() < curve[nearest].min() > 0.9 and curve.max() < 1 + 1e-5
    for same in (check(1e-6 * data[order], positions[order], 2), check(1e6 * data, positions + 17.3, None)):
        np.testing.assert_allclose(same.bearings_deg, result.bearings_deg, atol=0.01)
    check(scene(2, np.inf), positions, 2)
    range_m = 4 * np.ptp(positions)
    check(scene(1, 30, range_m=range_m), positions, 1, 1, range_m=range_m)
    check(scene(1, 0, amplitudes=0.0), positions, None, 0)


@each_method
@pytest.mark.parametrize("shape", SHAPES)
def test_near_the_bound_on_any_array(method, shape):
    ratio, misses = gridless_metrics.two_source_accuracy(method, shape, 60)
    assert ratio <= 1.3 and misses <= 0.02


@each_method
@given(st.integers(0, 2**32), st.sampled_from([2, 3]), st.integers(1, 3))
def test_exact_without_noise_on_any_array(method, seed, dimensions, sources):
    rng = np.random.default_rng(seed)
    positions = rng.uniform(-0.8, 0.8, (14, dimensions))
    bearings_deg = rng.uniform(0, 360) + 120 * np.arange(sources) + rng.uniform(-20, 20, sources)
    elevations_deg = rng.uniform(5 if dimensions == 2 else -50, 50, sources)
    data = waves(positions, 1.0, bearings_deg, elevations_deg, speed=1.0) @ complex_noise(rng, sources, 8)
    result = solve(data, positions, method, sources)
    cosines = (
        unit_vectors(bearings_deg, elevations_deg)
        @ unit_vectors(result.bearings_deg, result.elevations_deg).T
    )
    assert cosines.max(axis=1).min() > np.cos(np.radians(0.05))


@each_method
@pytest.mark.parametrize("bend, shape", [(0.08, "line"), (0.2, "planar")])
def test_a_bent_line_needs_no_elevation(method, bend, shape):
    along = np.linspace(-1, 1, 10)
    positions = np.c_[2 * along, bend * along**2]
    assert SensorArray(positions).shape == shape
    data = snapshots(np.random.default_rng(0), positions, 1.0, [25.0, 50.0], 100, 40, speed=1.0)
    np.testing.assert_allclose(solve(data, positions, method, 2).bearings_deg, [25, 50], atol=1.0)


@pytest.mark.parametrize("method, least", [*zip(GRIDLESS, (0.9, 0.9, 0.85))])
def test_a_close_pair_on_irregular_lines(method, least):
    assert gridless_metrics.irregular_line_outcomes(method, "close", 100)[0].mean() >= least
    resolved, warned = gridless_metrics.irregular_line_outcomes(method, "easy", 100)
    assert resolved.all() and warned.mean() <= 0.02


@given(st.integers(0, 2**32))
def test_the_roots_are_the_polynomials_on_a_uniform_line(seed):
    data = snapshots(np.random.default_rng(seed), UNIFORM, 1.0, [-40, 10, 13], 50, 12, speed=1.0)
    noise = np.linalg.svd(data).U[:, 3:]
    roots = np.roots([np.trace(noise @ noise.conj().T, lag) for lag in range(11, -12, -1)])
    expected = np.sort(np.degrees(np.arcsin(np.angle(roots[np.argsort(np.abs(roots))][8:11]) / np.pi)))
    np.testing.assert_allclose(
        solve(data, UNIFORM, "irregular-root-music", 3).bearings_deg, expected, atol=1e-3
    )


def test_rooting_resolves_on_a_ring_what_its_minima_merge():
    positions, rng, resolved = rooms.ring(12, 0.9), np.random.default_rng(0), np.zeros(2)
    for _ in range(40):
        data = snapshots(rng, positions, 1.0, [100, 109], 50, 6, speed=1.0)
        for rooting in (False, True):
            found = solve(
                data, positions, "irregular-root-music", 2, rooting=rooting, elevation_deg=0
            ).bearings_deg
            resolved[int(rooting)] += len(found) == 2 and np.abs(found - [100, 109]).max() < 4.5
    assert resolved[1] >= 36 and resolved[0] <= 20


@pytest.mark.parametrize("frequencies", [1.0, [0.8, 0.9, 1.0]])
def test_ap_gridless_warns_of_a_source_that_it_has_merged(frequencies):
    rng = np.random.default_rng(0)
    data = [snapshots(rng, UNIFORM, f, [-30, 10, 14], 50, 20, speed=1.0) for f in np.atleast_1d(frequencies)]
    for sources in (2, 3):
        result = estimate(np.squeeze(data), SensorArray(UNIFORM, 1.0), frequencies, "ap-gridless", sources)
        assert any("unexplained" in warning for warning in result.warnings) == (sources == 2)


def test_no_method_is_another_in_disguise():
    """The pairs that may agree are explained in docs/methods.md."""
    rng, found = np.random.default_rng(0), {name: [] for name in METHODS}
    for truth_deg, count, snr_db in [([-23, 41], 40, 10), ([10, 16], 40, 8), ([-50, 5], 12, 0)]:
        data = snapshots(rng, UNIFORM[:8], 1.0, truth_deg, count, snr_db, speed=1.0)
        for name, bearings_deg in found.items():
            bearings_deg.extend(np.resize(solve(data, UNIFORM[:8], name, 2).bearings_deg, 2))
    alike = {
        frozenset(pair)
        for pair in itertools.combinations(METHODS, 2)
        if np.allclose(*(found[name] for name in pair), rtol=0, atol=1e-3)
    }
    explained = [{"root-music", "fd-root-music", "irregular-root-music"}, {"map-rounding", "map-exact"}]
    assert [pair for pair in alike if not any(pair <= group for group in explained)] == []


@each_method
def test_real_talkers_and_stars(field, method):
    for folder, files in (("respeaker-square4", "one-50*"), ("lab-solid7", "one-a100-3*")):
        assert gridless_metrics.talker_errors_deg(field, folder, method, files).max() < 10
    assert gridless_metrics.star_errors_deg(field, method).max() < 1


def test_a_bands_evidence_comes_from_below_the_aliasing_limit():
    rng, frequencies = np.random.default_rng(0), [0.8, 2.1, 2.6]
    data = [snapshots(rng, UNIFORM, f, [50.0], 30, 10 * f, speed=1.0) for f in frequencies]
    evidence = estimate(data, SensorArray(UNIFORM, 1.0), frequencies, "irregular-root-music", 1).evidence
    assert evidence["frequency_hz"] == 0.8
    assert evidence["grid_deg"][np.argmin(evidence["null_spectrum"])] == pytest.approx(50, abs=1)


def test_ap_gridless_splits_a_coherent_pair_inside_the_beam():
    rng, steering = np.random.default_rng(0), waves(UNIFORM, 1.0, [10, 15], speed=1.0)
    for _ in range(20):
        data = steering @ complex_noise(rng, 1, 50)[[0, 0]] + 0.2 * complex_noise(rng, 12, 50)
        np.testing.assert_allclose(solve(data, UNIFORM, "ap-gridless", 2).bearings_deg, [10, 15], atol=2.5)
