"""No output takes the others down: each in turn is put on a disk that fills up."""

import csv
import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pytest
from audio_rig import running, wait_until
from click.testing import CliRunner
from matplotlib.image import imread
from patience import PATIENCE_S
from recording_files import packed_wav, read_all

from gridless.cli.app import app

GRIDLESS = (sys.executable, "-m", "gridless.cli")
FLAGS = ("--method", "music", "--sources", "1", "--frequency", "1000", "--window", "0.05")
RAW = ("--sample-rate", "8000", "--channels", "3", "--sample-format", "f32", "--profile", "p.csv", *FLAGS)
SOUND = np.sin(np.pi / 4 * (np.arange(80_000)[:, None] + np.arange(3))).astype("f4")
SOUND += np.random.default_rng(0).normal(0, 0.01, SOUND.shape)
WINDOWS = 200


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.csv").write_text("x\n0\n0.086\n0.172\n")
    SOUND.tofile("in.raw")


@pytest.fixture
def small_disk(tmp_path):
    """Mount a disk with this many free kilobytes at small/."""
    with ExitStack() as stack:

        def mount(free_kb):
            os.mkdir("small")
            if subprocess.run(f"mount -t tmpfs -o size={free_kb + 4}k none small", shell=True).returncode:
                pytest.skip("mounting a disk needs Linux and root")
            stack.callback(subprocess.run, ["umount", "--lazy", tmp_path / "small"], check=True)
            Path("small/ballast").write_bytes(bytes(4096))

        yield mount


def rows(path):
    text = Path(path).read_text()
    assert text.endswith("\n")
    lines = text.splitlines()
    return list(map(json.loads, lines) if text.startswith("{") else csv.DictReader(lines))


@pytest.mark.parametrize("source", ["in.raw", "-"])
@pytest.mark.parametrize("full", ["stdout", "o.csv", "o.h5", "plot.png", "tracks.csv"])
def test_process(small_disk, source, full):
    small_disk(0 if full == "tracks.csv" else 4)
    names = {
        name: f"small/{name}" if name == full else name
        for name in ("stdout", "o.csv", "o.h5", "plot.png", "tracks.csv")
    }
    table = () if full == "stdout" else ("-o", names["o.h5" if full == "o.h5" else "o.csv"])
    command = (
        *GRIDLESS,
        "process",
        source,
        *RAW,
        *table,
        "--plot",
        names["plot.png"],
        "--summary",
        names["tracks.csv"],
    )
    with open("in.raw") as stdin, open(names["stdout"], "w") as stdout:
        result = subprocess.run(command, stdin=stdin, stdout=stdout, stderr=subprocess.PIPE, text=True)
    last = result.stderr.splitlines()[-1]
    assert result.returncode == 1 and last.startswith("Error: cannot write") and full in last
    assert full == "plot.png" or imread("plot.png").ndim == 3
    assert full == "tracks.csv" or rows("tracks.csv")[0]["rows"] == str(WINDOWS)
    assert full not in ("plot.png", "tracks.csv") or len(rows("o.csv")) == WINDOWS
    grows = full == "stdout" or (source, full) == ("-", "o.csv")
    assert set(os.listdir("small")) == {"ballast", *[full] * grows}
    assert not grows or 10 < len(rows(names[full])) < WINDOWS


