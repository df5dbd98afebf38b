"""Gathering the rows of one station that are of one source: by frequency, track, bearing and time."""

import math
from collections.abc import Iterator

import numpy as np

from ..core.aliases import Array
from ..core.angles import wrapped

_WIDEST, _NARROWEST = math.radians(12), math.radians(0.4)  # standard deviations of one source's bearings
RADIO_HZ, CHANNEL_HZ, _DOPPLER = 1e6, 5e3, 0.02


def split_by(indices: Array, keys: Array) -> list[Array]:
    """Return the indices of each key, in their own order."""
    order = np.argsort(keys, kind="stable")
    return np.split(indices[order], np.flatnonzero(np.diff(keys[order])) + 1) if len(indices) else []


def typical(values: Array) -> float:
    """Return the median of what is not NaN."""
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else math.nan


def same_frequency(rows: Array, like: Array) -> Array:
    """Return which rows could have the frequency of the rows `like`. One that is unknown could."""
    hertz, width_hz = typical(like["frequency_hz"]), np.nan_to_num(typical(like["bandwidth_hz"]))
    slack_hz = CHANNEL_HZ if hertz > RADIO_HZ else _DOPPLER * hertz
    return ~(
        np.abs(rows["frequency_hz"] - hertz) > slack_hz + (width_hz + np.nan_to_num(rows["bandwidth_hz"])) / 2
    )


def by_frequency(rows: Array, indices: Array) -> Iterator[Array]:
    while len(indices):
        middle = indices[np.argsort(rows["frequency_hz"][indices])[[len(indices) // 2]]]
        is_same = same_frequency(rows[indices], rows[middle])
        yield indices[is_same]
        indices = indices[~is_same]


def middle_and_spread(angles: Array) -> tuple[float, float]:
    """Return the centre and the standard deviation of the densest bunch of angles."""
    ordered = np.sort(wrapped(angles))
    around = np.concatenate([ordered - 2 * np.pi, ordered, ordered + 2 * np.pi])
    counts = around.searchsorted(ordered + _WIDEST / 2) - around.searchsorted(ordered - _WIDEST / 2)
    middle, spread = float(ordered[counts.argmax()]), _WIDEST / 2 if len(angles) > 4 else _WIDEST / 8
    for _ in range(3):
        misses = wrapped(angles - middle)
        misses = misses[np.abs(misses) <= max(3.5 * spread, np.abs(misses).min())]
        shift = np.quantile(misses, 0.5, method="lower" if len(misses) < 3 else "linear")
        middle += float(shift)
        spread = min(max(1.48 * float(np.median(np.abs(misses - shift))), _NARROWEST), _WIDEST)
    return middle, spread


def is_drifting(rows: Array) -> bool:
    """Whether bearings change less from row to row than over all, as a moving source's do (von Neumann)."""
    if len(rows) < 4 or np.isnan(rows["clock_s"][0]):
        return False
    angles = wrapped(rows["bearing"] - rows["bearing"][0])
    spread, step = angles.std(), math.sqrt(np.mean(np.diff(angles) ** 2) / 2)
    return spread**2 - step**2 > max(3 * _NARROWEST, step) ** 2


def bunches(rows: Array, indices: Array) -> list[Array]:
    """Return the groups of one station's rows that point the same way, the largest first."""
    found = []
    for track in split_by(indices, rows["track"][indices]):
        for rest in by_frequency(rows, track):
            while len(rest):
                middle, spread = middle_and_spread(rows["bearing"][rest])
                misses = np.abs(wrapped(rows["bearing"][rest] - middle))
                is_in = misses <= max(4 * spread, 3 * typical(rows["std"][rest]), misses.min())
                found.append((middle, spread, rest[is_in]))
                rest = rest[~is_in]
    found.sort(key=lambda each: -len(each[2]))
    # A source that pauses comes back as another track.
    middles, is_left, groups = np.array([each[0] for each in found]), np.ones(len(found), bool), []
    middle_rows = rows[[members[len(members) // 2] for *_, members in found]]
    for first, (middle, spread, members) in enumerate(found):
        if is_left[first]:
            is_same = is_left & (np.abs(wrapped(middles - middle)) < max(3 * spread, 5 * _NARROWEST))
            is_same &= same_frequency(middle_rows, rows[members])
            is_same[first] = True
            groups.append(np.sort(np.concatenate([found[n][2] for n in np.flatnonzero(is_same)])))
            is_left &= ~is_same
    return sorted(groups, key=len, reverse=True)


def merged(rows: Array) -> Array:
    """Return one row (1,) that stands for a standing station's rows of one source."""
    row = rows[[len(rows) // 2]]
    if len(rows) > 1:
        misses = wrapped(rows["bearing"] - row["bearing"])
        row["bearing"] += misses.mean()
        row["mirror"] = row["mirror"] - misses.mean() if np.isfinite(rows["mirror"]).mean() > 0.5 else np.nan
        row["std"] = max(misses.std(), typical(rows["std"])) / math.sqrt(len(rows))
        row["elevation"], row["confidence"] = typical(rows["elevation"]), rows["confidence"].max()
        row["position_m"] = np.median(rows["position_m"], axis=0)
    return row


def coinciding(rows: Array, others: Array, slack_s: float) -> Array:
    """Return which rows overlap any of `others` in time. Both are in order of time."""
    times_s, other_s = rows["clock_s"], others["clock_s"]
    after = other_s.searchsorted(times_s)
    apart_s = np.abs(other_s.take([after - 1, after], mode="clip") - times_s).min(axis=0)
    return apart_s <= slack_s + np.maximum(rows["duration_s"], np.median(others["duration_s"])) / 2
