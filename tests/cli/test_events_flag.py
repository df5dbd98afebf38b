"""`--events` on the command line."""

import csv

import numpy as np
import pytest
import soundfile

from gridless.core import Profile, SensorArray


def table(text):
    return list(csv.DictReader(text.splitlines()))


def test_the_shipped_pinger_gives_the_same_rows_in_process_batch_and_live(gridless, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gridless("record", "sea.h5", "--profile", "simulated-pinger", "--duration", 1.4, "--fast")
    rows = table(gridless("process", "sea.h5").stdout)
    pings, clicks = ([row for row in rows if row["track"] == track] for track in "10")
    assert [float(row["time_s"]) for row in pings] == pytest.approx([0.25, 1.25], abs=1e-4)
    assert [float(row["bearing_deg"]) for row in pings] == pytest.approx([60, 60], abs=0.3)
    assert [float(row["time_s"]) for row in clicks] == pytest.approx(0.12 + 0.2 * np.arange(7), abs=1e-4)
    assert len(rows) == 9

    gridless("batch", "sea.h5", "-o", "out", "--jobs", 1, "--events")
    assert table((tmp_path / "out" / "sea.csv").read_text()) == rows
    live = gridless("live", "--profile", "simulated-pinger", "--headless", "--duration", 1.4).stdout
    assert [row["bearing_deg"] for row in table(live)] == [row["bearing_deg"] for row in rows]


def test_a_recording_without_events_gives_an_empty_table(gridless, tmp_path):
    soundfile.write(tmp_path / "hiss.wav", 0.1 * np.random.default_rng(0).normal(size=(16000, 2)), 16000)
    (tmp_path / "pair.toml").write_text(Profile("pair", SensorArray([0, 0.2])).to_toml())
    result = gridless("process", tmp_path / "hiss.wav", "--profile", tmp_path / "pair.toml", "--events")
    assert result.exit_code == 0 and result.stdout.startswith("time_s,") and not table(result.stdout)


@pytest.mark.parametrize("bearing_deg", range(0, 360, 30))
def test_a_measured_room_response_is_one_event(gridless, field, bearing_deg):
    folder = field / "lab-solid7"
    result = gridless(
        "process", folder / f"click-az{bearing_deg}.flac", "--profile", folder / "profile.toml", "--events"
    )
    [row] = table(result.stdout)
    assert float(row["time_s"]) == pytest.approx(0.21, abs=0.001)
    assert abs((float(row["bearing_deg"]) - bearing_deg + 180) % 360 - 180) < 5
