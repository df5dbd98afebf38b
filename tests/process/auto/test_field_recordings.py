"""Real recordings, with the count not given."""

import accuracy_metrics
import numpy as np
import pytest


@pytest.mark.parametrize("talkers, share", [("one", 0.9), ("two", 0.8), ("three", 0.7)])
def test_talkers_around_a_small_square(field, talkers, share):
    found, present, false, reported = accuracy_metrics.respeaker_score(field, talkers)
    assert found >= share * present and false <= 0.1 * reported


def test_one_talker_in_an_office_is_one_track(field):
    (bearings_deg,) = accuracy_metrics.tracks_of(
        accuracy_metrics.field_frames(field / "kinect-line4", "ch*.wav")
    ).values()
    np.testing.assert_allclose(bearings_deg, 15.2, atol=2)


def test_infrasound_arrivals(field):
    np.testing.assert_allclose(accuracy_metrics.infrasound_bearings(field), [250, 321], atol=2)


def test_near_sources_on_eight_of_32_microphones(field):
    np.testing.assert_allclose(
        accuracy_metrics.office_errors_deg(field, np.random.default_rng(0), 1), np.zeros((6, 1)), atol=2
    )


def test_radio_stars(field):
    misses_deg, count = accuracy_metrics.lofar_misses_deg(field)
    assert misses_deg.max() <= 1 and count <= 6


def test_towed_line(field):
    assert accuracy_metrics.towed_strongest_deg(field) == pytest.approx(77.4, abs=2)


@pytest.mark.parametrize("method", ["auto", "ml"])
def test_radar_snapshot(field, method):
    np.testing.assert_allclose(accuracy_metrics.radar_bearings_deg(field, method), [0, 7], atol=0.3)
