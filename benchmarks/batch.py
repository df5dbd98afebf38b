"""Start-up, growth with a recording's length, and the speed-up of `gridless batch --jobs`.

Every figure is the wall time or peak memory of a whole command, so run it on a quiet machine.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

RATE = 16_000
POSITIONS_M = np.array([0.0, 0.04, 0.10, 0.17, 0.21, 0.33, 0.42, 0.50])
BEARINGS_DEG = np.array([-25.0, 35.0])
SHORT_S, BASE_S = 5, 60
ARCHIVE_WORK_S = 30.0


def write_recording(path: Path, seconds: int, seed: int) -> None:
    """Two noise sources at 20 dB, made piece by piece: a child's peak memory starts from its parent's."""
    rng = np.random.default_rng(seed)
    advances_s = np.outer(np.sin(np.radians(BEARINGS_DEG)), POSITIONS_M) / 343.0
    steering = np.exp(2j * np.pi * np.fft.rfftfreq(RATE, 1 / RATE)[:, None, None] * advances_s)
    with soundfile.SoundFile(path, "w", RATE, len(POSITIONS_M), "PCM_16") as file:
        for _ in range(seconds):
            sources = np.fft.rfft(rng.standard_normal((RATE, len(BEARINGS_DEG))), axis=0)
            samples = np.fft.irfft(np.einsum("fk,fkm->fm", sources, steering), axis=0)
            file.write(0.05 * (samples + 0.1 * rng.standard_normal(samples.shape)))


def measure(*arguments: object, repeats: int = 1) -> tuple[float, float]:
    """Return a command's best time in seconds, and its peak memory in MB."""
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryFile("w+") as messages:
            began_s = time.perf_counter()
            command = [sys.executable, "-m", "gridless.cli", *map(str, arguments)]
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=messages)
            _, status, usage = os.wait4(process.pid, 0)
            took_s = time.perf_counter() - began_s
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                messages.seek(0)
                sys.exit(f"{' '.join(command)} failed:\n{messages.read()}")
        runs.append((took_s, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6))
    return min(runs)


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main(folder: Path) -> None:
    (folder / "line.csv").write_text("x\n" + "\n".join(map(str, POSITIONS_M)))
    profile = ("--profile", folder / "line.csv")
    for seconds in (SHORT_S, BASE_S, 10 * BASE_S):
        write_recording(folder / f"{seconds}.wav", seconds, seed=seconds)
    measure("process", folder / f"{BASE_S}.wav", *profile)  # compiles, if that is still to do

    row("Measure", "Result", "Target")
    row("---", "---", "---")
    row("`gridless --help`", f"{measure('--help', repeats=5)[0]:.2f} s", "< 0.3 s")
    short_s, _ = measure("process", folder / f"{SHORT_S}.wav", *profile, repeats=3)
    row(f"`gridless process`, {SHORT_S} s recording", f"{short_s:.2f} s", "< 2 s")
    base_s, base_mb = measure("process", folder / f"{BASE_S}.wav", *profile, repeats=3)
    long_s, long_mb = measure("process", folder / f"{10 * BASE_S}.wav", *profile)
    lengths = f"{BASE_S} s and {10 * BASE_S} s"
    row(f"Time for {lengths}", f"{base_s:.1f} s and {long_s:.1f} s: {long_s / base_s:.1f}×", "≤ 11×")
    row(
        f"Peak memory for {lengths}",
        f"{base_mb:.0f} MB and {long_mb:.0f} MB: {long_mb / base_mb:.2f}×",
        "≤ 1.2×",
    )

    # An even number of recordings, that one process needs about ARCHIVE_WORK_S for.
    each_s = max((long_s - base_s) / 9, 0.05)
    count = 2 * max(2, round(ARCHIVE_WORK_S / each_s / 2))
    (folder / "archive").mkdir()
    for number in range(count):
        os.link(folder / f"{BASE_S}.wav", folder / f"archive/take{number}.wav")
    took_s = [
        measure("batch", folder / "archive", "-o", folder / f"out{n}", "-j", n, *profile)[0] for n in (1, 2)
    ]
    one, two = ({path.name: path.read_bytes() for path in (folder / f"out{n}").glob("*.csv")} for n in (1, 2))
    if one != two or len(one) != count + 1:
        sys.exit("--jobs 1 and --jobs 2 gave different results")
    speed_up = f"{took_s[0]:.1f} s and {took_s[1]:.1f} s: {took_s[0] / took_s[1]:.2f}×"
    row(f"`--jobs 1` and `--jobs 2`, {count} recordings of {BASE_S} s", speed_up, "≥ 1.7×")
    again_s, _ = measure("batch", folder / "archive", "-o", folder / "out2", *profile)
    row("The same batch again, all skipped", f"{again_s:.1f} s", "")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
