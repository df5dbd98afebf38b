"""A mixer's output among the channels: found in any sample format, and never in an array's own sound."""

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from gridless.core import load_profile
from gridless.process import find_bearings
from gridless.process.wiring.candidates import SEVERAL
from gridless.process.wiring.mixes import find_mixes

FORMATS = {
    "int16": lambda x, rng: np.rint(x * 2**15).astype(np.int16),
    "dithered": lambda x, rng: np.rint(x * 2**15 + rng.triangular(-1, 0, 1, x.shape)).astype(np.int16),
    "24 bits as floats": lambda x, rng: (np.rint(x * 2**23) / 2**23).astype(np.float32),
    "float32": lambda x, rng: x.astype(np.float32),
    "float64": lambda x, rng: x,
}


@pytest.mark.parametrize("kind", FORMATS)
@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(3, 12), st.integers(0, 2**32 - 1))
def test_a_mix_is_named_unless_it_has_a_sensors_noise(kind, count, seed):
    rng, channels = np.random.default_rng(seed), list(range(count))
    samples = 0.02 * (rng.standard_normal((8000, 1)) + 0.3 * rng.standard_normal((8000, count)))
    assert find_mixes(FORMATS[kind](samples, rng), channels) == ((), ())
    mix, gains = rng.integers(count), rng.uniform(0.1, 0.6, count)
    gains[mix] = 0
    samples[:, mix] = samples @ gains
    assert find_mixes(FORMATS[kind](samples, rng), channels) == ((), ((SEVERAL, mix),))
    samples[:, mix] += 1e-4 * rng.standard_normal(8000)
    assert find_mixes(FORMATS[kind](samples, rng), channels) == ((), ())


@pytest.mark.filterwarnings("ignore:.*the routing")
@pytest.mark.parametrize(
    ("gains", "mark"), [([0.9, 0.5], "channel 1 copied"), ([0.6, 0.9, 0.3], "channels 1 and 2 copied")]
)
def test_a_mono_sound_panned_over_the_channels_is_marked_like_exact_copies(gains, mark):
    mono, positions = 3000 * np.random.default_rng(0).standard_normal(32000), 0.05 * np.arange(len(gains))
    rows = find_bearings(np.rint(np.outer(mono, gains)).astype(np.int16), 16000, positions)
    assert list(rows["fault"]) == [mark] * 4


@pytest.mark.filterwarnings("ignore:.*the routing")
@pytest.mark.parametrize("mix", range(4))
def test_a_real_talker_is_found_as_before_beside_a_mix(field, mix):
    folder = field / "respeaker-square4"
    profile, (samples, rate) = (
        load_profile(folder / "profile.toml"),
        soundfile.read(sorted(folder.glob("one-*.wav"))[0]),
    )
    channels = list(profile.channels)
    assert find_mixes(samples, channels) == ((), ())
    wanted_deg = np.median(find_bearings(samples, rate, profile)["bearing_deg"])
    channel = channels.pop(mix)
    samples[:, channel] = np.rint(samples[:, channels].mean(axis=1) * 2**15) / 2**15
    rows = find_bearings(samples, rate, profile)
    assert set(rows["fault"]) == {f"channel {channel} copied (left out)"}
    assert np.abs((rows["bearing_deg"] - wanted_deg + 180) % 360 - 180).max() < 10
