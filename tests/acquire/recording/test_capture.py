"""Recording while something else consumes the stream, and `gridless record`."""

import queue

import numpy as np
import pytest
from audio_rig import line_profile, read_all, wait_until
from hypothesis import given
from hypothesis import strategies as st

from gridless.acquire import Capture, Hdf5Recording, open_device
from gridless.acquire.devices.base import clipped
from gridless.acquire.recording.capture import SKIPPED
from gridless.core import Block, DeviceError, Gap, InputError, Source, StreamInfo, load_profile


class Fed(Source):
    """A device that yields what it is fed: (start, count) for samples that hold their index, or an error."""

    info, profile = StreamInfo(1000.0, 2, np.dtype("int32")), line_profile(2)

    def __init__(self, *items):
        self.items = queue.SimpleQueue()
        for item in items:
            self.items.put(item)

    def blocks(self, start=0, end=None):
        return clipped(self._stream(), start, end)

    def _stream(self):
        for item in iter(self.items.get, None):
            if isinstance(item, Exception):
                raise item
            yield Block(np.arange(item[0], sum(item), dtype=np.int32).repeat(2).reshape(-1, 2), item[0])

    def close(self):
        self.items.put(None)


def test_a_consumer_that_never_reads_costs_no_recorded_sample(tmp_path):
    with Capture(Fed(*[(100 * n, 100) for n in range(100)]), duration_s=9.95, backlog_s=1.0) as capture:
        capture.start_recording(tmp_path / "a.h5")
        capture.start()
        wait_until(lambda: capture.recording.duration_s == 9.95)
        blocks = list(capture.blocks())
        assert capture.finished and capture.gaps == 0
    assert blocks[0].gap == Gap(0, 8900, SKIPPED) and blocks[-1].end == 9950
    samples, _, recording = read_all(tmp_path / "a.h5")
    assert np.array_equal(samples[:, 0], np.arange(9950)) and not recording.gaps


def test_recordings_start_and_stop_while_the_stream_runs(tmp_path):
    device = Fed()
    with Capture(device) as capture:
        for index in range(4):
            if index % 2:
                capture.start_recording(tmp_path / f"{index}.h5")
                with pytest.raises(InputError, match="already running"):
                    capture.start_recording(tmp_path / "other.h5")
            device.items.put((500 * index, 500))
            assert capture.read(60).gap is None
            status = capture.stop_recording()
            assert status.duration_s == 0.5 if index % 2 else status is None
    (first, _, early), (second, _, late) = read_all(tmp_path / "1.h5"), read_all(tmp_path / "3.h5")
    assert (first[0, 0], second[0, 0], len(second)) == (500, 1500, 500)
    assert (late.info.start_utc - early.info.start_utc).total_seconds() == 1.0


def test_a_failed_recording_does_not_end_the_stream(tmp_path):
    (tmp_path / "gone").mkdir()
    with Capture(Fed((0, 100), (100, 100), None)) as capture:
        capture.start_recording(tmp_path / "gone" / "a.h5")
        (tmp_path / "gone").rmdir()
        assert [block.end for block in capture.blocks()] == [100, 200]
        assert isinstance(capture.recording.error, InputError)
        with pytest.raises(InputError, match="does not exist"):
            capture.stop_recording()


def test_a_device_error_comes_after_the_last_block_and_the_finished_file(tmp_path):
    with Capture(Fed((0, 10), (10, 10), DeviceError("unplugged"))) as capture:
        capture.start_recording(tmp_path / "a.h5")
        assert [capture.read().end, capture.read().end] == [10, 20]
        with pytest.raises(DeviceError, match="unplugged"):
            capture.read()
        assert len(read_all(tmp_path / "a.h5")[0]) == 20


@given(
    pieces=st.lists(
        st.tuples(st.sampled_from([0, 0, 30, 100, 250]), st.integers(1, 250)), min_size=1, max_size=6
    ),
    split=st.sampled_from([70, 100, 333]),
    duration=st.integers(1, 700),
)
def test_split_files_tile_the_duration_exactly_gaps_included(tmp_path_factory, pieces, split, duration):
    items, position, folder = [], 0, tmp_path_factory.mktemp("split")
    for lost, count in [*pieces, (0, 700)]:
        items.append((position + lost, count))
        position += lost + count
    with Capture(Fed(*items), duration_s=duration / 1000) as capture:
        capture.start_recording(folder / "a.h5", split_s=split / 1000)
        list(capture.blocks())
        status = capture.stop_recording()
    assert list(status.paths) == sorted(folder.iterdir()) and len(status.paths) == -(-duration // split)
    found = []
    for index, path in enumerate(status.paths):
        with Hdf5Recording(path) as part:
            assert part.info.length == min(split, duration - index * split)
            for block in part.blocks():
                assert block.samples[0, 0] == index * split + block.start
                found += block.samples[:, 0].tolist()
    assert found == [at for start, count in items for at in range(start, start + count) if at < duration]


def test_record_is_exact_to_the_sample_and_each_part_keeps_its_truth(gridless, tmp_path):
    flags = "--profile", "simulated", "--duration", 1.2345, "--split", 0.5, "--fast"
    result = gridless("record", tmp_path / "a.h5", *flags)
    assert result.exit_code == 0 and "3 files" in result.stderr and "no gaps" in result.stderr
    device = open_device(load_profile("simulated"), realtime=False)
    expected = np.concatenate(
        [block.samples for block in device.blocks(0, round(1.2345 * device.info.sample_rate))]
    )
    parts = [read_all(tmp_path / f"a-000{index}.h5") for index in range(3)]
    assert np.array_equal(np.concatenate([part[0] for part in parts]), expected)
    assert parts[2][2].true_bearings_deg(0.1) == pytest.approx(device.true_bearings_deg(1.1))
    shorter = gridless("record", tmp_path / "a.h5", *flags, "--duration", 0.7, "--force")
    assert "a-0002.h5 on are left from an earlier recording" in shorter.stderr
    assert "a-0000.h5 already exists" in gridless("record", tmp_path / "a.h5", *flags).stderr


def test_record_counts_gaps_and_names_dead_channels(gridless, tmp_path):
    faults = "--device", "dropouts=[[0.2, 0.125]]", "--device", "dead_channels=[5]"
    result = gridless(
        "record", tmp_path / "a.h5", "--profile", "simulated", "--duration", 1.8, "--fast", *faults
    )
    assert "1 gap(s) that lost 0.125 s" in result.stderr and "channel 5 is dead" in result.stderr


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("a.wav", [], ".h5"),
        ("nowhere/a.h5", [], "does not exist"),
        ("a.h5", ["--duration", "0"], "positive time"),
        ("a.h5", ["--duration", "nan"], "positive time"),
        ("a.h5", ["--split", "-1"], "positive time"),
        ("a.h5", ["--fast"], "--duration"),
        ("a.h5", ["--device", "driver=audi"], "did you mean 'audio'"),
        ("a.h5", ["--device", "seed"], "KEY=VALUE"),
    ],
)
def test_record_refuses_bad_flags_and_leaves_no_file(refused, tmp_path, name, flags, message):
    assert message in refused("record", tmp_path / name, "--profile", "simulated", *flags)
    assert not list(tmp_path.iterdir())
