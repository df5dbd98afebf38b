"""Counting uncorrelated sources on a sparse line, where there may be more of them than sensors.

R = Σ p a aᴴ + noise is fitted to the sample covariance S by weighted covariance matching (COMET): the cost
L‖S^-½ (S - R) S^-½‖² is χ² with M² degrees of freedom, less those fitted. The noise is a power for each
sensor and a diffuse field. A non-negative fit on a grid gives the candidates. They are dropped one at a
time, the least Wald statistic first, and the count with the least penalised cost is taken.
"""

import math

import numpy as np

from ...core.aliases import Array
from ..model.problem import Problem

SNAPSHOTS_PER_SENSOR = 8
"""With fewer, S^-½ is too rough for the cost to be χ²."""
_FALSE_ALARM = 1e-3
# Gain and phase errors of a few per cent must not pass for sources, however many snapshots there are.
_MOST_SNAPSHOTS, _LOADING = 1000, 0.05


class _CovarianceFit:
    """Whitened Hermitian matrices are held as M² real numbers, Re + Im, which keeps their norm."""

    def __init__(self, problem: Problem) -> None:
        from scipy.special import j0

        self.manifold, identity = problem.manifold, np.eye(problem.sensors)
        values, vectors = np.linalg.eigh(problem.covariance + _LOADING * identity)
        weight = math.sqrt(min(problem.snapshots, _MOST_SNAPSHOTS))
        self.whitener = (vectors * np.sqrt(weight / values)).conj().T
        self.target = weight * identity.ravel()
        phases = np.subtract.outer(self.manifold.wavenumbers, self.manifold.wavenumbers)
        fields = self.whitener @ np.array([np.sinc(phases / np.pi), j0(phases)]) @ self.whitener.conj().T
        sensors = _outer(self.whitener, self.whitener)
        self.noise = np.hstack([sensors, (fields.real + fields.imag).reshape(2, -1).T])

    def powers(self, sines: Array) -> tuple[Array, Array, Array]:
        """Return the design matrix, its non-negative weights (the sources' first), and the residual."""
        from scipy.optimize import nnls

        waves = self.whitener @ self.manifold.steering(self.manifold.from_sines(sines))
        design = np.hstack([_outer(waves, waves), self.noise])
        weights = nnls(design, self.target, maxiter=30 * design.shape[1])[0]
        return design, weights, self.target - design @ weights

    def refined(self, sines: Array) -> tuple[Array, Array, float]:
        """Return the sines after Gauss-Newton steps, each power's Wald statistic, and the cost."""
        design, weights, residual = self.powers(sines)
        count, longest = len(sines), self.manifold.beam_width / 4
        if not count:
            return sines, sines, float(residual @ residual)
        for _ in range(12):
            directions = self.manifold.from_sines(sines)
            waves = self.whitener @ self.manifold.steering(directions)
            slopes = self.whitener @ self.manifold.derivatives(directions)[..., 0]
            turning = (_outer(waves, slopes) + _outer(slopes, waves)) * weights[:count]
            jacobian = np.hstack([turning, design[:, (weights > 0) | (np.arange(len(weights)) < count)]])
            information = jacobian.T @ jacobian
            covariance = np.linalg.inv(information + np.diag(1e-9 * information.diagonal() + 1e-12))
            step = np.clip(covariance[:count] @ (jacobian.T @ residual), -longest, longest)
            for share in (1.0, 0.3, 0.1):
                moved = np.clip(sines + share * step, -1.0, 1.0)
                trial = self.powers(moved)
                if (gain := residual @ residual - trial[2] @ trial[2]) > 0:
                    sines, (design, weights, residual) = moved, trial
                    break
            if gain < 0.1:
                break
        return (
            sines,
            weights[:count] ** 2 / covariance.diagonal()[count : 2 * count],
            float(residual @ residual),
        )


def _outer(left: Array, right: Array) -> Array:
    """Return Re + Im of l·rᴴ for each pair of columns, (M², K)."""
    products = (left[:, None] * right.conj()).reshape(len(left) ** 2, -1)
    return products.real + products.imag


def coarray_count(problem: Problem) -> int:
    """Return how many uncorrelated sources a line's covariance holds, or 0 if no such sources explain it."""
    fit, manifold = _CovarianceFit(problem), problem.manifold
    threshold = 2 * math.log((1 + 2 / manifold.beam_width) / _FALSE_ALARM)
    grid = manifold.sines(manifold.grid(8.0).directions)
    design, weights, _ = fit.powers(grid)
    powers, used = weights[: len(grid)], np.flatnonzero(weights[: len(grid)])
    runs = np.split(used, np.flatnonzero(np.diff(used) > 1) + 1)  # a source between two points takes both
    sines = np.array(
        [
            np.average(grid[run], weights=powers[run])
            for run in runs
            if np.sum((design[:, run] @ powers[run]) ** 2) > threshold / 4
        ]
    )
    count, least, cost = 0, math.inf, 0.0
    while cost < least:
        sines, statistics, cost = fit.refined(sines)
        if cost + threshold * len(sines) < least:
            count, least = len(sines), cost + threshold * len(sines)
        if not len(sines):
            break
        sines = np.delete(sines, statistics.argmin())
    freedom = max(problem.sensors * (problem.sensors - 1) - 2 * count, 1)
    return count if least - threshold * count < 2 * freedom + threshold else 0
