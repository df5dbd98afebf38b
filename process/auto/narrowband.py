"""`auto` at one frequency."""

from dataclasses import replace

import numpy as np

from ..detection.glrt import Arrivals, refit
from ..detection.source_count import find_sources
from ..likelihood.dml import DmlFitter
from ..likelihood.noise_model import NoiseModel
from ..model.problem import NO_SOURCES, Problem, Solution


def auto_narrowband(problem: Problem) -> Solution:
    """Maximum likelihood in the noise that the data shows, finished by weighted subspace fitting."""
    noise_model = NoiseModel(DmlFitter.of(problem), problem.snapshots)
    if problem.sources is None:
        arrivals, keep = find_sources(problem, noise_model)
        if not keep.any():
            return NO_SOURCES
    else:
        arrivals, keep = _best_in_own_noise(noise_model, problem.sources), np.ones(problem.sources, bool)
    arrivals = _subspace_fit(refit(noise_model, arrivals.directions, final=True))
    return Solution(arrivals.directions[keep], arrivals.converged, covariances=arrivals.covariances()[keep])


def _best_in_own_noise(noise_model: NoiseModel, count: int) -> Arrivals:
    arrivals = refit(noise_model, noise_model.plain.best(count)[0].directions)
    fitter = arrivals.whitened_data.fitter
    if not len(fitter.whitener):
        return arrivals
    # In coloured noise, the best fit for white noise may have sat on the noise.
    other = fitter.best(count)[0]
    return refit(noise_model, other.directions) if other.cost < 0.999 * arrivals.fit.cost else arrivals


def _subspace_fit(arrivals: Arrivals) -> Arrivals:
    """Fit the waves to Eₛ (Λₛ - σ²) Λₛ^-½.

    With many snapshots that reaches the stochastic bound, also for weak and coherent sources.
    """
    fitter, count = arrivals.whitened_data.fitter, len(arrivals.directions)
    if arrivals.snapshots < fitter.data.shape[1]:
        return arrivals
    vectors, values, _ = np.linalg.svd(fitter.data[0])
    noise = np.mean(values[count:] ** 2)
    if values[0] ** 2 < 3 * noise:  # the least unevenness in the noise turns so weak an eigenvector
        return arrivals
    weights = np.maximum(values[:count] ** 2 - noise, 0) / np.maximum(values[:count], 1e-300)
    fit, converged = replace(fitter, data=(vectors[:, :count] * weights)[None]).refine(arrivals.directions)
    return replace(arrivals, fit=fitter.at(fit.directions), converged=converged)
