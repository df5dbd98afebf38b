"""Figures for the three gridless methods, which the tests check and `benchmarks.methods` prints.

Speed and frequency are 1, so positions are in wavelengths.
"""

import time

import numpy as np
import rooms
from accuracy_metrics import field_frames, lofar_misses_deg
from scenes import complex_noise, waves

from gridless.core import SensorArray, load_profile
from gridless.process import estimate

GRIDLESS = ("irregular-root-music", "ap-gridless", "grid-free-cs")
SHAPES = ("uma-8", "kraken-circle", "random flat", "random solid", "bent line")
SPARSE_LINE = np.array([0, 1, 6, 9, 11, 13]) / 2


def unaliased_positions(profile):
    """Return a profile's positions in wavelengths, at 0.9 of the frequency where it aliases."""
    array = load_profile(profile).array
    return array.positions * 0.9 * array.aliasing_hz / array.speed


def _random_scene(rng, shape):
    """Return positions, and the bearings and elevations of two sources that are well apart."""
    if shape == "bent line":  # by 5 % of its length, so that it counts as flat
        along = np.linspace(-1, 1, 10)
        return np.c_[2 * along, 0.2 * along**2], rng.uniform([-60, 15], [-15, 60]), np.zeros(2)
    bearings_deg = rng.uniform(0, 360) + np.array([0, rng.uniform(90, 270)])
    if shape == "random solid":
        return rng.uniform(-0.7, 0.7, (10, 3)), bearings_deg, rng.uniform(-50, 50, 2)
    positions = rng.uniform(-0.8, 0.8, (10, 2)) if shape == "random flat" else unaliased_positions(shape)
    return positions, bearings_deg, rng.uniform(10, 50, 2)


def _bound_deg(positions, angles_deg, signals, noise_power):
    """Return the deterministic CRB on each bearing, by differences of `waves`. `angles_deg` is (2, K)."""

    def steering(change_deg):
        return waves(positions, 1.0, *(angles_deg + np.array(change_deg)[:, None]), speed=1.0)

    steps = [(0.01, 0), (0, 0.01)][: 1 + angles_deg[1].any()]
    slopes = np.hstack([steering(step) - steering(np.negative(step)) for step in steps]) / 0.02
    off = slopes - steering((0, 0)) @ np.linalg.lstsq(steering((0, 0)), slopes)[0]
    shared = np.tile(signals.conj() @ signals.T, (len(steps), len(steps)))
    information = 2 / noise_power * (off.conj().T @ off * shared).real
    return np.sqrt(np.diag(np.linalg.inv(information)))[: len(signals)]


def two_source_accuracy(method, shape, trials, seed=0):
    """Return RMSE over the CRB at 20 dB and 30 snapshots, less the misses (over 3°), and their share."""
    rng, errors, bounds = np.random.default_rng(seed), [], []
    for _ in range(trials):
        positions, bearings_deg, elevations_deg = _random_scene(rng, shape)
        signals = complex_noise(rng, 2, 30)
        data = waves(positions, 1.0, bearings_deg, elevations_deg, speed=1.0) @ signals
        data += 0.1 * complex_noise(rng, *data.shape)
        known = {"elevation_deg": 0.0} if shape == "bent line" else {}
        found_deg = estimate(data, SensorArray(positions, 1.0), 1.0, method, 2, **known).bearings_deg
        misses_deg = rooms.misses_deg(found_deg, bearings_deg).min(axis=0, initial=180)
        if misses_deg.max() <= 3:
            errors.append(misses_deg)
            bounds.append(_bound_deg(positions, np.array([bearings_deg, elevations_deg]), signals, 0.01))
    return np.linalg.norm(errors) / np.linalg.norm(bounds), 1 - len(errors) / trials


def irregular_line_outcomes(method, scene, trials, seed=0):
    """Return whether each trial of the "close" or "easy" scene is resolved, and whether it has a warning.

    Each of the line's 12 sensors is moved along it by up to 0.2 wavelengths, anew in each trial.
    """
    truth_deg, count, snr_db = {"close": ([10.0, 13.0], 50, 5), "easy": ([-23.3, 41.6], 100, 20)}[scene]
    rng, outcomes = np.random.default_rng(seed), []
    for _ in range(trials):
        positions = np.arange(12) / 2 + rng.uniform(-0.2, 0.2, 12)
        data = waves(positions, 1.0, truth_deg, speed=1.0) @ complex_noise(rng, 2, count)
        data += 10 ** (-snr_db / 20) * complex_noise(rng, 12, count)
        result = estimate(data, SensorArray(positions, 1.0), 1.0, method, 2)
        found_deg = result.bearings_deg
        is_resolved = len(found_deg) == 2 and np.abs(found_deg - truth_deg).max() < np.ptp(truth_deg) / 2
        outcomes.append((is_resolved, bool(result.warnings)))
    return np.transpose(outcomes)


def sparse_line_share(method, sources, trials, count=1000, snr_db=10, seed=0):
    """Return how often all sources are counted and found within 1°. They are about evenly spread in sine."""
    rng, right = np.random.default_rng(seed), 0
    for _ in range(trials):
        sines = (
            (np.arange(sources) - (sources - 1) / 2 + rng.uniform(-0.1, 0.1, sources)) * 1.7 / max(sources, 2)
        )
        truth_deg = np.degrees(np.arcsin(sines))
        data = 10 ** (-snr_db / 20) * complex_noise(rng, 6, count)
        data += waves(SPARSE_LINE, 1.0, truth_deg, speed=1.0) @ complex_noise(rng, sources, count)
        found_deg = estimate(data, SensorArray(SPARSE_LINE, 1.0), 1.0, method).bearings_deg
        right += len(found_deg) == sources and np.abs(found_deg - truth_deg).max(initial=0) < 1
    return right / trials


def talker_errors_deg(field, folder, method, files="one-*"):
    """Return the median error over the 1 s windows of each recording of one talker."""
    medians = []
    for path in sorted((field / folder).glob(files)):
        truth_deg = float(path.stem.split("-")[-1]) if folder == "lab-solid7" else 270.0
        frames = field_frames(path.parent, path.name, method=method, sources=1, window_s=1.0)
        found_deg = np.concatenate([frame.estimate.bearings_deg for frame in frames])
        medians.append(np.median(rooms.misses_deg(found_deg, truth_deg)))
    return np.array(medians)


def star_errors_deg(field, method):
    """Return each star's angle on the sky to the nearest of three sources."""
    return lofar_misses_deg(field, method, 3)[0]


def speech_speed(method, talkers, duration_s=6.0):
    """Return seconds of `uma-8` sound per CPU second with default settings, and the share within 10°."""
    positions = load_profile("uma-8").array.positions
    samples, truth_deg = rooms.random_room(
        np.random.default_rng(0), positions, talkers, rooms.talker, duration_s, 48000
    )
    rooms.frames_of(samples[:48000], 48000, positions, method=method)  # loads the compiled code
    began_s = time.process_time()
    frames = rooms.frames_of(samples, 48000, positions, method=method)
    spent_s, (found, present, _, _) = time.process_time() - began_s, rooms.score(frames, truth_deg)
    return duration_s / spent_s, found / present
