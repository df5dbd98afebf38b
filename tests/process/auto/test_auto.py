"""`auto` on recordings, with no flag: counting, echoes, motion, tones, noise."""

import accuracy_metrics
import numpy as np
import pytest
import rooms
import soundfile
from accuracy_metrics import band_noise, in_the_open
from rooms import ARRAYS, frames_of
from scenes import complex_noise, delayed, travel_times, waves
from scipy import signal

from gridless.core import SensorArray, load_profile
from gridless.process import estimate, find_bearings
from gridless.process.auto import wideband

RATE = 16000
TIME_S = np.arange(RATE) / RATE


def noisy(rng, samples, level=0.1):
    return samples + level * rng.standard_normal(samples.shape)


def assert_bearings(frames, truth_deg, within_deg=0.5):
    assert frames
    for frame in frames:
        np.testing.assert_allclose(frame.estimate.bearings_deg, truth_deg, atol=within_deg)


def tone(frequency_hz):
    return 2**0.5 * np.sin(2 * np.pi * frequency_hz * TIME_S)


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("level", [0.5, 0.05, 0.0])
def test_two_noises(rng, name, level):
    line, truth_deg = "line" in name, [-40.0, 25.0] if "line" in name else [25.0, 250.0]
    sounds = [band_noise(rng, RATE, 300, 5000), 0.5 * band_noise(rng, RATE, 500, 7000)]
    frames = frames_of(
        noisy(rng, in_the_open(sounds, ARRAYS[name], truth_deg, 0 if line else 30), level), RATE, ARRAYS[name]
    )
    assert_bearings(frames, truth_deg, 1.5 if level > 0.1 else 0.3)
    np.testing.assert_allclose(np.sort(frames[0].estimate.powers), [0.25, 1.0], rtol=0.25)
    if not line:
        np.testing.assert_allclose(frames[0].estimate.elevations_deg, 30, atol=4 if level > 0.1 else 1)


def test_a_source_below_a_solid_array(rng):
    heard = in_the_open([band_noise(rng, RATE, 300, 5000)], ARRAYS["solid6"], [359.9], -40.0)
    found = frames_of(noisy(rng, heard), RATE, ARRAYS["solid6"])[0].estimate
    np.testing.assert_allclose([found.bearings_deg, found.elevations_deg], [[359.9], [-40]], atol=0.09)


@pytest.mark.parametrize("level", [0.3, 0.0])
def test_a_tone_between_bins_beside_a_noise(rng, level):
    heard = in_the_open([0.3 * tone(1203), band_noise(rng, RATE, 300, 6000)], ARRAYS["line8"], [-55.0, 20.0])
    assert_bearings(frames_of(noisy(rng, heard, level), RATE, ARRAYS["line8"]), [-55, 20], 1.0)


def test_three_tones_on_four_sensors(rng):
    heard = in_the_open([tone(700), tone(1111), tone(1500)], ARRAYS["line4"], [-45.0, 5.0, 50.0])
    assert_bearings(frames_of(noisy(rng, heard), RATE, ARRAYS["line4"]), [-45, 5, 50])


def test_a_talker_and_a_steady_noise(rng):
    sounds = [rooms.talker(rng, RATE, RATE), 0.3 * band_noise(rng, RATE, 200, 7000)]
    heard = in_the_open(sounds, ARRAYS["ring8"], [70.0, 200.0], 20.0)
    assert_bearings(frames_of(noisy(rng, heard, 0.02), RATE, ARRAYS["ring8"]), [70, 200], 1.0)


@pytest.mark.parametrize("sound", ["click", "ping"])
def test_a_short_sound(rng, sound):
    burst = band_noise(rng, RATE, 300, 7000) if sound == "click" else tone(1500)
    burst *= np.exp(-(((TIME_S - 0.25) / (0.003 if sound == "click" else 0.03)) ** 2))
    frames = frames_of(noisy(rng, in_the_open([burst], ARRAYS["line8"], [33.0]), 0.02), RATE, ARRAYS["line8"])
    assert_bearings(frames[:1], [33.0])
    assert not frames[1].tracks


def test_a_weak_noise(rng):
    heard = in_the_open([band_noise(rng, RATE, 100, 7900)], ARRAYS["line8"], [12.0])
    assert_bearings(frames_of(noisy(rng, heard, 10 ** (12 / 20)), RATE, ARRAYS["line8"]), [12.0], 1.0)


