"""Short events: python -m benchmarks.events [--only PART...] [--effort X].

speed : four channels at 384 kHz with 20 clicks a second, in CPU time on one core, and the memory held
noise : rows in ten minutes of steady noise
scenes : random claps, chirps, clicks and pings with echoes, and how often each confidence is right
responses : claps and clicks through measured heads, a sphere and Ambisonics; it needs GRIDLESS_FIELD_DATA
"""

import argparse
import os
import sys
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import signal
from threadpoolctl import threadpool_limits

from gridless.core import Block, Profile, SensorArray, StreamInfo
from gridless.process import Pipeline, Settings

from .timing import print_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))  # the tests' independent scenes

import event_scenes as made
import shaped_events as shaped

Rows = Iterator[tuple[object, ...]]


def _pipeline(rate: int, positions: np.ndarray, speed: float) -> Pipeline:
    info = StreamInfo(rate, len(positions), np.dtype(np.float32))
    return Pipeline(info, Profile("benchmark", SensorArray(positions, speed)), Settings(events=True))


def _play(pipeline: Pipeline, second: np.ndarray, seconds: range) -> int:
    """Push the same second again and again, in blocks of 50 ms, and return the number of rows."""
    size = len(second) // 20
    starts = ((index * len(second), at) for index in seconds for at in range(0, len(second), size))
    return sum(len(pipeline.push(Block(second[at : at + size].copy(), base + at))) for base, at in starts)


def speed(effort: float) -> Rows:
    yield "Clicks at 384 kHz", "Rows a second", "× real time", "Peak memory", "Later"
    rate, positions, rng = 384000, 0.5 * made.TETRAHEDRON, np.random.default_rng(0)
    direct, surface = (130, -20, 1, 0), (130, 30, -0.5, 0.004)
    for name, paths in (("20 a second", [direct]), ("20 a second, each with an echo", [direct, surface])):
        second = 0.003 * rng.normal(size=(rate, 4))
        sound = made.heard(0.2 * made.click(rate, 60e3), rate, positions, made.WATER, paths)
        for time_s in 0.01 + 0.05 * np.arange(20) + rng.uniform(0, 0.005, 20):
            made.add(second, sound, rate, time_s)
        second, pipeline = second.astype(np.float32), _pipeline(rate, positions, made.WATER)
        seconds = max(round(10 * effort), 2)
        _play(pipeline, second, range(1))
        began_s = time.process_time()
        rows = _play(pipeline, second, range(1, 1 + seconds))
        used_s, peaks = time.process_time() - began_s, []
        tracemalloc.start()
        for first in (1 + seconds, 1 + seconds * 3 // 2):
            tracemalloc.reset_peak()
            _play(pipeline, second, range(first, first + seconds // 2))
            peaks.append(f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB")
        tracemalloc.stop()
        yield name, f"{rows / seconds:.1f}", f"{seconds / used_s:.1f}", *peaks


def noise(effort: float) -> Rows:
    yield "Steady noise", "Sensors", "Rate", "Minutes", "Rows"
    rng = np.random.default_rng(0)
    for name, sensors, rate, shared, sections in (
        ("white", 4, 48000, 0.0, None),
        ("white, the same on all channels", 4, 16000, 0.99, None),
        ("brown, half of it shared", 2, 16000, 0.5, signal.butter(1, 20, fs=16000, output="sos")),
        ("rumble, mostly shared", 4, 16000, 0.9, signal.butter(2, 100, fs=16000, output="sos")),
        ("900-1100 Hz", 4, 16000, 0.5, signal.butter(2, (900, 1100), "band", fs=16000, output="sos")),
    ):
        pipeline, rows = _pipeline(rate, made.ring(sensors, 0.2), made.AIR), 0
        state = None if sections is None else np.zeros((len(sections), 2, sensors))
        for index in range(-1, round(600 * effort)):
            white = rng.standard_normal((rate, sensors + 1), np.float32)
            samples = (1 - shared) ** 0.5 * white[:, 1:] + shared**0.5 * white[:, :1]
            if sections is not None:
                samples, state = signal.sosfilt(sections, samples, axis=0, zi=state)
            if index >= 0:
                rows += sum(len(frame.tracks) for frame in pipeline.push(Block(samples, index * rate)))
        yield name, sensors, f"{rate / 1000:g} kHz", f"{10 * effort:g}", rows + len(pipeline.finish())


def scenes(effort: float) -> Rows:
    yield "Scene", "Events", "Found", "False", "Within 2σ"
    outcomes = []
    for scene in made.SCENES:
        wanted, right, covered = 0, [], 0
        for seed in range(1000, 1000 + round(30 * effort)):
            samples, rate, positions, speed, times_s, bearing_deg = scene(np.random.default_rng(seed))
            frames = [frame for frame in made.event_frames(samples, rate, positions, speed) if frame.tracks]
            hits = made.hits(frames, times_s, bearing_deg)
            wanted, right = wanted + len(times_s), right + hits
            for found, hit in zip((frame.estimate for frame in frames), hits):
                error_deg = (found.bearings_deg[0] - bearing_deg + 180) % 360 - 180
                covered += hit and abs(error_deg) <= 2 * found.std_deg[0]
                outcomes.append((found.confidence[0], hit))
        shares = sum(right) / wanted, 1 - np.mean(right), covered / sum(right)
        yield scene.__name__.replace("_", " "), wanted, *(f"{share:.2f}" for share in shares)
    yield "**Confidence**", "**Rows**", "**Mean**", "**Right**", ""
    confidence, hit = np.transpose(outcomes)
    for low, high in ((0, 0.6), (0.6, 0.9), (0.9, 0.99), (0.99, 1)):
        if (inside := (confidence > low) & (confidence <= high)).any():
            yield (
                f"{low} to {high}",
                inside.sum(),
                f"{confidence[inside].mean():.2f}",
                f"{hit[inside].mean():.2f}",
                "",
            )


def responses(effort: float) -> Rows:
    yield "Response", "Sound", "Events", "Within 10°", "False", "Median error", "Within 2σ", "Mean confidence"
    if not (folder := os.environ.get("GRIDLESS_FIELD_DATA")):
        yield "Left out: GRIDLESS_FIELD_DATA is not set", *[""] * 7
        return
    for name in ("head-room2", "head-around2", "rigid-sphere", "ambisonic"):
        measured = list(shaped.measured_responses(Path(folder), name)) * max(round(2 * effort), 1)
        for sound, shape in (("claps", None), ("clicks", np.ones(1))):
            rng, wanted = np.random.default_rng(1000), len(shaped.TIMES_S) * len(measured)
            takes = [
                shaped.outcomes(
                    shaped.claps_through(rng, response, rng.uniform(30, 50), shape=shape), array, truth_deg
                )
                for array, response, truth_deg in measured
            ]
            errors_deg, std_deg, confidence = np.concatenate(takes).T
            is_right = errors_deg < 10
            yield (
                *(name, sound, wanted, f"{is_right.sum() / wanted:.2f}", f"{1 - is_right.mean():.2f}"),
                f"{np.median(errors_deg):.1f}°",
                f"{np.mean((errors_deg < 2 * std_deg)[is_right]):.2f}",
                f"{confidence.mean():.2f}",
            )


def main() -> None:
    parts = {part.__name__: part for part in (speed, noise, scenes, responses)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--effort", type=float, default=1.0, help="scales the number of trials")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name in arguments.only:
            print_table(parts[name](arguments.effort))
            print()


if __name__ == "__main__":
    main()
