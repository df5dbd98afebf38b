"""Folders of short recordings with known bearings, for the batch tests."""

import csv

import numpy as np
import soundfile
from scenes import delayed, travel_times

from gridless.core import Profile, SensorArray
from gridless.process import Settings

POSITIONS = [0.0, 0.04, 0.13, 0.2]
PROFILE = Profile("line", SensorArray(POSITIONS))
SETTINGS = Settings(method="ml", sources=1, frequency_hz=1000.0)
FLAGS = ("--method", "ml", "--sources", 1, "--frequency", 1000)


def write_take(path, bearing_deg, seconds=1):
    rng = np.random.default_rng(abs(bearing_deg))
    samples = delayed(rng.standard_normal(8000 * seconds), travel_times(POSITIONS, bearing_deg)[:, 0], 8000)
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        noisy = 0.1 * samples + 1e-3 * rng.standard_normal(samples.shape)
        soundfile.write(file, noisy, 8000, format="FLAC" if path.suffix == ".flac" else "WAV")
    return path


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def bearing_in(path):
    return round(np.median([float(row["bearing_deg"]) for row in table(path)]) / 5) * 5


def visible_files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".gridless"}
