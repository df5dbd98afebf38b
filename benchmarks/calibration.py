"""How well calibration works: python -m benchmarks.calibration [--trials N] [--careless N].

The rows on real data need GRIDLESS_FIELD_DATA.
"""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))  # the tests' independent scenes

import pilot_trials as trials
from pilot_scenes import RING7, Bench


def _by_hand(bench: Bench, bearings_deg: Any) -> Any:
    labels = bearings_deg + bench.rng.standard_normal(len(bearings_deg))
    return bench.pilots(bearings_deg, labels, duration_s=0.5)


def _ring(seed: int) -> Bench:
    return Bench(seed, RING7, 0.005, 100e-6, 3.0)


def _accuracy(count: int) -> Iterator[str]:
    line = trials.faulty_line
    scenes: list[tuple[str, int, Callable[[int], Bench], Callable[[Bench], Any]]] = [
        ("Line, five 1 s noises at 20 dB", count, line, lambda bench: bench.pilots(trials.FIVE)),
        (
            "The same, also off across the line",
            count,
            lambda seed: line(seed, position_m=[0.008, 0.008, 0.0]),
            lambda bench: bench.pilots(trials.FIVE),
        ),
        ("Line, five noises at 0 dB", count, line, lambda bench: bench.pilots(trials.FIVE, snr_db=0)),
        ("Line, eight bearings off by 1°", count, line, lambda bench: _by_hand(bench, trials.EIGHT)),
        ("Ring, eight bearings off by 1°", count, _ring, lambda bench: _by_hand(bench, trials.AROUND)),
        (
            "Line, eight noises at 2 m, 0.6 s of reverberation",
            max(count // 8, 1),
            line,
            lambda bench: trials.room_pilots(bench, trials.EIGHT, 0.6, 2.0),
        ),
    ]
    yield "| Scene | Trials | Position (mm) | Delay (µs) | Gain (dB) |\n|---|---|---|---|---|"
    for name, runs, array, pilots in scenes:
        results = [trials.errors_and_claims(bench, pilots(bench)) for bench in map(array, range(runs))]
        pairs = np.sqrt(np.mean(np.square(results), axis=0)) * [[1e3], [1e6], [1]]
        yield f"| {name} | {runs} | " + " | ".join(f"{real:.2g} ({said:.2g})" for real, said in pairs) + " |"


def _bearings(count: int, field: Path | None) -> Iterator[str]:
    scenes: list[tuple[str, Callable[[int], Any]]] = [
        ("Radio line, arbitrary phases, five tones", trials.radio_trial),
        ("The same, ten unknown bearings", lambda seed: trials.self_trial(seed, radio=True)),
        ("The same, phases within 20°", lambda seed: trials.self_trial(seed, radio=True, phase_deg=20)),
        ("Microphone line, ten unknown bearings", lambda seed: trials.self_trial(seed, radio=False)),
    ]
    if field:
        scenes.append(("Turntable, 16 random directions", lambda seed: trials.turntable_trial(field, seed)))
    yield (
        "| Scene | Trials | Before (°) | After (°) | Worst after (°) | Least gain "
        "|\n|---|---|---|---|---|---|"
    )
    for name, trial in scenes:
        before, after = np.array([trial(seed) for seed in range(count)]).T
        figures = f"{np.median(before):.3g} | {np.median(after):.2g} | {after.max():.2g}"
        yield f"| {name} | {count} | {figures} | {(before / after).min():.1f}× |"


def _faults(count: int, careless: int, field: Path | None) -> Iterator[str]:
    yield "| Fault | Result |\n|---|---|"
    named, errors_m = np.array([trials.mislabelled_trial(seed) for seed in range(count)]).T
    yield (
        f"| One pilot of eight mislabelled by 8-70° | named alone in {named.sum():.0f} of {count}; "
        f"positions within {errors_m.max() * 1e3:.2g} mm RMS |"
    )
    if field:
        leads_us = trials.office_leads_s(field) * 1e6
        found = f"{leads_us.mean():.1f} µs (single channels {leads_us.min():.1f}-{leads_us.max():.1f})"
        yield f"| Office line: odd channels lead by 21-24 µs | {found} |"
    outcomes = Counter(trials.careless_outcome(seed) for seed in range(careless))
    yield (
        f"| {careless} careless sessions | {outcomes['right']} right, {outcomes['refused']} refused, "
        f"{outcomes['warned']} wrong with a warning, {outcomes['wrong']} wrong without |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=24, help="for each row")
    parser.add_argument("--careless", type=int, default=200, help="random sessions with mistakes")
    flags = parser.parse_args()
    field = Path(folder) if (folder := os.environ.get("GRIDLESS_FIELD_DATA")) else None
    tables = {
        "RMS error, and in brackets the stated uncertainty": _accuracy(flags.trials),
        "RMS bearing error on new data, median over the trials": _bearings(flags.trials, field),
        "Faults": _faults(flags.trials, flags.careless, field),
    }
    with threadpool_limits(1):
        for title, lines in tables.items():
            print(f"\n{title}\n")
            for line in lines:
                print(line, flush=True)


if __name__ == "__main__":
    main()
