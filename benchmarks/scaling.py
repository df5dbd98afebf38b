"""What a whole `gridless process` command costs as the array or the recording grows, and on its first run.

python -m benchmarks.scaling. These are wall times: use a quiet machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from .timing import print_table

RATE = 16_000
BEARINGS_DEG = np.array([40.0, 170.0])
GRIDS = ((2, 2), (8, 8), (16, 16), (16, 32), (32, 32))
SPACING_M = 0.02
PARTS = ("first", "options", "sensors", "length")
OPTIONS = (
    "--frequency 2000",
    *(f"--method {name} --sources 2" for name in ("irregular-root-music", "ap-gridless", "grid-free-cs")),
)


class Cost(NamedTuple):
    """The CPU time includes that of the command's other processes. The memory is the largest one's."""

    wall_s: float
    memory_mb: float
    cpu_s: float


def measure(*arguments: object, repeats: int = 1, **environment: str) -> Cost:
    """Return the cost of a `gridless` command's quickest run."""
    return measure_python("-m", "gridless.cli", *arguments, repeats=repeats, **environment)


def measure_python(*arguments: object, repeats: int = 1, **environment: str) -> Cost:
    runs, command = [], [sys.executable, *map(str, arguments)]
    for _ in range(repeats):
        with tempfile.TemporaryFile("w+") as messages:
            # An installed package has its bytecode.
            began_s, settings = (
                time.perf_counter(),
                os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment,
            )
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=messages, env=settings)
            _, status, usage = os.wait4(process.pid, 0)
            took_s = time.perf_counter() - began_s
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                messages.seek(0)
                sys.exit(f"{' '.join(command)} failed:\n{messages.read()}")
        memory_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
        runs.append(Cost(took_s, memory_mb, usage.ru_utime + usage.ru_stime))
    return min(runs)


def write_take(folder: Path, shape: tuple[int, int], seconds: int) -> tuple[object, ...]:
    """Write two noises 30° above a flat grid, 20 dB over its own, and return the command that reads them.

    They are made piece by piece, since a child's peak memory starts from its parent's.
    """
    rng, positions = np.random.default_rng(0), SPACING_M * np.indices(shape).reshape(2, -1).T
    towards = np.cos(np.pi / 6) * np.array(
        [np.sin(np.radians(BEARINGS_DEG)), np.cos(np.radians(BEARINGS_DEG))]
    )
    size = RATE // 8
    steering = np.exp(
        2j * np.pi * np.fft.rfftfreq(size, 1 / RATE)[:, None, None] * (positions @ towards) / 343
    )
    np.savetxt(folder / "grid.csv", positions, delimiter=",", header="x,y", comments="")
    with soundfile.SoundFile(folder / "take.wav", "w", RATE, len(positions), "PCM_16") as file:
        for _ in range(8 * seconds):
            sources = np.fft.rfft(rng.standard_normal((size, len(BEARINGS_DEG))), axis=0)
            samples = np.fft.irfft(np.einsum("fk,fmk->fm", sources, steering), axis=0)
            file.write(0.05 * (samples + 0.1 * rng.standard_normal(samples.shape)))
    return (
        "process",
        folder / "take.wav",
        "--profile",
        folder / "grid.csv",
        "-o",
        folder / "rows.csv",
        "--force",
    )


def accuracy(folder: Path) -> str:
    found_deg = np.genfromtxt(folder / "rows.csv", delimiter=",", names=True, ndmin=1)["bearing_deg"]
    worst_deg = np.abs(found_deg[:, None] - BEARINGS_DEG).min(axis=1).max(initial=0)
    return f"{len(found_deg)} rows, within {worst_deg:.2f}°"


def rows(parts: Sequence[str] = PARTS) -> Iterator[tuple[str, ...]]:
    yield "Command", "Wall time", "Ratio", "CPU time", "Memory", "Result"

    def row(name: str, cost: Cost, base: Cost) -> tuple[str, ...]:
        times = f"{cost.wall_s:.2f} s", f"**{cost.wall_s / base.wall_s:.2f}×**", f"{cost.cpu_s:.2f} s"
        return name, *times, f"{cost.memory_mb:.0f} MB", accuracy(folder)

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        cache = {"NUMBA_CACHE_DIR": str(folder / "cache")} if "first" in parts else {}
        command = write_take(folder, GRIDS[0], 2)
        first, second = measure(*command, **cache), measure(*command, repeats=3, **cache)
        yield row("2 s on 4 sensors", second, second)
        if "first" in parts:
            yield row("The same, first run after installing", first, second)
        for index, words in enumerate(OPTIONS if "options" in parts else ()):
            given, empty = (*command, *words.split()), {"NUMBA_CACHE_DIR": str(folder / f"cache{index}")}
            cold, warm = measure(*given, **empty), measure(*given, repeats=2, **empty)
            yield row(f"First run with `{words}`, beside a later one", cold, warm)
        for shape in GRIDS[1:] if "sensors" in parts else ():
            cost = measure(*write_take(folder, shape, 2), repeats=2, **cache)
            yield row(f"2 s on {shape[0] * shape[1]} sensors", cost, second)
        if "length" in parts:
            short = measure(*write_take(folder, (2, 4), 60), "--jobs", 1, repeats=2, **cache)
            yield row("1 minute on 8 sensors, one core", short, short)
            command = write_take(folder, (2, 4), 600)
            one, table = measure(*command, "--jobs", 1, **cache), (folder / "rows.csv").read_bytes()
            yield row("10 minutes, one core", one, short)
            two = measure(*command, "--jobs", 2, **cache)
            if (folder / "rows.csv").read_bytes() != table:
                sys.exit("--jobs 1 and --jobs 2 gave different rows")
            yield row(
                f"10 minutes, two cores: the same rows, {one.wall_s / two.wall_s:.2f}× as fast", two, short
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    print_table(rows(parser.parse_args().only))
