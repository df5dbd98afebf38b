"""Covariance fitting on a grid, with no parameter to choose: `spice` and `likes`."""

import math
from dataclasses import replace

import numpy as np

from ....core.aliases import Array
from ...problem import Problem, Solution
from .convex import Program
from .gridding import Atoms, Weights, model_covariance, read_sources
from .options import sparse_method
from .penalties import NOISE_FLOOR

_LIKELIHOOD_TOLERANCE = 1e-3  # in the log-likelihood of one snapshot


def _weighted(atoms: Atoms, root: Array, metric: Array, floor: float = NOISE_FLOOR) -> Program:
    """Return the program tr(rootᴴ R⁻¹ root) + tr(metric · R), with the noise power free."""
    prices = np.einsum("mg,mg->g", atoms.dictionary.conj(), metric @ atoms.dictionary).real
    return Program(atoms.dictionary, atoms.grid, root, prices, floor, float(np.trace(metric).real))


def spice_program(problem: Problem, atoms: Atoms) -> Program:
    """Return eq. 70 of Yang et al. 2018 where the sample covariance is invertible, else their eq. 73."""
    covariance = problem.covariance
    values, vectors = np.linalg.eigh(covariance)
    if values[0] > 10 * NOISE_FLOOR:
        return _weighted(atoms, vectors * np.sqrt(values), (vectors / values) @ vectors.conj().T)
    return _weighted(atoms, (vectors * values)[:, -problem.data.shape[1] :], np.eye(problem.sensors))


def _spice(
    problem: Problem, *, grid_step: float | None = None, refinements: int = 2, max_iterations: int = 200
) -> Solution:
    def solve(atoms: Atoms, start: Weights | None) -> Weights:
        return spice_program(problem, atoms).solve(start, max_iterations)

    atoms = Atoms.of(problem.manifold, grid_step)
    fit = solve(atoms, None)
    return read_sources(problem, atoms, fit, fit.values, solve, refinements)


def maximise_likelihood(problem: Problem, atoms: Atoms, fit: Weights, limit: int) -> Weights:
    """Lower ln|R| + tr(R⁻¹R̂) (eq. 83) from `fit`.

    ln|R| is concave, so its tangent plane lies above it. Each round minimises that bound, which is
    a SPICE problem weighted by the last R⁻¹. The noise is kept above what the grid cannot explain.
    """
    root, floor = problem.data / math.sqrt(problem.snapshots), max(atoms.mismatch**2, NOISE_FLOOR)
    last, iterations = math.inf, 0
    for _ in range(limit):
        covariance = model_covariance(atoms.dictionary, fit.values, max(fit.noise, floor))
        inverse = np.linalg.inv(covariance)
        cost = np.linalg.slogdet(covariance)[1] + np.vdot(root, inverse @ root).real
        if last - cost < _LIKELIHOOD_TOLERANCE:
            return replace(fit, converged=True, iterations=iterations)
        # Any descent on the bound lowers the cost, so a few Newton steps are enough.
        fit, last = _weighted(atoms, root, inverse, floor).solve(fit, 2), cost
        iterations += 1
    return replace(fit, converged=False, iterations=iterations)


def _likes(
    problem: Problem, *, grid_step: float | None = None, refinements: int = 2, max_iterations: int = 200
) -> Solution:
    def solve(atoms: Atoms, start: Weights) -> Weights:
        return maximise_likelihood(problem, atoms, start, max_iterations)

    atoms = Atoms.of(problem.manifold, grid_step)
    fit = solve(atoms, spice_program(problem, atoms).solve(None, max_iterations))
    return read_sources(problem, atoms, fit, fit.values, solve, refinements)


SPICE = sparse_method(
    "spice", "Convex covariance fitting on a grid, with nothing to tune", "Yang et al. 2018, §4.5", _spice
)
LIKES = sparse_method(
    "likes",
    "Stochastic maximum likelihood on a grid, by reweighting SPICE",
    "Yang et al. 2018, §3.1.4 and §4.6",
    _likes,
)
