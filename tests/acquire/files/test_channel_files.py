"""One file per channel."""

import numpy as np
import pytest
import soundfile
from recording_files import noise, read_all

from gridless.core import to_float

SAMPLES = noise(channels=12)


def write(folder, names):
    for channel, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True)
        soundfile.write(folder / name, SAMPLES[:, channel], 8000)
    return [folder / name for name in names]


@pytest.mark.parametrize("pattern", ["ch{}.wav", "take2_{}_48k.flac", "mic{}/take.wav", "Track-{}.WAV"])
@pytest.mark.parametrize(
    "collation", [str, lambda path: "".join(filter(str.isalnum, str(path)))], ids=["C", "en"]
)
def test_a_shells_order_is_corrected_aloud(tmp_path, pattern, collation):
    paths = write(tmp_path, [pattern.format(number) for number in range(1, 13)])
    assert sorted(paths, key=collation) != paths
    samples, source = read_all(sorted(paths, key=collation))
    assert np.array_equal(samples, SAMPLES) and "numerical order" in source.warnings[0]


@pytest.mark.parametrize("order", [range(12), range(11, -1, -1), [0, 2, 1, 3], [2, 10, 1]])
def test_any_other_order_is_the_users_own(tmp_path, order):
    paths = write(tmp_path, [f"ch{number}.wav" for number in range(12)])
    samples, source = read_all([paths[channel] for channel in order])
    assert np.array_equal(samples, SAMPLES[:, list(order)]) and source.warnings == ()


@pytest.mark.parametrize("names", [("x0.15.wav", "x0.2.wav"), ("m1_a.wav", "m10_b.wav", "m2_c.wav")])
def test_a_doubtful_order_is_kept_with_a_warning(tmp_path, names):
    paths = sorted(write(tmp_path, sorted(names)))
    samples, source = read_all(paths)
    assert np.array_equal(samples, SAMPLES[:, : len(names)]) and "check that" in source.warnings[0]


@pytest.mark.parametrize("subtypes", [("PCM_U8", "PCM_16", "PCM_24"), ("PCM_16", "FLOAT", "PCM_32")])
def test_mixed_depths_share_one_full_scale(tmp_path, subtypes):
    paths = [tmp_path / f"{channel}.wav" for channel in range(3)]
    for path, column, subtype in zip(paths, noise("float64").T, subtypes):
        soundfile.write(path, column, 8000, subtype)
    expected = np.stack([soundfile.read(path)[0] for path in paths], axis=1)
    assert np.array_equal(to_float(read_all(paths)[0]), expected)


@pytest.mark.parametrize(
    ("samples", "rate", "cause"),
    [
        (SAMPLES[:, 1], 16000, "16000 Hz"),
        (SAMPLES[:900, 1], 8000, "900 samples"),
        (SAMPLES[:, :2], 8000, "2 channels"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(tmp_path, refused, samples, rate, cause):
    soundfile.write(tmp_path / "odd.wav", samples, rate)
    line = refused("info", *write(tmp_path, ["a.wav"]), tmp_path / "odd.wav")
    assert cause in line and "odd.wav" in line


def test_unequal_lengths_are_cut_only_on_request(tmp_path):
    soundfile.write(tmp_path / "b.wav", SAMPLES[:900, 1], 8000)
    samples, source = read_all([*write(tmp_path, ["a.wav"]), tmp_path / "b.wav"], allow_truncated=True)
    assert np.array_equal(samples, SAMPLES[:900, :2]) and "shortest" in source.warnings[0]


def test_a_file_given_twice_is_refused(tmp_path, refused):
    first, second = write(tmp_path, ["a.wav", "b.wav"])
    assert "twice" in refused("info", first, second, first)
