"""What every entry of METHODS must do."""

import dataclasses

import numpy as np
import pytest
from scenes import snapshots, waves

from gridless.core import InputError, SensorArray
from gridless.process import METHODS, estimate, estimate_many

FREQUENCY = 1000.0
WAVELENGTH = 343.0 / FREQUENCY
TRUTH = [-23.3, 41.6]
UNIFORM = np.arange(12) * WAVELENGTH / 2
IRREGULAR = np.array([0, 0.7, 1.9, 2.6, 3.9, 4.6, 5.2, 6.5, 7.3, 8.4]) * 0.45 * WAVELENGTH
RING = 0.6 * WAVELENGTH * np.array([[np.cos(t), np.sin(t)] for t in np.arange(9) * 2 * np.pi / 9])

every_method = pytest.mark.parametrize("method", METHODS)
any_array = pytest.mark.parametrize("method", [n for n, m in METHODS.items() if m.geometry == "any"])


def line_for(method):
    return IRREGULAR if METHODS[method].geometry in ("any", "line") else 0.9 * UNIFORM[:10]


def scene(positions, bearings_deg=TRUTH, snr_db=25, **geometry):
    return snapshots(np.random.default_rng(1), positions, FREQUENCY, bearings_deg, 100, snr_db, **geometry)


def bearings(data, positions, method, sources=2):
    return estimate(data, SensorArray(positions), FREQUENCY, method, sources).bearings_deg


@every_method
def test_two_sources_on_a_uniform_line(method):
    result = estimate(scene(UNIFORM, snr_db=20), SensorArray(UNIFORM), FREQUENCY, method, 2)
    np.testing.assert_allclose(result.bearings_deg, TRUTH, atol=1.0)
    np.testing.assert_allclose(result.powers, 1.0, rtol=0.25)
    assert np.all((result.std_deg > 0) & (result.std_deg < 1.5))
    assert np.all(np.abs(result.bearings_deg - TRUTH) < 5 * result.std_deg)
    assert result.method == method and result.converged and np.isnan(result.elevations_deg).all()
    assert all(value is not None for value in result.evidence.values())


@every_method
def test_sign_scale_order_and_origin(method):
    positions = line_for(method)
    data = scene(positions)
    found = bearings(data, positions, method)
    np.testing.assert_allclose(found, TRUTH, atol=1.0)
    order = np.random.default_rng(2).permutation(len(positions))
    np.testing.assert_allclose(bearings(data * 1e-6, positions, method), found, atol=0.01)
    np.testing.assert_allclose(bearings(data * 1e6, positions, method), found, atol=0.01)
    np.testing.assert_allclose(bearings(data[order], positions[order], method), found, atol=0.01)
    np.testing.assert_allclose(bearings(data, positions + 17.3, method), found, atol=0.01)


@every_method
@pytest.mark.parametrize("truth_deg", [-90.0, 90.0])
def test_end_fire(method, truth_deg):
    positions = line_for(method)
    found = bearings(scene(positions, [truth_deg], snr_db=40), positions, method, 1)
    np.testing.assert_allclose(found, [truth_deg], atol=4.0)


@every_method
def test_counts_the_sources(method):
    positions = line_for(method)
    np.testing.assert_allclose(bearings(scene(positions), positions, method, None), TRUTH, atol=1.0)
    noise = scene(positions, snr_db=0, amplitudes=0.0)
    assert len(bearings(noise, positions, method, None)) == 0


@every_method
def test_calibration_is_applied(method):
    positions, rng = line_for(method), np.random.default_rng(3)
    gains, phases_deg, delays_s = rng.uniform([[0.5], [-180], [-2e-4]], [[2], [180], [2e-4]], (3, 10))
    response = gains * np.exp(1j * np.radians(phases_deg) - 2j * np.pi * FREQUENCY * delays_s)
    array = SensorArray(positions, 343.0, gains, phases_deg, delays_s)
    result = estimate(response[:, None] * scene(positions), array, FREQUENCY, method, 2)
    np.testing.assert_allclose(result.bearings_deg, TRUTH, atol=1.0)


@every_method
def test_noiseless_data(method):
    positions = line_for(method)
    np.testing.assert_allclose(bearings(scene(positions, snr_db=np.inf), positions, method), TRUTH, atol=1.0)


@every_method
def test_near_field(method):
    positions = line_for(method)
    data = scene(positions, [28.0], range_m=2.0)
    result = estimate(data, SensorArray(positions), FREQUENCY, method, 1, range_m=2.0)
    np.testing.assert_allclose(result.bearings_deg, [28.0], atol=1.0)


@any_array
def test_planar_array(method):
    data = scene(RING, [300.0], elevations_deg=35.0)
    result = estimate(data, SensorArray(RING), FREQUENCY, method, 1)
    np.testing.assert_allclose([result.bearings_deg, result.elevations_deg], [[300.0], [35.0]], atol=3.0)


@every_method
def test_silence_gives_nothing(method):
    positions = line_for(method)
    for sources in (None, 2):
        assert len(bearings(np.zeros((10, 100), complex), positions, method, sources)) == 0


@every_method
def test_refusals(method):
    positions = line_for(method)
    data = scene(positions)
    with pytest.raises(InputError, match="at most"):
        bearings(data, positions, method, 200)
    with pytest.raises(InputError, match="shape"):
        bearings(data.T, positions, method)
    with pytest.raises(InputError, match="unknown option"):
        estimate(data, SensorArray(positions), FREQUENCY, method, 2, colour="red")
    if METHODS[method].geometry != "any":
        with pytest.raises(InputError, match="use one of auto"):
            bearings(waves(RING, FREQUENCY, [10.0]), RING, method, 1)
    if METHODS[method].snapshots != "one":
        with pytest.raises(InputError, match="snapshots"):
            bearings(data[:, :1], positions, method)
    data[3, 5] = np.nan
    with pytest.raises(InputError, match="NaN"):
        bearings(data, positions, method)


@every_method
def test_many_is_one_at_a_time_and_immutable(method):
    positions = line_for(method)
    stack = np.stack([scene(positions), np.zeros((10, 100))])
    results = estimate_many(stack, SensorArray(positions), FREQUENCY, method, 2)
    assert len(results) == 2 and len(results[1].bearings_deg) == 0
    np.testing.assert_allclose(results[0].bearings_deg, bearings(stack[0], positions, method), atol=1e-3)
    with pytest.raises(ValueError, match="read-only"):
        results[0].bearings_deg[0] = 0.0
    with pytest.raises(dataclasses.FrozenInstanceError):
        results[0].converged = False


@every_method
def test_describes_itself(method):
    entry = METHODS[method]
    assert entry.summary and entry.reference and set(entry.option_help) == set(entry.options)
