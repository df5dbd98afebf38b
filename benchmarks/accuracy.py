"""How right the bearings are: python -m benchmarks.accuracy [--only PART...] [--effort X].

The parts on real recordings need GRIDLESS_FIELD_DATA.
"""

import argparse
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from gridless.core import SensorArray

from .timing import print_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))  # the tests' independent scenes

import accuracy_metrics
import labelled_recordings
import rooms

GRIDLESS = ("irregular-root-music", "ap-gridless", "grid-free-cs")
FIELD = os.environ.get("GRIDLESS_FIELD_DATA", "")
Rows = Iterator[tuple[object, ...]]


def bound(effort: float) -> Rows:
    yield "Method", "Snapshots", "SNR", "RMSE / bound", "Misses"
    for method, count, snr_db, sources in [
        ("auto", 1, 20, 3),
        ("auto", 1, 20, None),
        ("auto", 10, 20, 3),
        ("ml", 1, 20, 3),
        ("ap-gridless", 1, 40, 3),
        ("ap-gridless", 10, 20, 3),
        ("irregular-root-music", 10, 20, 3),
        ("grid-free-cs", 1, 20, 3),
    ]:
        ratio, misses = accuracy_metrics.reference_accuracy(
            method, count, snr_db, round(1000 * effort), sources
        )
        name = f"`{method}`" + ("" if sources else ", count not given")
        yield name, count, f"{snr_db} dB", f"{ratio:.2f}", f"{misses:.1%}"


