"""The manifold against closed forms, and a manifold that the product does not know."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rooms import ARRAYS
from scenes import complex_noise, waves

from gridless.core import InputError, SensorArray, unit_vectors
from gridless.process import Manifold, estimate
from gridless.process.manifold import scan
from gridless.process.manifold.free_field import FreeField, free_field
from gridless.process.manifold.near_field import NearField, PointSources


class Cardioids(Manifold):
    """Sensors on a ring, each looking outwards."""

    def response(self, frequencies_hz, directions):
        offsets_m = self.array.offsets_m
        facing = offsets_m @ directions.T / np.linalg.norm(offsets_m, axis=1, keepdims=True)
        turns = frequencies_hz[:, None, None] * (offsets_m @ directions.T) / self.array.speed
        return (1 + facing) / 2 * np.exp(2j * np.pi * turns)


class Bare(Manifold):
    """The free field, with nothing but its response."""

    def response(self, frequencies_hz, directions):
        return 3 * np.exp(2j * np.pi * frequencies_hz[:, None, None] * self.array.leads_s(directions))


LOOKS_DEG = np.arange(6) * 60.0
RING = 0.05 * unit_vectors(LOOKS_DEG)


def heard_by_cardioids(rng, frequencies_hz, bearings_deg, elevation_deg=20.0):
    gains = (
        1 + np.cos(np.radians(LOOKS_DEG[:, None] - bearings_deg)) * np.cos(np.radians(elevation_deg))
    ) / 2
    steering = np.array([gains * waves(RING, hertz, bearings_deg, elevation_deg) for hertz in frequencies_hz])
    signals = complex_noise(rng, len(frequencies_hz), len(bearings_deg), 30)
    return steering @ signals + 0.03 * complex_noise(rng, len(frequencies_hz), 6, 30)


@pytest.mark.parametrize("method", ["auto", "music", "ml", "irregular-root-music"])
@pytest.mark.parametrize("frequencies_hz", [[1500.0], np.linspace(500, 3000, 60)], ids=["tone", "band"])
@pytest.mark.parametrize("bearings_deg", [[73.0], [73.0, 190.0]])
def test_a_manifold_of_ones_own(rng, method, frequencies_hz, bearings_deg):
    data = heard_by_cardioids(rng, frequencies_hz, np.array(bearings_deg))
    found = estimate(data, Cardioids(SensorArray(RING)), frequencies_hz, method)
    np.testing.assert_allclose(found.bearings_deg, bearings_deg, atol=1)
    np.testing.assert_allclose(found.elevations_deg, 20, atol=4)


def test_it_finds_what_delays_alone_cannot(rng):
    """At 20 Hz the ring is a two-hundredth of a wavelength wide."""
    data = heard_by_cardioids(rng, [20.0], np.array([73.0]))[0]
    assert estimate(data, Cardioids(SensorArray(RING)), 20.0).bearings_deg == pytest.approx([73], abs=1)


def test_a_method_that_needs_delays_names_the_others(rng):
    with pytest.raises(InputError, match="needs bare sensors.*use one of auto, ml"):
        estimate(complex_noise(rng, 6, 9), Cardioids(SensorArray(RING)), 1000.0, "gls")


@given(st.sampled_from(list(ARRAYS)), st.floats(-70, 70), st.floats(10, 70))
def test_closed_forms_agree_with_the_general_ones(name, bearing_deg, elevation_deg):
    array, frequencies_hz = SensorArray(ARRAYS[name]), np.array([300.0, 1000.0])
    exact, general = FreeField(array), Bare(array)
    directions = exact.space.directions([bearing_deg], 0.0 if array.is_line else elevation_deg)
    for function, tolerance in (("steering", 1e-12), ("rough_steering", 1e-5)):
        np.testing.assert_allclose(
            *(getattr(m, function)(frequencies_hz, directions) for m in (exact, general)), atol=tolerance
        )
    np.testing.assert_allclose(
        *(m.waves(frequencies_hz, directions, True) for m in (exact, general)), atol=1e-5
    )
    np.testing.assert_allclose(
        *(m.diffuse_coherence(frequencies_hz, True) for m in (exact, general)), atol=1e-6
    )


@pytest.mark.parametrize("room", [2**23, 2**12], ids=["kept", "too large to keep"])
@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("range_m", [None, 1.0])
def test_a_scan_is_the_beam_power(rng, monkeypatch, room, name, range_m):
    monkeypatch.setattr(scan, "_MOST_VALUES", room)
    manifold = free_field(SensorArray(ARRAYS[name]), range_m)
    grid = manifold.space.grid(20)
    is_halved = range_m is None and manifold.space.shape != "volume"
    assert scan.folded(manifold, grid).sides == 1 + is_halved
    for _ in range(3):
        frequencies_hz = scan.tabulated_hz(manifold, rng.uniform(200, 4000, 30))
        columns = complex_noise(rng, 30, len(manifold), 3)
        steering = manifold.steering(frequencies_hz, grid.directions)
        beams = np.abs(columns.conj().swapaxes(1, 2) @ steering) ** 2
        found = scan.beam_powers(manifold, grid, frequencies_hz, columns, [1, 2])
        np.testing.assert_allclose(found, [beams[:, 0], beams[:, 1:].sum(axis=1)], atol=2e-3)


@given(st.sampled_from(list(ARRAYS)), st.floats(-60, 60), st.floats(0.4, 20))
def test_the_near_field_is_made_of_distances(name, bearing_deg, range_m):
    near, frequencies_hz = NearField(FreeField(SensorArray(ARRAYS[name]))), np.array([2000.0])
    elevation_deg, space = 0.0 if near.space.is_line else 30.0, near.space
    place = space.at(space.far.directions([bearing_deg], elevation_deg), 1 / range_m)
    wave, *slopes = near.waves(frequencies_hz, place, True)[0]
    np.testing.assert_allclose(
        wave, waves(ARRAYS[name], 2000.0, bearing_deg, elevation_deg, range_m=range_m), atol=1e-9
    )
    for slope, step in zip(slopes, 1e-6 * np.eye(space.dims), strict=True):
        before, after = (
            near.steering(frequencies_hz, space.move(place, sign * step[None]))[0] for sign in (-1, 1)
        )
        np.testing.assert_allclose(slope, (after - before) / 2e-6, atol=1e-5)


@given(st.sampled_from(list(ARRAYS)), st.floats(-60, 60), st.floats(1, 20))
def test_a_point_source_falls_as_one_over_the_distance(name, bearing_deg, range_m):
    near, frequencies_hz = PointSources(FreeField(SensorArray(ARRAYS[name]))), np.array([2000.0])
    place = near.space.at(
        near.space.far.directions([bearing_deg], 0 if near.space.is_line else 30), 1 / range_m
    )
    wave, *slopes = near.waves(frequencies_hz, place, True)[0, ..., 0]
    sizes = 1 / np.linalg.norm(near.array.offsets_m - range_m * place[0, :3], axis=1)
    np.testing.assert_allclose(np.abs(wave), sizes / np.sqrt(np.mean(sizes**2)))
    for slope, step in zip(slopes, 1e-6 * np.eye(near.space.dims), strict=True):
        before, after = (
            near.steering(frequencies_hz, near.space.move(place, s * step[None])) for s in (-1, 1)
        )
        np.testing.assert_allclose(slope, (after - before).ravel() / 2e-6, atol=1e-5)
