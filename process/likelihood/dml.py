"""Least-squares fitting of plane waves: the deterministic maximum-likelihood problem.

The cost is Σ_f tr(Y_fᴴ Π⊥_f Y_f), with Π⊥ the projector off the steering vectors (Liu et al., eq. 6).
One frequency is the case F = 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ...core import SensorArray
from ...core.aliases import Array
from ..geometry.direction_grid import Grid, advances_and_slopes_s, dimensions, frame, search_grid
from ..geometry.direction_kernels import damped_step, moved
from ..geometry.peak_search import grid_peaks
from ..model.problem import Problem
from .dml_kernels import fit_amplitudes
from .dml_scan import scan_shares

_STARTS = 3
_PADDING = 64
WHITE = np.zeros((0, 0, 0))


def hermitian(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


@lru_cache(maxsize=16)
def grid_advances_s(array: SensorArray, grid: Grid, range_m: float | None) -> Array:
    """Return a grid's leads, (M, G), in single precision, padded to whole vectors of the processor."""
    advances_s = array.leads_s(grid.directions, range_m)
    return np.pad(advances_s, ((0, 0), (0, -advances_s.shape[1] % _PADDING))).astype(np.float32, order="C")


class Fit(NamedTuple):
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
    powers : each wave's ‖x‖², (F, K)
    own_gains : how far each frequency's cost would rise without each wave, (F, K)
    cost : the sum of `costs`
    """

    directions: Array
    steering: Array
    inverse_gram: Array
    amplitudes: Array
    residual: Array
    costs: Array
    matrices: Array
    sides: Array
    powers: Array
    own_gains: Array
    cost: float


@dataclass(frozen=True, eq=False)
class DmlFitter:
    """Fits waves to `data` (F, M, r) at `frequencies_hz` (F,).

    `whitener` (F, M, M), real and lower triangular, has been applied to the data and is applied to
    every wave. `ridge` adds ρ‖X‖² to the cost, which makes it the MAP cost (Liu et al., eq. 11).
    It may also be one ρ for each wave, (K,), but then only `at` and `refine` work.
    """

    data: Array
    frequencies_hz: Array
    array: SensorArray
    range_m: float | None = None
    whitener: Array = field(default_factory=lambda: WHITE)
    ridge: float | Array = 0.0

    def __post_init__(self) -> None:
        # One layout and type, so that the loops are compiled once.
        for name, kind in (("data", complex), ("frequencies_hz", float)):
            values = getattr(self, name)
            if values.dtype != kind or not values.flags.carray:
                object.__setattr__(self, name, np.array(values, kind, order="C"))

    @classmethod
    def of(cls, problem: Problem, ridge: float | Array = 0.0) -> "DmlFitter":
        manifold = problem.manifold
        frequencies_hz = np.array([manifold.frequency_hz])
        return cls(problem.data[None], frequencies_hz, manifold.array, manifold.range_m, ridge=ridge)

    @cached_property
    def grid(self) -> Grid:
        return search_grid(self.array, max(self.frequencies_hz.tolist()), 6.0 if self.array.is_line else 3.0)

    def at(self, directions: Array) -> Fit:
        """Fit the amplitudes alone."""
        advances_s, slopes_s = advances_and_slopes_s(self.array, directions, self.range_m)
        ridges = np.zeros(len(directions)) + self.ridge
        return Fit(
            directions,
            *fit_amplitudes(advances_s, slopes_s, self.frequencies_hz, self.whitener, self.data, ridges),
        )

    def refine(self, directions: Array, tolerance: float = 1e-9, limit: int = 50) -> tuple[Fit, bool]:
        """Slide all directions to the nearest minimum (Levenberg-Marquardt). Also says if it got there.

        It stops when the next step promises less than `tolerance` times the cost.
        """
        fit, damping, axes = self.at(np.array(directions, float, order="C")), 1e-6, frame(self.array)
        for _ in range(limit if len(directions) else 0):
            while True:
                steps, promise = damped_step(fit.matrices, fit.sides, damping, fit.directions, *axes)
                if promise <= tolerance * fit.cost:
                    return fit, True
                trial = self.at(moved(fit.directions, steps, *axes))
                if trial.cost <= fit.cost:
                    break
                damping = max(damping * 30, 1e-2)
                if damping > 1e4:
                    return fit, True
            if fit.cost - trial.cost <= tolerance * fit.cost:
                return trial, True
            fit, damping = trial, damping / 10
        return fit, not len(directions)

    def shares(self, fit: Fit) -> Array:
        """Return the share of each frequency's cost that one more wave would remove, (F, G), on `grid`."""
        basis = fit.steering
        if len(fit.directions):
            values, vectors = (
                np.linalg.eigh(fit.inverse_gram)
                if len(fit.directions) > 1
                else (fit.inverse_gram[:, 0].real, 1.0)
            )
            root = vectors * np.sqrt(np.abs(values))[:, None]
            basis = basis @ root
        residual = fit.residual * (np.maximum(fit.costs, 1e-300) ** -0.5)[:, None, None]
        advances_s = grid_advances_s(self.array, self.grid, self.range_m)
        shares = scan_shares(
            advances_s, self.frequencies_hz, self.whitener, residual, basis, float(self.ridge)
        )
        return np.ascontiguousarray(shares[:, : len(self.grid.directions)])

    def gains(self, fit: Fit) -> Array:
        """Return how far one more wave would lower the cost, for each direction of `grid`, (G,)."""
        return fit.costs @ self.shares(fit)

    def extend(self, fit: Fit, starts: int = _STARTS, tolerance: float = 1e-4) -> Fit:
        """Return the best fit with one more wave, trying the few most promising places."""
        gains = self.gains(fit)
        peaks = grid_peaks(gains, self.grid, starts)
        peaks = peaks[gains[peaks] >= 0.6 * gains.max()] if len(peaks) else np.argmax(gains, keepdims=True)
        trials = [
            self.refine(np.vstack([fit.directions, self.grid.directions[p]]), tolerance, 12)[0] for p in peaks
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
    fitter = DmlFitter.of(problem)
    return fitter.best(count)[0].cost / max(fitter.freedom(count, problem.snapshots), 0.5)
