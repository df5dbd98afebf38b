"""SigMF, against the reference library and metadata written by hand."""

import json
import tarfile
from datetime import UTC, datetime

import numpy as np
import pytest
import sigmf
from recording_files import noise, read_all

from gridless.acquire.files import open_recording
from gridless.core import Gap, to_float

IQ = noise("complex64")


def write(stem, data=IQ, captures=({},), **overall):
    """Keys are given without their "core:"."""
    overall = {"datatype": "cf32_le", "sample_rate": 1000, "num_channels": 3, "version": "1.2.0"} | overall
    captures = [{"sample_start": 0, "frequency": 433e6} | capture for capture in captures]

    def core(table):
        return {f"core:{key}": value for key, value in table.items() if value is not None}

    meta = {"global": core(overall), "captures": list(map(core, captures)), "annotations": []}
    stem.with_suffix(".sigmf-data").write_bytes(bytes(data))
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return stem.with_suffix(".sigmf-meta")


@pytest.mark.parametrize(
    ("datatype", "stored"),
    [
        ("cf32_le", "<f4"),
        ("ci16_le", "<i2"),
        ("ci8", "i1"),
        ("ri16_le", "<i2"),
        ("rf32_le", "<f4"),
        ("ru8", "u1"),
    ],
)
def test_datatypes_read_as_the_reference_library_reads_them(tmp_path, datatype, stored):
    path = write(tmp_path / "a", noise(stored, channels=6), datatype=datatype)
    samples, source = read_all(path)
    assert np.array_equal(to_float(samples), sigmf.fromfile(str(path)).read_samples())
    assert source.info.centre_frequency_hz == (433e6 if datatype[0] == "c" else None)


def test_any_of_its_names_opens_it(tmp_path):
    meta = write(tmp_path / "a", captures=[{"datetime": "2024-05-06T07:08:09.123456789Z"}])
    data = meta.with_suffix(".sigmf-data")
    sigmf.fromfile(str(meta)).archive(str(tmp_path / "packed.sigmf"))
    for names in (meta, data, tmp_path / "a", [data, meta], tmp_path / "packed.sigmf"):
        samples, source = read_all(names)
        assert np.array_equal(samples, IQ)
        assert source.info.start_utc == datetime(2024, 5, 6, 7, 8, 9, 123456, UTC)


def test_a_collection_has_one_recording_per_channel_in_its_own_order(tmp_path):
    for name, column in zip("cab", IQ.T):
        write(tmp_path / name, column.copy(), num_channels=None)
    collection = sigmf.SigMFCollection([f"{name}.sigmf-meta" for name in "cab"], base_path=tmp_path)
    collection.tofile(str(tmp_path / "array"))
    assert np.array_equal(read_all(tmp_path / "array.sigmf-collection")[0], IQ)


def test_a_dataset_with_a_header_and_a_trailer(tmp_path):
    (tmp_path / "other.dat").write_bytes(b"12345" + IQ.tobytes() + b"end")
    path = write(tmp_path / "a", b"", [{"header_bytes": 5}], dataset="other.dat", trailing_bytes=3)
    assert np.array_equal(read_all(path)[0], IQ)


@pytest.mark.parametrize(
    ("first", "second", "lost"),
    [
        ({"global_index": 7000}, {"global_index": 7650}, 250),
        ({}, {"global_index": 650}, 250),
        ({"datetime": "2024-01-01T00:00:00.100Z"}, {"datetime": "2024-01-01T00:00:00.750Z"}, 250),
        ({"datetime": "2024-01-01T00:00:00.100Z"}, {"datetime": "2024-01-01T00:00:00.503Z"}, 0),
        ({"global_index": 7000}, {"global_index": 7400}, 0),
        ({}, {}, 0),
    ],
)
def test_a_jump_between_captures_is_a_gap(tmp_path, first, second, lost):
    with open_recording(write(tmp_path / "a", captures=[first, {"sample_start": 400} | second])) as source:
        blocks = list(source.blocks())
    assert source.info.length == 1000 + lost
    assert [block.gap for block in blocks if block.gap] == [Gap(400, 250, "a new capture began")] * bool(lost)
    assert np.array_equal(blocks[-1].samples[-600:], IQ[400:]) and blocks[-1].end == 1000 + lost


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data": IQ.tobytes()[:-5]}, "truncated"),
        ({"captures": [{}, {"sample_start": 2000}]}, "truncated"),
        ({"data": b""}, "no samples"),
        ({"captures": [{}, {"sample_start": 400, "frequency": 868e6}]}, "changes its centre frequency"),
        ({"captures": [{}, {"sample_start": 400, "header_bytes": 4}]}, "headers between"),
        ({"captures": [{"frequency": "high"}]}, "not valid SigMF"),
        ({"sample_rate": None}, "--sample-rate"),
        ({"datatype": None}, "core:datatype"),
        ({"datatype": "cq7"}, "cq7"),
        ({"num_channels": 0}, "channels"),
        ({"dataset": "../elsewhere"}, "same folder"),
        ({"dataset": "gone.dat"}, "gone.dat is missing"),
    ],
)
def test_bad_sigmf_gets_one_line(tmp_path, refused, changes, cause):
    assert cause in refused("info", write(tmp_path / "a", **changes))


def test_broken_containers_get_one_line(tmp_path, refused):
    meta = write(tmp_path / "a")
    sigmf.fromfile(str(meta)).archive(str(tmp_path / "b.sigmf"))
    (tmp_path / "b.sigmf").write_bytes((tmp_path / "b.sigmf").read_bytes()[:15_000])
    assert "truncated" in refused("info", tmp_path / "b.sigmf")
    meta.write_text(meta.read_text()[:50])
    assert "not valid JSON" in refused("info", meta)
    meta.unlink()
    assert "a.sigmf-meta is missing" in refused("info", tmp_path / "a.sigmf-data")


def test_flags_fill_in_what_the_metadata_lacks(tmp_path):
    path = write(tmp_path / "a", captures=[{"frequency": None}], sample_rate=None)
    info = read_all(path, sample_rate=2.4e6, centre_frequency_hz=1e8)[1].info
    assert (info.sample_rate, info.centre_frequency_hz) == (2.4e6, 1e8)


def test_whole_numbers_may_have_a_point(tmp_path, refused):
    captures = [{"sample_start": 0.0, "global_index": 0.0}, {"sample_start": 400.0, "global_index": 650.0}]
    samples, source = read_all(write(tmp_path / "a", captures=captures, num_channels=3.0))
    assert np.array_equal(samples, IQ) and source.info.length == 1250
    assert "2.5 channels" in refused("info", write(tmp_path / "a", num_channels=2.5))


def test_recordings_of_one_name_in_an_archive_are_told_apart(tmp_path, refused):
    with tarfile.open(tmp_path / "days.sigmf", "w") as archive:
        for day in (1, 2):
            (tmp_path / f"day{day}").mkdir()
            write(tmp_path / f"day{day}" / "rec", day * IQ)
            archive.add(tmp_path / f"day{day}", f"./day{day}")
    line = refused("info", tmp_path / "days.sigmf")
    assert "day1/rec, day2/rec" in line and "--variable" in line
    assert np.array_equal(read_all(tmp_path / "days.sigmf", variable="day1/rec")[0], IQ)


def test_a_start_time_with_an_offset_becomes_utc(tmp_path):
    path = write(tmp_path / "a", captures=[{"sample_start": 500, "datetime": "2024-05-06T09:08:09+02:00"}])
    assert read_all(path)[1].info.start_utc.isoformat() == "2024-05-06T07:08:08.500000+00:00"
