"""Reversed and swapped channels, a wrong scale, and mains hum: named when they are there, and only then."""

import numpy as np
import pytest
import rooms
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scenes import complex_noise, delayed, travel_times, waves
from scipy import signal

from gridless.core import Block, Profile, SensorArray, StreamInfo
from gridless.process import Pipeline, Settings
from gridless.process.streaming import diagnosis

RATE = 16000
LINE, RING, SOLID = rooms.line(0, 0.05, 0.08, 0.16), rooms.ring(6, 0.05), rooms.ARRAYS["solid6"]
LIGHT = 299792458.0


def hiss_from(rng, positions, bearing_deg, elevation_deg=0.0, seconds=1.0, speed=343.0):
    times = travel_times(positions, bearing_deg, elevation_deg, speed)[:, 0]
    samples = delayed(rng.standard_normal(int(seconds * RATE)), times, RATE)
    return 0.05 * samples + 0.005 * rng.standard_normal(samples.shape)


def buzz(count, mains_hz, harmonics, drift_hz_per_s=0.0, rate=RATE):
    """(n, 1), with a mean square of 1."""
    t = np.arange(count) / rate
    wave = sum(np.sin(2 * np.pi * k * (mains_hz + drift_hz_per_s * t / 2) * t + k) / k for k in harmonics)
    return (wave / wave.std())[:, None]


def said(frames, *words):
    """The distinct warnings that hold one of the words; by default, those of the wiring."""
    words = words or ("reversed", "swapped", "times what", "curved", "fits no direction")
    return sorted({w for frame in frames for w in frame.warnings if any(word in w for word in words)})


def diagnosed(samples, positions, rate=RATE, **settings):
    return said(rooms.frames_of(samples, rate, positions, **settings))


@given(st.integers(0, 2**32), st.integers(4, 12), st.booleans())
def test_any_reversed_channel_of_any_array_is_named(seed, sensors, is_flat):
    rng = np.random.default_rng(seed)
    positions = rng.uniform(-0.1, 0.1, (sensors, 3)) * [1, 1, not is_flat]
    samples = hiss_from(rng, positions, rng.uniform(0, 360), rng.uniform(0, 40), seconds=0.5)
    assert not diagnosed(samples, positions)
    channel = rng.integers(sensors)
    samples[:, channel] *= -1
    (warning,) = diagnosed(samples, positions)
    assert warning.startswith(f"channel {channel} seems reversed: set its phase_deg to 180")


@pytest.mark.parametrize(
    "phase_deg, cure", [(0, "set its phase_deg to 180"), (20, "add 180 to its phase_deg")]
)
def test_the_streams_channel_is_named_and_the_advice_cures_it(phase_deg, cure):
    rng, channels = np.random.default_rng(1), (4, 0, 2, 5)
    samples = np.zeros((RATE, 6))
    samples[:, channels] = hiss_from(rng, LINE, 30)
    samples[:, 5] = -(signal.hilbert(samples[:, 5]) * np.exp(1j * np.radians(phase_deg))).real

    def frames(last_deg):
        profile = Profile("rig", SensorArray(LINE, phases_deg=[0, 0, 0, last_deg]), channels)
        return Pipeline(StreamInfo(RATE, 6, samples.dtype), profile, Settings()).push(Block(samples, 0))

    assert said(frames(phase_deg))[0].startswith(f"channel 5 seems reversed: {cure}")
    cured = frames(phase_deg + 180)
    assert not said(cured) and cured[0].estimate.bearings_deg == pytest.approx([30], abs=0.5)


@pytest.mark.parametrize(
    "positions, bearing_deg, signs, start",
    [
        (LINE[::3], 30, [-1, 1], "channel 1 seems reversed against channel 0"),
        (LINE, 0, [1, 1, -1, 1], "channel 2 seems reversed"),
        (RING, 100, [1, -1, 1, 1, 1, -1], "channels 1 and 5 seem reversed: set their"),
        (RING, 100, [1, -1, 0, 1, 1, 1], "channel 1 seems reversed"),
    ],
    ids=["a pair", "at broadside", "two of them", "beside a dead one"],
)
def test_reversals(positions, bearing_deg, signs, start):
    (warning,) = diagnosed(hiss_from(np.random.default_rng(2), positions, bearing_deg) * signs, positions)
    assert warning.startswith(start)


def test_a_square_cannot_tell_a_swap_from_that_of_the_other_two():
    square = rooms.ring(4, 0.07)
    (warning,) = diagnosed(hiss_from(np.random.default_rng(3), square, 65)[:, [0, 2, 1, 3]], square)
    assert warning.startswith("channels 0 and 3 (or 1 and 2) seem swapped")


