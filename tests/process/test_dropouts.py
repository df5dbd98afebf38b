"""A lost buffer clicks in all channels at once. That is no source at broadside."""

import numpy as np
import pytest
from accuracy_metrics import band_noise, in_the_open
from rooms import ARRAYS, frames_of, talker
from scipy import signal

from gridless.process.signals.dropouts import without_clicks

RATE = 16000
PLACES = np.arange(3 * RATE)
IS_KEPT = (PLACES + 1111) % 5000 > 300
LOSSES = {
    "zeros": lambda samples: samples * IS_KEPT[:, None],
    "held": lambda samples: samples[np.maximum.accumulate(PLACES * IS_KEPT)],
    "joined": lambda samples: samples[IS_KEPT],
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", ["line8", "square4"])
@pytest.mark.parametrize("is_speech", [True, False])
def test_lost_buffers_get_no_row(rng, loss, name, is_speech):
    sound = talker(rng, len(PLACES), RATE) if is_speech else band_noise(rng, len(PLACES), 100, 2500)
    heard = in_the_open([sound], ARRAYS[name], [35.0])
    heard += 0.002 * rng.standard_normal(heard.shape)
    for frame in frames_of(LOSSES[loss](heard) / 20, RATE, ARRAYS[name]):
        assert frame.estimate.bearings_deg == pytest.approx([35], abs=2)


@pytest.mark.parametrize("loss", LOSSES)
def test_lost_buffers_are_no_events_at_broadside(rng, loss):
    sound = signal.sosfilt(signal.butter(4, 500, fs=RATE, output="sos"), rng.standard_normal(len(PLACES)))
    heard = in_the_open([sound / sound.std()], ARRAYS["line4"], [35.0])
    heard += 0.002 * rng.standard_normal(heard.shape)
    frames = frames_of(LOSSES[loss](heard) / 20, RATE, ARRAYS["line4"], events=True)
    assert [b for frame in frames for b in frame.estimate.bearings_deg if abs(b - 35) > 10] == []


def test_a_gated_ping_at_broadside_keeps_its_onset(rng):
    is_on = (PLACES >= 20000) & (PLACES < 20400)
    heard = (is_on * np.cos(0.9 * (PLACES - 20000)))[:, None] + 0.002 * rng.standard_normal((len(PLACES), 4))
    (frame,) = frames_of(heard / 4, RATE, ARRAYS["line4"], events=True)
    assert frame.estimate.bearings_deg == pytest.approx([0], abs=1)
    assert frame.time_s == pytest.approx(20000 / RATE, abs=0.0005)


@pytest.mark.parametrize("kind", ["noise", "speech", "impulses", "claps", "square wave", "few bits"])
def test_sudden_sounds_at_broadside_are_left_alone(rng, kind):
    phases = PLACES[: RATE // 2] % 2500
    sound = {
        "noise": rng.standard_normal(len(phases)),
        "speech": talker(rng, len(phases), RATE),
        "impulses": 1.0 * (phases == 700),
        "claps": rng.standard_normal(len(phases)) * np.exp(-(phases - 700) / 60) * (phases >= 700),
        "square wave": 1.0 * (phases % 100 < 50),
        "few bits": np.zeros(len(phases)),
    }[kind]
    rows = (sound + 0.002 * rng.standard_normal((6, len(sound)))).astype(np.float32)
    rows = np.rint(100 * rows) if kind == "few bits" else rows
    assert without_clicks(rows, 512) is rows
