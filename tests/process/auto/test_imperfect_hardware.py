"""`auto` beside what cheap boards and unequal cables add: whine, shared noise and phase errors."""

import numpy as np
import pytest
import rooms
from accuracy_metrics import band_noise, in_the_open
from rooms import ARRAYS, frames_of
from scenes import complex_noise, waves

from gridless.process.auto import wideband
from gridless.process.auto.refinement import DROWNED_WARNING

LIGHT = 299792458.0


def quiet_room(rng, positions, count, rate):
    """The sensors' own noise, under a diffuse rumble."""
    spectrum = np.fft.rfft(rooms.diffuse_noise(rng, positions, count, rate), axis=0)
    spectrum *= 30 / (1 + (np.fft.rfftfreq(count, 1 / rate)[:, None] / 100) ** 1.5)
    return np.fft.irfft(spectrum, count, axis=0) + rng.standard_normal((count, len(positions)))


def whine(rng, positions, count, rate):
    """A band 600 Hz wide, about 25 dB over unit noise, from a coil on the board and through the board."""
    low_hz, turn = rng.uniform(11000, 18000), rng.uniform(0, 2 * np.pi)
    spectrum = np.fft.rfft(band_noise(rng, count, low_hz, low_hz + 600, rate))[:, None]
    distances_m = np.linalg.norm(positions - 0.07 * np.array([np.sin(turn), np.cos(turn), 0]), axis=1)
    through_air = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(count, 1 / rate), distances_m) / 343)
    through_board = 0.3 * complex_noise(rng, len(positions))
    return 3 * np.fft.irfft(spectrum * (0.05 / distances_m * through_air + through_board), count, axis=0)


def test_the_boards_own_whine_is_no_source(rng):
    positions, rate, frames = rooms.ring(4, 0.04), 48000, []
    for _ in range(25):
        heard = quiet_room(rng, positions, rate, rate) + whine(rng, positions, rate, rate)
        frames += frames_of(heard, rate, positions)
    assert np.mean([bool(frame.tracks) for frame in frames]) <= 0.04


def test_a_real_sound_in_the_band_of_a_whine_is_found(rng):
    positions, rate = ARRAYS["ring8"], 48000
    heard = in_the_open([band_noise(rng, rate, 14000, 14600, rate)], positions, [70.0], 10.0, rate)
    for frame in frames_of(heard + quiet_room(rng, positions, rate, rate), rate, positions):
        np.testing.assert_allclose(frame.estimate.bearings_deg, [70], atol=1)


@pytest.mark.parametrize("name", ["square4", "line4", "ring8"])
@pytest.mark.parametrize(("low_hz", "high_hz", "gain"), [(5000, 6500, 1), (1000, 2000, 1), (150, 400, 10)])
def test_a_rumble_is_no_part_of_a_sources_band(rng, name, low_hz, high_hz, gain):
    positions, rate = ARRAYS[name], 16000
    heard = gain * in_the_open([band_noise(rng, rate, low_hz, high_hz, rate)], positions, [40.0], 0.0, rate)
    for frame in frames_of(heard + quiet_room(rng, positions, rate, rate), rate, positions, sources=1):
        np.testing.assert_allclose(frame.estimate.frequency_hz, (low_hz + high_hz) / 2, atol=50)
        np.testing.assert_allclose(frame.estimate.bandwidth_hz, 0.9 * (high_hz - low_hz), atol=80)


def standing_waves(rng, positions, count, rate):
    """A motor's first harmonics, each the sum of thirty plane waves from all around."""
    times_s, shaft_hz, heard = np.arange(count)[:, None] / rate, rng.uniform(47, 59), 0
    for harmonic in range(2, 8):
        ways = rng.standard_normal((30, 3))
        leads_s = positions @ (ways / np.linalg.norm(ways, axis=1, keepdims=True)).T / 343
        field = np.exp(2j * np.pi * harmonic * shaft_hz * leads_s) @ complex_noise(rng, 30)
        heard += rng.uniform(0.3, 3) * np.real(field * np.exp(2j * np.pi * harmonic * shaft_hz * times_s))
    return heard


def test_a_motors_standing_waves_are_no_source(rng):
    positions, rate, frames = rooms.ring(4, 0.04), 16000, []
    for _ in range(40):
        heard = quiet_room(rng, positions, rate, rate) + standing_waves(rng, positions, rate, rate)
        frames += frames_of(heard, rate, positions)
    assert np.mean([bool(frame.tracks) for frame in frames]) <= 0.1