@pytest.mark.parametrize("gain, truth_deg", [(0.3, [-30.0]), (0.9, [-30.0, 40.0])])
def test_an_echo_is_a_source_only_if_it_is_nearly_as_strong(rng, gain, truth_deg):
    sound = band_noise(rng, RATE, 300, 6000)
    heard = noisy(rng, in_the_open([sound, gain * np.roll(sound, 50)], ARRAYS["line8"], [-30.0, 40.0]))
    assert_bearings(frames_of(heard, RATE, ARRAYS["line8"]), truth_deg)
    assert_bearings(frames_of(heard, RATE, ARRAYS["line8"], sources=2), [-30, 40])


@pytest.mark.parametrize("turn_deg_per_s", [3.0, 20.0])
@pytest.mark.parametrize("kind", ["noise", "tone"])
def test_a_moving_source_is_one_source(rng, kind, turn_deg_per_s):
    hertz = rng.uniform(400, 5000, 150) if kind == "noise" else np.array([2500.0])
    times_s = TIME_S[:, None] - travel_times(ARRAYS["line8"], turn_deg_per_s * TIME_S).T
    heard = sum(np.sin(2 * np.pi * (f * times_s + rng.random())) for f in hertz) / len(hertz) ** 0.5
    for settings in ({}, {"frequency_hz": 2500.0})[: 1 + (kind == "tone")]:
        for frame in frames_of(noisy(rng, heard, 0.03), RATE, ARRAYS["line8"], **settings):
            assert_bearings([frame], [turn_deg_per_s * frame.time_s], 1.0)


def test_uncalibrated_sensors_add_no_source(rng):
    real = ARRAYS["line8"] + [0.003, 0, 0] * rng.standard_normal((8, 1))
    heard = in_the_open([band_noise(rng, RATE, 300, 6000) for _ in range(2)], real, [-35.0, 20.0])
    assert_bearings(
        frames_of(noisy(rng, heard * rng.uniform(0.7, 1.4, 8), 0.01), RATE, ARRAYS["line8"]), [-35, 20], 1.5
    )


def test_one_noisy_channel_costs_little(rng):
    heard = in_the_open([band_noise(rng, RATE, 300, 6000)], ARRAYS["line8"], [20.0])
    assert_bearings(
        frames_of(noisy(rng, heard, np.array([20] + [0.1] * 7)), RATE, ARRAYS["line8"]), [20], 0.1
    )


def test_near_field(rng):
    heard = in_the_open([band_noise(rng, RATE, 300, 6000)], ARRAYS["line8"], [35.0], range_m=0.5)
    assert_bearings(frames_of(noisy(rng, heard), RATE, ARRAYS["line8"], range_m=0.5), [35], 0.1)


def test_a_tone_that_aliases_is_flagged_and_a_band_is_not(rng):
    positions = rooms.line(0, 0.12, 0.36, 0.48)
    for sound, ambiguous in ((tone(3000), True), (band_noise(rng, RATE, 2000, 6000), False)):
        frame = frames_of(noisy(rng, in_the_open([sound], positions, [-50.0])), RATE, positions)[0]
        assert len(frame.tracks) == 1 and any("aliasing" in text for text in frame.warnings) == ambiguous
    assert_bearings([frame], [-50])


def test_a_sparse_line_in_a_room_gives_no_alias(rng):
    assert_bearings(accuracy_metrics.sparse_line_frames(rng, 0.3), [-50.0], 2.0)


@pytest.mark.parametrize("name", ["square4", "line4", "ring8"])
def test_talkers_in_rooms(rng, name):
    total = np.zeros(4)
    for sources in (1, 2, 3, 1, 2, 3):
        samples, truth_deg = rooms.random_room(rng, ARRAYS[name], sources, duration_s=2.0)
        total += rooms.score(frames_of(samples, RATE, ARRAYS[name], window_s=1.0), truth_deg)
    assert total[0] >= 0.8 * total[1] and total[2] <= 0.1 * total[3]


@pytest.mark.parametrize("kind", ["white", "round", "flat"])
def test_noise_gives_no_rows(rng, kind):
    frames = [
        f
        for name in ("square4", "line4", "ring8", "line8")
        for f in accuracy_metrics.noise_frames(rng, kind, ARRAYS[name], 25)
    ]
    assert sum(bool(frame.tracks) for frame in frames) <= 0.01 * len(frames)


