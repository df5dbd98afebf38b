"""Running any method on a band."""

from dataclasses import replace

import numpy as np

from ...core.aliases import Array
from ..counting import count_sources
from ..problem import NO_SOURCES, Band, Solution
from ..request import Request
from ..uncertainty import scatter_covariances
from .bins import band_fitter, informative_bins
from .fusion import fuse

_MOST_BINS = 128
_HANN_OVERLAP = 1.94  # neighbouring bins of a Hann taper that make one independent bin


def solve_band(band: Band, request: Request) -> Solution:
    method = request.method
    if band.sources is None:
        band = replace(band, sources=_count(band, request))
    if band.sources == 0:
        return NO_SOURCES
    if method._solve_band is None:
        return fuse(band, request)
    return method._solve_band(band.only(informative_bins(band, _MOST_BINS)[0]), **request.options)


def _count(band: Band, request: Request) -> int:
    most = request.most_sources(band.array, band.averaged or band.snapshots.shape[2])
    bins = informative_bins(band, 5)[0]
    return int(np.median([count_sources(band.problem(index), most, request.counter) for index in bins]))


def band_statistics(band: Band, solution: Solution) -> tuple[Array, Array]:
    """Return powers (K,) in the user's units and covariances (K, D, D), where the method gave none."""
    if not len(solution.directions):
        return np.zeros(0), np.zeros((0, 1, 1))
    powers, covariances = solution.powers, solution.covariances
    count = band.snapshots.shape[2]
    if powers is None:
        fitter, rms = band_fitter(band)
        # The ridge keeps waves that look alike at low frequencies from cancelling with huge powers.
        amplitudes = replace(fitter, ridge=0.01 * len(band.array)).at(solution.directions).amplitudes
        powers = rms**2 @ np.sum(np.abs(amplitudes) ** 2, axis=2) / count * 1.01**2
    if covariances is None:
        bins = informative_bins(band, _MOST_BINS)[0]
        overlap = 1 + (_HANN_OVERLAP - 1) * np.mean(np.diff(bins, prepend=-9) == 1) * band.overlapped
        fitter = band_fitter(band.only(bins))[0]
        covariances = scatter_covariances(fitter, solution.directions, band.averaged or count, overlap)
    return powers, covariances
