"""Two loudspeakers that play one signal look like one source between them, but for a comb at each sensor."""

import numpy as np
import pytest
from accuracy_metrics import band_noise, in_the_open
from rooms import ARRAYS, frames_of, in_room, misses_deg, talker
from scipy import signal

from gridless.core import SensorArray, unit_vectors
from gridless.process.auto.phantoms import _refitted
from gridless.process.manifold.free_field import free_field
from gridless.process.model.problem import Band

RATE, TRUTH_DEG = 16000, [-15.0, 42.0]


def estimates(rng, heard, name, **settings):
    heard = heard / heard.std() + 0.02 * rng.standard_normal(heard.shape)
    return [frame.estimate for frame in frames_of(heard / 20, RATE, ARRAYS[name], **settings)]


@pytest.mark.parametrize("name", ["ring8", "line8", "solid6", "grid16"])
@pytest.mark.parametrize("own_share, lag", [(0, 0), (0, 2), (0.5, 0)], ids=["mono", "off centre", "stereo"])
def test_each_loudspeaker_has_a_row_and_their_phantom_has_none(rng, name, own_share, lag):
    common, left, right = (band_noise(rng, RATE, 200, 7000) for _ in range(3))
    sounds = [common + own_share * left, np.roll(common, lag) + own_share * right]
    for estimate in estimates(rng, in_the_open(sounds, ARRAYS[name], TRUTH_DEG), name):
        misses = misses_deg(estimate.bearings_deg, TRUTH_DEG)
        assert misses.min(axis=0).max() < 10 and misses.min(axis=1).max() < 10


@pytest.mark.parametrize(
    "settings, count", [({"sources": 1}, 1), ({"sources": 2}, 2), ({"max_sources": 1}, 1)]
)
def test_a_count_is_filled_with_the_loudspeakers(rng, settings, count):
    heard = in_the_open([band_noise(rng, RATE, 200, 7000)] * 2, ARRAYS["ring8"], TRUTH_DEG)
    for estimate in estimates(rng, heard, "ring8", **settings):
        assert misses_deg(estimate.bearings_deg, TRUTH_DEG).min(axis=1) == pytest.approx([0] * count, abs=5)


@pytest.mark.parametrize("name", ["ring8", "square4", "line4"])
def test_a_talker_in_a_room_on_unequal_sensors_is_not_split(rng, name):
    place, size_m = 1.5 * unit_vectors(20.0), [6, 5, 3]
    heard = in_room(
        ARRAYS[name], [talker(rng, 2 * RATE, RATE)], [place], size_m, np.array([2.5, 2, 1]), 0.4, RATE
    )
    heard *= 10 ** (rng.uniform(-4, 4, heard.shape[1]) / 20)
    for estimate in estimates(rng, heard, name):
        assert estimate.bearings_deg == pytest.approx([20], abs=8)


def test_a_real_source_between_two_others_keeps_its_row(rng):
    sounds, truth_deg = [band_noise(rng, RATE, 200, 7000) for _ in range(3)], [10.0, 40.0, 70.0]
    for estimate in estimates(rng, in_the_open(sounds, ARRAYS["ring8"], truth_deg), "ring8"):
        assert estimate.bearings_deg == pytest.approx(truth_deg, abs=1)


@pytest.mark.parametrize("truth_deg", [[5.0, 65.0], [20.0, 85.0], [100.0, 155.0]])
def test_two_steady_noises_leave_no_ghost_between_them(rng, truth_deg):
    sounds = signal.lfilter([1], [1, -0.8], rng.standard_normal((2, 2 * RATE)))
    for estimate in estimates(rng, in_the_open(sounds, ARRAYS["square4"], truth_deg), "square4"):
        assert np.all(misses_deg(estimate.bearings_deg, truth_deg).min(axis=1) < 10)
        assert len(estimate.bearings_deg) == 2


def test_two_loudspeakers_before_an_array_too_wide_for_a_grid(rng):
    array = SensorArray(np.vstack([0.015 * unit_vectors(np.arange(16) * 22.5), [[0, 4, 0], [3, 0, 0]]]))
    frequencies_hz, pair = np.linspace(3000, 8000, 200), array.directions(np.array([-30.0, 30.0]))
    waves = np.exp(2j * np.pi * frequencies_hz[:, None, None] * array.leads_s(pair)).sum(axis=2)
    snapshots = waves[..., None] * rng.standard_normal((200, 1, 80)).view(complex)
    snapshots += 0.05 * rng.standard_normal((200, 18, 80)).view(complex)
    found = list(_refitted(Band(snapshots, frequencies_hz, free_field(array)), pair, 0.9))
    np.testing.assert_array_equal([each.direction for each in found], pair)
