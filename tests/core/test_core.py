"""Geometry, conventions, channel faults and safe writing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import waves

from gridless.core import InputError, SensorArray, channel_health, to_float, unit_vectors, wrap_deg
from gridless.core.output import atomic_output

seeds = st.integers(0, 2**32 - 1)


def test_bearings_run_clockwise_from_north():
    np.testing.assert_allclose(
        unit_vectors([0, 90, 0], [0, 0, 90]), [[0, 1, 0], [1, 0, 0], [0, 0, 1]], atol=1e-12
    )
    np.testing.assert_allclose(wrap_deg(np.array([350.0, -190, 20])), [-10, 170, 20])


@given(seeds, st.sampled_from([None, 3.0]))
def test_steering_is_what_distances_give(seed, range_m):
    rng = np.random.default_rng(seed)
    positions, angles = rng.uniform(-0.5, 0.5, (6, 3)) + 10, rng.uniform([0, -90], [360, 90])
    steering = SensorArray(positions).steering(2000.0, *angles, range_m)
    np.testing.assert_allclose(steering, waves(positions, 2000.0, *angles, range_m=range_m), atol=1e-5)


def test_a_late_sensor_lags_in_phase():
    array = SensorArray([0, 1], gains=[1, 2], phases_deg=[0, 30], delays_s=[0, 0.25e-3])
    np.testing.assert_allclose(array.response(1000.0), [1, 2 * np.exp(1j * np.radians(30 - 90))])


@pytest.mark.parametrize("axis", range(3))
def test_a_line_is_positive_towards_larger_coordinates(axis):
    array = SensorArray(np.outer([0.3, 0.0, 1.0], np.eye(3)[axis]))
    leads_s = array.leads_s(array.directions([30.0]))[:, 0]
    np.testing.assert_allclose(leads_s[2] - leads_s[1], 0.5 / 343)


@pytest.mark.parametrize(
    "bend_m, height_m, shape",
    [(0.015, 0.0, "line"), (0.05, 0.0, "planar"), (0.3, 0.015, "planar"), (0.3, 0.2, "volume")],
)
def test_shape_tolerates_two_percent(bend_m, height_m, shape):
    assert SensorArray([[0, 0, 0], [0.3, bend_m, 0], [0.6, 0, height_m], [1, 0, 0]]).shape == shape


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (([0, 1, 1],), "sensors 1 and 2 are at the same position"),
        (([0],), "between 2 and"),
        (([0, np.nan],), "NaN"),
        ((np.zeros((3, 5)),), "one row a sensor"),
        (([0, 1], 0), "speed"),
        (([0, 1], 343, [1, 0]), "gain of 0"),
        (([0, 1], 343, [1]), "one for each"),
        ((np.arange(2000),), "1024"),
    ],
)
def test_bad_arrays(arguments, cause):
    with pytest.raises(InputError, match=cause):
        SensorArray(*arguments)


@given(seeds, st.sampled_from([1e-12, 1.0, 1e12]))
def test_channel_faults_at_any_scale(seed, scale):
    samples = np.random.default_rng(seed).standard_normal((4000, 6))
    health = channel_health(samples * scale)
    assert (health.dead, health.clipped, health.duplicated) == ((), (), ())
    samples[:, 1], samples[:, 2], samples[:, 5] = 0.3, np.clip(samples[:, 2], -1, 1), samples[:, 3]
    health = channel_health(samples * scale)
    assert (health.dead, health.clipped, health.duplicated) == ((1,), (2,), ((3, 5),))


@given(st.floats(20, 7900))
def test_a_clean_tone_is_not_clipped(frequency_hz):
    tone = np.sin(2 * np.pi * frequency_hz * np.arange(8000)[:, None] / 16000 + [0.3, 1.0])
    assert channel_health((20000 * tone).astype(np.int16)).clipped == ()


def test_integers_have_full_scale_one():
    assert (
        to_float(np.int16([-32768, 16384])).tolist()
        == to_float(np.int32([-(2**31), 2**30])).tolist()
        == [-1, 0.5]
    )


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(RuntimeError), atomic_output(path, force=True) as draft:
        draft.write_text("half")
        raise RuntimeError
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
