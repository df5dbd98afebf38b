"""Least-squares fitting of plane waves: the deterministic maximum-likelihood problem.

The cost is Σ_f tr(Y_fᴴ Π⊥_f Y_f), with Π⊥ the projector off the steering vectors (Liu et al., eq. 6).
One frequency is the case F = 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from ..core import SensorArray
from ..core.aliases import Array
from .directions import Grid, dimensions, lead_slopes_s, move, search_grid
from .peaks import grid_peaks
from .problem import Problem
from .waves import fit_waves, scan_shares

_STARTS = 3
WHITE = np.zeros((0, 0, 0))


def hermitian(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


@lru_cache(maxsize=16)
def grid_leads_s(array: SensorArray, grid: Grid, range_m: float | None) -> Array:
    """Return a grid's leads, (M, G), in single precision."""
    return array.leads_s(grid.directions, range_m).astype(np.float32, order="C")


@dataclass(frozen=True, eq=False)
class Fit:
    """Waves from `directions` (K, 3), and what they leave.

    Attributes
    ----------
    steering : A, (F, M, K)
    inverse_gram : (AᴴA + ρI)⁻¹, (F, K, K)
    amplitudes : X, (F, K, r)
    residual : E, (F, M, r)
    costs : (F,)
    matrices, sides : the Gauss-Newton equations, (F, KD, KD) and (F, KD). With B = dA/dc they are
        Re[(Bᴴ Π⊥ B) ∘ (X Xᴴ)ᵀ] and Re diag(Bᴴ E Xᴴ).
    """

    directions: Array
    steering: Array
    inverse_gram: Array
    amplitudes: Array
    residual: Array
    costs: Array
    matrices: Array
    sides: Array

    @cached_property
    def cost(self) -> float:
        return float(self.costs.sum())

    @cached_property
    def powers(self) -> Array:
        """Each wave's ‖x‖², (F, K)."""
        parts = self.amplitudes.view(float)
        return np.einsum("fkt,fkt->fk", parts, parts)

    @cached_property
    def own_gains(self) -> Array:
        """How far each frequency's cost would rise without each wave, (F, K)."""
        return self.powers / self.inverse_gram.diagonal(0, 1, 2).real


