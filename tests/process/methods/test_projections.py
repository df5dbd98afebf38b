"""Alternating projections and irregular root-MUSIC, against the bound, the paper and real data."""

import csv

import numpy as np
import pytest
from scenes import complex_noise, reference_scene, snapshots, waves
from scipy.optimize import minimize_scalar

from gridless.core import SensorArray
from gridless.process import estimate

UNIFORM = np.arange(12) / 2
IRREGULAR = np.array([0, 0.7, 1.9, 2.6, 3.9, 4.6, 5.2, 6.5, 7.3, 8.4]) * 0.45


def solve(data, positions, method, sources, **options):
    return estimate(data, SensorArray(positions, 1.0), 1.0, method, sources, **options)


def scene(positions, truth_deg, count, snr_db, seed=0, **rest):
    return snapshots(np.random.default_rng(seed), positions, 1.0, truth_deg, count, snr_db, speed=1.0, **rest)


@pytest.mark.parametrize(
    ("method", "count", "snr_db", "most_ratio", "most_misses"),
    [
        ("ap-gridless", 1, 40, 1.15, 0.02),
        ("ap-gridless", 1, 100, 1.15, 0.02),
        ("ap-gridless", 10, 20, 1.15, 0.01),
        ("irregular-root-music", 10, 20, 1.25, 0.01),
    ],
)
def test_near_the_bound_at_any_scale(method, count, snr_db, most_ratio, most_misses):
    rng, errors, bounds, trials = np.random.default_rng(0), [], [], 300
    for _ in range(trials):
        positions, truth_deg, data, bound_deg = reference_scene(rng, count, snr_db)
        found = solve(data * 10 ** rng.uniform(-6, 6), positions, method, 3).bearings_deg
        if len(found) == 3 and np.abs(found - truth_deg).max() <= 3:
            errors.append(found - truth_deg)
            bounds.append(bound_deg)
    assert trials - len(errors) <= most_misses * trials
    assert np.linalg.norm(errors) / np.linalg.norm(bounds) <= most_ratio


def dense_ap_gridless(data, positions, count, norm, rounds):
    """Wagner et al. 2021, Alg. 4, on whole matrices, with the product's choice of scales."""
    size, grid = len(data), np.linspace(-1, 1, 401)
    data = data / np.linalg.norm(data)
    block = norm * np.block([[np.zeros((size, size)), data], [data.conj().T, data.conj().T @ data / size]])

    def steering(sines):
        return np.exp(2j * np.pi * np.outer(positions, sines))

    for _ in range(rounds):
        values, vectors = np.linalg.eigh(block / np.linalg.norm(block, 2))
        corner = ((vectors * np.maximum(values, 0)) @ vectors.conj().T)[:size, :size]
        noise = np.linalg.eigh(corner).eigenvectors[:, : -min(count, np.linalg.matrix_rank(corner, 1e-10))]

        def null(sines, noise=noise):
            return np.sum(np.abs(noise.conj().T @ steering(sines)) ** 2, axis=0).squeeze()

        depths = null(grid)
        minima = np.flatnonzero((depths[1:-1] < depths[:-2]) & (depths[1:-1] < depths[2:])) + 1
        minima = minima[np.argsort(depths[minima])[:count]]
        sines = [minimize_scalar(null, tuple(grid[i - 1 : i + 2]), tol=1e-9).x for i in minima]
        duals = np.linalg.pinv(steering(sines))
        powers = np.diag(duals @ corner @ duals.conj().T).real
        block[:size, :size] = (steering(sines) * powers) @ steering(sines).conj().T
    return np.sort(np.degrees(np.arcsin(sines)))


@pytest.mark.parametrize(("count", "norm"), [(1, 1.0), (4, 0.6), (14, 0.6)])
@pytest.mark.parametrize("rounds", [1, 2, 7])
def test_each_step_is_the_printed_algorithms(count, norm, rounds):
    data = scene(IRREGULAR, [-31, 5, 27], count, 10)
    result = solve(data, IRREGULAR, "ap-gridless", 3, max_iterations=rounds, tolerance=0.0, rooting=False)
    np.testing.assert_allclose(
        result.bearings_deg, dense_ap_gridless(data, IRREGULAR, 3, norm, rounds), atol=1e-5
    )


