"""Running a narrowband method on a band's informative bins, and fusing its answers.

Each answer votes for every direction that has a like steering vector at its frequency. An aliased
answer therefore also supports the true direction, which is the only one that all bins agree on.
"""

import numpy as np

from ...core.aliases import Array
from ..geometry.direction_grid import advance_slopes_s, dimensions, move, search_grid
from ..likelihood.bin_selection import informative_bins
from ..likelihood.standard_errors import narrowband_statistics
from ..model.problem import NO_SOURCES, Band, Solution
from .narrowband import solve_narrowband
from .request import Request

FUSED_BINS = 40
_COHERENCE_WIDTH = 0.1  # a vote counts 1/e where |aᴴb|²/M² has fallen by this much


def fuse(band: Band, request: Request) -> Solution:
    """Return the `band.sources` directions with most votes, and the warnings of most bins."""
    assert band.sources is not None
    bins, scores = informative_bins(band, FUSED_BINS)
    solutions, waves, owners, weights = [], [], [], []
    for index, score in zip(bins.tolist(), scores):
        problem = band.problem(index)
        solution = solve_narrowband(problem, request)
        solutions.append(solution)
        if len(solution.directions):
            powers = narrowband_statistics(problem, solution)[0]
            waves.append(problem.manifold.steering(solution.directions))
            owners += [index] * len(powers)
            weights.append(score * powers / max(powers.sum(), 1.0))
    if not waves:
        return NO_SOURCES
    votes = _Votes(band, np.hstack(waves).T, np.array(owners), np.concatenate(weights))
    converged = np.average([solution.converged for solution in solutions], weights=scores) > 0.5
    directions = votes.peaks(band.sources)
    best = votes.clearest_bin(directions)
    evidence = {
        **solutions[bins.tolist().index(best)].evidence,
        "frequency_hz": float(band.frequencies_hz[best]),
    }
    iterations = sum(solution.iterations for solution in solutions)
    warnings = tuple(
        warning
        for warning in dict.fromkeys(text for solution in solutions for text in solution.warnings)
        if np.average([warning in solution.warnings for solution in solutions], weights=scores) > 0.5
    )
    return Solution(directions, bool(converged), iterations, evidence, warnings=warnings)


def _support(coherence: Array) -> Array:
    return np.exp((coherence**2 - 1) / _COHERENCE_WIDTH)


class _Votes:
    """V answers: their steering vectors (V, M), the bin that each came from, and their weights."""

    def __init__(self, band: Band, waves: Array, bins: Array, weights: Array) -> None:
        self.band, self.waves, self.bins, self.weights = band, waves, bins, weights
        self.radians_per_s = 2 * np.pi * band.frequencies_hz[bins]

    def _support_for(self, directions: Array) -> Array:
        """Return how far each vote supports each direction, (V, K), from 0 to 1."""
        advances_s = self.band.array.leads_s(directions, self.band.range_m)
        coherence = np.empty((len(self.bins), len(directions)))
        for index in np.unique(self.bins):
            phases = (2 * np.pi * self.band.frequencies_hz[index] * advances_s).astype(np.float32)
            steering = np.cos(phases) - 1j * np.sin(phases)
            coherence[self.bins == index] = np.abs(self.waves[self.bins == index] @ steering) / len(
                advances_s
            )
        return _support(coherence)

    def peaks(self, count: int) -> Array:
        array = self.band.array
        grid = search_grid(array, self.radians_per_s.max() / (2 * np.pi), 8.0 / dimensions(array))
        support, left = self._support_for(grid.directions), self.weights.copy()
        chosen: list[int] = []
        while len(chosen) < count and left.any():
            chosen.append(int(np.argmax(left @ support)))
            # A bin has one answer per source: that one is now spent, if it supported this one at all.
            for index in np.unique(self.bins):
                own = np.flatnonzero(self.bins == index)
                spent = own[np.argmax(support[own, chosen[-1]] * (left[own] > 0))]
                left[spent] *= support[spent, chosen[-1]] < 0.01
            support[:, chosen[-1]] = 0.0
        return self._refined(grid.directions[chosen])

    def clearest_bin(self, directions: Array) -> int:
        """Return the bin that gives `directions` most support, if possible one that does not alias."""
        support = np.bincount(
            self.bins, self.weights * self._support_for(directions).max(axis=1, initial=0.0)
        )
        unaliased = support * (self.band.frequencies_hz[: len(support)] <= self.band.array.aliasing_hz)
        ranks = unaliased if unaliased.max() > 0.01 * support.max() else support
        return int(self.bins[np.argmax(ranks[self.bins])])

    def _refined(self, directions: Array) -> Array:
        """Move each direction to the weighted mean of its votes, taken in phase so that aliases count."""
        array, range_m = self.band.array, self.band.range_m
        for _ in range(30):
            phases = self.radians_per_s[:, None, None] * array.leads_s(directions, range_m)
            misfit = self.waves[:, :, None] * np.exp(-1j * phases)
            beams = misfit.mean(axis=1)
            support = _support(np.abs(beams))
            weights = (
                self.weights[:, None] * np.sqrt(support) * (support == support.max(axis=1, keepdims=True))
            )
            errors = np.angle(misfit * beams[:, None].conj())
            slopes_s = advance_slopes_s(array, directions, range_m)
            slopes_s = slopes_s - slopes_s.mean(axis=0)
            sides = np.einsum("vk,vmk,mkd->kd", weights * self.radians_per_s[:, None], errors, slopes_s)
            matrices = np.einsum("k,mkd,mke->kde", self.radians_per_s**2 @ weights, slopes_s, slopes_s)
            steps = np.einsum("kde,ke->kd", np.linalg.pinv(matrices), sides)
            directions = move(array, directions, steps)
            if np.abs(steps).max() < 1e-4:
                break
        return directions
