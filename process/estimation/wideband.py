"""What any method's sources on a band still need: error bars, and a look at their aliases."""

from collections.abc import Iterator

import numpy as np

from ...core.aliases import Array
from ..detection.glrt import Arrivals
from ..likelihood.array_error import phase_error_covariance
from ..likelihood.bin_selection import band_fitter, redundancy, searchable_hz, steady_bins
from ..likelihood.dml import DmlFitter
from ..likelihood.noise_model import NoiseModel
from ..likelihood.standard_errors import wider
from ..manifold.aliasing import may_alias
from ..manifold.narrowband import narrowband
from ..model.problem import Band, Solution
from .aliases import with_alias

_NARROW = 0.05  # a source whose bandwidth is under this share of its frequency may alias


def band_covariances(band: Band, solution: Solution) -> Array:
    """Return the solution's covariances (K, D, D), from the fit of its directions if it gave none."""
    if solution.covariances is not None:
        return wider(solution.covariances, solution.least_covariances)
    bins = steady_bins(band)[1]
    arrivals = Arrivals.at(NoiseModel(band_fitter(band, bins), band.snapshot_count), solution.directions)
    return wider(arrivals.covariances(redundancy(band, bins)), solution.least_covariances)


def with_phase_errors(
    band: Band, directions: Array, covariances: Array, frequencies_hz: Array, bandwidths_hz: Array
) -> Array:
    """Raise the covariances (K, D, D) of narrow sources to what their phases' misfit shows, if that is more.

    A broad source shows the array's error in the scatter between its bins. A narrow one has no such scatter.
    """
    covariances = covariances.copy()
    for index, bins, others in _narrow_sources(band, frequencies_hz, bandwidths_hz):
        shown = phase_error_covariance(band, bins, directions[[index, *others]])
        if shown.trace() > covariances[index].trace():
            covariances[index] = shown
    return covariances


def _narrow_sources(
    band: Band, frequencies_hz: Array, bandwidths_hz: Array
) -> Iterator[tuple[int, Array, Array]]:
    """Yield each source that is only heard near one frequency, its bins, and the other sources in those."""
    reach_hz = (bandwidths_hz + band.step_hz) / 2
    for index in np.flatnonzero(
        bandwidths_hz < np.maximum(_NARROW * frequencies_hz, 1.5 * band.bin_hz)
    ).tolist():
        bins = np.flatnonzero(np.abs(band.frequencies_hz - frequencies_hz[index]) <= 1.001 * reach_hz[index])
        shares_bins = np.abs(frequencies_hz - frequencies_hz[index]) <= reach_hz + reach_hz[index]
        shares_bins[index] = False
        yield index, bins, shares_bins.nonzero()[0]


def with_aliases(band: Band, solution: Solution, frequencies_hz: Array, bandwidths_hz: Array) -> Solution:
    """Treat each narrow source like a tone."""
    for index, bins, others in _narrow_sources(band, frequencies_hz, bandwidths_hz):
        manifold, (roots, rms, *_) = narrowband(band.manifold, float(frequencies_hz[index])), band.roots
        if may_alias(manifold) and manifold.frequency_hz <= searchable_hz(band.manifold, band.frequencies_hz):
            data = roots[bins] * (rms[bins] / rms[bins].max())[:, None, None]
            fitter = DmlFitter(data, band.frequencies_hz[bins], band.manifold)
            weighed = with_alias(solution, index, manifold, fitter, solution.directions[others])
            if weighed is solution:
                continue
            own, other = _bins_explained(
                band, np.array([solution.directions[index], weighed.directions[index]])
            )
            solution = (
                solution if own >= other + 2 else weighed
            )  # a louder source's bins only made it look narrow
    return solution


def _bins_explained(band: Band, directions: Array) -> Array:
    """Count, for each direction (K,), the bins of which one wave from it explains three quarters."""
    roots = band.roots.data
    beams = band.manifold.steering(band.frequencies_hz, directions).conj().swapaxes(1, 2) @ roots
    totals = len(band.array) * np.sum(np.abs(roots) ** 2, axis=(1, 2))
    return np.sum(np.sum(np.abs(beams) ** 2, axis=2) > 0.75 * totals[:, None], axis=0)