@pytest.mark.parametrize("method", ["ap-gridless", "ap-ula", "apg", "rd-apg"])
def test_says_when_it_has_not_converged(method):
    data = scene(UNIFORM, [-5, 5], 20, 40)
    stopped, finished = solve(data, UNIFORM, method, 2, max_iterations=2), solve(data, UNIFORM, method, 2)
    assert not stopped.converged and stopped.iterations == 2 and "limit" in stopped.warnings[0]
    assert finished.converged and finished.iterations > 2 and not finished.warnings
    nulls = finished.evidence["null_spectrum"]
    assert np.abs(np.abs(finished.evidence["grid_deg"][np.argmin(nulls)]) - 5) < 0.3


@pytest.mark.parametrize("method", ["ap-gridless", "ap-ula", "apg"])
def test_coherent_sources_need_no_smoothing(method):
    truth_deg, rng = [-28.0, -6.0, 17.0], np.random.default_rng(0)
    echoes = waves(UNIFORM, 1.0, truth_deg, speed=1.0) @ [[1], [0.5j], [-0.2]]
    data = echoes * complex_noise(rng, 1, 30) + 0.01 * complex_noise(rng, 12, 30)
    np.testing.assert_allclose(solve(data, UNIFORM, method, 3).bearings_deg, truth_deg, atol=1.0)
    np.testing.assert_allclose(solve(data[:, :1], UNIFORM, method, 3).bearings_deg, truth_deg, atol=1.0)
    assert np.abs(solve(data, UNIFORM, "irregular-root-music", 3).bearings_deg - truth_deg).max() > 1.0


def test_holding_the_rank_removes_the_bias():
    """The Toeplitz projection alone leaves T of full rank; APG holds its rank, and AP-Gridless its waves."""
    truth_deg = [-28.0, -6.0, 17.0]
    data = scene(UNIFORM, truth_deg, 1, np.inf)
    ula, apg, gridless = (
        np.abs(solve(data, UNIFORM, method, 3).bearings_deg - truth_deg).max()
        for method in ("ap-ula", "apg", "ap-gridless")
    )
    assert gridless < 1e-5 and 2 * apg < ula < 0.5


def test_reduced_dimension_apg_stops_before_weak_sources_fade():
    truth_deg = [-28.0, -6.0, 17.0]
    for seed in range(10):
        data = scene(UNIFORM, truth_deg, 30, 5, seed, amplitudes=np.array([3, 1, 0.7]))
        reduced, full = solve(data, UNIFORM, "rd-apg", 3), solve(data, UNIFORM, "apg", 3)
        np.testing.assert_allclose(reduced.bearings_deg, truth_deg, atol=1.5)
        assert reduced.converged and reduced.iterations < full.iterations


@pytest.mark.parametrize("method", ["irregular-root-music", "ap-gridless", "bartlett", "music"])
def test_talker_in_an_office(field, gridless, method):
    folder = field / "kinect-line4"
    flags = ["--profile", folder / "profile.toml", "--sources", 1, "--band", 500, 3000, "--method", method]
    result = gridless("process", *sorted(folder.glob("ch*.wav")), *flags)
    bearings_deg = [float(row["bearing_deg"]) for row in csv.DictReader(result.stdout.splitlines())]
    assert result.exit_code == 0 and abs(np.median(bearings_deg) - 15.2) < 2


@pytest.mark.parametrize("method", ["ap-gridless", "apg"])
def test_radar_targets_from_one_snapshot(field, method):
    data = np.load(field / "radar-line86/snapshots.npz")
    result = solve(data["snapshots"], data["positions"], method, 2)
    assert result.converged
    np.testing.assert_allclose(result.bearings_deg, [0, 7], atol=0.3)
