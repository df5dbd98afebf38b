"""What `auto` says of each source, the limits on their number, and the classifier's upkeep."""

import numpy as np
import pytest
import rooms
from accuracy_metrics import band_noise, in_the_open
from rooms import ARRAYS, frames_of
from scenes import complex_noise, waves

from gridless.core import InputError, SensorArray
from gridless.process import estimate
from gridless.process.auto.wideband import for_usual_scenes
from gridless.process.manifold.free_field import free_field

RATE = 16000


def three_bands(rng):
    sounds = [band_noise(rng, RATE, low, low + 1000) for low in (500, 2500, 5000)]
    heard = in_the_open(sounds, ARRAYS["ring8"], [200.0, 40.0, 300.0], 20.0)
    return heard + 0.1 * rng.standard_normal(heard.shape)


@pytest.mark.parametrize("method", ["auto", "music"])
def test_each_source_has_its_own_band(rng, method):
    found = frames_of(three_bands(rng), RATE, ARRAYS["ring8"], method=method)[0].estimate
    np.testing.assert_allclose(found.bearings_deg, [40, 200, 300], atol=2)
    np.testing.assert_allclose(found.frequency_hz, [3000, 1000, 5500], atol=100)
    np.testing.assert_allclose(found.bandwidth_hz, 900, atol=150)
    assert found.confidence.min() > 0.9


def test_at_most_so_many_and_none_in_silence(rng):
    heard = np.vstack([three_bands(rng), 0.1 * rng.standard_normal((RATE, 8))])
    counts = [len(frame.tracks) for frame in frames_of(heard, RATE, ARRAYS["ring8"], max_sources=2)]
    assert counts == [2, 2, 0, 0]


def test_a_given_count_takes_the_likeliest_and_doubts_the_rest(rng):
    found = frames_of(three_bands(rng), RATE, ARRAYS["ring8"], sources=5)[0].estimate
    assert len(found.bearings_deg) == 5
    np.testing.assert_allclose(found.bearings_deg[found.confidence > 0.5], [40, 200, 300], atol=1)


def test_a_higher_bar_keeps_just_the_rows_above_it(rng):
    samples, _ = rooms.random_room(rng, ARRAYS["square4"], 3)
    low, high = (
        np.concatenate([f.estimate.confidence for f in frames_of(samples, RATE, ARRAYS["square4"], **given)])
        for given in ({"min_confidence": 0.02}, {"min_confidence": 0.8})
    )
    assert 0 < len(high) < len(low)
    np.testing.assert_allclose(np.sort(high), np.sort(low[low >= 0.8]))


@pytest.mark.parametrize("sources", [None, 7])
def test_seven_carriers_on_five_antennas(rng, sources):
    positions, truth_deg, light = rooms.ring(5, 0.2), np.arange(7) * 50.0 + 20, 299792458.0
    offsets_hz, time_s = rng.permutation(np.linspace(-9e5, 9.5e5, 7)), np.arange(2**16) / 2.4e6
    heard = complex_noise(rng, len(time_s), 5) + sum(
        np.exp(2j * np.pi * offset * time_s)[:, None]
        * waves(positions, 434e6 + offset, [bearing], speed=light).T
        for offset, bearing in zip(offsets_hz, truth_deg)
    )
    found = frames_of(heard, 2.4e6, positions, light, 434e6, sources=sources)[0].estimate
    np.testing.assert_allclose(found.bearings_deg, truth_deg, atol=1)
    np.testing.assert_allclose(found.frequency_hz, 434e6 + offsets_hz, atol=3000)


def test_three_talkers_on_two_microphones(rng):
    pair, truth_deg = rooms.line(0, 0.5), [-40.0, 5.0, 35.0]
    heard = in_the_open([rooms.talker(rng, 2 * RATE, RATE) for _ in truth_deg], pair, truth_deg)
    for frame in frames_of(heard + 0.02 * rng.standard_normal(heard.shape), RATE, pair, window_s=1.0):
        np.testing.assert_allclose(frame.estimate.bearings_deg, truth_deg, atol=1)


def test_a_loud_tone_on_unequal_microphones(rng):
    tone = np.sin(2 * np.pi * 1000 * np.arange(RATE) / RATE)
    heard = in_the_open([tone], ARRAYS["square4"], [140.0]) * [1, 0.7, 0.85, 1.2]
    for frame in frames_of(heard + 0.003 * rng.standard_normal(heard.shape), RATE, ARRAYS["square4"]):
        np.testing.assert_allclose(frame.estimate.bearings_deg, [140], atol=2)


@pytest.mark.parametrize("seed", range(6))
def test_two_noises_inside_one_beam(seed):
    rng, tiny = np.random.default_rng(seed), rooms.ring(4, 0.014)
    heard = in_the_open(list(rng.standard_normal((2, RATE))), tiny, [40.0, 170.0], 30.0)
    for frame in frames_of(heard + 0.1 * rng.standard_normal(heard.shape), RATE, tiny):
        np.testing.assert_allclose(frame.estimate.bearings_deg, [40, 170], atol=1)


def test_noise_common_to_the_channels_is_no_source(rng):
    heard = rng.standard_normal((2 * RATE, 4)) + 0.6 * rng.standard_normal((2 * RATE, 1))
    frames = frames_of(heard, RATE, ARRAYS["square4"])
    assert not any(frame.tracks for frame in frames)
    assert any("pick-up" in text for frame in frames for text in frame.warnings)


def test_a_high_band_on_a_wide_array(rng):
    positions = np.array([[0, 0, 0], [3, 0.4, 0], [0.3, 3, 0], [2.6, 2.8, 0], [1.2, 1.9, 0]])
    heard = in_the_open([band_noise(rng, 48000, 3000, 8000, 48000)], positions, [70.0], 30.0, 48000)
    found = frames_of(heard + 0.1 * rng.standard_normal(heard.shape), 48000, positions)[0].estimate
    np.testing.assert_allclose([found.bearings_deg, found.elevations_deg], [[70], [30]], atol=0.3)


def test_a_band_that_cannot_all_be_used_draws_a_warning(rng):
    with pytest.raises(InputError, match="only up to"):
        frames_of(three_bands(rng), RATE, 100 * ARRAYS["ring8"], method="music", band_hz=(3000, 7000))


def test_samples_in_time_are_not_taken_for_snapshots(rng):
    with pytest.raises(InputError, match="real"):
        estimate(three_bands(rng).T, SensorArray(ARRAYS["ring8"]), 1000.0)


def test_a_doubtful_candidate_at_a_likelier_ones_bearing_is_doubted_more():
    space = free_field(SensorArray(ARRAYS["square4"])).space
    directions = space.directions([40, 45, 200, 36], [0, 50, 0, 30])
    confidence = for_usual_scenes(space, directions, 1.0, np.array([0.95, 0.4, 0.4, 0.8]))
    assert confidence[[0, 3]].tolist() == [0.95, 0.8]
    assert confidence[1] < 0.1 and 0.3 < confidence[2] < 0.4
    assert for_usual_scenes(space, directions, 0.02, np.array([0.95, 0.4, 0.4, 0.8]))[1] == confidence[2]
