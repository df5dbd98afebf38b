"""Channels that are out of step by more than a wave could make them, and clocks that drift apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...core.aliases import Array
from ..signals.stft import phasors
from .evidence import Evidence, Look
from .layout import Layout

_LATEST_S, _LATEST_TRANSITS = 0.055, 24
_NEAR_TRANSITS = 2.0
_CLEAR = 5.5  # times the GCC's RMS, which noise does not reach


class Offsets(NamedTuple):
    """About how many samples (M,) each channel is late, and how far those peaks rise above all others."""

    shifts: Array
    contrast: float


def find_offsets(stretches: Sequence[Array], evidence: Evidence) -> Offsets | None:
    """Return the offsets in stretches of real samples (M, n), if there are any: the peaks of GCC-PHAT.

    Channels that a wave could join get the same one.
    """
    layout, longest = evidence.layout, max(rows.shape[1] for rows in stretches)
    size, near = fft.next_fast_len(longest, True), int(_NEAR_TRANSITS * layout.transit) + 2
    reach = int(min(max(_LATEST_S * layout.rate, _LATEST_TRANSITS * layout.transit), longest / 3))
    if reach < 2 * near or layout.is_iq:
        return None
    reference = int(evidence.sensor_coherence.argmax())
    cross: Array = np.zeros((len(layout), size // 2 + 1), np.complex64)
    for rows in stretches:
        spectra = fft.rfft(rows, size)
        spectra *= spectra[reference].conj()
        cross += spectra * (1 / (np.abs(spectra) + np.float32(1e-30)))
    # The channels that are in step show which bands hold the sound.
    cross *= np.interp(fft.rfftfreq(size), layout.cycles, evidence.weights[0] + 0.03).astype(np.float32)
    own = np.rint((layout.array.delays_s - layout.array.delays_s[reference]) * layout.rate).astype(int)
    lags = np.arange(-reach, reach + 1)
    gccs = np.abs([gcc.take(lags + delay, mode="wrap") for gcc, delay in zip(fft.irfft(cross, size), own)])

    def heights(lag: float) -> Array:
        return gccs[:, max(reach + round(lag) - near, 0) : reach + round(lag) + near + 1].max(axis=1)

    peaks, tops, within = lags[gccs.argmax(axis=1)], gccs.max(axis=1), heights(0) + 1e-30
    is_out = (tops > 1.2 * within) & (tops > _CLEAR * np.sqrt(np.vecdot(gccs, gccs) / len(lags)))
    for m in np.flatnonzero(is_out).tolist():  # a tone's echo peaks too, but leaves the levels in step
        levels = (np.log(rows[[reference, m]] ** 2 + 1e-6 * rows.var(), dtype=float) for rows in stretches)
        is_out[m] = sum(one @ (np.roll(other, -peaks[m] - own[m]) - other) for one, other in levels) > 0
    if not is_out.any():
        return None
    found = np.sort(peaks[is_out])
    groups = np.split(found, np.flatnonzero(np.diff(found) > layout.transit + 1) + 1)
    centres = np.rint([0, *(group.mean() for group in groups)]).astype(int)
    nearest = np.argmax([heights(centre) for centre in centres], axis=0)
    shifts = centres[nearest] - centres[np.bincount(nearest).argmax()]
    return Offsets(shifts, float(np.median(tops[is_out] / within[is_out]))) if shifts.any() else None


class Drift(NamedTuple):
    """A group (M,) that became later by `rate` samples per sample, and what speaks for that.

    Attributes
    ----------
    moved : by how many samples, since the look before
    gain, across, within : how alike the two looks are, 0..1: what the drift adds, between the group and the
        rest with it, and inside them
    """

    group: Array
    rate: float
    moved: float
    gain: float
    across: float
    within: float


def find_drift(evidence: Evidence, groups: Array) -> Drift | None:
    """Return the one of the `groups` (n, M) that moved most clearly against the rest in the last two looks.

    Whatever the room and the source's place, a pair's cross-spectrum then only gains a delay.
    """
    layout = evidence.layout
    if len(evidence.looks) < 2:
        return None
    old, new = evidence.looks[-2:]
    change = (new.cross * old.cross.conj() * (evidence.weights / (new.weights * old.weights))[:, None]).sum(
        axis=0
    )
    gccs, bounds = evidence.correlated(change), np.abs(change).sum(axis=1) + 1e-30
    sides = groups[:, layout.first].astype(np.float32) - groups[:, layout.second]
    sums = (sides > 0) @ gccs + (sides < 0) @ gccs[:, ::-1]
    best = int(np.argmax(sums[:, 1:-1].max(axis=1) - sums[:, layout.reach]))
    peak, is_across = int(sums[best, 1:-1].argmax()) + 1, sides[best] != 0
    below, top, above = sums[best, peak - 1 : peak + 2].tolist()
    if peak == layout.reach or below + above >= 2 * top:
        return None
    moved = (peak - layout.reach + (above - below) / (2 * (2 * top - above - below))) * layout.step
    across, within = bounds @ is_across, gccs[:, layout.reach] @ ~is_across / (bounds @ ~is_across + 1e-30)
    gain = (top - sums[best, layout.reach]) / across
    return Drift(groups[best], moved / (new.time - old.time), moved, gain, top / across, within)


def without_drift(looks: Sequence[Look], drift: Drift, layout: Layout) -> list[Look]:
    """Return the looks as they would be with the offset that the last one has."""
    sides = drift.group[layout.first].astype(float) - drift.group[layout.second]
    turns = np.outer(sides * drift.rate, layout.cycles)
    return [look._replace(cross=look.cross * phasors(turns * (look.time - looks[-1].time))) for look in looks]
