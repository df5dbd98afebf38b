"""Scoring bearings, window by window, on the real recordings that the field folder's `labels.csv` lists."""

import csv
from collections import Counter, defaultdict

import numpy as np
import soundfile
from rooms import frames_of, misses_deg
from scipy.optimize import linear_sum_assignment

from gridless.core import load_profile


def by_auto(samples, rate, array, window_s, count, **settings):
    """Yield each window's bearings, their deviations and their confidence. The count is not used."""
    for frame in frames_of(samples, rate, array.positions, array.speed, window_s=window_s, **settings):
        yield frame.estimate.bearings_deg, frame.estimate.std_deg, frame.estimate.confidence


def windows(field, locate=by_auto, **settings):
    """Yield (set, sources, which rows are right, which of those lie within 2σ, confidence) for each window.

    A window counts if the sources sound for half of it, or, with 0 sources, if it lies well clear of them.
    """
    for label in csv.DictReader((field / "labels.csv").read_text().splitlines()):
        if label["onsets_s"]:
            continue
        profile, (samples, rate) = (
            load_profile(field / label["profile"]),
            soundfile.read(field / label["file"]),
        )
        window_s, start_s, end_s = (float(label[key]) for key in ("window_s", "start_s", "end_s"))
        truth_deg = np.array(label["bearings_deg"].split(), float)
        found = locate(
            samples[:, profile.channels], rate, profile.array, window_s, len(truth_deg), **settings
        )
        for number, (bearings_deg, std_deg, confidence) in enumerate(found):
            sounding = min(number + 1, end_s / window_s) - max(number, start_s / window_s)
            right, covered = np.zeros((2, len(bearings_deg)), bool)
            if len(truth_deg) and sounding >= 0.5:
                errors_deg, tolerance_deg = misses_deg(bearings_deg, truth_deg), float(label["tolerance_deg"])
                rows, columns = linear_sum_assignment(
                    (errors_deg > tolerance_deg) - 1e-3 * confidence[:, None]
                )
                right[rows] = errors_deg[rows, columns] <= tolerance_deg
                covered[rows] = errors_deg[rows, columns] <= 2 * std_deg[rows]
                yield label["set"], len(truth_deg), right, covered & right, confidence
            elif not len(truth_deg) or sounding < -0.4:
                yield label["set"], 0, right, covered, confidence


def scores(scored):
    """Return each set's shares: sources found, false bearings, quiet windows with a row, errors within 2σ."""
    counts = defaultdict(Counter)
    for name, sources, right, covered, _ in scored:
        if sources:
            counts[name].update(sources=sources, rows=len(right), right=right.sum(), covered=covered.sum())
        else:
            counts[name].update(quiet=1, noisy=len(right) > 0)

    def share(part, whole):
        return part / whole if whole else np.nan

    return {
        name: [
            share(n["right"], n["sources"]),
            share(n["rows"] - n["right"], max(n["rows"], n["sources"] > 0)),
            share(n["noisy"], n["quiet"]),
            share(n["covered"], n["right"]),
        ]
        for name, n in counts.items()
    }
