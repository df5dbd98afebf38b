"""Choosing the bins of a band that say most about direction, and weighing them alike."""

import numpy as np

from ...core.aliases import Array
from ..geometry.direction_grid import search_grid
from ..kernels.jit import kernel, short_loops
from ..model.problem import Band
from ..snapshots.covariance import covariance_roots, sphericity
from .dml import DmlFitter

HANN_REDUNDANCY = 2.05  # neighbouring cells of a half-overlapping Hann STFT that make one independent cell
_SEARCH_BINS = (8, 40)
_SMALL_ARRAY_WORK = 2400  # bins × sensors²: a small array needs more bins, and can afford them
_LOADING = 2e-3
_SEARCH_WORK = 2e8  # bins × directions × pairs of sensors, in one scan
_FIT_WORK = 3e7  # bins × sensors³
_SMOOTHING = 9


def _coherence(band: Band) -> Array:
    """Return how far each bin is from white noise (0) towards one wave (1). One snapshot cannot tell."""
    sensors, frames = len(band.array), band.worth
    if frames == 1:
        return np.ones(len(band.frequencies_hz))
    chance = (sensors + frames) / (sensors * frames + 1)
    return (sphericity(band.roots[0]) - chance) / (1 - chance)


def informative_bins(band: Band, most: int) -> tuple[Array, Array]:
    """Return the indices and scores of at most `most` good bins, spread over all the good ones.

    A bin's score, from 0 to 1, is how far it is from white noise, times how well it resolves.
    """
    wavelengths = 1 / band.array.beam_width_rad(band.frequencies_hz)
    aliased = np.maximum(band.frequencies_hz / band.array.aliasing_hz, 1.0)
    scores = np.maximum(_coherence(band), 1e-6) * wavelengths**2 / (wavelengths**2 + 0.25) / aliased**0.25
    marks = np.zeros(len(scores), bool)
    _mark_best((scores >= 0.2 * scores.max()).astype(float), scores, most, marks)
    return np.flatnonzero(marks), scores[marks]


@kernel
def _mark_best(density: Array, values: Array, parts: int, marks: Array) -> None:
    """Cut the bins with any `density` into `parts` runs of equal summed density. Mark each one's highest."""
    short_loops()
    total, count = 0.0, 0
    for f in range(len(density)):
        total, count = total + density[f], count + (density[f] > 0)
    edge, part, best = 0.0, -1, 0
    for f in range(len(density)):
        if density[f] > 0:
            before, part = part, f if count <= parts else int((edge + density[f] / 2) * parts / total + 1e-9)
            edge += density[f]
            if part != before or values[f] > values[best]:
                marks[best] &= part != before
                best, marks[f] = f, True


@kernel
def _density(coherence: Array, is_line: Array, chance: float) -> Array:
    """Return 1 for each bin that is not white, 0.2 between those, and 0 above the last. If none is, all 1."""
    short_loops()
    bins = len(coherence)
    density, top = np.empty(bins), 0
    for f in range(bins):
        around = 0.0
        for near in range(max(f - _SMOOTHING // 2, 0), min(f + _SMOOTHING // 2 + 1, bins)):
            around += min(coherence[near], 3 * chance) / _SMOOTHING
        heard = around > 1.3 * chance or coherence[f] > 8 * chance or is_line[f]
        density[f], top = (1.0, max(f + 1, bins // 4)) if heard else (0.2, top)
    for f in range(top, bins):
        density[f] = 0.0 if top else 1.0
    return density


def steady_bins(band: Band, allowed: Array | None = None) -> tuple[Array, Array]:
    """Return a few bins to search for waves in, and more to fit them in.

    Inside a stretch that is not white, bins are chosen by power alone. Choosing the most directional
    ones would make waves out of noise.
    """
    sensors, power = len(band.array), band.roots[1] ** 2
    density = np.ones(len(power)) if allowed is None else allowed.astype(float)
    bins = density.nonzero()[0]
    if len(bins) > _SEARCH_BINS[1]:
        density[bins] = _density(_coherence(band)[bins], band.lines[bins], 2.0 / (sensors * band.worth))
        # A narrow sound is louder in each of its few bins.
        density *= np.sqrt(
            np.clip(power / np.sort(power[density > 0])[np.count_nonzero(density) // 2], 1, 100)
        )
    lines = (density * band.lines).nonzero()[0]
    lines = lines[(-power[lines]).argsort()]
    directions = len(search_grid(band.array, max(band.frequencies_hz[density > 0].tolist())).directions)
    few = min(max(_SMALL_ARRAY_WORK // sensors**2, _SEARCH_BINS[1]), 200)
    few = min(max(int(_SEARCH_WORK / (directions * sensors**2 / 2)), _SEARCH_BINS[0]), few)
    many = min(max(int(_FIT_WORK / sensors**3), _SEARCH_BINS[1]), 256)
    search, fit = np.zeros((2, len(power)), bool)
    for marks, count in ((search, few), (fit, many)):
        _mark_best(density, power, count, marks)
        marks[lines[: count // 2]] = True
    return search.nonzero()[0], (search | fit).nonzero()[0]


def redundancy(band: Band, bins: Array) -> float:
    """Return how many of these bins make one independent one."""
    if not band.overlapped:
        return 1.0
    return 1.05 + (HANN_REDUNDANCY - 1.05) * np.count_nonzero(bins[1:] - bins[:-1] == 1) / len(bins)


def search_fitter(band: Band, bins: Array) -> DmlFitter:
    """Return a fitter on `bins` with a floor of white noise, 27 dB down.

    Below that, neither a bin's leakage nor a diffuse field without any sensor noise is modelled.
    """
    data = band.roots[0][bins]
    if band.worth >= 6:
        data = covariance_roots(data, _LOADING * band.snapshots.shape[2])[0]
    return DmlFitter(data, band.frequencies_hz[bins], band.array, band.range_m)


def band_fitter(band: Band, bins: Array | slice = slice(None), ridge: float = 0.0) -> DmlFitter:
    """Return a fitter on `bins`, each divided by its RMS."""
    return DmlFitter(band.roots[0][bins], band.frequencies_hz[bins], band.array, band.range_m, ridge=ridge)
