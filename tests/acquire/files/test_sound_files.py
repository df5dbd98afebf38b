"""WAV, FLAC and their kin, as other programs write them and as accidents leave them."""

import struct
import tracemalloc
import wave

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from recording_files import chunk, joined, noise, packed_wav, read_all

from gridless.acquire.files import open_recording
from gridless.core import InputError, to_float

SAMPLES = noise()
DEPTHS = ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")


@pytest.mark.parametrize(
    ("container", "subtype", "endian"),
    [(container, depth, "FILE") for container in ("WAV", "WAVEX", "RF64", "W64") for depth in DEPTHS]
    + [("WAV", depth, "BIG") for depth in ("PCM_16", "PCM_24", "FLOAT")]
    + [("FLAC", depth, "FILE") for depth in ("PCM_S8", "PCM_16", "PCM_24")]
    + [
        ("WAV", "ULAW", "FILE"),
        ("AIFF", "PCM_24", "FILE"),
        ("CAF", "FLOAT", "FILE"),
        ("AU", "PCM_16", "FILE"),
    ],
)
def test_every_depth_reads_as_libsndfile_reads_it(tmp_path, container, subtype, endian):
    path = tmp_path / "no suffix é"
    soundfile.write(path, noise("float64", 1001), 44100, subtype, endian, container)
    samples, source = read_all(path)
    assert np.array_equal(to_float(samples), soundfile.read(path)[0])
    assert (source.info.sample_rate, source.info.length, source.warnings) == (44100, 1001, ())


@pytest.mark.parametrize("dtype", ["int16", "int32", "float32", "float64"])
def test_scipy_files_keep_their_type_and_values(tmp_path, dtype):
    written = noise(dtype) * (1 if dtype.startswith("int") else 1e4)
    scipy.io.wavfile.write(tmp_path / "a.wav", 100, written)
    samples, _ = read_all(tmp_path / "a.wav")
    assert samples.dtype == dtype and np.array_equal(samples, written)


@pytest.mark.parametrize("shift", [0, 8])
def test_24_bits_in_four_bytes_at_either_end(tmp_path, shift):
    full = noise("int32") & ~0xFF
    stored = full.view("u4") >> shift
    (tmp_path / "a.wav").write_bytes(packed_wav(stored.tobytes(), bits=24, width=4))
    assert np.array_equal(read_all(tmp_path / "a.wav")[0], full)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (chunk(b"bext", bytes(603)) + chunk(b"JUNK", bytes(28)), b""),
        (chunk(b"odd ", b"abc")[:-1], b""),
        (b"", chunk(b"LIST", b"INFO" + chunk(b"ICMT", b"a comment"))),
        (b"", chunk(b"iXML", bytes(9000))),
        (b"", b"TAG" + b"x" * 125),
        (b"", bytes(300)),
    ],
    ids=["broadcast", "unpadded", "list", "xml", "tag", "sector"],
)
def test_other_chunks_are_not_taken_for_samples(tmp_path, before, after):
    (tmp_path / "a.wav").write_bytes(packed_wav(SAMPLES.tobytes(), before=before, after=after))
    samples, source = read_all(tmp_path / "a.wav")
    assert np.array_equal(samples, SAMPLES) and source.warnings == ()


@pytest.mark.parametrize("size", [0, 600, 2**32 - 1, 2**31, 2**31 - 1, 0x7FFFF000 - 4])
def test_an_unfinished_header_loses_no_sample(tmp_path, size):
    (tmp_path / "a.wav").write_bytes(packed_wav(SAMPLES.tobytes() + b"\1\2", size=size))
    samples, source = read_all(tmp_path / "a.wav")
    assert np.array_equal(samples, SAMPLES) and "never finished" in source.warnings[0]


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64", "FLAC"])
def test_a_file_that_libsndfile_never_closed(tmp_path, container):
    written = noise(frames=30_000)
    with soundfile.SoundFile(tmp_path / "open", "w", 8000, 3, "PCM_16", format=container) as file:
        file.write(written)
        (tmp_path / "dead").write_bytes((tmp_path / "open").read_bytes())
    with open_recording(tmp_path / "dead") as source:
        samples, later = joined(source), joined(source, 20_000)
    # The FLAC encoder still held its last frame.
    assert len(samples) >= (28_000 if container == "FLAC" else 30_000)
    assert np.array_equal(samples, written[: len(samples)]) and np.array_equal(later, samples[20_000:])
    assert "never finished" in source.warnings[0]


def test_a_file_that_the_wave_module_never_closed(tmp_path):
    with open(tmp_path / "a.wav", "wb", buffering=0) as raw, wave.open(raw, "wb") as file:
        file.setparams((3, 2, 8000, 0, "NONE", ""))
        file.writeframesraw(SAMPLES[:100].tobytes())
        file.writeframesraw(SAMPLES[100:].tobytes())
        assert np.array_equal(read_all(tmp_path / "a.wav")[0], SAMPLES)


@pytest.mark.parametrize("container", ["WAV", "RF64", "FLAC", "AIFF", "W64", "AU"])
def test_a_truncated_file_is_refused_unless_allowed(tmp_path, container, refused):
    path, written = tmp_path / "cut", noise(frames=30_000)
    soundfile.write(path, written, 8000, format=container)
    path.write_bytes(path.read_bytes()[:100_001])
    assert "truncated" in refused("info", path)
    samples, source = read_all(path, allow_truncated=True)
    assert len(samples) > 16_000 and np.array_equal(samples, written[: len(samples)])
    assert "truncated" in source.warnings[0]


