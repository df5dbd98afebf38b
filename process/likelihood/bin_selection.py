"""Choosing the bins of a band that say most about direction, and weighing them alike."""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, short_loops
from ..manifold.base import Manifold
from ..model.problem import Band
from ..signals.covariance import covariance_roots
from .dml import DmlFitter

HANN_REDUNDANCY = 2.05  # neighbouring cells of a half-overlapping Hann STFT that make one independent cell
_SEARCH_BINS = (12, 40)
_SMALL_ARRAY_WORK = 2400  # bins × sensors²: a small array needs more bins, and can afford them
_LOADING = 2e-3
_SEARCH_WORK = 3e7  # bins × directions × sensors × snapshots, in one scan
_FIT_WORK = 3e7  # bins × sensors³
_SMOOTHING = 9
_WIDEST_WAVELENGTHS = {"line": 512, "planar": 32, "volume": 16}


def informative_bins(band: Band, most: int) -> tuple[Array, Array]:
    """Return the indices and scores of at most `most` good bins, spread over all the good ones."""
    scores = bin_scores(band, band.coherence)
    bins = best_of_runs(scores, most)
    return bins, scores[bins]


def bin_scores(band: Band, coherence: Array) -> Array:
    """Return how far each bin (F,) is from white noise, times how well it resolves, from 0 to 1.

    A bin with less than a fifth of the best score gets 0.
    """
    wavelengths = 1 / band.manifold.beam_width_rad(band.frequencies_hz)
    aliased = np.maximum(band.frequencies_hz / band.array.aliasing_hz, 1.0)
    scores = np.maximum(coherence, 1e-6) * wavelengths**2 / (wavelengths**2 + 0.25) / aliased**0.25
    return scores * (scores >= 0.2 * scores.max())


def best_of_runs(scores: Array, most: int) -> Array:
    """Cut the bins that have a score into at most `most` equal runs, and return each run's best."""
    marks = np.zeros(len(scores), bool)
    _mark_best(np.sign(scores), scores, most, marks)
    return marks.nonzero()[0]


@filler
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


