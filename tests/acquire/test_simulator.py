"""The simulated device, against closed forms."""

import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import travel_times

from gridless.acquire.simulator import SimulatedSource, true_array, true_bearings_deg
from gridless.acquire.simulator.hardware import with_pinned_hardware
from gridless.core import InputError, Profile, SensorArray, load_profile, wrap_deg
from gridless.process import process_source

SOLID = np.array([[0.0, 0.0, 0.0], [0.31, 0.02, 0.0], [-0.1, 0.23, 0.04], [0.05, -0.1, 0.2]])
SENSORS = {"gains": [1, 2, 0.5, 1], "phases_deg": [0, 40, -170, 5], "delays_s": [0, 1.3e-4, -2e-5, 3e-3]}


def simulated(*sources, array=None, **device):
    table = {"driver": "simulated", "sample_rate": 8000, "noise_db": -np.inf, "sources": list(sources)}
    return Profile("test", array or SensorArray(SOLID), device=table | device)


def read(profile, start=0, end=8000):
    return np.concatenate([block.samples for block in SimulatedSource(profile).blocks(start, end)])


@pytest.mark.parametrize("range_m", [None, 1.5])
@pytest.mark.parametrize("centre_hz", [None, 20000.0])
def test_a_tone_and_its_echo_match_the_closed_form(range_m, centre_hz):
    hz, late_s = 1234.5 + (centre_hz or 0), 0.00731
    source = {"frequency": hz, "bearing_deg": 130, "elevation_deg": 25, "level_db": 0}
    source |= {"echoes": [{"bearing_deg": 10, "delay_s": late_s}]} | ({"range": range_m} if range_m else {})
    array = SensorArray(SOLID, **SENSORS)
    samples = read(simulated(source, array=array, **({"centre_frequency": centre_hz} if centre_hz else {})))
    direct_s, echo_s = travel_times(SOLID, 130, 25, range_m=range_m)[:, 0], travel_times(SOLID, 10)[:, 0]
    spreading = range_m / (range_m + 343 * direct_s) if range_m else 1
    wave = spreading * np.exp(-2j * np.pi * hz * direct_s) + 10**-0.3 * np.exp(
        -2j * np.pi * hz * (echo_s + late_s)
    )
    wave *= array.gains * np.exp(1j * np.radians(array.phases_deg) - 2j * np.pi * hz * array.delays_s)
    expected = np.exp(2j * np.pi * 1234.5 * np.arange(8000) / 8000)[:, None] * wave
    start = np.exp(1j * np.angle(np.vdot(expected, samples)))
    expected = start * expected if centre_hz else np.sqrt(2) * (start * expected).real
    assert np.abs(samples - expected).max() < 2e-3


def test_noise_keeps_to_its_band_and_level_and_is_delayed_by_fractions_of_a_sample():
    samples = read(simulated({"bearing_deg": 77, "band": [500, 3000], "level_db": -20}), 0, 40000)
    assert samples.std(axis=0) == pytest.approx(0.1, rel=0.03)
    hz = np.fft.rfftfreq(40000, 1 / 8000)[:, None]
    spectra = np.fft.rfft(samples * np.hanning(40000)[:, None], axis=0)
    power = np.abs(spectra[:, 0]) ** 2
    assert power[(hz[:, 0] < 480) | (hz[:, 0] > 3020)].sum() < 1e-6 * power.sum()
    aligned = spectra * np.exp(2j * np.pi * hz * travel_times(SOLID, 77)[:, 0])
    assert np.linalg.norm(aligned - aligned[:, :1]) < 1e-3 * np.linalg.norm(aligned)


def test_a_moving_source_is_where_the_truth_says():
    source = {"frequency": 400, "bearing_deg": 350, "turn_deg_per_s": 9, "swing_deg": 10, "swing_period": 8}
    profile = simulated(source)
    assert true_bearings_deg(profile, 2.0) == pytest.approx([18.0])
    stretch = read(profile, 15920, 16080)
    phasors = np.exp(-2j * np.pi * 400 * np.arange(160) / 8000) @ stretch
    turned = phasors * np.exp(2j * np.pi * 400 * travel_times(SOLID, 18.0)[:, 0])
    assert np.abs(np.angle(turned / turned[0])).max() < 0.005


