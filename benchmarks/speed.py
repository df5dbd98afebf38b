"""Speed beside the peers, each time with its accuracy: python -m benchmarks.speed [--only ROW ...].

Times are CPU time on one thread. Ours and the peer's are taken in turns, on the same data.
"""

import argparse
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from gridless.core import InputError, Profile, SensorArray
from gridless.core.aliases import Array
from gridless.process import METHODS, Settings, estimate, process_source, write_results

from . import peers, scaling
from .timing import (
    HEADER,
    Comparison,
    duration,
    in_turns,
    print_table,
    rmse,
    timed,
    uniform_line,
    uniform_scenes,
)

SENSOR_COUNTS = (4, 8, 16, 32, 64, 128)
COSTED = ("auto", "bartlett", "music", "irregular-root-music", "root-music", "ap-gridless", "grid-free-cs")


def open_noises(positions: Array, duration_s: float, rate: int) -> tuple[Array, Array]:
    """Return two white noises in the open, each 14 dB above the sensors' own, and their bearings."""
    from scenes import delayed, travel_times

    rng, count = np.random.default_rng(0), round(duration_s * rate)
    truth_deg = np.array([40.0, 170.0] if positions[:, 1].any() else [-25.0, 35.0])
    heard = sum(
        delayed(rng.standard_normal(count), times, rate) for times in travel_times(positions, truth_deg).T
    )
    return 0.05 * heard + 0.01 * rng.standard_normal((count, len(positions))), truth_deg


def room_talkers(positions: Array, duration_s: float, rate: int) -> tuple[Array, Array]:
    from rooms import random_room

    return random_room(np.random.default_rng(0), positions, 2, duration_s=duration_s, rate=rate)


def auto_row(
    name: str, is_line: bool, scene: Callable[[Array, float, int], tuple[Array, Array]]
) -> Comparison:
    """Ours reads the WAV file, counts, and writes the CSV file. The peer is given samples and the count."""
    import pyroomacoustics as pra
    import rooms
    import soundfile

    from gridless.acquire import open_recording

    positions, rate, window = rooms.ARRAYS["line8"] if is_line else rooms.ring(8, 0.05), 16000, 8000
    samples, truth_deg = scene(positions, 20.0, rate)
    profile, windows = Profile("ring", SensorArray(positions)), len(samples) // window
    azimuths = np.radians(np.arange(181 if is_line else 360))
    locator = pra.doa.NormMUSIC(positions[:, :2].T, rate, 512, num_src=2, azimuth=azimuths)

    def peer() -> list[Array]:
        found = []
        for part in np.split(samples[: windows * window], windows):
            spectra = pra.transform.stft.analysis(part, 512, 256, win=pra.hann(512)).transpose(2, 1, 0)
            locator.locate_sources(spectra, num_src=2, freq_range=[300, 3500])
            found.append(90 - np.degrees(locator.azimuth_recon))
        return found

    def ours(folder: Path) -> list[Array]:
        settings = Settings("auto", band_hz=(300, 3500), window_s=window / rate)
        with open_recording(folder / "scene.wav", profile) as source:
            frames = list(process_source(source, settings))
        write_results(frames, folder / "bearings.csv", force=True)
        return [frame.estimate.bearings_deg for frame in frames]

    def share_found(found_deg: list[Array]) -> str:
        misses = [rooms.misses_deg(found, truth_deg).min(axis=0, initial=360) for found in found_deg]
        return f"{np.mean(np.less_equal(misses, 10)):.0%} within 10°"

    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(Path(folder) / "scene.wav", samples, rate, "PCM_16")
        ours_s, peer_s, mine, theirs = in_turns(partial(ours, Path(folder)), peer, rounds=5)
    return Comparison(
        f"`auto`, WAV to CSV, per 0.5 s window: {name}",
        "pyroomacoustics NormMUSIC",
        ours_s / windows,
        peer_s / windows,
        share_found(mine),
        share_found(theirs),
    )


def cost(method: str, sensors: int, snapshots: int) -> str:
    truths_deg, stack, _ = uniform_scenes(20, sensors, snapshots, 20, sources=2)
    solve = partial(estimate, array=uniform_line(sensors), frequency=1.0, method=method, sources=2)
    try:
        solve(stack[0])
    except InputError:
        return "-"
    runs = [timed(partial(solve, data)) for data in stack]
    accuracy = rmse([result.bearings_deg for _, result in runs], truths_deg).removeprefix("RMSE ")
    return f"{duration(float(np.median([seconds for seconds, _ in runs])))} ({accuracy})"


def print_costs(methods: Sequence[str]) -> None:
    print("Median time of one `estimate` (RMSE): 2 sources, 20 dB, a half-wavelength line\n")
    print("| Method | Snapshots | " + " | ".join(f"{count} sensors" for count in SENSOR_COUNTS) + " |")
    print("|---" * (2 + len(SENSOR_COUNTS)) + "|")
    for snapshots in (1, 32):
        for method in methods:
            if METHODS[method].fewest_snapshots(min(SENSOR_COUNTS), 2, {}) <= snapshots:
                cells = " | ".join(cost(method, sensors, snapshots) for sensors in SENSOR_COUNTS)
                print(f"| `{method}` | {snapshots} | {cells} |", flush=True)


ROWS: dict[str, Callable[[], Comparison]] = {
    **peers.ROWS,
    "auto-open": partial(auto_row, "two noises in the open, a ring", False, open_noises),
    "auto-line": partial(auto_row, "two noises in the open, an irregular line", True, open_noises),
    "auto-room": partial(auto_row, "two talkers in a room, a ring", False, room_talkers),
}


def main() -> None:
    parts = [*ROWS, "commands", "sensors"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=list(METHODS),
        default=COSTED,
        metavar="METHOD",
        help="for the cost by sensors",
    )
    arguments = parser.parse_args()
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before threads can be limited)

    with threadpool_limits(1):
        if "commands" in arguments.only:  # first, since a child's peak memory starts from its parent's
            print_table(scaling.rows())
            print()
        if rows := [name for name in ROWS if name in arguments.only]:
            print(HEADER)
            for name in rows:
                print(ROWS[name]().row(), flush=True)
            print()
        if "sensors" in arguments.only:
            print_costs(arguments.methods)


if __name__ == "__main__":
    main()