def _density(coherence: Array, is_line: Array, chance: float) -> Array:
    """Return 1 for each bin that is not white, 0.2 between those, and 0 above the last. If none is, all 1."""
    sums = np.convolve(np.minimum(coherence, 3 * chance), np.ones(_SMOOTHING))[_SMOOTHING // 2 :]
    heard = (sums[: len(coherence)] > 1.3 * _SMOOTHING * chance) | (coherence > 8 * chance) | is_line
    if not len(bins := heard.nonzero()[0]):
        return np.ones(len(heard))
    density = np.where(heard, 1.0, 0.2)
    density[max(bins[-1] + 1, len(heard) // 4) :] = 0
    return density


def searchable_hz(manifold: Manifold, frequencies_hz: Array | None = None) -> float:
    """Return the highest frequency at which one grid over all directions is affordable.

    If `frequencies_hz` are so close that nothing coarser could come first, all of them are let through.
    """
    if frequencies_hz is not None and frequencies_hz.max() < 1.25 * frequencies_hz.min():
        return np.inf
    return _WIDEST_WAVELENGTHS[manifold.space.shape] * manifold.array.beam_width_rad(1.0)


def is_searchable(band: Band) -> bool:
    """Whether any of the band lies below `searchable_hz`. If not, `steady_bins` has none to give."""
    return bool(band.frequencies_hz[0] <= searchable_hz(band.manifold, band.frequencies_hz))


def resolving_power(manifold: Manifold, frequencies_hz: Array) -> Array:
    """Return a weight (F,) that rises from 0 to 1, and is ½ where the aperture is a fifth of a wavelength."""
    return 1 / (1 + 0.04 * manifold.beam_width_rad(frequencies_hz) ** 2)


def spread_bins(band: Band, most: int) -> Array:
    """Return at most about `most` bins: the strongest lines, and more where the band is not white."""
    if len(band.frequencies_hz) <= most:
        return np.arange(len(band.frequencies_hz))
    density = np.maximum(_heard(band, np.arange(len(band.frequencies_hz))), 0.1)
    return _chosen(band, density, most).nonzero()[0]


def _heard(band: Band, bins: Array) -> Array:
    """Return how densely to choose among `bins`, for the whole band (F,)."""
    density, power = np.zeros(len(band.frequencies_hz)), band.roots.rms**2
    density[bins] = _density(
        band.coherence[bins], band.lines[bins], 2.0 / (len(band.array) * band.snapshot_count)
    )
    # A narrow sound is louder in each of its few bins.
    heard = np.sort(power[density > 0])
    return density * np.sqrt(np.clip(power / heard[len(heard) // 2], 1, 100))


def _chosen(band: Band, density: Array, count: int) -> Array:
    marks, power = np.zeros(len(density), bool), band.roots.rms**2
    _mark_best(density, power, count, marks)
    lines = (density * band.lines).nonzero()[0]
    marks[lines[(-power[lines]).argsort()[: count // 2]]] = True
    return marks


def steady_bins(band: Band, allowed: Array | None = None) -> tuple[Array, Array]:
    """Return a few bins to search for waves in, and more to fit them in.

    Inside a stretch that is not white, bins are chosen by power alone. Choosing the most directional
    ones would make waves out of noise.
    """
    sensors, searchable = (
        len(band.array),
        band.frequencies_hz <= searchable_hz(band.manifold, band.frequencies_hz),
    )
    allowed = searchable if allowed is None else allowed & searchable
    bins = allowed.nonzero()[0]
    if len(bins) <= _SEARCH_BINS[0]:
        return bins, bins
    density = _heard(band, bins) if len(bins) > _SEARCH_BINS[1] else allowed.astype(float)
    # A wide array is searched at its lower frequencies, if they hold enough, where the grid is coarse.
    coarse = density * (band.frequencies_hz <= searchable_hz(band.manifold) / 4)
    searched = (
        coarse
        if coarse.sum() > 0.15 * density.sum() and np.count_nonzero(coarse) > _SEARCH_BINS[1]
        else density
    )
    directions = len(band.manifold.grid(band.frequencies_hz[searched > 0].max()).directions)
    few = min(max(_SMALL_ARRAY_WORK // sensors**2, _SEARCH_BINS[1]), 96)
    few = min(
        max(int(_SEARCH_WORK / (directions * sensors * min(sensors, band.snapshot_count))), _SEARCH_BINS[0]),
        few,
    )
    many = min(max(int(_FIT_WORK / sensors**3), _SEARCH_BINS[1]), 256)
    search = _chosen(band, searched, few)
    return search.nonzero()[0], (search | _chosen(band, density, many)).nonzero()[0]


def redundancy(band: Band, bins: Array) -> float:
    """Return how many of these bins make one independent one."""
    if not band.overlapped:
        return 1.0
    return 1.05 + (HANN_REDUNDANCY - 1.05) * np.count_nonzero(bins[1:] - bins[:-1] == 1) / len(bins)


def search_fitter(band: Band, bins: Array) -> DmlFitter:
    """Return a fitter on `bins` with a floor of white noise, 27 dB down.

    Below that, neither a bin's leakage nor a diffuse field without any sensor noise is modelled.
    """
    data = band.roots.data[bins]
    if (
        band.snapshot_count >= 6 and len(band.array) <= 2 * band.snapshot_count
    ):  # else it would raise the rank, and the cost
        data = covariance_roots(data, _LOADING * band.snapshots.shape[2]).data
    return DmlFitter(data, band.frequencies_hz[bins], band.manifold)


def band_fitter(band: Band, bins: Array | slice = slice(None)) -> DmlFitter:
    """Return a fitter on `bins`, each divided by its RMS."""
    return DmlFitter(band.roots.data[bins], band.frequencies_hz[bins], band.manifold)
