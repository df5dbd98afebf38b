"""What the speed benchmarks share: timing in turns, scenes, and the row of a table."""

import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridless.core import SensorArray
from gridless.core.aliases import Array

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))  # the tests' independent scenes

HEADER = (
    "| Work | Peer | Our time | Peer's time | Ratio | Our accuracy | Peer's accuracy |\n" + "|---" * 7 + "|"
)


def print_table(rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is known. The first is the header."""
    for number, row in enumerate(rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
        if not number:
            print("|---" * len(row) + "|", flush=True)


@dataclass(frozen=True)
class Comparison:
    """Seconds per solve, and what each side's answers were worth."""

    work: str
    peer: str
    ours_s: float
    peer_s: float
    ours_accuracy: str
    peer_accuracy: str

    def row(self) -> str:
        times = f"{duration(self.ours_s)} | {duration(self.peer_s)} | **{self.peer_s / self.ours_s:.1f}×**"
        accuracies = f"{self.ours_accuracy} | {self.peer_accuracy}"
        return f"| {self.work} | {self.peer} | {times} | {accuracies} |"


def duration(seconds: float) -> str:
    factor, unit = (1e6, "µs") if seconds < 0.9995e-3 else (1e3, "ms") if seconds < 0.9995 else (1, "s")
    return f"{seconds * factor:.3g} {unit}"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def in_turns(ours: Callable[[], Any], peer: Callable[[], Any], rounds: int) -> tuple[float, float, Any, Any]:
    """Return each side's median time and its result, after a round that compiles and fills caches."""
    runs = [(timed(ours), timed(peer)) for _ in range(rounds + 1)][1:]
    ours_s, peer_s = np.median([[mine[0], theirs[0]] for mine, theirs in runs], axis=0)
    return ours_s, peer_s, runs[0][0][1], runs[0][1][1]


def uniform_scenes(
    count: int, sensors: int, snapshots: int, snr_db: float, sources: int = 3
) -> tuple[Array, ...]:
    """Return bearings (B, K), data (B, M, L) and noise norms (B,) on a half-wavelength line.

    The sources are within ±60°, two beam widths apart where there is room, with amplitudes 5^U(0, 1).
    """
    from scenes import complex_noise, waves

    rng, truths, stack, norms = np.random.default_rng(0), [], [], []
    while len(truths) < count:
        truth_deg = np.sort(rng.uniform(-60, 60, sources))
        if np.diff(np.sin(np.radians(truth_deg))).min(initial=1) < min(4 / sensors, 0.4):
            continue
        signals = 5 ** rng.random((sources, 1)) * np.exp(2j * np.pi * rng.random((sources, snapshots)))
        clean = waves(np.arange(sensors) / 2, 1.0, truth_deg, speed=1.0) @ signals
        noise, norm = complex_noise(rng, sensors, snapshots), np.linalg.norm(clean) * 10 ** (-snr_db / 20)
        truths.append(truth_deg)
        stack.append(clean + noise * norm / np.linalg.norm(noise))
        norms.append(norm)
    return np.array(truths), np.array(stack), np.array(norms)


def uniform_line(sensors: int) -> SensorArray:
    return SensorArray(np.arange(sensors) / 2, speed=1.0)


def rmse(found_deg: Sequence[Array], truths_deg: Array) -> str:
    """Describe the error from each source to the nearest bearing found, capped at 10°."""
    errors = [
        np.abs(np.subtract.outer(truth, found)).min(axis=1, initial=10)
        for found, truth in zip(found_deg, truths_deg)
    ]
    return f"RMSE {np.sqrt(np.mean(np.square(errors))):.3f}°"
