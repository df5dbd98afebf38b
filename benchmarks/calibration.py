"""How well calibration works: python -m benchmarks.calibration [PART...] [--trials N] [--careless N].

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

import coupled_antennas as antennas
import pilot_trials as trials
import pilot_walks as walks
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
    yield f"| {careless} careless sessions | {_outcomes_text(outcomes)} |"


def _walks(count: int, field: Path | None) -> Iterator[str]:
    yield "| Scene | Trials | Median (mm) | Worst (mm) | Worst coordinate (σ) | Worst new bearing (°) |"
    yield "|---|---|---|---|---|---|"

    def row(name: str, results: Any) -> str:
        errors_m, *more = np.reshape(results, (len(results), -1)).T
        cells = [np.median(errors_m) * 1e3, errors_m.max() * 1e3, *(column.max() for column in more)]
        return (
            f"| {name} | {len(results)} | "
            + " | ".join(f"{cell:.2g}" for cell in cells)
            + " |" * (3 - len(more))
        )

    for name, talks, size_m in [
        ("30 cm, 16 claps", False, 0.3),
        ("30 cm, a talker", True, 0.3),
        ("5 cm, 16 claps", False, 0.05),
    ]:
        yield row(
            f"Six microphones within {name}",
            [walks.table_trial(seed, talks, field, 6, size_m) for seed in range(count)],
        )
    if field:
        yield row("Turntable, 16 microphones", [walks.turntable_trial(field, seed) for seed in range(count)])
        tens = (np.random.default_rng(seed).permutation(16)[:10] for seed in range(count))
        yield row("The same, a random 10", [walks.turntable_trial(field, *draw) for draw in enumerate(tens)])
        yield row("12 microphones round a room", [walks.scattered12_trial(field, seed) for seed in range(3)])
        yield row("7 microphones, 12 real clicks, x and y", [walks.lab_error_m(field)])


def _careless_walks(count: int, field: Path | None) -> Iterator[str]:
    yield _outcomes_text(Counter(walks.careless_outcome(seed, field) for seed in range(count)))


def _outcomes_text(outcomes: Counter[str]) -> str:
    return (
        f"{outcomes['right']} right, {outcomes['refused']} refused, {outcomes['warned']} wrong with a "
        f"warning, {outcomes['wrong']} wrong without"
    )


def _antennas(count: int, field: Path | None) -> Iterator[str]:
    yield "| Scene | Result |\n|---|---|"
    for name, faults in [
        ("Five coupled antennas", {}),
        ("The same, uneven", {"uneven": 0.2, "position_m": 0.005}),
    ]:
        worst_deg = np.array([antennas.coupling_trial(seed, **faults) for seed in range(count)])
        single = np.isfinite(worst_deg)
        found = f"one row for each bearing in {single.sum()} of {count}"
        yield f"| {name} | {found}, within {worst_deg[single].max():.2f}° |"
    for method in ("auto", "bartlett") if field else ():
        misses_deg = antennas.satellite_misses_deg(field, method)
        yield f"| Satellites, `{method}` | {np.sum(misses_deg < 2)} of the 10 strongest within 2° |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="pilots, walks, careless-walks or antennas")
    parser.add_argument("--trials", type=int, default=24, help="for each row")
    parser.add_argument("--careless", type=int, default=200, help="random sessions or walks with mistakes")
    flags = parser.parse_args()
    field = Path(folder) if (folder := os.environ.get("GRIDLESS_FIELD_DATA")) else None
    parts = {
        "pilots": {
            "RMS error, and in brackets the stated uncertainty": _accuracy(flags.trials),
            "RMS bearing error on new data, median over the trials": _bearings(flags.trials, field),
            "Faults": _faults(flags.trials, flags.careless, field),
        },
        "walks": {"RMS error of the shape, with no profile": _walks(flags.trials, field)},
        "careless-walks": {"Careless walks": _careless_walks(flags.careless, field)},
        "antennas": {"Antennas": _antennas(flags.trials, field)},
    }
    if not set(flags.parts) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    with threadpool_limits(1):
        for title, lines in (table for part in flags.parts or parts for table in parts[part].items()):
            print(f"\n{title}\n")
            for line in lines:
                print(line, flush=True)


if __name__ == "__main__":
    main()
