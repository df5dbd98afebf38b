"""Choosing the bins of a band that say most about direction, and weighing them alike."""

import numpy as np

from ...core.aliases import Array
from ..directions import search_grid
from ..fitting import WaveFitter
from ..problem import Band
from ..waves import covariance_roots, focus

HANN_REDUNDANCY = 2.05  # neighbouring cells of a half-overlapping Hann STFT that make one independent cell
_SEARCH_BINS = (8, 40)
_SMALL_ARRAY_WORK = 2400  # bins × sensors²: a small array needs more bins, and can afford them
_LOADING = 2e-3
_SEARCH_WORK = 2e8  # bins × directions × pairs of sensors, in one scan
_FIT_WORK = 3e7  # bins × sensors³
_SMOOTHING = 9


def unit_power(snapshots: Array) -> tuple[Array, Array]:
    """Return snapshots (F, M, L) with a mean square of 1 in each bin, and the RMS (F,) taken out."""
    peaks = np.abs(snapshots).max(axis=(1, 2)).astype(float)
    data = snapshots / peaks[:, None, None]
    rms = np.sqrt(np.mean(np.abs(data) ** 2, axis=(1, 2)))
    return data / rms[:, None, None], peaks * rms


def _coherence(band: Band) -> Array:
    """Return how far each bin is from white noise (0) towards one wave (1). One snapshot cannot tell."""
    sensors, frames = len(band.array), band.worth
    if frames == 1:
        return np.ones(len(band.frequencies_hz))
    chance = (sensors + frames) / (sensors * frames + 1)
    return (focus(band.roots[0]) - chance) / (1 - chance)


def informative_bins(band: Band, most: int) -> tuple[Array, Array]:
    """Return the indices and scores of at most `most` good bins, spread over all the good ones.

    A bin's score, from 0 to 1, is how far it is from white noise, times how well it resolves.
    """
    wavelengths = band.frequencies_hz * band.array.aperture_m / band.array.speed
    aliased = np.maximum(band.frequencies_hz / band.array.aliasing_hz, 1.0)
    scores = np.maximum(_coherence(band), 1e-6) * wavelengths**2 / (wavelengths**2 + 0.25) / aliased**0.25
    good = np.flatnonzero(scores >= 0.2 * scores.max())
    chosen = good[_best_in_parts(np.ones(len(good)), scores[good], most)]
    return chosen, scores[chosen]


def _best_in_parts(density: Array, values: Array, parts: int) -> Array:
    """Cut the indices into `parts` runs of equal summed `density`, and return each one's highest."""
    if len(values) <= parts:
        return np.arange(len(values))
    edges = np.cumsum(density)
    part = ((edges - density / 2) * (parts / edges[-1])).astype(int)
    order = np.lexsort((-values, part))
    return order[np.flatnonzero(np.diff(part, prepend=-1))]


def steady_bins(band: Band, allowed: Array | None = None) -> tuple[Array, Array]:
    """Return a few bins to search for waves in, and more to fit them in.

    Inside a stretch that is not white, bins are chosen by power alone. Choosing the most directional
    ones would make waves out of noise.
    """
    sensors, power = len(band.array), band.roots[1] ** 2
    bins = np.arange(len(power)) if allowed is None else np.flatnonzero(allowed)
    density, is_line = np.ones(len(bins)), band.lines[bins]
    if len(bins) > _SEARCH_BINS[1]:
        coherence, chance = _coherence(band)[bins], 2.0 / (sensors * band.worth)
        around = np.convolve(np.minimum(coherence, 3 * chance), np.ones(_SMOOTHING) / _SMOOTHING, "same")
        heard = (around > 1.3 * chance) | (coherence > 8 * chance) | is_line
        if heard.any():
            top = max(np.flatnonzero(heard)[-1] + 1, len(bins) // 4)
            bins, density, is_line = bins[:top], np.where(heard, 1.0, 0.2)[:top], is_line[:top]
    lines = bins[is_line]
    lines = lines[np.argsort(-power[lines])]
    directions = len(search_grid(band.array, float(band.frequencies_hz[bins].max())).directions)
    few = min(max(_SMALL_ARRAY_WORK // sensors**2, _SEARCH_BINS[1]), 200)
    few = min(max(int(_SEARCH_WORK / (directions * sensors**2 / 2)), _SEARCH_BINS[0]), few)
    many = min(max(int(_FIT_WORK / sensors**3), _SEARCH_BINS[1]), 256)
    search, fit = (
        np.union1d(bins[_best_in_parts(density, power[bins], count)], lines[: count // 2])
        for count in (few, many)
    )
    return search, np.union1d(search, fit)


def redundancy(band: Band, bins: Array) -> float:
    """Return how many of these bins make one independent one."""
    if not band.overlapped:
        return 1.0
    return 1.05 + (HANN_REDUNDANCY - 1.05) * np.count_nonzero(np.diff(bins) == 1) / len(bins)


def search_fitter(band: Band, bins: Array) -> WaveFitter:
    """Return a fitter on `bins` with a floor of white noise, 27 dB down.

    Below that, neither a bin's leakage nor a diffuse field without any sensor noise is modelled.
    """
    data, sensors = band.roots[0][bins], len(band.array)
    if band.worth >= 6:
        floor = np.sqrt(_LOADING * band.snapshots.shape[2]) * np.eye(sensors)
        data = covariance_roots(
            np.concatenate([data, np.broadcast_to(floor, (len(bins), *floor.shape))], axis=2)
        )[0]
    return WaveFitter(data, band.frequencies_hz[bins], band.array, band.range_m)


def band_fitter(band: Band, bins: Array | slice = slice(None), ridge: float = 0.0) -> WaveFitter:
    """Return a fitter on `bins`, each divided by its RMS."""
    return WaveFitter(band.roots[0][bins], band.frequencies_hz[bins], band.array, band.range_m, ridge=ridge)