def test_diffuse_noise_that_comes_and_goes_gives_no_rows(rng):
    levels = np.repeat(10 ** rng.uniform(-1, 0, 50), 1600)[:, None]
    for name in ("square4", "line8"):
        heard = noisy(rng, rooms.diffuse_noise(rng, ARRAYS[name], 80000, RATE) * levels, 0.01)
        assert not any(frame.tracks for frame in frames_of(heard, RATE, ARRAYS[name]))


def test_a_source_in_diffuse_noise(rng):
    heard = in_the_open([band_noise(rng, RATE, 200, 7000)], ARRAYS["line4"], [50.0])
    heard += rooms.diffuse_noise(rng, ARRAYS["line4"], RATE, RATE)
    assert_bearings(frames_of(heard, RATE, ARRAYS["line4"]), [50], 1.0)


def test_one_snapshot_at_each_frequency(rng):
    positions, frequencies = np.arange(8) * 0.2, np.linspace(1500, 4000, 30)
    data = np.stack([waves(positions, f, [-50.0, 10.0]) @ complex_noise(rng, 2, 1) for f in frequencies])
    found = estimate(data + 0.1 * complex_noise(rng, 30, 8, 1), SensorArray(positions), frequencies)
    np.testing.assert_allclose(found.bearings_deg, [-50, 10], atol=0.3)


@pytest.mark.parametrize("kind", ["noise", "tone", "talker"])
def test_error_bars_on_recordings(rng, kind):
    assert 0.90 <= np.mean(accuracy_metrics.recording_sigmas(rng, kind, 70) < 2) <= 0.99


def test_a_steep_spectrum_does_not_bend_the_bearing(rng):
    sound = band_noise(rng, 4 * RATE, 300, 420)
    heard = delayed(sound, travel_times(ARRAYS["line8"], [60.0])[:, 0], RATE)
    assert_bearings(frames_of(noisy(rng, heard, 0.003), RATE, ARRAYS["line8"], window_s=4.0), [60], 0.5)


def test_a_talker_beside_an_equally_loud_noise(rng):
    heard = in_the_open(
        [rooms.talker(rng, RATE, RATE), rng.standard_normal(RATE)], ARRAYS["line4"], [-17.0, 60.0]
    )
    assert_bearings(frames_of(noisy(rng, heard, 0.03), RATE, ARRAYS["line4"], window_s=1.0), [-17, 60], 1.0)


def test_two_tones_beside_a_noise(rng):
    heard = in_the_open(
        [tone(1300), tone(2100), band_noise(rng, RATE, 900, 3000)], ARRAYS["line8"], [-40.0, 30.0, 62.0]
    )
    assert_bearings(frames_of(noisy(rng, heard, 0.03), RATE, ARRAYS["line8"]), [-40, 30, 62])


def test_a_sound_among_loud_echoes_is_found_or_flagged(rng):
    frames = [frame for _ in range(3) for frame in accuracy_metrics.sparse_line_frames(rng, 0.6)]
    for frame in frames:
        surest_deg = frame.estimate.bearings_deg[frame.estimate.confidence.argmax()]
        assert abs(surest_deg + 50) < 3 or any("echo" in text for text in frame.warnings)


def test_a_sound_drowned_in_its_echoes_is_flagged_unless_its_row_is_confident(rng):
    frames = [frame for _ in range(6) for frame in accuracy_metrics.sparse_line_frames(rng, 1.5)]
    flagged = [frame for frame in frames if any("echo" in text for text in frame.warnings)]
    doubtful = [frame for frame in frames if frame.tracks and frame.estimate.confidence.max() < 0.9]
    assert len(flagged) > len(doubtful) / 4 > 0
    assert all(frame.estimate.confidence.max() < 0.9 for frame in flagged)
    sure_deg = np.concatenate([f.estimate.bearings_deg[f.estimate.confidence > 0.9] for f in frames])
    assert len(sure_deg) and sure_deg == pytest.approx(-50, abs=5)
    dry = accuracy_metrics.sparse_line_frames(rng, 0.2)
    assert not any(frame.warnings for frame in dry)


def test_noise_from_the_horizon_on_stacked_sensors_gives_no_rows(rng):
    frames = accuracy_metrics.noise_frames(rng, "flat", ARRAYS["solid6"], 100, frequency_hz=1500.0)
    assert sum(bool(frame.tracks) for frame in frames) <= 1


