"""Counting an audio stream's lost frames, and choosing its device, with no audio library."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from audio_rig import line_profile
from hypothesis import given
from hypothesis import strategies as st

from gridless.acquire.devices import audio
from gridless.acquire.devices.audio_clock import MISSING, OVERFLOW, Chunk, with_losses
from gridless.acquire.devices.portaudio import AudioDevice
from gridless.core import DeviceError, Gap, InputError

RATE, FRAMES = 48000, 1024


def callbacks(count, lost=(), flagged=(), late=(), stamped=True, slow=0.0):
    """Yield a device's chunks. `lost` and `late` map a chunk to frames lost before it, and to a stall."""
    rng, taken, arrival_s = np.random.default_rng(0), 0, 0.0
    for index in range(count):
        taken += dict(lost).get(index, 0) + FRAMES
        due_s = 100 + taken / RATE * (1 + slow) + rng.exponential(5e-4) + dict(late).get(index, 0.0)
        arrival_s = max(arrival_s + 1e-4, due_s)
        yield Chunk(b"x", FRAMES, stamped * (7 + (taken - FRAMES) / RATE), arrival_s, index in flagged)


def losses(chunks, periodic=False, unflagged=False):
    found = enumerate(with_losses(chunks, RATE, periodic, unflagged))
    return {at: (lost, why) for at, (_, lost, why) in found if why}


@given(stall_s=st.floats(0, 5), slow=st.floats(-5e-4, 5e-4), stamped=st.booleans(), unflagged=st.booleans())
def test_late_callbacks_that_catch_up_are_no_loss(stall_s, slow, stamped, unflagged):
    assert not losses(callbacks(400, late={40: stall_s}, slow=slow, stamped=stamped), unflagged=unflagged)


def test_a_slow_crystal_is_no_loss_however_long_it_runs():
    assert not losses(callbacks(15_000, slow=5e-4))


@given(first=st.integers(50, 10**6), second=st.integers(50, 10**6), apart=st.integers(1, 40))
def test_flagged_losses_are_counted_by_the_devices_clock(first, second, apart):
    lost = {20: first, 20 + apart: second}
    assert losses(callbacks(100, lost, flagged=lost)) == {at: (n, OVERFLOW) for at, n in lost.items()}


@given(lost=st.integers(6000, 10**6), flagged=st.booleans())
def test_without_a_device_clock_the_computers_counts(lost, flagged):
    ((at, (found, why)),) = losses(callbacks(100, {30: lost}, [30] * flagged, stamped=False)).items()
    assert (at, why) == (30, OVERFLOW if flagged else MISSING) and found == pytest.approx(lost, abs=48)


@given(first=st.integers(960, 4800), second=st.integers(960, 4800), apart=st.integers(5, 100))
def test_where_no_loss_is_flagged_those_from_20_ms_are_found(first, second, apart):
    lost = {20: first, 20 + apart: second}
    found = losses(callbacks(200, lost), unflagged=True)
    assert {at: frames for at, (frames, _) in found.items()} == pytest.approx(lost, abs=96)


def test_many_small_silent_losses_add_up():
    found = losses(callbacks(600, dict.fromkeys(range(5, 500, 5), 1024), stamped=False))
    assert sum(lost for lost, _ in found.values()) == pytest.approx(99 * 1024, abs=0.1 * RATE + 600)


def test_jack_loses_whole_periods_and_may_flag_them_late():
    assert losses(callbacks(100, {30: 2048}, flagged=[31, 32, 70]), periodic=True) == {30: (2048, OVERFLOW)}


def test_a_flag_that_no_clock_explains_is_a_gap_of_unknown_length():
    assert losses(callbacks(100, flagged=[30])) == {30: (0, OVERFLOW)}


def test_chunks_that_had_to_be_dropped_are_a_gap_and_nothing_is_lost_at_a_failure(monkeypatch):
    class Library:
        devices = [AudioDevice(0, "default", "ALSA", 2, RATE)]
        open = close = lambda *_: None

        def chunks(self, _):
            for index, frames in enumerate([1000, 1000, 1000, 100]):
                yield Chunk(bytes(8 * frames * (index not in (1, 2))), frames, 0.0, 0.0, False)
            raise DeviceError("unplugged")

    monkeypatch.setattr(audio, "PortAudio", Library)
    device = audio.AudioSource(line_profile(2, driver="audio", match="default"))
    blocks = device.blocks()
    assert [next(blocks).gap, next(blocks).gap] == [None, Gap(1000, 2000, "the computer fell behind")]
    assert "reorder" in device.warnings[0]
    with pytest.raises(DeviceError, match="unplugged"):
        next(blocks)


def test_a_board_that_comes_back_from_an_overflow_rotated_is_refused(monkeypatch):
    class Library:
        devices = [AudioDevice(0, "board", "ALSA", 4, RATE)]
        open = close = lambda *_: None

        def chunks(self, _):
            heard = np.random.default_rng(0).integers(-999, 999, (FRAMES, 4)) * [1, 1, 0, 0]
            for index, chunk in enumerate(callbacks(100, {40: 500}, [40])):
                yield replace(chunk, data=np.roll(heard, 2 * (index >= 40), 1).astype(np.int32).tobytes())

    monkeypatch.setattr(audio, "PortAudio", Library)
    profile = line_profile(2, driver="audio", match="board", channels=4, silent_channels=[2, 3])
    blocks = audio.AudioSource(profile).blocks()
    assert all(block.samples[:, 0].any() for block in itertools.islice(blocks, 40))
    with pytest.raises(DeviceError, match="rotated by 2"):
        next(blocks)


DEVICES = [
    AudioDevice(0, "Line (Array A)", "MME", 8, RATE),
    AudioDevice(1, "Line (Array A)", "Windows WASAPI", 8, RATE),
    AudioDevice(2, "Line (Array B)", "Windows WASAPI", 8, RATE),
    AudioDevice(3, "Speakers (Array A)", "Windows WASAPI", 0, RATE),
]


def chosen(**keys):
    return audio.choose_device(audio.AudioSettings.of(line_profile(4, **keys)), DEVICES).index


def test_a_device_is_chosen_by_name_and_host_api():
    assert [chosen(match="array a"), chosen(match="Array", host_api="mme"), chosen(match="B)")] == [1, 0, 2]
    for match, message in ("Array", "both"), ("Speakers", "offers no input"), ("Other", "no audio device"):
        with pytest.raises(DeviceError, match=message):
            chosen(match=match)


@pytest.mark.parametrize(
    "keys",
    [
        {"match": ""},
        {"match": 3},
        {"match": []},
        {"match": ["Array A", " "]},
        {"channels": 3},
        {"sample_rate": True},
        {"sample_format": "S24"},
        {"usb_ids": "x"},
    ],
)
def test_bad_settings_are_refused_by_name(keys):
    with pytest.raises(InputError, match=f"has {next(iter(keys))} = "):
        chosen(**{"match": "Array A"} | keys)
