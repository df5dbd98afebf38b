"""How soon a replay shows the whole of an hour, beside `process` on five minutes of it.

    python -m benchmarks.overview [--rounds 3] [--whole]

Each side is a fresh process, timed from its start, with the kernels compiled. The hour repeats two
minutes of `simulated-towed`, which is the period of its scene, and needs 1 GB in the temporary folder.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HOUR_S, PERIOD_S, PROCESSED_S = 3600, 120, 300
COARSE_S = 60.0
"""The overview counts as coarse when no longer stretch is left without a window."""

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def write_hour(path: Path) -> None:
    from gridless.acquire import Recorder
    from gridless.acquire.simulator import SimulatedSource
    from gridless.core import Block, load_profile

    profile = load_profile("simulated-towed")
    with SimulatedSource(profile, duration_s=PERIOD_S) as source, Recorder(path, source.info, profile) as out:
        blocks = list(source.blocks())
        for repeat in range(HOUR_S // PERIOD_S):
            for block in blocks:
                out.write(Block(block.samples, repeat * blocks[-1].end + block.start))


def replay_until(path: Path, is_whole: bool) -> None:
    """Open the window as `gridless replay` does, and end the process once the overview has been painted."""
    from PySide6.QtCore import QTimer

    from gridless.cli import main as gridless
    from gridless.gui import application, screen_problem
    from gridless.gui.sessions.events import Stage
    from gridless.gui.sessions.overview import COLUMNS

    if screen_problem() is not None:
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    run, versions = application.run, []

    def watched(window, *arguments):
        def look():
            strip = window.board.transport.strip
            known = np.flatnonzero(strip.overview.stages >= (Stage.IN_ORDER if is_whole else Stage.SAMPLED))
            if np.diff([0, *known, COLUMNS]).max() <= (1 if is_whole else COARSE_S / HOUR_S * COLUMNS):
                versions.append(strip.overview.version)
                if strip.drawn_version >= versions[0]:
                    os._exit(0)

        QTimer(window, interval=20, timeout=look).start()
        run(window, *arguments)

    application.run = watched
    gridless(["replay", str(path)])


def timed(*arguments: object) -> tuple[float, float]:
    """Return the wall and CPU seconds of a Python process."""
    wall_s, before = time.monotonic(), os.times()
    command = [sys.executable, "-m", *map(str, arguments)]
    subprocess.run(command, env=os.environ | _ONE_THREAD, check=True, capture_output=True)
    return time.monotonic() - wall_s, sum(os.times()[2:4]) - sum(before[2:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--whole", action="store_true", help="also time the analysis of every window")
    parser.add_argument("--replay", type=Path, help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.replay:
        return replay_until(asked.replay, asked.whole)
    with tempfile.TemporaryDirectory() as folder:
        write_hour(hour := Path(folder, "hour.h5"))
        process = "gridless.cli", "process", hour, "-o", Path(folder, "out.csv"), "--force", "--end"
        replay = "benchmarks.overview", "--replay", hour
        timed(*process, 5)
        turns = [(timed(*process, PROCESSED_S), timed(*replay)) for _ in range(asked.rounds)]
        times_s = dict(zip(("`process`, 5 minutes", "`replay`, coarse overview"), np.median(turns, axis=0)))
        if asked.whole:
            times_s["`replay`, every window"] = np.array(timed(*replay, "--whole"))
    print("| Command | Wall time | CPU time | Over `process`: wall, CPU |\n|---|---|---|---|")
    for name, (wall_s, cpu_s) in times_s.items():
        ratios = ", ".join(f"{ratio:.2f}" for ratio in times_s[name] / times_s["`process`, 5 minutes"])
        print(f"| {name} | {wall_s:.1f} s | {cpu_s:.1f} s | {ratios} |")


if __name__ == "__main__":
    main()
