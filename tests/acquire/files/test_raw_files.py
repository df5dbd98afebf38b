"""Raw PCM and .npy."""

import struct

import numpy as np
import pytest
from recording_files import joined, noise, read_all

from gridless.acquire.files import open_recording
from gridless.core import to_float

STATED = {"sample_rate": 100.5}


@pytest.mark.parametrize(
    ("name", "data", "values"),
    [
        ("s8", b"\x40\xe0", [0.5, -0.25]),
        ("u8", b"\xc0\x60", [0.5, -0.25]),
        ("s16", struct.pack("<2h", 2**14, -(2**13)), [0.5, -0.25]),
        ("S16_BE", struct.pack(">2h", 2**14, -(2**13)), [0.5, -0.25]),
        ("uint16", struct.pack("<2H", 0xC000, 0x6000), [0.5, -0.25]),
        ("s24le", b"\0\0\x40\0\0\xe0", [0.5, -0.25]),
        ("S24_3BE", b"\x40\0\0\xe0\0\0", [0.5, -0.25]),
        ("S24_LE", b"\0\0\x40\0\0\0\xe0\0", [0.5, -0.25]),
        ("int32", struct.pack("<2i", 2**30, -(2**29)), [0.5, -0.25]),
        ("FLOAT_LE", struct.pack("<2f", 0.5, -0.25), [0.5, -0.25]),
        ("f64be", struct.pack(">2d", 0.5, -0.25), [0.5, -0.25]),
        ("cu8", b"\xff\x00\x80\x7f", [127.5 / 128 * (1 - 1j), 0.5 / 128 * (1 - 1j)]),
        ("ci16_le", struct.pack("<4h", 2**14, -(2**13), 0, 2**12), [0.5 - 0.25j, 0.125j]),
        ("complex64", struct.pack("<4f", 1, 2, 3, 4), [1 + 2j, 3 + 4j]),
    ],
)
def test_sample_formats_by_their_usual_names(tmp_path, name, data, values):
    (tmp_path / "a.bin").write_bytes(data * 3)
    samples, source = read_all(tmp_path / "a.bin", channels=2, sample_format=name, **STATED)
    assert to_float(samples).tolist() == [values] * 3
    assert (source.info.dtype, source.info.sample_rate) == (samples.dtype, 100.5)


def test_one_iq_file_per_antenna_needs_only_its_rate(tmp_path):
    written = noise("complex64")
    for channel in range(3):
        written[:, channel].tofile(tmp_path / f"rx{channel}.cfile")
    samples, source = read_all(sorted(tmp_path.iterdir()), centre_frequency_hz=433e6, **STATED)
    assert np.array_equal(samples, written) and source.info.centre_frequency_hz == 433e6


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "give --sample-rate, --channels, --sample-format"),
        ("--sample-rate 8000 --sample-format s16", "give --channels"),
        ("--sample-rate 8000 --sample-format s16 --channels 7", "whole frames"),
        ("--sample-rate 8000 --sample-format s12 --channels 3", "unknown sample format"),
        ("--sample-rate nan --sample-format s16 --channels 3", "positive"),
        ("--sample-rate 8000 --sample-format s16 --channels 9999999", "4096"),
    ],
)
def test_nothing_about_a_raw_file_is_guessed(tmp_path, refused, flags, cause):
    noise().tofile(tmp_path / "a.raw")
    assert cause in refused("info", tmp_path / "a.raw", *flags.split())


@pytest.mark.parametrize("dtype", ["int16", ">i4", "int64", "float16", "float32", ">f8", "complex64", ">c16"])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("transposed", [False, True])
def test_npy_in_any_type_order_and_orientation(tmp_path, dtype, order, transposed):
    written = (noise("complex128" if "c" in dtype else "float64") * 1000).astype(dtype)
    np.save(tmp_path / "a.npy", np.asarray(written.T if transposed else written, order=order))
    with open_recording(tmp_path / "a.npy", **STATED) as source:
        assert np.array_equal(joined(source, 10, 700), written[10:700])
        assert source.info.dtype == joined(source).dtype and source.info.dtype.isnative


def test_a_nearly_square_array_needs_its_channels_stated(tmp_path, refused):
    written = noise(frames=30, channels=20)
    np.save(tmp_path / "a.npy", written)
    assert "--channels" in refused("info", tmp_path / "a.npy", "--sample-rate", 1)
    assert np.array_equal(read_all(tmp_path / "a.npy", channels=30, **STATED)[0], written.T)


@pytest.mark.parametrize(
    "array", [np.zeros((4, 5, 6)), np.array([{}, {}]), np.array(["a"]), np.zeros(9, bool), np.zeros((0, 4))]
)
def test_npy_without_samples_is_refused(tmp_path, refused, array):
    np.save(tmp_path / "a.npy", array)
    assert "a.npy holds" in refused("info", tmp_path / "a.npy", "--sample-rate", 1)


def test_npy_needs_a_rate_and_all_of_its_bytes(tmp_path, refused):
    path = tmp_path / "a.npy"
    np.save(path, noise())
    assert "--sample-rate" in refused("info", path)
    for size in (3000, 40, 7):
        path.write_bytes(path.read_bytes()[:size])
        assert "truncated" in refused("info", path, "--sample-rate", 1)


def test_quiet_8_bit_samples_are_not_taken_for_text(tmp_path, refused):
    np.random.default_rng(0).integers(124, 132, 5000, np.uint8).tofile(tmp_path / "a.bin")
    assert "--sample-format" in refused("info", tmp_path / "a.bin")
