"""Counting and error bars at one frequency."""

import accuracy_metrics
import numpy as np
import pytest
from scenes import complex_noise, snapshots, waves

from gridless.core import InputError, SensorArray
from gridless.process import estimate, estimate_covariance

LINE = np.arange(8) / 2


def scene(rng, bearings_deg, count=200, snr_db=20, positions=LINE, **more):
    return snapshots(rng, positions, 1.0, bearings_deg, count, snr_db, speed=1.0, **more)


def found(data, positions=LINE, **options):
    return estimate(data, SensorArray(positions, 1.0), 1.0, **options)


def count(data, positions=LINE, **options):
    return len(found(data, positions, **options).bearings_deg)


@pytest.mark.parametrize("sources", [3, None])
def test_auto_is_at_the_bound_from_one_snapshot(sources):
    ratio, misses = accuracy_metrics.reference_accuracy("auto", 1, 20, 200, sources)
    assert ratio <= 1.15 and misses <= 0.01


@pytest.mark.parametrize("counter", ["auto", "mdl", "aic", "sorte"])
@pytest.mark.parametrize("method", ["auto", "music"])
def test_every_counter_counts_and_can_say_zero(rng, counter, method):
    for bearings_deg in ([], [10.0], [-40.0, 0.0, 30.0]):
        make = (
            (lambda b=bearings_deg: scene(rng, b)) if bearings_deg else (lambda: complex_noise(rng, 8, 200))
        )
        counts = [count(make(), method=method, counter=counter) for _ in range(15)]
        assert np.median(counts) == len(bearings_deg)


def test_mdl_and_aic_are_wax_and_kailaths(rng):
    differ = 0
    for _ in range(40):
        data, expected = scene(rng, [-30.0, 0.0, 25.0], 40, rng.uniform(-12, -3)), []
        values = np.linalg.eigvalsh(data @ data.conj().T)[::-1]
        for counter, weight in (("mdl", np.log(40) / 2), ("aic", 1.0)):
            costs = [
                40 * (8 - k) * (np.log(values[k:].mean()) - np.log(values[k:]).mean()) + weight * k * (16 - k)
                for k in range(8)
            ]
            expected.append(np.argmin(costs))
            assert count(data, method="ml", counter=counter) == expected[-1]
        differ += expected[0] != expected[1]
    assert differ


def test_eigenvalue_counters_need_snapshots(rng):
    with pytest.raises(InputError, match="at least 8 snapshots"):
        count(scene(rng, [10.0], 3), counter="mdl")


@pytest.mark.parametrize("fault", ["unequal", "diffuse", "sensor errors"])
def test_the_default_survives_what_mdl_does_not(rng, fault):
    positions, right, by_mdl = LINE * 0.6, 0, 0
    for _ in range(20):
        data = scene(rng, [-25.0, 30.0], 300, 35, positions)
        if fault == "unequal":
            data += 0.3 * 10 ** rng.uniform(-0.5, 0.5, (8, 1)) * complex_noise(rng, 8, 300)
        elif fault == "diffuse":
            around = np.degrees(np.arcsin(np.linspace(-1, 1, 200)))
            data += 0.03 * waves(positions, 1.0, around, speed=1.0) @ complex_noise(rng, 200, 300)
        else:
            data = (1 + 0.05 * complex_noise(rng, 8, 1)) * data
            data += 0.03 * complex_noise(rng, 8, 1) * complex_noise(rng, 1, 300)
        right += count(data, positions) == 2
        by_mdl += count(data, positions, counter="mdl") == 2
    assert right >= 18 and by_mdl <= 2


def test_coherent_arrivals_count_separately(rng):
    data = waves(LINE, 1.0, [-20.0, 30.0], speed=1.0) @ [[1], [0.7j]] * complex_noise(rng, 1, 100)
    np.testing.assert_allclose(
        found(data + 0.1 * complex_noise(rng, 8, 100)).bearings_deg, [-20, 30], atol=0.3
    )


@pytest.mark.parametrize("axis", ["time", "subcarriers"])
def test_late_echoes_are_no_source_but_a_transmitter_as_weak_is(rng, axis):
    positions, with_echoes, with_transmitter = LINE[:4] * 0.9, [], []
    for _ in range(30):
        signal, bearing_deg = complex_noise(rng, 256), rng.uniform(-40, -10)
        late = np.array([np.roll(signal, delay) for delay in rng.integers(1, 3, 6)])
        echoes = waves(positions, 1.0, rng.uniform(-80, 80, 6), speed=1.0) * complex_noise(rng, 6) @ late
        other = waves(positions, 1.0, [rng.uniform(20, 50)], speed=1.0) @ complex_noise(rng, 1, 256)
        direct = waves(positions, 1.0, [bearing_deg], speed=1.0) * signal + 0.04 * complex_noise(rng, 4, 256)
        gains = 1 + 0.1 * complex_noise(rng, 4, 1)
        for counts, second in ((with_echoes, echoes), (with_transmitter, other)):
            data = gains * (direct + 0.3 * second / second.std())
            counts.append(count(data if axis == "time" else np.fft.fft(data), positions))
    assert with_echoes.count(1) >= 27 and with_transmitter.count(2) >= 27


