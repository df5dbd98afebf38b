"""`auto` on a band: choosing, for each window, between the fit of steady waves and the vote of onsets."""

from dataclasses import replace

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import kernel, short_loops
from ..likelihood.bin_selection import band_fitter, steady_bins
from ..likelihood.dml import Fit, hermitian
from ..model.problem import NO_SOURCES, Band, Solution
from .onset_voting import DoaHistogram
from .stationary import echo_variance, steady_sources

_GROUP_BINS = 16
_FEWEST_FRAMES = 8
_BURSTY = 0.2  # log(mean) - mean(log) of a group's power over time; steady noise gives under 0.1
_TONE = 0.1  # the same for a single bin; a tone gives 0
_MOST_TALKERS = 6
_OPEN_AIR = 0.02
_STEADY = 0.75
_SAME_DEG = 4.0
_SAME_SOURCE, _SAME_WAVE = 0.5, 0.9  # mean |aᴴb|² / M²


def auto_wideband(band: Band, most: int) -> Solution:
    """Return `band.sources` sources, or as many as there are up to `most`."""
    bins, _, frames = band.snapshots.shape
    if band.averaged or frames < _FEWEST_FRAMES or bins < _GROUP_BINS:
        return steady_sources(band, most)
    powers = band.roots[2]
    bursty = _bursty_bins(powers)
    if not np.count_nonzero(bursty):
        return steady_sources(band, most)
    return _solve_bursts(band, most, powers, bursty)


def _solve_bursts(band: Band, most: int, powers: Array, bursty: Array) -> Solution:
    """Vote. Fit waves too: to confirm a weak vote, to do better in the open air, or to add steady sources."""
    histogram = DoaHistogram.of(band, powers)
    chosen, is_sure = histogram.winners(min(most, _MOST_TALKERS))
    if not chosen or len(chosen) < (band.sources or 0):
        return steady_sources(band, most, wary=True)
    bins, directions = steady_bins(band)[0], histogram.grid.directions[chosen]
    reverberant = _reverberant_share(band, bins, directions)
    fitted = NO_SOURCES
    loudness = powers[bursty].mean(axis=0)
    # Beside a steady winner, what rises and falls may be another source and not a room.
    is_steady = _is_steady(band, directions, loudness, ~bursty)
    if reverberant < _OPEN_AIR or not is_sure or is_steady.any():
        fitted = steady_sources(band, most, wary=True)
        if (
            len(fitted.directions) >= len(chosen)
            and _likeness(band, bins, fitted.directions, directions).max(axis=0).min() > _SAME_WAVE
            and (is_steady.all() or _reverberant_share(band, bins, fitted.directions) < _OPEN_AIR)
        ):
            return fitted
    elif not band.sources and len(chosen) < most and not bursty.all():
        fitted = steady_sources(band, most, ~bursty, wary=True)
    coherence = _likeness(band, bins, fitted.directions, directions)
    if not is_sure and not band.sources:
        confirmed = coherence.max(axis=0, initial=0.0) > _SAME_SOURCE
        if not confirmed.any():
            return fitted
        chosen, coherence = np.compress(confirmed, chosen).tolist(), coherence[:, confirmed]
    extra = coherence.max(axis=1) <= _SAME_SOURCE
    if extra.any():
        extra &= _is_steady(band, fitted.directions, loudness, ~bursty)
    voted = histogram.solution(chosen)
    assert voted.covariances is not None
    covariances = voted.covariances + echo_variance(band, reverberant)
    if band.sources or not extra.any():
        return replace(voted, covariances=covariances)
    added = _only(fitted, extra & (np.cumsum(extra) <= most - len(chosen)))
    assert added.covariances is not None
    directions = np.vstack([voted.directions, added.directions])
    return replace(added, directions=directions, covariances=np.vstack([covariances, added.covariances]))


def _only(solution: Solution, keep: Array) -> Solution:
    assert solution.covariances is not None
    return replace(solution, directions=solution.directions[keep], covariances=solution.covariances[keep])


@kernel
def _bursty_bins(powers: Array) -> Array:
    """Return which bins (F,) lie in a stretch whose power comes and goes, and hold no tone."""
    short_loops()
    bins, frames = powers.shape
    bursty = np.zeros(bins, np.bool_)
    for first in range(0, bins - _GROUP_BINS // 2, _GROUP_BINS):
        end = first + _GROUP_BINS if first + _GROUP_BINS < bins - _GROUP_BINS // 2 else bins
        unevenness = 0.0
        for t in range(frames):
            total = 0.0
            for f in range(first, end):
                total += powers[f, t]
            unevenness -= np.log(total / (end - first))
        for f in range(first, end if unevenness > _BURSTY * frames else first):
            own = 0.0
            for t in range(frames):
                own -= np.log(powers[f, t])
            bursty[f] = own > _TONE * frames
    return bursty


def _signals(band: Band, bins: Array, fit: Fit) -> tuple[Array, Array]:
    """Return the frames (F, M, L) of `bins` over their RMS, and the fitted waves' signals (F, K, L)."""
    frames = band.snapshots[bins] / band.roots[1][bins, None, None]
    return frames, fit.inverse_gram @ hermitian(fit.steering) @ frames


def _reverberant_share(band: Band, bins: Array, directions: Array) -> float:
    """Return how much of a rise in level these waves leave unexplained. In the open air that is nothing."""
    fit = band_fitter(band, bins).refine(directions, 1e-3, 4)[0]
    frames, signals = _signals(band, bins, fit)
    heard, left = (np.mean(np.abs(v) ** 2, axis=(0, 1)) for v in (frames, frames - fit.steering @ signals))
    slope = (heard - heard.mean()) @ left / (heard.var() * len(heard) + 1e-300)
    return max(float(slope), 0.0) * len(band.array) / (len(band.array) - len(directions))


def _likeness(band: Band, bins: Array, first: Array, second: Array) -> Array:
    """Return |aᴴb|² / M², averaged over `bins`, for each pair of two sets of directions.

    It is 1 for a pair so close that a room's echoes could put one source at both.
    """
    waves = band_fitter(band, bins).at(np.vstack([first, second])).steering
    products = hermitian(waves[:, :, : len(first)]) @ waves[:, :, len(first) :]
    coherence = np.mean(np.abs(products) ** 2, axis=0) / len(band.array) ** 2
    return np.where(first @ second.T > np.cos(np.radians(_SAME_DEG)), 1.0, coherence)


def _is_steady(band: Band, directions: Array, loudness: Array, calm: Array) -> Array:
    """Return which directions are heard as well in the quiet frames as in the loud ones, or only then."""
    bins = np.flatnonzero(calm) if calm.sum() >= 2 else np.arange(len(calm))
    fit = band_fitter(band, bins, ridge=0.01 * len(band.array)).at(directions)
    powers = np.abs(_signals(band, bins, fit)[1]) ** 2
    heard = np.einsum("fk,fkl->kl", powers.mean(axis=2) ** 2, powers)
    quiet = loudness < np.median(loudness)
    return heard[:, quiet].mean(axis=1) > _STEADY * heard[:, ~quiet].mean(axis=1)