@dataclass(frozen=True, eq=False)
class WaveFitter:
    """Fits waves to `data` (F, M, r) at `frequencies_hz` (F,).

    `whitener` (F, M, M), real and lower triangular, has been applied to the data and is applied to
    every wave. `ridge` adds ρ‖X‖² to the cost, which makes it the MAP cost (Liu et al., eq. 11).
    """

    data: Array
    frequencies_hz: Array
    array: SensorArray
    range_m: float | None = None
    whitener: Array = field(default_factory=lambda: WHITE)
    ridge: float = 0.0

    def __post_init__(self) -> None:
        # One layout and type, so that the loops are compiled once.
        object.__setattr__(self, "data", np.require(self.data, complex, "CW"))
        object.__setattr__(self, "frequencies_hz", np.require(self.frequencies_hz, float, "CW"))
        object.__setattr__(self, "ridge", float(self.ridge))

    @classmethod
    def of(cls, problem: Problem, ridge: float = 0.0) -> "WaveFitter":
        manifold = problem.manifold
        frequencies_hz = np.array([manifold.frequency_hz])
        return cls(problem.data[None], frequencies_hz, manifold.array, manifold.range_m, ridge=ridge)

    @cached_property
    def grid(self) -> Grid:
        return search_grid(self.array, float(self.frequencies_hz.max()), 6.0 if self.array.is_line else 3.0)

    def at(self, directions: Array) -> Fit:
        """Fit the amplitudes alone."""
        leads_s = np.ascontiguousarray(self.array.leads_s(directions, self.range_m))
        slopes_s = lead_slopes_s(self.array, directions, self.range_m)
        slopes_s = np.ascontiguousarray(slopes_s.reshape(len(leads_s), slopes_s[0].size))
        return Fit(
            directions,
            *fit_waves(leads_s, slopes_s, self.frequencies_hz, self.whitener, self.data, self.ridge),
        )

    def refine(self, directions: Array, tolerance: float = 1e-9, limit: int = 50) -> tuple[Fit, bool]:
        """Slide all directions to the nearest minimum (Levenberg-Marquardt). Also says if it got there.

        It stops when the next step promises less than `tolerance` times the cost.
        """
        fit, damping = self.at(directions), 1e-6
        for _ in range(limit if len(directions) else 0):
            matrix, side = fit.matrices.sum(axis=0), fit.sides.sum(axis=0)
            diagonal = np.abs(matrix.diagonal())
            scales = np.diag(diagonal + (1e-12 * diagonal.sum() + 1e-300))
            while True:
                steps = self._step(fit.directions, matrix + damping * scales, side)
                if steps.ravel() @ side <= tolerance * fit.cost or np.abs(steps).max() < 1e-11:
                    return fit, True
                trial = self.at(move(self.array, fit.directions, steps))
                if trial.cost <= fit.cost:
                    break
                damping = max(damping * 30, 1e-2)
                if damping > 1e4:
                    return fit, True
            if fit.cost - trial.cost <= tolerance * fit.cost:
                return trial, True
            fit, damping = trial, damping / 10
        return fit, not len(directions)

    def _step(self, directions: Array, matrix: Array, side: Array) -> Array:
        """Solve for the steps (K, D), with no outward motion for sources at end-fire or on the horizon."""
        steps = np.linalg.solve(matrix, side).reshape(len(directions), -1)
        if self.array.shape == "volume" or (directions @ self.array.axes[steps.shape[1]]).min() > 1e-6:
            return steps
        cosines = directions @ self.array.axes[: steps.shape[1]].T
        held = (np.sum(cosines**2, axis=1) > 1 - 1e-12) & (np.sum(cosines * steps, axis=1) > 0)
        outward = (np.eye(len(held))[held][:, :, None] * cosines).reshape(-1, len(side))
        stiff = matrix + 1e9 * outward.T @ (outward * (outward**2 @ matrix.diagonal())[:, None])
        return np.linalg.solve(stiff, side).reshape(steps.shape)

    def shares(self, fit: Fit) -> Array:
        """Return the share of each frequency's cost that one more wave would remove, (F, G), on `grid`."""
        leads_s = grid_leads_s(self.array, self.grid, self.range_m)
        parts = fit.steering, fit.inverse_gram, fit.residual, fit.costs
        return scan_shares(leads_s, self.frequencies_hz, self.whitener, *parts, self.ridge)

    def gains(self, fit: Fit) -> Array:
        """Return how far one more wave would lower the cost, for each direction of `grid`, (G,)."""
        return fit.costs @ self.shares(fit)

    def extend(self, fit: Fit, starts: int = _STARTS) -> Fit:
        """Return the best fit with one more wave, trying the few most promising places."""
        gains = self.gains(fit)
        peaks = grid_peaks(gains, self.grid, starts)
        peaks = peaks[gains[peaks] >= 0.6 * gains.max()] if len(peaks) else np.argmax(gains, keepdims=True)
        trials = [
            self.refine(np.vstack([fit.directions, self.grid.directions[p]]), 1e-4, 12)[0] for p in peaks
        ]
        return min(trials, key=lambda trial: trial.cost)

    def swap(self, fit: Fit) -> Fit:
        """Take each wave out in turn and place it anew, until that no longer helps."""
        for _ in range(3 if len(fit.directions) > 1 else 0):
            before = fit.cost
            for index in range(len(fit.directions)):
                others = self.at(np.delete(fit.directions, index, axis=0))
                best = self.grid.directions[np.argmax(self.gains(others))]
                if np.linalg.norm(best - fit.directions[index]) > 1.5 * self.grid.step:
                    trial = self.refine(np.insert(others.directions, index, best, axis=0), 1e-4, 12)[0]
                    fit = trial if trial.cost < fit.cost else fit
            if fit.cost > before * (1 - 1e-3):
                break
        return fit

    def nested(self) -> Iterator[Fit]:
        """Yield the best fit with 0, 1, 2... waves."""
        fit = self.at(np.zeros((0, 3)))
        while True:
            yield fit
            fit = self.swap(self.extend(fit))

    def best(self, count: int) -> tuple[Fit, bool]:
        """Return the best fit with `count` waves, and whether its last refinement converged."""
        return self.refine(next(fit for fit in self.nested() if len(fit.directions) == count).directions)

    def freedom(self, count: int, snapshots: float) -> float:
        """Return the complex degrees of freedom left in the residual of `count` waves."""
        bins, sensors, _ = self.data.shape
        return bins * (sensors - count) * snapshots - count * dimensions(self.array) / 2


def noise_power(problem: Problem, count: int) -> float:
    """Estimate the noise power per sensor, relative to `problem.covariance`, given `count` < M sources."""
    fitter = WaveFitter.of(problem)
    return fitter.best(count)[0].cost / max(fitter.freedom(count, problem.snapshots), 0.5)
