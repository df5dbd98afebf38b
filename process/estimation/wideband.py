"""Running any method on a band."""

from dataclasses import replace

import numpy as np

from ...core.aliases import Array
from ..auto.stationary import band_covariances
from ..auto.wideband import auto_wideband
from ..detection.glrt import Arrivals
from ..detection.mdl_aic_sorte import count_by_eigenvalues, leakage_floor
from ..likelihood.bin_selection import band_fitter, informative_bins, steady_bins
from ..likelihood.noise_model import NoiseModel
from ..model.problem import NO_SOURCES, Band, Solution
from .incoherent_fusion import fuse
from .request import Request

_MOST_BINS = 128
_RIDGE = 0.01  # keeps waves that look alike at low frequencies from cancelling with huge powers


def solve_band(band: Band, request: Request) -> Solution:
    method = request.method
    most = request.most_sources(band.array, band.worth, len(band.frequencies_hz))
    if band.sources is None and request.counter != "auto":
        data = band.roots[0][informative_bins(band, _MOST_BINS)[0]]
        floor = leakage_floor(band.array, band.bin_hz)
        band = replace(band, sources=count_by_eigenvalues(data, band.worth, most, request.counter, floor))
    if method._detect_band is not None and band.sources != 0:
        return method._detect_band(band, most)
    if band.sources is None:
        band = replace(band, sources=len(auto_wideband(band, most).directions))
    if band.sources == 0:
        return NO_SOURCES
    if method._solve_band is None:
        return fuse(band, request)
    return method._solve_band(band.only(informative_bins(band, _MOST_BINS)[0]), **request.options)


def band_statistics(band: Band, solution: Solution) -> tuple[Array, Array]:
    """Return powers (K,) in the user's units and covariances (K, D, D), where the method gave none."""
    if not len(solution.directions):
        return np.zeros(0), np.zeros((0, 1, 1))
    powers, covariances = solution.powers, solution.covariances
    if powers is None:
        powers = _powers(band, solution.directions)
    if covariances is None:
        bins = steady_bins(band)[1]
        arrivals = Arrivals.at(NoiseModel(band_fitter(band, bins), band.worth), solution.directions)
        covariances = band_covariances(band, bins, arrivals)
    return powers, covariances


def _powers(band: Band, directions: Array) -> Array:
    """Sum the waves' powers over all bins, less the noise that each picks up."""
    _, sensors, frames = band.snapshots.shape
    fit = band_fitter(band, ridge=_RIDGE * sensors).at(directions)
    parts, inverse = fit.residual.reshape(len(fit.costs), -1).view(float), fit.inverse_gram.view(float)
    noise = np.vecdot(parts, parts) / max(sensors - len(directions), 1)
    spread = fit.inverse_gram.diagonal(0, 1, 2).real - _RIDGE * sensors * np.vecdot(inverse, inverse)
    scales = band.roots[1] ** 2 / frames * (1 + _RIDGE) ** 2
    heard = scales @ fit.powers
    return np.maximum(heard - (scales * noise) @ spread, 0.01 * heard)