def by_srp(
    samples: np.ndarray, rate: int, array: SensorArray, window_s: float, count: int, band_hz: tuple[int, int]
) -> Iterator[tuple[np.ndarray, ...]]:
    """pyroomacoustics' SRP-PHAT on a grid of 1°, told the count."""
    import pyroomacoustics as pra

    size, window = 2 ** round(np.log2(0.032 * rate)), round(window_s * rate)
    azimuths = np.radians(np.arange(181 if array.is_line else 360))
    locator = pra.doa.SRP(array.positions.T, rate, size, array.speed, azimuth=azimuths)
    for start in range(0, len(samples) - window // 2 if count else 0, window):
        spectra = pra.transform.stft.analysis(
            samples[start : start + window], size, size // 2, pra.hann(size)
        )
        locator.locate_sources(
            spectra.transpose(2, 1, 0), count, [band_hz[0], min(band_hz[1], rate / 2 - 50)]
        )
        bearings_deg = 90 - np.degrees(locator.azimuth_recon)
        yield bearings_deg, np.nan * bearings_deg, 0 * bearings_deg


def labelled(effort: float) -> Rows:
    """The peer gets the band that gives it the best mean."""
    ours = labelled_recordings.scores(labelled_recordings.windows(Path(FIELD)))
    tried = {
        band_hz: labelled_recordings.scores(labelled_recordings.windows(Path(FIELD), by_srp, band_hz=band_hz))
        for band_hz in ((300, 3500), (300, 8000), (1000, 8000))
    }
    band_hz = max(tried, key=lambda band_hz: np.nanmean([row[0] for row in tried[band_hz].values()]))
    yield "Set", "Found", "False", "Quiet", "Within 2σ", "SRP, {}-{} Hz: found".format(*band_hz), "False"
    rows = {f"`{name}`": row + tried[band_hz].get(name, [np.nan] * 2)[:2] for name, row in ours.items()}
    for name, row in (rows | {"**Mean**": np.nanmean(list(rows.values()), axis=0)}).items():
        yield name, *("" if np.isnan(share) else f"{share:.2f}" for share in row)


def confidence(effort: float) -> Rows:
    scored = list(labelled_recordings.windows(Path(FIELD), min_confidence=0.1))
    right, stated = (np.concatenate([window[column] for window in scored]) for column in (2, 4))
    groups = np.digitize(stated, edges := [0.1, 0.3, 0.5, 0.7, 0.9]) - 1
    yield "Confidence", *(f"{low:g}-{high:g}" for low, high in zip(edges, [*edges[1:], 1]))
    yield "Rows", *np.bincount(groups)
    yield (
        "Their mean confidence",
        *(f"{mean:.2f}" for mean in np.bincount(groups, stated) / np.bincount(groups)),
    )
    yield "Right", *(f"{share:.2f}" for share in np.bincount(groups, right) / np.bincount(groups))


def real(effort: float) -> Rows:
    yield "Recording", "Truth", "Found"
    field = Path(FIELD)
    tracks = accuracy_metrics.tracks_of(accuracy_metrics.field_frames(field / "kinect-line4", "ch*.wav"))
    yield "`kinect-line4`", "15.2°", f"tracks at {_listed(map(np.median, tracks.values()))}"
    for method in GRIDLESS:
        settings = {"method": method, "sources": 1, "band_hz": (500, 3000)}
        frames = accuracy_metrics.field_frames(field / "kinect-line4", "ch*.wav", **settings)
        median_deg = np.median(np.concatenate([frame.estimate.bearings_deg for frame in frames]))
        yield f"the same, `{method}`, one source, 500-3000 Hz", "15.2°", f"median {median_deg:.1f}°"
    yield "`infrasound4`", "250°, 321°", _listed(accuracy_metrics.infrasound_bearings(field))
    errors = accuracy_metrics.office_errors_deg(field, np.random.default_rng(0), max(round(10 * effort), 1))
    single = np.abs([error[0] for error in errors if len(error) == 1])
    yield (
        "`office-line32`, 8 random even channels, `--range`",
        "6 places",
        f"one source in {len(single)} of {len(errors)} trials, {np.sum(single <= 2)} within 2°; "
        f"median error {np.median(single):.1f}°, largest {single.max():.1f}°",
    )
    misses_deg, count = accuracy_metrics.lofar_misses_deg(field)
    yield (
        "`lofar-planar48`",
        "3 stars",
        f"{count} sources; the stars are missed by {_listed(misses_deg)} of sky",
    )
    yield (
        "`towed-line128`, 190-360 Hz",
        "77.4°",
        f"strongest at {accuracy_metrics.towed_strongest_deg(field):.1f}°",
    )
    counts = accuracy_metrics.bluetooth_counts(field)
    yield (
        "`bluetooth-pair`",
        "one source",
        f"a bearing for {np.count_nonzero(counts)} of {len(counts)} packets",
    )
    for method in ("auto", "ml", "ap-gridless", "grid-free-cs"):
        yield (
            f"`radar-line86`, `{method}`",
            "0°, 7°",
            _listed(accuracy_metrics.radar_bearings_deg(field, method), 2),
        )


def room(effort: float) -> Rows:
    yield "Array", "1 talker", "2 talkers", "3 talkers", "1 steady noise", "2 steady noises"
    rng = np.random.default_rng(1)
    for name, positions in rooms.ARRAYS.items():
        cells = []
        for voice, sources in [(rooms.talker, k) for k in (1, 2, 3)] + [(rooms.hiss, k) for k in (1, 2)]:
            total = np.zeros(4)
            for _ in range(max(round(12 * effort), 1)):
                samples, truth_deg = rooms.random_room(rng, positions, sources, voice, 2.0)
                total += rooms.score(rooms.frames_of(samples, 16000, positions, window_s=1.0), truth_deg)
            cells.append(f"{total[0] / total[1]:.2f}, {total[2] / max(total[3], 1):.0%}")
        yield name, *cells


def aliases(effort: float) -> Rows:
    yield "Reverberation", "Windows", "With one source, within 2° of -50°"
    rng = np.random.default_rng(2)
    for reverberation_s in (0.2, 0.4, 0.6):
        frames = [
            f
            for _ in range(max(round(8 * effort), 1))
            for f in accuracy_metrics.sparse_line_frames(rng, reverberation_s)
        ]
        right = [len(f.tracks) == 1 and abs(f.estimate.bearings_deg[0] + 50) < 2 for f in frames]
        yield f"{reverberation_s} s", len(frames), sum(right)


def noise(effort: float) -> Rows:
    yield "Noise", "Windows, over 6 arrays", "With a row", "With a row at one frequency"
    rng, windows = np.random.default_rng(3), max(round(100 * effort), 1)
    silent = rooms.frames_of(np.zeros((80000, 4)), 16000, rooms.ARRAYS["line4"])
    yield "digital silence", len(silent), sum(bool(frame.tracks) for frame in silent), ""
    for kind, name in (("white", "white"), ("round", "diffuse"), ("flat", "diffuse, from the horizon")):
        counts = [
            sum(
                bool(frame.tracks)
                for positions in rooms.ARRAYS.values()
                for frame in accuracy_metrics.noise_frames(rng, kind, positions, windows, **settings)
            )
            for settings in ({}, {"frequency_hz": 1500.0})
        ]
        yield name, windows * len(rooms.ARRAYS), *counts


def sigma(effort: float) -> Rows:
    yield "Scene", "Method", "Bearings", "Within 2 `std_deg`"
    rng, trials = np.random.default_rng(4), max(round(150 * effort), 1)
    for method in ("auto", "ml", *GRIDLESS):
        ratios = accuracy_metrics.snapshot_sigmas(rng, method, 3 * trials)
        yield "snapshots", f"`{method}`", len(ratios), f"{np.mean(ratios < 2):.1%}"
    for kind, method in [(kind, None) for kind in ("noise", "tone", "talker", "room")] + [
        ("noise", m) for m in GRIDLESS
    ]:
        ratios = accuracy_metrics.recording_sigmas(rng, kind, trials, method=method)
        scene = "talkers in a room" if kind == "room" else f"{kind} in the open"
        yield scene, f"`{method or 'auto'}`", len(ratios), f"{np.mean(ratios < 2):.1%}"


def _listed(values_deg: object, digits: int = 1) -> str:
    return ", ".join(f"{round(value, digits) + 0:.{digits}f}°" for value in values_deg)


def main() -> None:
    parts = {part.__name__: part for part in (labelled, confidence, real, bound, room, aliases, noise, sigma)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--effort", type=float, default=1.0, help="scales the number of trials")
    flags = parser.parse_args()
    with threadpool_limits(1):
        for name in flags.only:
            print(f"\n## {name}\n")
            if parts[name] in (labelled, confidence, real) and not FIELD:
                print("Left out: GRIDLESS_FIELD_DATA is not set.")
                continue
            print_table(parts[name](flags.effort))


if __name__ == "__main__":
    main()