def test_damage_inside_flac_is_named_and_can_be_skipped(tmp_path):
    path, written = tmp_path / "a.flac", noise(frames=40_000)
    soundfile.write(path, written, 8000)
    data = bytearray(path.read_bytes())
    data[60_000:60_100] = bytes(100)
    path.write_bytes(data)
    with open_recording(path) as source:
        with pytest.raises(InputError, match="damaged between"):
            joined(source)
        assert np.array_equal(joined(source, 25_000), written[25_000:])


def test_lossy_compression_is_warned_of(tmp_path):
    soundfile.write(tmp_path / "a.ogg", noise("float32") / 4, 8000)
    assert "lossy" in read_all(tmp_path / "a.ogg")[1].warnings[0]


@pytest.mark.parametrize("suffix", ["wav", "flac"])
def test_any_stretch_can_be_read_in_any_order(tmp_path, suffix):
    written = noise(frames=100_000)
    soundfile.write(tmp_path / f"a.{suffix}", written, 8000)
    with open_recording(tmp_path / f"a.{suffix}") as source:

        @given(st.integers(0, 99_999), st.integers(1, 120_000))
        def check(start, count):
            blocks = list(source.blocks(start, start + count))
            assert [block.start for block in blocks] == [start, *(block.end for block in blocks[:-1])]
            assert np.array_equal(np.concatenate([b.samples for b in blocks]), written[start : start + count])

        check()


@pytest.mark.parametrize("container", ["RF64", "RIFF"])
def test_the_end_of_five_gigabytes_is_read_in_little_memory(tmp_path, container):
    data_bytes = 6 * 900_000_000
    if container == "RF64":
        sizes = chunk(b"ds64", struct.pack("<QQQI", data_bytes + 72, data_bytes, data_bytes // 6, 0))
        header = b"RF64\xff\xff\xff\xffWAVE" + sizes + packed_wav(b"", size=2**32 - 1)[12:]
    else:
        header = packed_wav(b"", size=data_bytes % 2**32)
    with open(tmp_path / "sparse.wav", "wb") as file:
        file.write(header)
        file.seek(data_bytes - SAMPLES.nbytes, 1)
        file.write(SAMPLES.tobytes())
    tracemalloc.start()
    with open_recording(tmp_path / "sparse.wav") as source:
        assert sum(len(block.samples) for block in source.blocks(0, 5_000_000)) == 5_000_000
        assert np.array_equal(joined(source, 900_000_000 - 1000), SAMPLES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (None, "does not exist"),
        (b"", "is empty"),
        (b"RIF", "truncated"),
        (b"<html>Not found</html>", "does not start like a .wav"),
        (packed_wav(SAMPLES.tobytes())[:30], "truncated"),
        (packed_wav(b""), "no samples"),
        (packed_wav(SAMPLES.tobytes(), channels=0), "damaged"),
        (packed_wav(SAMPLES.tobytes(), rate=0), "damaged"),
        (packed_wav(SAMPLES.tobytes(), bits=40), "damaged"),
        (packed_wav(bytes(10_000), channels=5000), "4096"),
        (b"fLaC\0\0", "truncated or damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_one_line_and_no_output(tmp_path, refused, contents, cause):
    if contents is not None:
        (tmp_path / "bad.wav").write_bytes(contents)
    line = refused("process", tmp_path / "bad.wav", "--profile", "simulated", "-o", tmp_path / "out.csv")
    assert cause in line and "bad.wav" in line
    assert {path.name for path in tmp_path.iterdir()} <= {"bad.wav"}


def test_a_folder_and_a_wrong_profile_are_named(tmp_path, refused):
    assert "gridless batch" in refused("process", tmp_path)
    soundfile.write(tmp_path / "a.wav", SAMPLES, 8000)
    assert "has 3 channel(s)" in refused("process", tmp_path / "a.wav", "--profile", "simulated")
    assert "8000 Hz" in refused("info", tmp_path / "a.wav", "--sample-rate", 16000)
    assert "real samples" in refused("info", tmp_path / "a.wav", "--centre-frequency", 1e8)


def test_stereo_sound_with_a_centre_frequency_is_iq(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.array([[2**14, -(2**13), 0, 2**12]], "int16"), 8000)
    samples, source = read_all(tmp_path / "a.wav", centre_frequency_hz=1e8)
    assert samples.tolist() == [[0.5 - 0.25j, 0.125j]] and source.info.centre_frequency_hz == 1e8


@pytest.mark.parametrize("container", ["WAVEX", "RF64", "FLAC"])
def test_a_corrupt_header_never_gives_a_traceback(tmp_path, container):
    path = tmp_path / "a"
    soundfile.write(path, SAMPLES, 8000, format=container)
    good, rng, refusals = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(200):
        data = bytearray(good)
        data[rng.integers(110)] = rng.choice([0, 1, 127, 255])
        path.write_bytes(data[: rng.choice([len(data), rng.integers(120)], p=[0.8, 0.2])])
        try:
            samples, source = read_all(path)
        except InputError:
            refusals += 1
        else:
            assert samples.shape == (source.info.length, source.info.channels)
    assert 20 < refusals < 200


def test_field_recordings_read_as_libsndfile_reads_them(field):
    for name in ("infrasound4/recording.wav", "office-line32/impulse4.wav", "respeaker-square4/one-50cm.wav"):
        samples, source = read_all(field / name)
        assert np.array_equal(to_float(samples), soundfile.read(field / name)[0]) and not source.warnings