def test_faults_among_many_sensors():
    rng, positions = np.random.default_rng(4), rooms.line(*0.02 * np.arange(96))
    samples = hiss_from(rng, positions, 25, seconds=0.5)
    assert not diagnosed(samples, positions, sources=1)
    assert (
        "channel 70 seems"
        in diagnosed(samples * np.where(np.arange(96) == 70, -1, 1), positions, sources=1)[0]
    )
    samples[:, [10, 31]] = samples[:, [31, 10]]
    assert "channels 10 and 31 seem swapped" in diagnosed(samples, positions, sources=1)[0]


@pytest.mark.parametrize("bearing_deg", range(60, 91, 3))
def test_waves_that_add_up_to_a_wrong_scale_on_a_hexagon_do_not_hide_it(bearing_deg):
    (warning,) = diagnosed(hiss_from(np.random.default_rng(0), RING, bearing_deg, speed=343 / 2.5), RING)
    assert "2.5 times" in warning


@pytest.mark.parametrize("positions, speed, scale", [(RING, 343 / 2.5, "2.5"), (5 * SOLID, 1480, "0.23")])
def test_a_wrong_scale_or_speed_is_measured(positions, speed, scale):
    (warning,) = diagnosed(hiss_from(np.random.default_rng(5), positions, 70, speed=speed), positions)
    assert float(warning.split(" are ")[1].split()[0]) == pytest.approx(float(scale), rel=0.1)


def test_delays_that_follow_no_geometry_need_calibration():
    rng = np.random.default_rng(6)
    samples = delayed(rng.standard_normal(RATE), 1e-4 * np.array([0, 3, -2, 1, 4, -3]), RATE) / 20
    (warning,) = diagnosed(samples + 0.005 * rng.standard_normal(samples.shape), RING)
    assert "fits no direction" in warning and "calibrat" in warning


def test_a_near_source_needs_a_range_and_no_calibration():
    rng, positions = np.random.default_rng(18), rooms.line(*0.12 * np.arange(8))
    samples = delayed(rng.standard_normal(RATE), travel_times(positions, 20, range_m=0.8)[:, 0], RATE) / 20
    samples += 0.005 * rng.standard_normal(samples.shape)
    (warning,) = diagnosed(samples, positions)
    assert float(warning.split("about ")[1].split()[0]) == pytest.approx(0.8, rel=0.05)
    assert not diagnosed(samples, positions, range_m=0.8)


def test_talkers_in_rooms():
    pytest.importorskip("pyroomacoustics")
    rng, reversals, swaps = np.random.default_rng(7), 0, 0
    for _ in range(8):
        samples, truth_deg = rooms.random_room(rng, RING, 1, duration_s=2.0)
        assert not diagnosed(samples, RING)
        first, second = rng.permutation(6)[:2]
        reversed_ = samples * np.where(np.arange(6) == first, -1, 1)
        reversals += any(f"channel {first} seems reversed" in w for w in diagnosed(reversed_, RING))
        samples[:, [first, second]] = samples[:, [second, first]]
        frames = rooms.frames_of(samples, RATE, RING)
        found, present, false, _ = rooms.score(frames, truth_deg)
        swaps += bool(said(frames, "swapped")) or (found >= 0.75 * present and not false)
    assert reversals == 8 and swaps >= 7


def test_a_fault_is_found_in_a_short_sound_after_long_quiet_at_little_cost(monkeypatch):
    rng, looks = np.random.default_rng(8), []
    fit_faults = diagnosis.fit_faults
    monkeypatch.setattr(diagnosis, "fit_faults", lambda *a: looks.append(0) or fit_faults(*a))
    sound = hiss_from(rng, LINE, 30, seconds=0.25) * [1, -1, 1, 1]
    frames = rooms.frames_of(
        np.vstack([0.005 * rng.standard_normal((40 * RATE, 4)), sound]), RATE, LINE, window_s=0.125
    )
    assert not said(frames[:-2]) and "channel 1 seems reversed" in said(frames[-2:])[0]
    assert len(looks) < len(frames) / 10


def carrier(rng, wavefront):
    tone = np.exp(2j * np.pi * 0.1 * np.arange(2**14))
    return 0.05 * np.outer(tone, wavefront) + 0.01 * complex_noise(rng, len(tone), len(wavefront))


def test_radio_carriers():
    rng, radio = np.random.default_rng(9), {"rate": 1e6, "speed": LIGHT, "centre_hz": 433e6}
    ring, line = rooms.ring(5, 0.2), rooms.line(*0.3 * np.arange(8))
    direct, echo = waves(ring, 433.1e6, [250, 120], speed=LIGHT).T
    assert not diagnosed(carrier(rng, direct), ring, **radio)
    assert not diagnosed(carrier(rng, direct + 0.6 * echo), ring, **radio)
    unaligned = direct * np.exp(1j * np.radians([0, 80, -60, 130, 10]))
    assert "calibrat" in diagnosed(carrier(rng, unaligned), ring, **radio)[0]
    reversed_ = waves(line, 433.1e6, 20, speed=LIGHT)[:, 0] * [1, 1, 1, 1, 1, -1, 1, 1]
    assert "channel 5 seems reversed" in diagnosed(carrier(rng, reversed_), line, **radio)[0]


