"""Birth, death, crossings and wrap-around."""

import numpy as np
import pytest

from gridless.process import Estimate
from gridless.process.streaming.kalman_tracker import Tracker


def follow(paths_deg, scatter_deg=0.3, seed=0):
    """Return each path's set of track numbers. Paths are (windows, sources), NaN where silent."""
    rng, tracker, numbers = np.random.default_rng(seed), Tracker(0.5), [[] for _ in paths_deg[0]]
    for step, truth_deg in enumerate(paths_deg):
        heard = np.flatnonzero(np.isfinite(truth_deg))
        bearings_deg = (truth_deg[heard] + scatter_deg * rng.standard_normal(len(heard))) % 360
        order, ones = np.argsort(bearings_deg), np.ones(len(heard))
        found = Estimate(bearings_deg[order], 0 * ones, scatter_deg * ones, ones, "test")
        for source, number in zip(heard[order], tracker.update(0.5 * step, found)):
            numbers[source].append(number)
    return numbers


def test_wrap_around_north():
    assert set(follow(np.linspace(340, 380, 20)[:, None])[0]) == {0}


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_crossing_tracks_keep_their_numbers(merged, seed):
    paths_deg = np.stack([np.linspace(70, 130, 40), np.linspace(125, 75, 40)], axis=1)
    if merged:  # too close to resolve: one bearing between them
        close = np.abs(paths_deg[:, 0] - paths_deg[:, 1]) < 5
        paths_deg[close] = np.stack([paths_deg[close].mean(axis=1), np.full(close.sum(), np.nan)], axis=1)
    first, second = follow(paths_deg, seed=seed)
    assert (first[0], second[0]) == (first[-1], second[-1]) == (0, 1)


@pytest.mark.parametrize("pause, numbers", [(4, {0}), (12, {0, 1})])
def test_a_track_survives_a_pause_and_dies_in_a_long_one(pause, numbers):
    assert set(follow(np.array([50.0] * 5 + [np.nan] * pause + [50.0] * 5)[:, None])[0]) == numbers


def test_a_new_source_gets_a_new_number():
    paths_deg = np.array([[50.0, np.nan]] * 5 + [[50.0, 20.0]] * 5)
    assert list(map(set, follow(paths_deg))) == [{0}, {1}]