def test_a_machine_in_sight_comes_first_among_standing_waves(rng):
    positions, rate = rooms.ring(4, 0.04), 16000
    machine = sum(np.sin(2 * np.pi * 310 * n * np.arange(rate) / rate + n * n) / n for n in range(1, 5))
    heard = quiet_room(rng, positions, rate, rate) + standing_waves(rng, positions, rate, rate)
    for frame in frames_of(heard + 20 * in_the_open([machine], positions, [200.0]), rate, positions):
        assert frame.estimate.bearings_deg[frame.estimate.confidence.argmax()] == pytest.approx(200, abs=3)


@pytest.mark.parametrize("positions", [rooms.line(0, 0.3), ARRAYS["line4"]], ids=["pair", "line4"])
def test_faint_shared_noise_in_a_room_is_no_source_at_broadside(rng, positions):
    rate, count = 16000, 80000
    heard = quiet_room(rng, positions, count, rate) + 0.4 * rng.standard_normal((count, 1))
    assert sum(bool(frame.tracks) for frame in frames_of(heard, rate, positions)) <= 1
    for sound in (rooms.talker(rng, count, rate), rooms.hiss(rng, count, rate)):
        frames = frames_of(heard + 4 * sound[:, None], rate, positions)
        assert [len(frame.tracks) for frame in frames] == [1] * 10
        np.testing.assert_allclose([frame.estimate.bearings_deg for frame in frames], 0, atol=1)


def carrier_on_unequal_cables(rng):
    positions, truth_deg, count = rooms.ring(5, 0.2), rng.uniform(0, 360), 2**15
    errors = np.exp(0.06 * rng.standard_normal(5) + 1j * np.radians(5) * rng.standard_normal(5))
    steering = errors * waves(positions, 434.3e6, [truth_deg], speed=LIGHT)[:, 0]
    heard = np.outer(np.exp(2j * np.pi * np.arange(count) / 8), steering) + complex_noise(rng, count, 5)
    return frames_of(heard, 2.4e6, positions, LIGHT, 434e6)[0], truth_deg


def test_error_bars_allow_for_unequal_cables(rng):
    ratios = []
    for _ in range(60):
        frame, truth_deg = carrier_on_unequal_cables(rng)
        (miss_deg,) = rooms.misses_deg(frame.estimate.bearings_deg, truth_deg)
        ratios.append(miss_deg / frame.estimate.std_deg[0])
    # Two degrees of freedom show the phase errors, and Student's t with two covers 0.82.
    assert np.mean(np.less(ratios, 2)) >= 0.75
    assert np.median(ratios) > 0.3


def test_a_narrow_signal_in_the_open_is_not_called_an_echo(rng):
    assert not any(DROWNED_WARNING in carrier_on_unequal_cables(rng)[0].warnings for _ in range(10))


@pytest.mark.parametrize("is_taken_in", [False, True])
def test_pick_up_gives_no_row_overhead_even_if_its_side_lobes_are_believed(rng, monkeypatch, is_taken_in):
    def taken_in_by_side_lobes(band, candidates, verdicts, checked=wideband._checked):
        is_overhead = candidates.directions[:, 2] > 0.99
        verdicts.confidence[:], verdicts.answers[:, 0] = 0.7 * ~is_overhead, is_overhead
        return checked(band, candidates, verdicts)

    if is_taken_in:
        monkeypatch.setattr(wideband, "_checked", taken_in_by_side_lobes)
    heard = rng.standard_normal((96000, 4)) + 0.6 * rng.standard_normal((96000, 1))
    frames = frames_of(heard, 48000, rooms.ring(4, 0.04))
    assert not any(np.any(frame.estimate.elevations_deg > 80) for frame in frames)
    assert all(any("pick-up" in text for text in frame.warnings) for frame in frames)


@pytest.mark.parametrize("name", ["ring8", "square4", "solid6"])
@pytest.mark.parametrize("clipped_share", [0.01, 0.1])
def test_clipping_gives_no_row_and_hides_no_second_source(rng, name, clipped_share):
    engine, other = band_noise(rng, 32000, 100, 5000), 0.3 * band_noise(rng, 32000, 2000, 4000)
    for sounds, truth_deg in (([engine], [50.0]), ([engine, other], [50.0, 200.0])):
        heard = in_the_open(sounds, ARRAYS[name], truth_deg)
        heard += 0.005 * rng.standard_normal(heard.shape)
        heard = (heard / np.quantile(np.abs(heard), 1 - clipped_share)).clip(-1, 1)
        for frame in frames_of(heard, 16000, ARRAYS[name]):
            assert frame.estimate.bearings_deg == pytest.approx(truth_deg, abs=2)