def test_weak_equal_echoes_of_one_pulse_are_found_behind_a_strong_one(rng):
    positions, truth_deg = np.arange(16) / 2, [-50.0, -20.0, 0.0, 25.0]
    for _ in range(10):
        amplitudes = np.exp(2j * np.pi * rng.random((4, 1))) * [[0.25], [0.25], [1], [0.25]]
        data = waves(positions, 1.0, truth_deg, speed=1.0) @ amplitudes + 0.003 * complex_noise(rng, 16, 1)
        np.testing.assert_allclose(found(data, positions, max_sources=4).bearings_deg, truth_deg, atol=0.3)


def test_one_clear_snapshot_on_three_sensors_is_a_source(rng):
    data = waves(LINE[:3], 1.0, [20.0], speed=1.0) + 0.02 * complex_noise(rng, 30, 3, 1)
    assert sum(count(each, LINE[:3]) for each in data) >= 27


def test_noise_in_few_values_is_rarely_a_source(rng):
    shapes = [(sensors, frames) for sensors in (2, 3, 4, 6) for frames in (1, 2, 4)] * 30
    assert np.mean([count(complex_noise(rng, *shape), LINE[: shape[0]]) > 0 for shape in shapes]) <= 0.02


def test_equal_sources_do_not_hide_each_other(rng):
    assert count(scene(rng, [-40.0, 0.0, 40.0], positions=LINE[:4]), LINE[:4]) == 3
    assert count(scene(rng, [-55.0, -25.0, 0.0, 25.0, 55.0])) == 5


@pytest.mark.parametrize("snapshot_count", [1, 5, 300])
def test_noise_is_rarely_a_source(rng, snapshot_count):
    assert sum(count(complex_noise(rng, 8, snapshot_count)) > 0 for _ in range(200)) <= 4


@pytest.mark.parametrize("method", ["auto", "irregular-root-music"])
def test_error_bars(rng, method):
    assert 0.90 <= np.mean(accuracy_metrics.snapshot_sigmas(rng, method, 200) < 2) <= 0.99


@pytest.mark.parametrize("given", [True, False])
def test_a_covariance_gives_what_its_snapshots_give(rng, given):
    positions = np.arange(12) / 2
    data = scene(rng, [-25.0, 30.0], 100, 10, positions)
    direct = found(data, positions)
    inputs = data @ data.conj().T / 100, SensorArray(positions, 1.0), 1.0
    result = estimate_covariance(*inputs, snapshots=100 if given else None)
    np.testing.assert_allclose(result.bearings_deg, direct.bearings_deg, atol=1e-6 if given else 0.02)
    np.testing.assert_allclose(result.powers, direct.powers, rtol=0.01)
    np.testing.assert_allclose(result.std_deg, direct.std_deg, rtol=1e-3 if given else 0.3)
    told = estimate_covariance(*inputs, sources=2, snapshots=100)
    np.testing.assert_allclose(told.std_deg, found(data, positions, sources=2).std_deg, rtol=1e-3)


def test_a_covariance_from_theory_or_from_one_snapshot(rng):
    steering, array = waves(LINE, 1.0, [-25.0, 30.0], speed=1.0), SensorArray(LINE, 1.0)
    one = scene(rng, [-25.0, 30.0], 1, 40)
    for matrix in (
        steering @ steering.conj().T,
        steering @ steering.conj().T + np.eye(8),
        one @ one.conj().T,
    ):
        np.testing.assert_allclose(estimate_covariance(matrix, array, 1.0).bearings_deg, [-25, 30], atol=0.2)


def test_a_sensor_of_zeros_is_left_out(rng):
    data = scene(rng, [-25.0, 30.0], snr_db=40)
    data[2] = 0
    result = found(data)
    np.testing.assert_allclose(result.bearings_deg, [-25, 30], atol=0.02)
    assert result.warnings == ("sensor 2 holds only zeros and was left out",)


def test_a_classical_counter_heeds_the_least_confidence(rng):
    takes = [scene(rng, [-20.0, 30.0], 20, -5) for _ in range(30)]
    every, likely = (
        np.concatenate([found(y, method="music", counter="aic", min_confidence=p).confidence for y in takes])
        for p in (0, 0.9)
    )
    assert every.min() < 0.9 and likely == pytest.approx(every[every >= 0.9])