def test_a_whine_is_no_fault_of_the_wiring():
    rng, t = np.random.default_rng(10), np.arange(3 * RATE)[:, None] / RATE
    noise = 0.001 * rng.standard_normal((len(t), 6))
    assert not diagnosed(noise + 0.01 * np.sin(2 * np.pi * 7000 * t) * [1, -1, 1, 1, 1, 1], RING)
    lines = sum(np.sin(2 * np.pi * hz * t + rng.uniform(0, 7, 6)) for hz in (1900, 3100, 4400, 5900, 7300))
    assert not diagnosed(noise + 0.01 * lines, RING)


@pytest.mark.parametrize(
    "mains_hz, harmonics, gains, window_s",
    [
        (50.0, [1], 1, 0.5),
        (60.2, range(1, 30, 2), [1, 0.7, -0.8, 1.2], 0.5),
        (49.9, range(2, 20, 2), 1, 2.0),
        (50.1, range(1, 12), 1, 0.1),
    ],
)
def test_hum_alone_is_named_and_is_no_source(mains_hz, harmonics, gains, window_s):
    noise = 0.001 * np.random.default_rng(11).standard_normal((2 * RATE, 4))
    samples = noise + 0.05 * buzz(2 * RATE, mains_hz, harmonics, 0.02) * gains
    frames = [f for f in rooms.frames_of(samples, RATE, LINE, window_s=window_s) if f.time_s > 0.2]
    assert all(said([frame], f"{round(mains_hz)} Hz mains hum") for frame in frames)
    assert not said(frames) and not any(len(frame.estimate.bearings_deg) for frame in frames)


@pytest.mark.parametrize("bearing_deg", [0, 30])
@pytest.mark.parametrize("voice", [rooms.hiss, rooms.talker])
def test_a_source_keeps_its_bearing_and_power_under_hum(bearing_deg, voice):
    rng = np.random.default_rng(12)
    clean = 0.02 * delayed(voice(rng, 2 * RATE, RATE), travel_times(LINE, bearing_deg)[:, 0], RATE)
    clean += 0.001 * rng.standard_normal(clean.shape)
    plain = rooms.frames_of(clean, RATE, LINE)
    humming = rooms.frames_of(clean + 0.06 * buzz(2 * RATE, 50.05, range(1, 16)), RATE, LINE)
    assert not said(plain, "hum") and said(humming, "50 Hz mains hum") and not said(humming)
    for without, under in zip(plain, humming):
        assert under.estimate.bearings_deg == pytest.approx([bearing_deg], abs=1)
        assert under.estimate.powers == pytest.approx(without.estimate.powers, rel=0.12)