@pytest.mark.parametrize("full", ["stdout", "rows.jsonl", "take.h5"])
def test_live(small_disk, full):
    small_disk(300 if full == "take.h5" else 4)
    names = {name: f"small/{name}" if name == full else name for name in ("stdout", "rows.jsonl", "take.h5")}
    table = ("--jsonl",) if full == "stdout" else ("-o", names["rows.jsonl"])
    command = *GRIDLESS, "live", "--profile", "simulated", "--headless", "--duration", "3", "--serve", "0"
    command += *FLAGS, *table, "--record", names["take.h5"]
    with (
        open(names["stdout"], "w") as stdout,
        running(command, stdout=stdout, stderr=subprocess.PIPE) as live,
    ):
        port = int(live.stderr.readline().rpartition(":")[2].rstrip(".\n"))
        with socket.create_connection(("127.0.0.1", port), PATIENCE_S) as client, client.makefile() as served:
            assert json.loads(served.readlines()[-1])["time_s"] == 2.975
        assert full in live.stderr.readlines()[-1] and live.wait() == 1
    samples, written = (
        len(read_all(names["take.h5"])[0]),
        len(rows(names["stdout" if full == "stdout" else "rows.jsonl"])),
    )
    assert (
        (0 < samples < 48_000 and written == 60)
        if full == "take.h5"
        else (samples == 48_000 and 0 < written < 60)
    )


def test_live_ends_once_no_output_is_left(small_disk, gridless):
    small_disk(4)
    result = gridless("live", "--profile", "simulated", "--headless", *FLAGS, "-o", "small/rows.jsonl")
    assert result.exit_code == 1 and rows("small/rows.jsonl")


def test_an_old_table_outlasts_a_failed_new_one(small_disk, refused):
    small_disk(8)
    Path("small/o.h5").write_text("old")
    assert "No space" in refused("process", "in.raw", *RAW, "-o", "small/o.h5", "--force")
    assert Path("small/o.h5").read_text() == "old"


@pytest.mark.parametrize("bad", [slice(1000, 1001), slice(0, 3), slice(65_000, 66_000)])
@pytest.mark.parametrize("source", ["in.raw", "-"])
def test_nan_is_a_gap(source, bad):
    samples = SOUND.copy()
    samples[bad, 1] = np.nan
    samples.tofile("in.raw")
    result = CliRunner().invoke(app, ["process", source, *RAW, "-o", "o.csv"], samples.tobytes())
    assert (
        result.exit_code == 0
        and f"channel 1 holds NaN or infinity, first at {bad.start / 8000:.3f}" in result.stderr
    )
    assert f"1 gap(s) lost {(bad.stop - bad.start) / 8000:.3g} s" in result.stderr
    bearings_deg = [float(row["bearing_deg"]) for row in rows("o.csv")]
    assert len(bearings_deg) >= WINDOWS - 3 and np.allclose(bearings_deg, 30, atol=1)


def test_a_fault_in_a_pipe_keeps_the_rows_before_it():
    first = (SOUND * 2**14).astype("<i2").tobytes()
    data = packed_wav(first) + packed_wav(first, rate=16000)
    result = CliRunner().invoke(app, ["process", "-", "--profile", "p.csv", *FLAGS, "-o", "o.h5"], data)
    assert result.exit_code == 1 and "changed half-way" in result.stderr
    with h5py.File("o.h5") as file:
        assert len(file["time_s"]) == WINDOWS


@pytest.mark.skipif(os.name != "posix", reason="it needs SIGTERM")
@pytest.mark.parametrize("command", [("process", *FLAGS, "-o", "o.csv"), ("convert", "-o", "o.flac")])
def test_sigterm_leaves_no_draft(command):
    os.truncate("in.raw", 12 * 10**9)
    with running([*GRIDLESS, *command, "in.raw", *RAW[:5], "s16", *RAW[6:8]]) as process:
        wait_until(lambda: list(Path().glob(".partial-*")))
        process.terminate()
        assert process.wait(PATIENCE_S) == 1
    assert sorted(os.listdir()) == ["in.raw", "p.csv"]


def test_selections_get_their_summary_without_their_table(small_disk, gridless):
    small_disk(0)
    Path("marks.txt").write_text("1.0\t2.0\tcall\n")
    result = gridless(
        "process",
        "in.raw",
        *RAW[:-2],
        "--selections",
        "marks.txt",
        "-o",
        "small/o.csv",
        "--summary",
        "tracks.csv",
    )
    assert result.exit_code == 1 and "o.csv" in result.stderr.splitlines()[-1]
    assert len(rows("tracks.csv")) == 1
