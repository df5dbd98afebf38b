"""The recording format: what goes in comes out, for us and for other readers."""

import hashlib
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
import pytest
from audio_rig import line_profile, read_all
from hypothesis import given
from hypothesis import strategies as st

from gridless.acquire import Hdf5Recording, Recorder
from gridless.core import Block, Gap, InputError, StreamInfo

VERSION_1 = Path(__file__).parents[2] / "data" / "recording-v1.h5"
INFO = StreamInfo(1000.0, 3, np.dtype("float32"))
NOON = datetime(2030, 1, 1, 12, tzinfo=UTC)


def written(path, *blocks, info=INFO, profile=None):
    with Recorder(path, info, profile, force=True) as recorder:
        for block in blocks:
            recorder.write(block)
    return path


def ones(count=100):
    return np.ones((count, 3), np.float32)


@given(
    dtype=st.sampled_from(["int8", "int16", "int32", "float32", "float64", "complex64"]),
    pieces=st.lists(st.tuples(st.integers(1, 300), st.none() | st.integers(0, 200)), min_size=1, max_size=8),
    start=st.integers(0, 600),
    length=st.integers(1, 1500),
)
def test_any_span_of_any_stream_comes_back_bit_for_bit(tmp_path_factory, dtype, pieces, start, length):
    rng, blocks, position = np.random.default_rng(0), [], 0
    for count, lost in pieces:
        samples = np.frombuffer(rng.bytes(count * 3 * np.dtype(dtype).itemsize), dtype).reshape(count, 3)
        blocks.append(
            Block(samples, position + (lost or 0), None if lost is None else Gap(position, lost, "é"))
        )
        position = blocks[-1].end
    path = written(tmp_path_factory.mktemp("any") / "a.h5", *blocks, info=StreamInfo(1000.0, 3, dtype))
    with Hdf5Recording(path) as recording:
        assert (recording.info.length, recording.info.dtype) == (position, dtype)
        assert recording.gaps == tuple(block.gap for block in blocks if block.gap)
        found = list(recording.blocks(start, start + length))

    def by_clock(blocks):
        return {b.start + row: sample.tobytes() for b in blocks for row, sample in enumerate(b.samples)}

    assert by_clock(found) == {
        at: row for at, row in by_clock(blocks).items() if start <= at < start + length
    }
    for before, block in zip([start] + [block.end for block in found], found):
        assert before + (block.gap.length if block.gap else 0) == block.start
        assert block.gap is None or block.gap.start == before


def test_a_recording_describes_itself_and_starts_its_clock_at_its_first_block(tmp_path):
    info = StreamInfo(1000.0, 3, "complex64", 433.92e6, start_utc=NOON)
    samples, profile = ones().astype("c8"), line_profile(3, driver="heimdall", host="måst")
    path = written(tmp_path / "a.h5", Block(samples, 2000), Block(samples, 2150), info=info, profile=profile)
    with Hdf5Recording(path) as recording:
        assert recording.info == StreamInfo(1000.0, 3, "complex64", 433.92e6, 250, NOON.replace(second=2))
        assert recording.gaps == (Gap(100, 50, "samples are missing"),)
        assert recording.profile.to_toml() == profile.to_toml()
        assert recording.true_bearings_deg(0.0) is None


def test_version_1_stays_readable(gridless):
    """This file is never to be made again: it stands for those that users already have."""
    samples, clock, recording = read_all(VERSION_1)
    assert hashlib.sha256(samples.tobytes()).hexdigest().startswith("4c3f6404cd715e60")
    assert (recording.info.sample_rate, recording.info.length, samples.dtype) == (8000, 4800, np.int16)
    assert [(gap.start, gap.length) for gap in recording.gaps] == [(2000, 400)] and clock[2000] == 2400
    assert recording.info.start_utc.tzinfo == UTC and recording.format_version == 1
    assert recording.profile.array.positions[:, 0].tolist() == [0.0, 0.04, 0.13, 0.2]
    header, *rows = gridless("process", VERSION_1, "--sources", 1, "--window", 0.25).stdout.splitlines()
    column = header.split(",").index("bearing_deg")
    assert [float(row.split(",")[column]) for row in rows] == pytest.approx([25, 25], abs=0.5)


def test_a_given_profile_overrides_the_stored_one_but_not_the_truth():
    with Hdf5Recording(VERSION_1, line_profile(3)) as recording:
        assert recording.profile.name == "rig" and recording.true_bearings_deg(0.1) == pytest.approx([25])
    with pytest.raises(InputError, match="has 4 channel"):
        Hdf5Recording(VERSION_1, line_profile(5))


@pytest.mark.filterwarnings("ignore:We detected that Numpy", "error::tables.exceptions.DataTypeWarning")
def test_acoular_opens_ours_and_we_open_acoulars(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    acoular = pytest.importorskip("acoular")
    samples = np.random.default_rng(0).standard_normal((700, 3)).astype(np.float32)
    blocks = Block(samples[:300], 0), Block(samples[300:], 400)
    theirs = acoular.TimeSamples(file=written(tmp_path / "ours.h5", *blocks, profile=line_profile(3)))
    assert (theirs.sample_freq, theirs.num_samples, theirs.num_channels) == (1000, 700, 3)
    assert np.array_equal(np.concatenate(list(theirs.result(256))), samples)
    acoular.WriteH5(source=theirs, file=str(tmp_path / "theirs.h5")).save()
    theirs._h5f.close()
    found, _, recording = read_all(tmp_path / "theirs.h5")
    assert np.array_equal(found, samples) and recording.info.sample_rate == 1000
    assert recording.profile is recording.format_version is None


def truncate(path):
    path.write_bytes(path.read_bytes()[:-500])


def edit(change):
    def spoil(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return spoil


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (Path.unlink, "does not exist"),
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: path.write_text("words" * 500), "not an HDF5 file"),
        (truncate, "truncated"),
        (edit(lambda file: file.attrs.modify("format_version", 2)), "version 2.*upgrade"),
        (edit(lambda file: file.pop("time_data")), "not a recording"),
        (edit(lambda file: file.pop("gaps")), "damaged"),
        (edit(lambda file: file["gaps"].__setitem__("length", -5)), "damaged"),
        (edit(lambda file: file["time_data"].attrs.pop("sample_freq")), "no sample rate"),
        (edit(lambda file: file["time_data"].attrs.modify("sample_freq", 0.0)), "positive rate"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused(tmp_path, spoil, message):
    path = written(tmp_path / "a.h5", Block(ones(), 0), Block(ones(), 150))
    spoil(path)
    with pytest.raises(InputError, match=message):
        Hdf5Recording(path)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (Block(ones().astype("f8"), 100), "float32"),
        (Block(ones()[:, :2], 100), r"\(n, 3\)"),
        (Block(ones(), 50), "in order"),
    ],
)
def test_a_block_that_does_not_fit_is_refused_and_the_rest_is_kept(tmp_path, block, message):
    with pytest.raises(InputError, match=message):
        written(tmp_path / "a.h5", Block(ones(90), 0), Block(ones(10), 90), block)
    assert len(read_all(tmp_path / "a.h5")[0]) == 100


def test_an_older_file_survives_until_there_is_something_to_replace_it(tmp_path):
    path = tmp_path / "a.h5"
    path.write_text("precious")
    with pytest.raises(InputError, match="--force"):
        Recorder(path, INFO, None)
    with pytest.raises(ZeroDivisionError), Recorder(path, INFO, None, force=True):
        raise ZeroDivisionError
    assert path.read_text() == "precious" and list(tmp_path.iterdir()) == [path]