@pytest.mark.parametrize("kind", ["white", "round", "flat"])
def test_noise_at_one_frequency_rarely_gives_a_row(rng, kind):
    takes = [
        accuracy_metrics.noise_frames(rng, kind, ARRAYS[name], 40, frequency_hz=1500.0) for name in ARRAYS
    ]
    assert np.mean([bool(frame.tracks) for frames in takes for frame in frames]) <= 0.02


def test_a_bent_line_gives_nearly_the_least_squares_bearing_of_its_tdoas(rng):
    # The errors exceed a wavelength at the top of the band. A coherent fit follows some sensors, 1.3° off.
    nominal, rate, errors_deg = rooms.line(*np.linspace(-0.4, 0.4, 8)), 48000, []
    for _ in range(30):
        real = nominal + [0, 0.007, 0] * rng.uniform(-1, 1, (8, 1))
        real[:, 1] += 0.12 * nominal[:, 0] ** 2
        slope_s_per_m = np.polyfit(nominal[:, 0], travel_times(real, [10.0])[:, 0], 1)[0]
        heard = in_the_open([rng.standard_normal(rate // 2)], real, [10.0], rate=rate)
        (bearing_deg,) = frames_of(noisy(rng, heard), rate, nominal)[0].estimate.bearings_deg
        errors_deg.append(bearing_deg - np.degrees(np.arcsin(-343 * slope_s_per_m)))
    assert np.sqrt(np.mean(np.square(errors_deg))) < 0.8


@pytest.mark.parametrize("name", ["ring8", "line8", "square4"])
@pytest.mark.parametrize("gain, late_s", [(0.5, 0.01), (0.5, 0.016), (0.3, 0.025)])
def test_a_late_echo_of_a_steady_sound_is_no_source(rng, name, gain, late_s):
    late = round(late_s * RATE)
    sound = band_noise(rng, RATE + late, 300, 7000)
    heard = in_the_open([sound[late:], gain * sound[:-late]], ARRAYS[name], [40.0, -40.0])
    heard += 0.3 * rooms.diffuse_noise(rng, ARRAYS[name], RATE, RATE)
    assert_bearings(frames_of(heard, RATE, ARRAYS[name]), [40], 1.0)


def test_a_loud_tone_in_a_room_is_reported_with_an_honest_error_bar(rng):
    pytest.importorskip("pyroomacoustics")
    found = covered = 0
    for _ in range(12):
        hertz = rng.uniform(800, 2500)

        def whine(rng, count, rate, hertz=hertz):
            return np.sin(2 * np.pi * hertz * np.arange(count) / rate)

        samples, truth_deg = rooms.random_room(rng, ARRAYS["grid16"], 1, voice=whine, duration_s=1.5)
        last = frames_of(samples[RATE:], RATE, ARRAYS["grid16"])[0].estimate
        misses_deg = rooms.misses_deg(last.bearings_deg, truth_deg)[:, 0]
        found += np.any(misses_deg < 25)
        covered += np.any(misses_deg < np.minimum(3 * last.std_deg, 25))
    assert found >= 8 and covered >= 0.8 * found


def test_rumble_is_no_part_of_a_sources_power(rng):
    heard = 0.02 * in_the_open([rng.standard_normal(RATE)], ARRAYS["line4"], [30.0])
    lowpass = signal.butter(6, 200, fs=RATE, output="sos")
    rumble = signal.sosfilt(lowpass, rooms.diffuse_noise(rng, ARRAYS["line4"], RATE, RATE), axis=0)
    for frame in frames_of(noisy(rng, heard + rumble, 0.001), RATE, ARRAYS["line4"]):
        assert 10 * np.log10(frame.estimate.powers) == pytest.approx([-34], abs=2)


def test_the_fit_never_proposes_one_direction_twice(field, monkeypatch):
    fitted, usual = [], wideband.propose_by_fit
    monkeypatch.setattr(wideband, "propose_by_fit", lambda *given: fitted.append(usual(*given)) or fitted[-1])
    samples, rate = soundfile.read(field / "sphere32" / "speech.wav")
    find_bearings(samples[: rate // 2], rate, load_profile(field / "sphere32" / "profile.toml"))
    (directions,) = (proposals.directions for proposals in fitted)
    assert len(np.unique(directions.round(6), axis=0)) == len(directions) > 0
