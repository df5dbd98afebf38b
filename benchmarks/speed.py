"""Speed beside the peers, each time with its accuracy: python -m benchmarks.speed [--only ROW ...].

Times are CPU time on one thread. Ours and the peer's are taken in turns, on the same data.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gridless.core import InputError, Profile, SensorArray
from gridless.core.aliases import Array
from gridless.process import METHODS, Settings, estimate, estimate_many, process_source, write_results

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))  # the tests' independent scenes

SENSOR_COUNTS = (4, 8, 16, 32, 64, 128)
COSTED = ("auto", "bartlett", "music", "irregular-root-music", "root-music", "ap-gridless", "grid-free-cs")


@dataclass(frozen=True)
class Comparison:
    """Seconds per solve, and what each side's answers were worth."""

    work: str
    peer: str
    ours_s: float
    peer_s: float
    target: float
    ours_accuracy: str
    peer_accuracy: str

    def row(self) -> str:
        times = f"{duration(self.ours_s)} | {duration(self.peer_s)} | **{self.peer_s / self.ours_s:.1f}×**"
        accuracies = f"{self.ours_accuracy} | {self.peer_accuracy}"
        return f"| {self.work} | {self.peer} | {times} | {self.target:g}× | {accuracies} |"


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


def root_music_row() -> Comparison:
    from doa_py.algorithm import root_music
    from doa_py.arrays import UniformLinearArray

    truths_deg, stack, _ = uniform_scenes(300, 16, 32, 10)
    array, their_array = uniform_line(16), UniformLinearArray(m=16, dd=0.5)
    ours_s, peer_s, ours, theirs = in_turns(
        lambda: [
            result.bearings_deg for result in estimate_many(stack, array, 1.0, "irregular-root-music", 3)
        ],
        lambda: [-root_music(data, 3, their_array, 3e8) for data in stack],  # its sign is the opposite
        rounds=7,
    )
    return Comparison(
        "`irregular-root-music` by `estimate_many`: 16 sensors, 32 snapshots",
        "doa_py root-MUSIC",
        ours_s / len(stack),
        peer_s / len(stack),
        10,
        rmse(ours, truths_deg),
        rmse(theirs, truths_deg),
    )


def sdp_bearings(snapshot: Array, noise_norm: float, sources: int) -> Array:
    """Xenaki and Gerstoft 2015, eq. 34, 27 and 28, in cvxpy with SCS at its defaults."""
    import cvxpy as cp

    size = len(snapshot)
    block = cp.Variable((size + 1, size + 1), hermitian=True)
    dual = block[:size, size]
    constraints = [block >> 0, block[size, size] == 1]
    constraints += [cp.sum(cp.diag(block[:size, :size], lag)) == (lag == 0) for lag in range(size)]
    cp.Problem(cp.Maximize(cp.real(snapshot.conj() @ dual) - noise_norm * cp.norm(dual)), constraints).solve(
        cp.SCS
    )
    coefficients = -np.correlate(dual.value, dual.value, "full")
    coefficients[size - 1] += 1
    roots = np.roots(coefficients)
    roots = roots[np.abs(np.abs(roots) - 1) < 2 / size]
    # SCS meets |H| ≤ 1 only roughly, so a double root may split along the circle as well as across it.
    sines = np.sort(np.angle(roots)) / np.pi
    pairs = np.split(sines, np.flatnonzero(np.diff(sines) > 0.5 / size) + 1)
    sines = np.array([pair.mean() for pair in pairs])
    sines = sines[np.abs(np.exp(-1j * np.pi * np.outer(sines, np.arange(size))) @ dual.value) > 0.99]
    amplitudes = np.linalg.lstsq(np.exp(1j * np.pi * np.outer(np.arange(size), sines)), snapshot)[0]
    return np.degrees(np.arcsin(sines[np.argsort(-np.abs(amplitudes))[:sources]]))


def sdp_row(method: str, sensors: int, scenes: int, target: float) -> Comparison:
    """Compare mean times over the scenes. Only the peer is told the noise's norm."""
    truths_deg, stack, norms = uniform_scenes(scenes, sensors, 1, 20)
    array = uniform_line(sensors)

    def all_ours() -> list[Array]:
        return [estimate(data, array, 1.0, method, 3).bearings_deg for data in stack]

    ours = all_ours()
    sdp_bearings(stack[0, :4, 0], norms[0] / 4, 1)  # cvxpy imports much on its first call
    turns = [
        (timed(all_ours)[0], timed(partial(sdp_bearings, y[:, 0], norm, 3))) for y, norm in zip(stack, norms)
    ]
    return Comparison(
        f"`{method}` by `estimate`: {sensors} sensors, 1 snapshot",
        "the SDP in cvxpy with SCS",
        float(np.median([ours_s for ours_s, _ in turns])) / scenes,
        float(np.mean([peer[0] for _, peer in turns])),
        target,
        rmse(ours, truths_deg),
        rmse([peer[1] for _, peer in turns], truths_deg),
    )


def open_noises(positions: Array, duration_s: float, rate: int) -> tuple[Array, Array]:
    """Return two white noises in the open, each 14 dB above the sensors' own, and their bearings."""
    from scenes import delayed, travel_times

    rng, count, truth_deg = np.random.default_rng(0), round(duration_s * rate), np.array([40.0, 170.0])
    heard = sum(
        delayed(rng.standard_normal(count), times, rate) for times in travel_times(positions, truth_deg).T
    )
    return 0.05 * heard + 0.01 * rng.standard_normal((count, len(positions))), truth_deg


def room_talkers(positions: Array, duration_s: float, rate: int) -> tuple[Array, Array]:
    from rooms import random_room

    return random_room(np.random.default_rng(0), positions, 2, duration_s=duration_s, rate=rate)


def auto_row(name: str, scene: Callable[[Array, float, int], tuple[Array, Array]]) -> Comparison:
    """Ours reads the WAV file, counts, and writes the CSV file. The peer is given samples and the count."""
    import pyroomacoustics as pra
    import rooms
    import soundfile

    from gridless.acquire import open_recording

    positions, rate, window = rooms.ring(8, 0.05), 16000, 8000
    samples, truth_deg = scene(positions, 20.0, rate)
    profile, windows = Profile("ring", SensorArray(positions)), len(samples) // window
    locator = pra.doa.NormMUSIC(positions[:, :2].T, rate, 512, num_src=2, azimuth=np.radians(np.arange(360)))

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
        5,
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
    "irregular-root-music": root_music_row,
    "ap-gridless": partial(sdp_row, "ap-gridless", 21, 30, 100),
    "grid-free-cs": partial(sdp_row, "grid-free-cs", 21, 30, 100),
    "grid-free-cs-64": partial(sdp_row, "grid-free-cs", 64, 8, 200),
    "auto-open": partial(auto_row, "two noises in the open", open_noises),
    "auto-room": partial(auto_row, "two talkers in a room", room_talkers),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*ROWS, "sensors"], default=[*ROWS, "sensors"])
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
        if rows := [name for name in ROWS if name in arguments.only]:
            print(
                "| Work | Peer | Our time | Peer's time | Ratio | Target | Our accuracy | Peer's accuracy |"
            )
            print("|---" * 8 + "|")
            for name in rows:
                print(ROWS[name]().row(), flush=True)
            print()
        if "sensors" in arguments.only:
            print_costs(arguments.methods)


if __name__ == "__main__":
    main()
