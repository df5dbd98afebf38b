"""`gridless calibrate`, its guided mode, and `gridless demo`."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from click.testing import CliRunner
from pilot_scenes import Samples, rms
from pilot_trials import FIVE, faulty_line

from gridless import gui
from gridless.acquire import open_recording
from gridless.acquire.simulator import true_array, true_bearings_deg
from gridless.calibrate import Pilot, read_pilots, record_pilots
from gridless.cli.app import app
from gridless.core import InputError, load_profile


@pytest.fixture
def bench(tmp_path, monkeypatch):
    """A folder with a profile, and a table of five pilots that follow each other in one file."""
    monkeypatch.chdir(tmp_path)
    bench = faulty_line(0)
    extras = {"device": {"driver": "audio", "match": "mine"}, "processing": {"window": 0.25}}
    (tmp_path / "line.toml").write_text(replace(bench.nominal, **extras).to_toml())
    soundfile.write("walk.wav", np.vstack([bench.samples(one, duration_s=0.25) for one in FIVE]), 16000)
    rows = [f"walk.wav,{one},{index / 4},{index / 4 + 0.25}\n" for index, one in enumerate(FIVE)]
    (tmp_path / "pilots.csv").write_text("file,bearing_deg,start_s,end_s\n" + "".join(rows))
    return bench


ARGUMENTS = ("calibrate", "pilots.csv", "--profile", "line.toml", "-o", "out.toml")


def test_the_output_is_an_ordinary_profile_that_process_applies(bench, gridless, refused, tmp_path):
    result = gridless(*ARGUMENTS)
    assert result.exit_code == 0 and "walk.wav from 0.5 s" in result.stdout and "° before" in result.stdout
    assert (tmp_path / "out.png").read_bytes()[1:4] == b"PNG"
    profile = load_profile("out.toml")
    assert rms(profile.array.positions - bench.positions) < 1e-4
    assert (profile.device, profile.processing) == ({"driver": "audio", "match": "mine"}, {"window": 0.25})
    assert profile.calibration["nominal_positions"] == bench.nominal.array.positions.tolist()
    table = gridless("process", "walk.wav", "--profile", "out.toml", "--sources", 1).stdout
    assert [float(row["bearing_deg"]) for row in csv.DictReader(table.splitlines())] == pytest.approx(
        FIVE, abs=0.2
    )
    assert "--force" in refused(*ARGUMENTS)


@pytest.mark.parametrize(
    ("table", "flags", "words"),
    [
        ("file,bearing_deg\ngone.wav,3\n", (), "line 2: gone.wav does not exist"),
        ("file,bearing_deg\nwalk.wav,north\n", (), "line 2"),
        ("file,bearing_deg\n,3\n", (), "names no file"),
        ("file,bearing_deg,range_m\nwalk.wav,3,-1\n", (), "range_m is -1"),
        ("file,bearing_deg,start_s\nwalk.wav,3,99\n", (), "earlier start"),
        ("file,bearing_deg,frequency_hz\nwalk.wav,3,9000\n", (), "the samples hold 0-8000 Hz"),
        ("file,bearing_deg,end_s\nwalk.wav,3,0.001\n", (), "longer pilot"),
        (None, ("--fix", "positoin"), "did you mean 'position'"),
        (None, ("--tolerance", "nan"), "positive distance"),
        (None, ("--band", 9000, 9900), "widen the band"),
        (None, ("--duration", 2), "need --guided"),
        (None, ("--profile", "simulated-towed"), "uses channel 15"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(bench, refused, tmp_path, table, flags, words):
    if table:
        (tmp_path / "pilots.csv").write_text(table)
    assert words in refused(*ARGUMENTS, *flags)
    assert not list(tmp_path.glob("out*"))


def test_a_spreadsheets_table(tmp_path):
    (tmp_path / "takes").mkdir()
    for name in ("ä [1].wav", "b10.wav", "b2.wav"):
        (tmp_path / "takes" / name).touch()
    text = (
        "Pilots\r\n\r\nFile;Bearing (°);Range (m);Notes\r\ntakes\\ä "
        "[1].wav;−12,5;1,5;door\r\ntakes/b*.wav;?;;\r\n"
    )
    (tmp_path / "pilots.csv").write_text(text, encoding="utf-16", newline="")
    first, second = read_pilots(tmp_path / "pilots.csv")
    assert first == Pilot(tmp_path / "takes/ä [1].wav", -12.5, range_m=1.5)
    assert second.bearing_deg is None and [path.name for path in second.files()] == ["b2.wav", "b10.wav"]
    with pytest.raises(InputError, match="bearing_deg is nan"):
        Pilot("a.wav", float("nan"))


def guided(answers, *flags):
    arguments = [*ARGUMENTS, "--guided", "--duration", "0.2", "--no-plot", *flags]
    return CliRunner().invoke(app, arguments, input=answers, catch_exceptions=False)


def test_guided_mode_records_what_was_typed_and_can_be_continued(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shipped = load_profile("simulated")
    nominal = replace(shipped, device={**shipped.device, "errors": {"position": 0.008, "delay_s": 1e-4}})
    (tmp_path / "line.toml").write_text(nominal.to_toml())
    result = guided("\nleft\n-33,5\ns\n?\nq\n")
    assert "'left' is not a bearing" in result.stderr and result.exit_code == 0
    assert "--append" in guided("\n", "--bearings", "5", "-o", "other.toml").stderr
    assert guided("\n\n\n", "--bearings", "10,35,60", "--append", "--force").exit_code == 0
    assert [pilot.bearing_deg for pilot in read_pilots("pilots.csv")] == [-60, -33.5, None, 10, 35, 60]
    calibrated = load_profile("out.toml")
    assert rms(calibrated.array.offsets_m - true_array(nominal).offsets_m) < 1e-4
    assert np.array_equal(true_array(calibrated).positions, true_array(nominal).positions)


def test_guided_mode_does_not_keep_a_pilot_that_it_cannot_hear(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = guided("\n", "--profile", "simulated", "--device", "noise_db=20")
    assert result.exit_code == 1 and "turn the source up" in result.stderr and not list(tmp_path.iterdir())


def test_guided_mode_drops_the_click_of_the_key_from_a_real_device(bench, monkeypatch):
    samples = bench.samples(25, duration_s=0.6)
    monkeypatch.setattr(record_pilots, "open_device", lambda profile, realtime: Samples(samples, 16000))
    assert guided("\n", "--bearings", "25", "--force").exit_code == 0
    with open_recording("pilots-01.h5") as recording:
        assert np.array_equal(np.vstack([block.samples for block in recording.blocks()]), samples[4800:8000])


def test_the_demo(gridless, refused, tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(gui, "screen_problem", lambda: None)
    monkeypatch.setattr(gui, "show_live", shown.append)
    result = gridless("demo", "--out", tmp_path / "demo")
    before, after = (
        float(line.split(":")[1].split("°")[0])
        for line in result.stdout.splitlines()
        if "Bearing error" in line
    )
    assert after < 0.2 and after < before / 5 and shown[0].calibration
    nominal = load_profile(tmp_path / "demo/nominal.toml")
    with open(tmp_path / "demo/bearings.csv") as file:
        rows = list(csv.DictReader(file))
    misses = [
        np.abs(true_bearings_deg(nominal, float(r["time_s"])) - float(r["bearing_deg"])).min() for r in rows
    ]
    assert len(rows) > 60 and rms(misses) < 0.3
    assert (tmp_path / "demo/bearings.png").read_bytes()[1:4] == b"PNG"
    assert "--force" in refused("demo", "--headless", "--out", tmp_path / "demo")