def test_a_line_counts_from_its_own_broadside_and_cannot_tell_the_back():
    upright = SensorArray([[0, 0, 0], [0, 0.1, 0], [0, 0.25, 0]])
    profile = simulated({"frequency": 500, "bearing_deg": 150}, array=upright)
    assert true_bearings_deg(profile, 0) == pytest.approx([30])
    phasors = np.exp(-2j * np.pi * 500 * np.arange(8000) / 8000) @ read(profile)
    assert np.angle(phasors[1] / phasors[0]) == pytest.approx(2 * np.pi * 500 * 0.1 * 0.5 / 343, abs=1e-4)


def test_bursts_sound_when_the_truth_lists_them():
    profile = simulated({"bearing_deg": 5, "start": 0.2, "end": 0.9, "burst": [0.2, 0.1]})
    levels = read(profile).reshape(10, 800, -1)[:, 100:700].std(axis=(1, 2))
    expected = [0, 0, 1, 1, 0, 1, 1, 0, 1, 0]
    assert (levels > 1e-4).tolist() == expected
    assert [len(true_bearings_deg(profile, 0.05 + 0.1 * step)) for step in range(10)] == expected


BUSY = simulated(
    {"bearing_deg": 5, "turn_deg_per_s": 20, "burst": [0.1, 0.05]},
    {"bearing_deg": 99, "frequency": 700, "echoes": [{"bearing_deg": 3, "delay_s": 0.2}]},
    noise_db=-40,
    errors={"position": 0.01, "delay_s": 1e-3},
)


@given(st.integers(0, 7000), st.integers(1, 1000))
def test_any_stretch_is_bit_identical(start, count):
    assert np.array_equal(read(BUSY, start, start + count), read(BUSY)[start : start + count])


def test_the_seed_changes_everything():
    other = replace(BUSY, device={**BUSY.device, "seed": 1})
    assert abs(np.corrcoef(read(BUSY)[:, 0], read(other)[:, 0])[0, 1]) < 0.9
    assert not np.allclose(true_array(BUSY).positions, true_array(other).positions)


def test_dropouts_and_dead_channels():
    faulty = replace(
        BUSY, device={**BUSY.device, "dropouts": [[0.3, 0.1], [0.35, 0.15]], "dead_channels": [2]}
    )
    blocks, whole = list(SimulatedSource(faulty, duration_s=1).blocks()), read(BUSY) * [1, 1, 0, 1]
    assert [(block.start, block.gap.start, block.gap.length) for block in blocks if block.gap] == [
        (4000, 2400, 1600)
    ]
    assert sum(len(block.samples) for block in blocks) == 6400
    assert all(np.array_equal(block.samples, whole[block.start : block.end]) for block in blocks)


def test_integer_samples_round_and_clip():
    loud = {"bearing_deg": 0, "frequency": 440, "level_db": 0}
    expected = np.clip(read(simulated(loud)) * 32768, -32768, 32767)
    assert np.abs(read(simulated(loud, sample_format="int16")) - expected).max() <= 0.5


def test_errors_keep_to_their_limits_and_pinned_hardware_ignores_the_sensors():
    line = SensorArray(np.arange(30) * 0.05)
    profile = simulated({"bearing_deg": 20}, array=line, errors={"position": 0.008, "gain_db": 3})
    moved_m = true_array(profile).positions - line.positions
    assert 0.006 < np.abs(moved_m[:, 0]).max() <= 0.008 and not moved_m[:, 1:].any()
    edited = replace(with_pinned_hardware(profile), array=SensorArray(np.arange(30) * 0.06))
    assert np.array_equal(read(Profile.from_toml(edited.to_toml()), 0, 500), read(profile, 0, 500))


