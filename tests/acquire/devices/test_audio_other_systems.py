"""The driver `audio` on Windows and macOS, with a stand-in for sounddevice."""

import json

import numpy as np
import pytest
from audio_rig import HERE, line_profile

from gridless.acquire import open_device
from gridless.core import DeviceError, load_profile

WASAPI = "Windows WASAPI"


@pytest.fixture
def plug_in(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(HERE / "other_systems"))
    return lambda **scene: monkeypatch.setenv("AUDIO_SCENE", json.dumps({"name": "Array"} | scene))


def array(**keys):
    return open_device(line_profile(2, driver="audio", match="Array", **keys))


@pytest.mark.parametrize("poll_s", [0.01, 1 / 64, 0.05])
def test_wasapis_unflagged_losses_are_gaps_and_stalls_that_lose_nothing_are_not(plug_in, poll_s):
    lengths_s = [0.04, 0.125, 0.03, 0.145, 0.185, 0.09, 0.4]  # The buffer holds 0.1 s.
    stalls = [(1 + 3 * n, max(length_s - poll_s, 0)) for n, length_s in enumerate(lengths_s)]
    plug_in(api=WASAPI, rates=[8000], stalls=stalls, poll_s=poll_s)
    with array() as device:
        blocks = list(device.blocks(0, 25 * 8000))
    numbers = np.concatenate([block.samples[:, 0] for block in blocks])
    jumps = np.flatnonzero(np.diff(numbers) > 1)
    lost = np.diff(numbers)[jumps] - 1
    assert len(lost) == 4 and min(lost) <= 0.03 * 8000
    gaps = [block.gap for block in blocks if block.gap]
    assert [gap.length for gap in gaps] == pytest.approx(lost, abs=0.005 * 8000)
    assert [gap.start for gap in gaps] == pytest.approx(numbers[jumps], abs=0.2 * 8000)


def test_core_audio_sets_the_devices_rate_and_never_resamples(plug_in):
    plug_in(api="Core Audio", rates=[48000, 96000])
    with array(sample_rate=96000) as device:
        assert np.array_equal(next(device.blocks(0, 900)).samples[:, 0], np.arange(900))
    with pytest.raises(DeviceError, match="does not record at 192000 Hz.*such as 48000"):
        array(sample_rate=192000)


@pytest.mark.parametrize("api", ["MME", "Windows DirectSound", WASAPI])
def test_windows_apis_that_resample_are_warned_of(plug_in, api):
    plug_in(api=api, rates=[48000])
    with array() as device:
        assert any("may resample" in warning for warning in device.warnings) == (api != WASAPI)


@pytest.mark.parametrize(
    ("api", "name"),
    [
        (WASAPI, "Microphone Array (2- Kinect for Windows USB Audio)"),
        ("MME", "Microphone Array (Kinect for Windows USB Audio)"[:31]),
        ("MME", "Microphone Array (Kinect USB Audio)"[:31]),
    ],
)
def test_a_kinect_is_found_under_each_of_its_names(plug_in, api, name):
    plug_in(api=api, name=name, rates=[16000])
    with open_device(load_profile("kinect-v1")) as device:
        assert name in device.name
