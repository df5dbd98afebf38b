"""Listening in one direction."""

import numpy as np
import pytest
import soundfile
from accuracy_metrics import band_noise, in_the_open
from rooms import ARRAYS
from scenes import waves

from gridless.core import Block, Gap, Profile, SensorArray, Source, StreamInfo
from gridless.process import steered_samples

RATE, LINE = 16000, ARRAYS["line8"]


class Blocks(Source):
    def __init__(self, blocks, array, centre_hz=None):
        self._blocks, self.profile = blocks, Profile("test", array)
        self.info = StreamInfo(RATE, len(array), blocks[0].samples.dtype, centre_hz, blocks[-1].end)

    def blocks(self, start=0, end=None):
        return iter(self._blocks)


def listen(samples, aim, beamformer="das", array=None, cuts=(), centre_hz=None):
    edges = [0, *cuts, len(samples)]
    blocks = [Block(samples[low:high], low) for low, high in zip(edges, edges[1:])]
    return np.concatenate(
        list(steered_samples(Blocks(blocks, array or SensorArray(LINE), centre_hz), aim, beamformer))
    )


def error_db(heard, wanted):
    return 10 * np.log10(np.mean(np.abs(heard - wanted)[4000:-200] ** 2) / np.mean(np.abs(wanted) ** 2))


@pytest.fixture
def sounds():
    rng = np.random.default_rng(0)
    return [band_noise(rng, 40001, 500, 6000) for _ in range(2)]


@pytest.mark.parametrize("beamformer, most_db", [("das", -60), ("mvdr", -20)])
def test_the_aimed_wave_comes_out_as_it_was(sounds, beamformer, most_db):
    heard = listen(in_the_open(sounds[:1], LINE, [40.0]), 40.0, beamformer)
    assert len(heard) == len(sounds[0]) and error_db(heard, sounds[0]) < most_db


def test_mvdr_cancels_what_delay_and_sum_lets_through(sounds):
    samples = in_the_open([sounds[0], 5 * sounds[1]], LINE, [40.0, -10.0])
    das_db, mvdr_db = (error_db(listen(samples, 40.0, kind), sounds[0]) for kind in ("das", "mvdr"))
    assert das_db < 14 - 6 and mvdr_db < das_db - 12


@pytest.mark.parametrize("beamformer", ["das", "mvdr"])
def test_calibration_dead_channels_and_blocks(sounds, beamformer):
    gains, delays = np.linspace(0.5, 2, 8), np.arange(8) % 3
    clean = in_the_open(sounds[:1], LINE, [-25.0])
    samples = np.stack([gain * np.roll(x, n) for x, gain, n in zip(clean.T, gains, delays)], axis=1)
    samples[:, 3] = 0
    array = SensorArray(LINE, gains=gains, delays_s=delays / RATE)
    heard = listen(samples, -25.0, beamformer, array)
    assert error_db(heard, sounds[0]) < -20
    np.testing.assert_array_equal(listen(samples, -25.0, beamformer, array, (1, 777, 30000)), heard)


def test_a_gap_is_silence_of_its_length(sounds):
    samples = in_the_open(sounds[:1], LINE, [10.0])
    blocks = [Block(samples[:9000], 0), Block(samples[20000:], 20000, Gap(9000, 11000, "test"))]
    heard = np.concatenate(list(steered_samples(Blocks(blocks, SensorArray(LINE)), 10.0)))
    assert np.abs(heard[9100:19900]).max() < 1e-2 and error_db(heard[17000:], sounds[0][17000:]) < -50


def test_iq_samples():
    positions, carrier = ARRAYS["ring8"] * 6, np.exp(-2j * np.pi * 0.2 * np.arange(9000))
    samples = carrier[:, None] * waves(positions, 4e8 - 0.2 * RATE, [250.0], speed=3e8).T
    assert error_db(listen(samples, 250.0, array=SensorArray(positions, 3e8), centre_hz=4e8), carrier) < -50


@pytest.fixture
def recording(tmp_path, sounds):
    soundfile.write(tmp_path / "in.wav", 0.05 * in_the_open(sounds, LINE, [-40.0, 25.0]), RATE)
    (tmp_path / "line.toml").write_text(Profile("line", SensorArray(LINE)).to_toml())
    return tmp_path / "in.wav", "--profile", tmp_path / "line.toml", "-o", tmp_path / "out.wav"


@pytest.mark.parametrize("aim, source", [(("--bearing", -40), 0), (("--track", 1), 1)])
def test_command(gridless, recording, sounds, aim, source):
    assert gridless("beam", *recording, *aim, "--beamformer", "mvdr", "--start", 0.5).exit_code == 0
    heard, rate = soundfile.read(recording[-1])
    assert rate == RATE and error_db(heard, 0.05 * sounds[source][8000:]) < -8


@pytest.mark.parametrize(
    "flags, cause",
    [
        ((), "--bearing"),
        (("--bearing", 120), "-90..90"),
        (("--bearing", "nan"), "-90..90"),
        (("--bearing", 0, "--elevation", 10), "elevation"),
        (("--bearing", 0, "--band", 100, 200), "only go with --track"),
        (("--bearing", 0, "--max-sources", 2), "only go with --track"),
        (("--bearing", 0, "--events"), "only go with --track"),
        (("--track", 7), "tracks 0 to 1"),
    ],
)
def test_refusals(refused, recording, flags, cause):
    assert cause in refused("beam", *recording, *flags)
    assert not recording[-1].exists()
