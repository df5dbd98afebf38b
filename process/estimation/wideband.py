"""Running any method on a band."""

from dataclasses import replace

import numpy as np

from ...core import InputError
from ...core.aliases import Array
from ..auto.wideband import auto_wideband
from ..detection.glrt import Arrivals
from ..detection.mdl_aic_sorte import count_by_eigenvalues, leakage_floor
from ..geometry.aliasing import settle_aliases
from ..geometry.steering import Manifold
from ..likelihood.array_error import phase_error_covariance
from ..likelihood.bin_selection import band_fitter, informative_bins, redundancy, searchable_hz, steady_bins
from ..likelihood.noise_model import NoiseModel
from ..model.problem import NO_SOURCES, Band, Solution
from ..model.separation import apart
from .incoherent_fusion import fuse
from .request import Request

_MOST_BINS = 128
_NARROW = 0.05  # a source whose bandwidth is under this share of its frequency may alias


def solve_band(band: Band, request: Request) -> Solution:
    method = request.method
    most = request.most_sources(band.array, band.snapshot_count, len(band.frequencies_hz))
    if band.sources is None and request.counter != "auto":
        data = band.roots[0][informative_bins(band, _MOST_BINS)[0]]
        floor = leakage_floor(band.array, band.bin_hz)
        band = replace(
            band, sources=count_by_eigenvalues(data, band.snapshot_count, most, request.counter, floor)
        )
    if band.sources == 0:
        return NO_SOURCES
    if method._detect_band is not None:
        solution = method._detect_band(band, most, request.min_confidence, request.max_sources)
        if len(solution.directions):
            return solution
        return _with_limit(solution, band, "only broadband sound", "give a tone's --frequency")
    detected = auto_wideband(band, min(most, len(band.array) - 1), request.min_confidence, most)
    detected = _with_limit(detected, band, f"no source with {method.name}", "use auto")
    band = replace(_searchable(band, request), sources=band.sources or len(detected.directions))
    if band.sources == 0:
        return detected
    if method._solve_band is None:
        solution = fuse(band, request)
    else:
        solution = method._solve_band(band.only(informative_bins(band, _MOST_BINS)[0]), **request.options)
    return _judged(solution, detected, band)


def _with_limit(solution: Solution, band: Band, found: str, fix: str) -> Solution:
    """Warn if most of the power is coherent, and lies where no grid over all directions is affordable."""
    highest_hz, power = searchable_hz(band.array, band.frequencies_hz), band.roots[1] ** 2
    if power @ (band.coherence * (band.frequencies_hz > highest_hz)) <= power.sum() / 2:
        return solution
    warning = f"most of the power lies above {highest_hz:.4g} Hz, where this array finds {found}: {fix}"
    return replace(solution, warnings=(*solution.warnings, warning))


def _searchable(band: Band, request: Request) -> Band:
    highest_hz = searchable_hz(band.array, band.frequencies_hz)
    if band.frequencies_hz.min() > highest_hz:
        raise InputError(
            f"{request.method.name} can search this array only up to {highest_hz:.4g} Hz: "
            "use a lower band, or auto"
        )
    return band if band.frequencies_hz.max() <= highest_hz else band.only(band.frequencies_hz <= highest_hz)


def _judged(solution: Solution, detected: Solution, band: Band) -> Solution:
    """Give another method's sources the confidence and the error bars that `auto` has for the same ones."""
    if detected.confidence is None or detected.covariances is None or not len(solution.directions):
        return replace(solution, warnings=solution.warnings + detected.warnings)
    distances = apart(band.array, solution.directions, detected.directions)
    nearest = distances.argmin(axis=1)
    agreement = np.exp(-((distances.min(axis=1) / np.radians(12)) ** 4))
    covariances = band_covariances(band, solution)
    floors = detected.covariances[nearest]
    wider = floors.trace(axis1=1, axis2=2) > covariances.trace(axis1=1, axis2=2)
    return replace(
        solution,
        covariances=np.where(wider[:, None, None], floors, covariances),
        confidence=detected.confidence[nearest] * agreement,
        warnings=solution.warnings + detected.warnings,
        interferers=None,
    )


def band_covariances(band: Band, solution: Solution) -> Array:
    """Return the solution's covariances (K, D, D), from the fit of its directions if it gave none."""
    if solution.covariances is not None:
        return solution.covariances
    bins = steady_bins(band)[1]
    arrivals = Arrivals.at(NoiseModel(band_fitter(band, bins), band.snapshot_count), solution.directions)
    return arrivals.covariances(redundancy(band, bins))


def with_phase_errors(
    band: Band, directions: Array, covariances: Array, frequencies_hz: Array, bandwidths_hz: Array
) -> Array:
    """Raise the covariances (K, D, D) of narrow sources to what their phases' misfit shows, if that is more.

    A broad source shows the array's error in the scatter between its bins. A narrow one has no such scatter.
    """
    covariances, reach_hz = covariances.copy(), (bandwidths_hz + band.step_hz) / 2
    for index in _is_narrow(band, frequencies_hz, bandwidths_hz).nonzero()[0]:
        bins = np.flatnonzero(np.abs(band.frequencies_hz - frequencies_hz[index]) <= 1.001 * reach_hz[index])
        shares_bins = np.abs(frequencies_hz - frequencies_hz[index]) <= reach_hz + reach_hz[index]
        shares_bins[index] = False
        shown = phase_error_covariance(band, bins, directions[[index, *shares_bins.nonzero()[0]]])
        if shown.trace() > covariances[index].trace():
            covariances[index] = shown
    return covariances


def _is_narrow(band: Band, frequencies_hz: Array, bandwidths_hz: Array) -> Array:
    return bandwidths_hz < np.maximum(_NARROW * frequencies_hz, 1.5 * band.bin_hz)


def unaliased(band: Band, solution: Solution, frequencies_hz: Array, bandwidths_hz: Array) -> Solution:
    """Treat each source that is only heard near one frequency like a tone. An alias is as likely as not."""
    narrow = _is_narrow(band, frequencies_hz, bandwidths_hz)
    narrow &= (frequencies_hz > 0.9 * band.array.aliasing_hz) & (
        frequencies_hz <= searchable_hz(band.array, band.frequencies_hz)
    )
    for index in narrow.nonzero()[0]:
        manifold = Manifold(band.array, float(frequencies_hz[index]), band.range_m)
        directions, confidence = solution.directions.copy(), solution.confidence
        directions[index : index + 1], warnings = settle_aliases(manifold, directions[index : index + 1])
        if warnings:
            own, other = _bins_explained(band, np.array([solution.directions[index], directions[index]]))
            if own >= other + 2:  # a louder source's bins only made it look narrow
                directions = solution.directions
            if confidence is not None:
                confidence = np.minimum(confidence, np.where(np.arange(len(narrow)) == index, 0.5, 1.0))
            warnings = tuple(dict.fromkeys(solution.warnings + warnings))
            solution = replace(solution, directions=directions, confidence=confidence, warnings=warnings)
    return solution


def _bins_explained(band: Band, directions: Array) -> Array:
    """Count, for each direction (K,), the bins of which one wave from it explains three quarters."""
    roots, advances_s = band.roots[0], band.array.leads_s(directions, band.range_m)
    beams = np.exp(-2j * np.pi * band.frequencies_hz[:, None, None] * advances_s.T) @ roots
    totals = len(band.array) * np.sum(np.abs(roots) ** 2, axis=(1, 2))
    return np.sum(np.sum(np.abs(beams) ** 2, axis=2) > 0.75 * totals[:, None], axis=0)
