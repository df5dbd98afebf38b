"""Start times from names and chunks, the gaps between files, and channels that start apart."""

import csv
import json
import struct
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import soundfile
from recording_files import chunk, joined, noise, packed_wav, read_all

from gridless.acquire import open_recording
from gridless.core import InputError

SAMPLES = noise(frames=32_000)
START = datetime(2024, 5, 17, 9, 30, tzinfo=UTC)


def write(folder, name, samples=SAMPLES):
    soundfile.write(folder / name, samples, 8000)
    return folder / name


@pytest.mark.parametrize(
    ("name", "late_s"),
    [
        ("20240517_113000.WAV", 0),
        ("24F319055FDF2A1B_20240517_113000T.WAV", 0),
        ("66472398.WAV", None),
        ("6647239A.WAV", 2),
        ("671129638.240517113000.wav", 0),
        ("S4A01234_20240517_113000.wav", 0),
        ("SM3-1__0+1__20240517$113000.wav", 0),
        ("PAM_20240517_113000_250.flac", 0.25),
        ("AMAR613.1.20240517T093000Z.wav", 0),
        ("2024-05-17_11-30-00.wav", 0),
        ("take_20240517_113000-0001.wav", None),
        ("20241317_113000.wav", None),
        ("take_20240517.wav", None),
        ("buoy_20240517_093000+2500.wav", None),
    ],
)
def test_the_names_that_recorders_write(tmp_path, name, late_s):
    source = read_all(write(tmp_path, name), time_zone="Europe/Berlin")[1]
    assert source.info.start_utc == (None if late_s is None else START + timedelta(seconds=late_s))
    assert source.warnings == ()


@pytest.mark.parametrize(
    "note",
    [
        chunk(b"LIST", b"INFO" + chunk(b"ICMT", b"Recorded at 04:00:00 17/05/2024 (UTC-5:30) by AudioMoth")),
        chunk(b"guan", b"GUANO|Version:1.0\nTimestamp:2024-05-17 04:00:00-05:30\n"),
    ],
    ids=["AudioMoth", "GUANO"],
)
def test_a_zone_in_the_file_comes_first(tmp_path, note):
    (tmp_path / "20240517_040000.WAV").write_bytes(packed_wav(SAMPLES.tobytes(), before=note))
    source = read_all(tmp_path / "20240517_040000.WAV", time_zone="+09:00")[1]
    assert (source.info.start_utc, source.warnings) == (START, ())


def test_a_missing_file_is_a_gap(tmp_path):
    paths = [write(tmp_path, f"PAM_20240517_{clock}.wav") for clock in ("093000", "093004", "093300")]
    with open_recording(paths) as source:
        assert [(gap.start, gap.length) for gap in source.gaps] == [(8 * 8000, 172 * 8000)]
        assert [(block.start / 8000, bool(block.gap)) for block in source.blocks()] == [
            (0, False), (4, False), (180, True),
        ]  # fmt: skip
        assert np.array_equal(joined(source, 100 * 8000), SAMPLES) and "--time-zone" in source.warnings[0]


def test_short_pauses_do_not_add_up(tmp_path):
    paths = [write(tmp_path, f"20240517_0930{4 * n:02}.wav", SAMPLES[:28_000]) for n in range(12)]
    with open_recording(paths) as source:
        assert all(abs(block.start / 8000 - 4 * n) < 1 for n, block in enumerate(source.blocks()))


def test_a_batch_dates_each_file_and_its_headings(tmp_path, gridless):
    sound = np.stack([SAMPLES[lead : lead + 8000, 0] for lead in range(3)], axis=1)
    for clock in ("113000", "113300"):
        write(tmp_path, f"PAM_20240517_{clock}.wav", sound)
    (tmp_path / "p.csv").write_text("x\n0\n0.086\n0.172\n")
    (tmp_path / "h.csv").write_text("time,heading\n2024-05-17 11:30:00,0\n2024-05-17 11:34:00,120\n")
    flags = "--profile", tmp_path / "p.csv", "--heading", tmp_path / "h.csv", "--time-zone", "+02:00"
    gridless("batch", tmp_path, "-o", tmp_path / "out", "--window", 1, *flags)
    row = next(csv.DictReader((tmp_path / "out" / "PAM_20240517_113300.csv").read_text().splitlines()))
    assert row["utc"] == "2024-05-17T09:33:00.500000Z"
    assert float(row["true_bearing_deg"]) == pytest.approx(30 + 90.25, abs=0.5)


def test_channel_files_are_aligned_by_their_timecodes(tmp_path):
    leads = (0, 187, 40)
    for channel, lead in enumerate(leads):
        stamp = struct.pack("<10s8sQ", b"2024-05-17", b"09:30:00", 34_200 * 8000 + lead)
        bext = chunk(b"bext", bytes(320) + stamp + bytes(256))
        (tmp_path / f"{channel}.wav").write_bytes(
            packed_wav(SAMPLES[lead:, channel].tobytes(), 1, before=bext)
        )
    samples, source = read_all(sorted(tmp_path.iterdir()), time_zone="UTC")
    assert np.array_equal(samples, SAMPLES[187:]) and "aligned" in source.warnings[0]
    assert source.info.start_utc == START + timedelta(seconds=187 / 8000)


def test_channel_files_are_aligned_by_their_names(tmp_path, refused):
    paths = [
        write(tmp_path, f"m{n}_20240517_09300{n}.wav", np.roll(SAMPLES[:, n], -8000 * n)[:20_000])
        for n in range(3)
    ]
    assert np.array_equal(read_all(paths)[0], SAMPLES[16_000:20_000])
    assert len(read_all(paths, started_together=True)[0]) == 20_000
    assert "share no time" in refused(
        "info", *paths, write(tmp_path, "m3_20240517_100000.wav", SAMPLES[:, 0])
    )


def test_numbered_channels_are_not_milliseconds(tmp_path):
    paths = [write(tmp_path, f"20240517_093000_00{n + 1}.wav", SAMPLES[:, n]) for n in range(3)]
    assert np.array_equal(read_all(paths)[0], SAMPLES)


def test_a_clock_that_was_never_set_leaves_the_file_undated_in_any_zone(tmp_path):
    bext = chunk(b"bext", bytes(320) + b"0001-01-0100:00:00" + bytes(8))
    (tmp_path / "take.wav").write_bytes(packed_wav(SAMPLES.tobytes(), before=bext))
    assert read_all(tmp_path / "take.wav", time_zone="+02:00")[1].info.start_utc is None


@pytest.mark.parametrize("start", [1715938200, "garbage"])
def test_a_damaged_time_in_our_own_note_names_the_file(tmp_path, start):
    note = {"format": "gridless recording", "format_version": 1, "frames": len(SAMPLES), "channels": 3}
    note |= {"sample_rate": 8000, "iq": False, "centre_frequency_hz": None, "gaps": [], "profile": None}
    stored = chunk(
        b"LIST", b"grdl" + chunk(b"json", json.dumps(note | {"start_utc": start}).encode().ljust(256))
    )
    (tmp_path / "take.wav").write_bytes(packed_wav(SAMPLES.tobytes(), before=stored))
    with pytest.raises(InputError, match=r"take\.wav is damaged"):
        read_all(tmp_path / "take.wav")