@pytest.mark.parametrize("rate, mains_hz", [(500, 60.1), (2000, 59.9), (44100, 50.2)])
def test_hum_is_cancelled_to_the_noise_at_any_rate(rate, mains_hz):
    noise = 1e-3 * np.random.default_rng(16).standard_normal((4, rate // 2))
    rows = (noise + 0.1 * buzz(rate // 2, mains_hz, [1, 3], rate=rate).T).astype(np.float32)
    left, warnings = diagnosis.Diagnosis(
        StreamInfo(rate, 4, rows.dtype), Profile("rig", SensorArray(LINE))
    ).without_hum(rows, 0)
    assert warnings and np.std(left - noise) < 0.3 * noise.std()


def test_harmonics_that_a_loud_source_hides_are_no_source():
    rng, rows = np.random.default_rng(0), []
    for _ in range(15):
        hum = 0.015 * buzz(RATE, rng.normal(50, 0.03), range(1, rng.integers(10, 40), 2))
        frames = rooms.frames_of(hiss_from(rng, LINE, 40) + hum, RATE, LINE)
        rows += [bearing_deg for frame in frames for bearing_deg in frame.estimate.bearings_deg]
    is_right = np.abs(np.array(rows) - 40) < 1
    assert is_right.sum() == 30 and is_right.mean() > 0.9


def test_a_test_tone_on_a_harmonic_outlasts_the_hum():
    tone = 0.05 * delayed(buzz(RATE, 50, [20])[:, 0], travel_times(LINE, 30)[:, 0], RATE)
    noise = 0.001 * np.random.default_rng(17).standard_normal(tone.shape)
    frames = rooms.frames_of(tone + noise + 0.05 * buzz(RATE, 50, range(1, 30)), RATE, LINE)
    assert said(frames, "hum") and frames[1].estimate.bearings_deg == pytest.approx([30], abs=1.5)


@pytest.mark.parametrize("harmonic", [9, 27, 45])
def test_a_harmonic_that_stands_out_of_the_hum_is_no_source(harmonic):
    hum = (buzz(RATE, 50.03, range(1, 48)) + 10 * buzz(RATE, 50.03, [harmonic])) * [1, 0.6, 0.9, 1.2]
    noise = 1e-4 * np.random.default_rng(18).standard_normal(hum.shape)
    frames = rooms.frames_of(noise + 0.02 * hum, RATE, LINE)
    assert said(frames, "hum") and not any(len(frame.estimate.bearings_deg) for frame in frames)


@pytest.mark.parametrize(
    "mains_hz, hum_gains, sensor_gains",
    [(50.0, 1, 1), (50.0, [1, 0.6, 0.9, 1.2], 1), (50.03, 1, [1, 0.6, 0.9, 1.2])],
)
def test_a_test_tone_from_broadside_outlasts_the_hum(mains_hz, hum_gains, sensor_gains):
    tone = 0.05 * np.sin(2 * np.pi * 1000 * np.arange(RATE)[:, None] / RATE)
    heard = (tone + 0.02 * buzz(RATE, mains_hz, range(1, 30)) * hum_gains) * sensor_gains
    frames = rooms.frames_of(heard + 1e-3 * np.random.default_rng(19).standard_normal((RATE, 4)), RATE, LINE)
    assert said(frames, "hum") and frames[1].estimate.bearings_deg == pytest.approx([0], abs=1)


def test_a_machine_at_the_mains_frequency_is_a_source():
    rng, positions = np.random.default_rng(13), 10 * LINE
    samples = 0.05 * delayed(buzz(RATE, 50, range(1, 9))[:, 0], travel_times(positions, 20)[:, 0], RATE)
    frames = rooms.frames_of(samples + 0.002 * rng.standard_normal(samples.shape), RATE, positions)
    assert not said(frames, "hum") and frames[0].estimate.bearings_deg == pytest.approx([20], abs=2)


def test_a_tone_at_broadside_on_a_harmonic_is_no_hum():
    noise = 0.002 * np.random.default_rng(14).standard_normal((RATE, 4))
    assert not said(rooms.frames_of(noise + 0.05 * buzz(RATE, 50, [6]), RATE, LINE), "hum")


@pytest.mark.parametrize("after", [0.0, 0.001])
def test_hum_that_starts_and_stops(after):
    rng = np.random.default_rng(15)
    samples = after * rng.standard_normal((4 * RATE, 4))
    samples[RATE : int(2.3 * RATE)] += 0.05 * buzz(int(1.3 * RATE), 60, [1, 2, 3, 5]) * [1, 0.9, 1.1, 0.8]
    named = [bool(said([frame], "hum")) for frame in rooms.frames_of(samples, RATE, LINE)]
    assert named[:4] == [False, False, True, True] and not any(named[5:])


@pytest.mark.parametrize(
    "folder, name, flags, channel",
    [
        ("volcano6", "recording.wav", ("--band", 0.5, 2, "--window", 30), 1),
        ("reversed-line5", "speech.flac", (), 0),
    ],
)
def test_real_reversed_channels(gridless, field, folder, name, flags, channel):
    result = gridless("process", field / folder / name, "--profile", field / folder / "profile.toml", *flags)
    assert result.stderr.count("reversed:") == 1 and f"channel {channel} seems reversed" in result.stderr


@pytest.mark.parametrize("folder", ["hat-square4", "sphere32", "talkers-pair", "babble-line5"])
def test_real_sound_wiring(field, folder):
    array = Profile.from_toml((field / folder / "profile.toml").read_text()).array
    takes = [path for path in (field / folder).iterdir() if path.suffix in (".wav", ".flac")]
    assert takes
    for path in takes:
        samples, rate = soundfile.read(path)
        assert not said(
            rooms.frames_of(samples[: 3 * rate], rate, array.positions), "seem", "fits no d", "hum"
        )


@pytest.mark.parametrize("phase_deg", [0, 180])
def test_check_says_the_same(gridless, tmp_path, phase_deg):
    device = {
        "driver": "simulated",
        "sample_rate": RATE,
        "sources": [{"bearing_deg": 30.0}, {"bearing_deg": 0.0, "frequency": 60.0}],
        "hardware": {"phases_deg": [0, 0, phase_deg, 0]},
    }
    (tmp_path / "rig.toml").write_text(Profile("rig", SensorArray(LINE), device=device).to_toml())
    result = gridless("check", "--profile", tmp_path / "rig.toml", "--duration", 1)
    assert "60 Hz mains hum" in result.stderr
    assert result.exit_code == ("channel 2 seems reversed" in result.stderr) == bool(phase_deg)
