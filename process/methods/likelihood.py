"""`ml` and `auto`."""

from dataclasses import replace

import numpy as np

from ..arrivals import Arrivals, settle
from ..background import Background
from ..counting import find_sources
from ..fitting import WaveFitter
from ..problem import NO_SOURCES, Band, Problem, Solution
from ..wideband.bins import band_fitter
from .base import Method


def _ml(problem: Problem) -> Solution:
    fit, converged = WaveFitter.of(problem).best(problem.count)
    return Solution(fit.directions, converged)


def _ml_band(band: Band) -> Solution:
    assert band.sources is not None
    fit, converged = band_fitter(band).best(band.sources)
    return Solution(fit.directions, converged)


def _auto(problem: Problem) -> Solution:
    """Maximum likelihood in the noise that the data shows, finished by weighted subspace fitting."""
    background = Background(WaveFitter.of(problem), problem.snapshots)
    if problem.sources is None:
        arrivals, keep = find_sources(problem, background)
        if not keep.any():
            return NO_SOURCES
    else:
        arrivals, keep = _best_in_own_noise(background, problem.sources), np.ones(problem.sources, bool)
    arrivals = _subspace_fit(settle(background, arrivals.directions, final=True))
    return Solution(arrivals.directions[keep], arrivals.converged, covariances=arrivals.covariances()[keep])


def _best_in_own_noise(background: Background, count: int) -> Arrivals:
    arrivals = settle(background, background.plain.best(count)[0].directions)
    fitter = arrivals.weighed.fitter
    if not len(fitter.whitener):
        return arrivals
    # In coloured noise, the best fit for white noise may have sat on the noise.
    other = fitter.best(count)[0]
    return settle(background, other.directions) if other.cost < 0.999 * arrivals.fit.cost else arrivals


def _subspace_fit(arrivals: Arrivals) -> Arrivals:
    """Fit the waves to Eₛ (Λₛ - σ²) Λₛ^-½.

    With many snapshots that reaches the stochastic bound, also for weak and coherent sources.
    """
    fitter, count = arrivals.weighed.fitter, len(arrivals.directions)
    if arrivals.snapshots < fitter.data.shape[1]:
        return arrivals
    vectors, values, _ = np.linalg.svd(fitter.data[0])
    noise = np.mean(values[count:] ** 2)
    if values[0] ** 2 < 3 * noise:  # the least unevenness in the noise turns so weak an eigenvector
        return arrivals
    weights = np.maximum(values[:count] ** 2 - noise, 0) / np.maximum(values[:count], 1e-300)
    fit, converged = replace(fitter, data=(vectors[:, :count] * weights)[None]).refine(arrivals.directions)
    return replace(arrivals, fit=fitter.at(fit.directions), converged=converged)


FAMILY = (
    Method(
        "auto",
        "Maximum likelihood in the noise that the data shows; a vote of onsets for talkers in a room",
        "this project",
        _auto,
        counts_itself=True,
    ),
    Method(
        "ml", "Deterministic maximum likelihood, off the grid", "Liu et al., §III", _ml, _solve_band=_ml_band
    ),
)