def test_real_time_is_never_early_and_closing_ends_it():
    began_s = time.monotonic()
    for block in SimulatedSource(BUSY, realtime=True, duration_s=0.2).blocks():
        assert time.monotonic() - began_s >= block.end / 8000 - 0.002
    source = SimulatedSource(BUSY, realtime=True)
    threading.Timer(0.1, source.close).start()
    assert sum(len(block.samples) for block in source.blocks()) < 8000 * 60


@pytest.mark.parametrize(
    ("source", "device", "words"),
    [
        ({"bearing": 3}, {}, "did you mean 'bearing_deg'"),
        ({}, {}, "'bearing_deg' in source 0 of .device. is missing"),
        ({"bearing_deg": 0, "frequency": 5000}, {}, "inside 0-4000 Hz"),
        ({"bearing_deg": 0, "band": [900, 100]}, {}, "low, high"),
        ({"bearing_deg": 0, "range": 0.1}, {}, "outside the array"),
        ({"bearing_deg": 0}, {"sample_rate": "fast"}, "give a number"),
        ({"bearing_deg": 0}, {"dead_channels": [4]}, "from 0 to 3"),
        ({"bearing_deg": 0}, {"dropouts": [1.0, 0.5]}, "start, length"),
        ({"bearing_deg": 0}, {"errors": {"delay_s": 200}}, "delays in seconds"),
        ({"bearing_deg": 0}, {"hardware": {"gains": [1, 2]}}, "device.hardware"),
    ],
)
def test_a_bad_scene_is_explained(source, device, words):
    with pytest.raises(InputError, match=words):
        SimulatedSource(simulated(source, **device))


@pytest.mark.parametrize("name", ["simulated", "simulated-towed", "simulated-radio"])
def test_shipped_scenes_are_processed_rightly_with_no_settings(name):
    source = SimulatedSource(load_profile(name), duration_s=2)
    for frame in process_source(source):
        truth_deg = np.sort(source.true_bearings_deg(frame.time_s))
        assert frame.estimate.bearings_deg.shape == truth_deg.shape
        assert np.abs(wrap_deg(frame.estimate.bearings_deg - truth_deg)).max() < 1.0


def pulsing(**source):
    return simulated({"bearing_deg": 0, "level_db": 0, "interval": 0.25, "start": 0.1} | source)


def test_pings_chirps_and_clicks_match_their_closed_forms():
    times_s = np.arange(8000) / 8000 - travel_times(SOLID, 0)[0, 0] - 0.1
    into_s, steady = times_s % 0.25, (times_s > 0) & (abs(times_s % 0.25 - 0.02) < 0.017)
    for source, turns in (
        ({"pulse": "ping", "frequency": 1000}, 1000 * into_s),
        ({"pulse": "chirp", "band": [500, 2500]}, 500 * into_s + 25000 * into_s**2),
    ):
        heard = read(pulsing(length=0.04, **source))[:, 0]
        assert heard[steady] == pytest.approx(2**0.5 * np.cos(2 * np.pi * turns[steady]), abs=0.01)
        assert np.abs(heard[into_s > 0.042]).max() < 0.01
    energy = np.abs(np.fft.rfft(read(pulsing(pulse="click", band=[1500, 2500]))[:2000, 0], 8000)) ** 2
    assert energy[1500:2500].sum() / energy.sum() == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ({"pulse": "pong"}, "did you mean 'ping'"),
        ({"pulse": ["ping"]}, "pulse"),
        ({"pulse": "ping"}, "give a ping a frequency"),
        ({"pulse": "click", "length": 0.01}, "as short as its band allows"),
        ({"pulse": "chirp", "length": 0.3}, "more than the pulse's length"),
        ({"pulse": "chirp", "burst": [1, 1]}, "'length' and 'interval' instead"),
        ({}, "belongs to a pulse"),
    ],
)
def test_a_bad_pulse_is_explained(source, words):
    with pytest.raises(InputError, match=words):
        SimulatedSource(pulsing(**source))
