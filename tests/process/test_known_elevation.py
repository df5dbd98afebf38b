"""With `elevation_deg`, every method searches the bearing alone."""

import csv

import numpy as np
import pytest
import soundfile
from scenes import delayed, snapshots, travel_times, waves

from gridless.core import InputError, Profile, SensorArray
from gridless.process import METHODS, estimate, estimate_many

TURNS = np.arange(7) * 2 * np.pi / 7
RING = 0.55 * np.c_[np.cos(TURNS), np.sin(TURNS), 0 * TURNS]
WALL = RING[:, [0, 2, 1]]
SOLID = np.random.default_rng(0).uniform(-0.6, 0.6, (8, 3))
ANY_ARRAY = [name for name, method in METHODS.items() if method.geometry == "any"]


def scene(positions, bearings_deg, elevation_deg, snr_db=25, seed=0, frequency=1.0):
    rng = np.random.default_rng(seed)
    return snapshots(
        rng, positions, frequency, bearings_deg, 40, snr_db, elevations_deg=elevation_deg, speed=1.0
    )


def misses_deg(result, truth_deg):
    assert len(result.bearings_deg) == len(truth_deg)
    return np.abs((result.bearings_deg[:, None] - truth_deg + 180) % 360 - 180).min(axis=0)


@pytest.mark.parametrize("method", ANY_ARRAY)
@pytest.mark.parametrize(
    "positions, truth_deg, elevation_deg",
    [(RING, [0.0, 180.0], 0.0), (WALL, [40.0, 320.0], 15.0), (SOLID, [100.0, 250.0], -35.0)],
    ids=["level", "upright", "solid"],
)
def test_every_method_keeps_to_the_circle(method, positions, truth_deg, elevation_deg):
    array = SensorArray(positions, 1.0)
    for truth in (truth_deg[:1], truth_deg):
        data = scene(positions, truth, elevation_deg)
        result = estimate(data, array, 1.0, method, len(truth), elevation_deg=elevation_deg)
        is_beam = method in ("bartlett", "srp-phat", "omp") and len(truth) > 1  # pulled by side lobes
        assert misses_deg(result, truth).max() < (8 if is_beam else 1.5)
        np.testing.assert_allclose(result.elevations_deg, elevation_deg, atol=1e-9)
        assert all(value is not None for value in result.evidence.values())


@pytest.mark.parametrize("method", ["auto", "music", "omp"])
def test_a_band_and_a_source_below_a_level_array(method):
    frequencies = np.linspace(0.5, 1.0, 6)
    data = [scene(RING, [215.0], -20.0, 10, seed, frequency) for seed, frequency in enumerate(frequencies)]
    result = estimate(data, SensorArray(RING, 1.0), frequencies, method, elevation_deg=-20)
    assert misses_deg(result, [215.0]).max() < 1 and result.elevations_deg == pytest.approx(-20)


def test_the_error_bar_is_the_bound_for_one_unknown_angle():
    stack = [scene(SOLID, [70.0], 50.0, 10, seed) for seed in range(200)]
    results = estimate_many(stack, SensorArray(SOLID, 1.0), 1.0, "ml", 1, elevation_deg=50)
    left, right = waves(SOLID, 1.0, [69.95, 70.05], 50.0, speed=1.0).T
    bound_deg = np.sqrt(0.1 / (2 * 40 * len(SOLID) * np.var(np.angle(right / left) / 0.1)))
    assert np.mean([result.std_deg for result in results]) == pytest.approx(bound_deg, rel=0.05)
    assert np.std([result.bearings_deg for result in results]) == pytest.approx(bound_deg, rel=0.15)


def test_a_line_refuses_an_elevation():
    positions = np.arange(6) / 2
    data, line = scene(positions, [20.0], 0.0), SensorArray(positions, 1.0)
    assert estimate(data, line, 1.0, "ml", 1, elevation_deg=0).bearings_deg == pytest.approx(20, abs=0.3)
    with pytest.raises(InputError, match="leave the elevation out"):
        estimate(data, line, 1.0, "ml", 1, elevation_deg=10)


def test_the_flag(tmp_path, gridless):
    rng, positions = np.random.default_rng(0), 0.1 * RING
    heard = delayed(rng.normal(size=8000), travel_times(positions, [130], 25.0)[:, 0], 8000)
    soundfile.write(tmp_path / "x.wav", 0.1 * (heard + 0.1 * rng.normal(size=heard.shape)), 8000)
    (tmp_path / "p.toml").write_text(Profile("ring", SensorArray(positions)).to_toml())
    run = gridless("process", tmp_path / "x.wav", "--profile", tmp_path / "p.toml", "--elevation", 25)
    rows = [(row["bearing_deg"], row["elevation_deg"]) for row in csv.DictReader(run.stdout.splitlines())]
    assert rows and np.all(np.abs(np.array(rows, float) - [130, 25]) < [0.5, 1e-6])
