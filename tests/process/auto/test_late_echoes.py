"""A wall far away gives an echo that is as clean as a source. Only its signal gives it away."""

import numpy as np
import pytest
from accuracy_metrics import band_noise, in_the_open
from rooms import ARRAYS, frames_of, talker
from scipy import signal

from gridless.process.signals.stft import hann, overlap_added, stft

RATE = 16000


def bearings_deg(rng, sounds, truth_deg, name="ring8", **settings):
    heard = in_the_open(sounds, ARRAYS[name], truth_deg)
    heard += 0.02 * rng.standard_normal(heard.shape)
    return [frame.estimate.bearings_deg for frame in frames_of(heard, RATE, ARRAYS[name], **settings)]


def later(sound, delay_s):
    return np.append(np.zeros(late := round(delay_s * RATE)), sound[:-late])


def calls(rng, *starts_s, length_s=0.15, duration_s=2):
    sound = np.zeros(duration_s * RATE)
    for start in (round(start_s * RATE) for start_s in starts_s):
        call = band_noise(rng, round(length_s * RATE), 500, 4000)
        sound[start : start + len(call)] = call * signal.windows.tukey(len(call), 0.2)
    return sound


@pytest.mark.parametrize("name", ["ring8", "line8", "square4"])
@pytest.mark.parametrize("gain, delay_s", [(0.9, 0.008), (0.9, 0.06), (0.2, 0.13), (0.5, 0.27), (0.4, 0.45)])
def test_the_echo_of_a_steady_sound_gets_no_row(rng, name, gain, delay_s):
    sound = band_noise(rng, 2 * RATE, 300, 6000)
    wall = signal.lfilter(*signal.butter(1, 3000, fs=RATE), gain * later(sound, delay_s))
    for found_deg in bearings_deg(rng, [sound, wall], [40.0, -30.0], name):
        assert found_deg == pytest.approx([40], abs=1)


@pytest.mark.parametrize("window_s", [0.25, 0.5])
def test_the_echo_of_a_call_that_is_over_gets_no_row(rng, window_s):
    sound = calls(rng, 0.3, 1.3)
    found_deg = bearings_deg(rng, [sound, 0.3 * later(sound, 0.3)], [40.0, 200.0], window_s=window_s)
    assert np.concatenate(found_deg) == pytest.approx([40, 40], abs=1)


def test_a_second_source_as_weak_as_the_echo_keeps_its_row(rng):
    sound, other = (band_noise(rng, 2 * RATE, 300, 6000) for _ in range(2))
    for found_deg in bearings_deg(rng, [sound, 0.4 * later(sound, 0.1), 0.4 * other], [40.0, 130.0, 250.0]):
        assert found_deg == pytest.approx([40, 250], abs=1)


def test_a_count_brings_the_echo_back_with_a_low_confidence(rng):
    sound = band_noise(rng, RATE, 300, 6000)
    heard = in_the_open([sound, 0.4 * later(sound, 0.1)], ARRAYS["ring8"], [40.0, 130.0])
    for frame in frames_of(heard + 0.02 * rng.standard_normal(heard.shape), RATE, ARRAYS["ring8"], sources=2):
        assert frame.estimate.bearings_deg == pytest.approx([40, 130], abs=1)
        assert frame.estimate.confidence[0] > 0.9 and frame.estimate.confidence[1] < 0.1


def test_two_engines_at_one_speed_are_two_sources(rng):
    turns = 110 * np.arange(3, 50)[:, None] * np.arange(2 * RATE) / RATE
    sounds = [0.2 * np.cos(2 * np.pi * (turns + rng.random((len(turns), 1)))).sum(axis=0) for _ in range(2)]
    sounds = [sound + 0.5 * band_noise(rng, 2 * RATE, 300, 6000) for sound in sounds]
    for found_deg in bearings_deg(rng, sounds, [40.0, 200.0]):
        assert found_deg == pytest.approx([40, 200], abs=1)


def test_a_pinger_that_moves_is_not_its_own_echo(rng):
    ping, truth_deg = calls(rng, 0.1), [20.0, 50.0, 80.0, 110.0]
    sounds = [ping, *(later(ping, 0.5 * number) for number in (1, 2, 3))]
    assert np.concatenate(bearings_deg(rng, sounds, truth_deg)) == pytest.approx(truth_deg, abs=1)


def test_overlap_add_undoes_the_stft(rng):
    samples = rng.standard_normal((3, 2 * 640)).view(complex)
    assert overlap_added(np.fft.ifft(stft(samples, hann(64))))[:, 32:-32] == pytest.approx(
        samples[:, 32:-32], abs=1e-6
    )


@pytest.mark.parametrize("name", ["ring8", "line8", "square4"])
def test_the_echo_of_a_rough_wall_gets_no_row(rng, name):
    sound, scattering = band_noise(rng, 2 * RATE, 300, 6000), rng.standard_normal(round(0.012 * RATE))
    wall = 0.4 * signal.lfilter(scattering / np.linalg.norm(scattering), 1, later(sound, 0.13))
    for found_deg in bearings_deg(rng, [sound, wall], [40.0, -30.0], name):
        assert found_deg == pytest.approx([40], abs=1)


@pytest.mark.parametrize("name", ["ring8", "line8", "square4"])
def test_an_echo_gets_no_row_when_the_ground_doubles_both_paths(rng, name):
    sound = talker(rng, 4 * RATE, RATE)
    direct, wall = (sound + 0.9 * later(sound, delay_s) for delay_s in (0.003, 0.001))
    found_deg = np.concatenate(bearings_deg(rng, [direct, 0.4 * later(wall, 0.13)], [40.0, -30.0], name))
    assert found_deg == pytest.approx([40] * 8, abs=1)


@pytest.mark.parametrize("length_s", [0.004, 0.02])
def test_a_clap_is_no_echo_of_someone_elses(rng, length_s):
    claps = [calls(rng, start_s, length_s=length_s, duration_s=1) for start_s in (0.6, 0.8)]
    assert bearings_deg(rng, [claps[0], 0.6 * claps[1]], [40.0, 200.0])[1] == pytest.approx([40, 200], abs=1)
