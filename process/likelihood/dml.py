"""Least-squares fitting of plane waves: the deterministic maximum-likelihood problem.

The cost is Σ_f tr(Y_fᴴ Π⊥_f Y_f), with Π⊥ the projector off the steering vectors (Liu et al., eq. 6).
One frequency is the case F = 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ..manifold.base import Manifold
from ..manifold.peak_search import grid_peaks
from ..manifold.scan import summed_powers
from ..manifold.space import Grid
from ..manifold.steps import damped_step
from ..model.problem import Problem
from .dml_kernels import fit_amplitudes, scan_columns

_STARTS = 3
_OWN_SHARE = 0.95  # of a wave that is orthogonal to the others, if it stands alone
LARGE_ARRAY = 48
"""From so many sensors on, sidelobes are low, and the scans of the grid are most of a fit's work."""
WHITE = np.zeros((0, 0, 0))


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
    manifold: Manifold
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
        return cls(
            problem.data[None], problem.manifold.frequencies_hz, problem.manifold.wideband, ridge=ridge
        )

    @cached_property
    def grid(self) -> Grid:
        return self.manifold.grid(
            max(self.frequencies_hz.tolist()), 6.0 if self.manifold.space.is_line else 3.0
        )

    def at(self, directions: Array) -> Fit:
        """Fit the amplitudes alone."""
        waves = self.manifold.waves(self.frequencies_hz, directions, slopes=True)
        fields = fit_amplitudes(waves, self.whitener, self.data, np.zeros(len(directions)) + self.ridge)
        return Fit(directions, *fields, sum(fields[4].tolist()))

    def refine(self, directions: Array, tolerance: float = 1e-9, limit: int = 50) -> tuple[Fit, bool]:
        """Slide all directions to the nearest minimum (Levenberg-Marquardt). Also says if it got there.

        It stops when the next step promises less than `tolerance` times the cost.
        """
        fit, damping, space = self.at(np.array(directions, float, order="C")), 1e-6, self.manifold.space
        for _ in range(limit if len(directions) else 0):
            while True:
                steps, promise = damped_step(fit.matrices, fit.sides, damping, fit.directions, *space.frame)
                if not tolerance * fit.cost < promise < np.inf:  # singular equations promise anything
                    return fit, True
                trial = self.at(space.move(fit.directions, steps))
                if trial.cost <= fit.cost:
                    break
                damping = max(damping * 30, 1e-2)
                if damping > 1e4:
                    return fit, True
            if fit.cost - trial.cost <= tolerance * fit.cost:
                return trial, True
            fit, damping = trial, damping / 10
        return fit, not len(directions)

    def shares(self, fit: Fit, grid: Grid | None = None) -> Array:
        """Return the share of each frequency's cost that one more wave would remove, (F, G), on `grid`.

        With UUᴴ the projector on the waves already fitted, that is ‖Eᴴa‖² / (‖a‖² + ρ - ‖Uᴴa‖²) over the
        cost.
        """
        parts = scan_columns(fit.residual, fit.costs, fit.steering, fit.inverse_gram, self.whitener)
        rank, count = fit.residual.shape[2], len(fit.directions)
        groups = [rank, count, parts.shape[1] - rank - count][: 2 + bool(len(self.whitener))]
        heard, taken, *whitened = summed_powers(
            self.manifold, grid or self.grid, self.frequencies_hz, parts, groups, packed=2
        )
        norms = (whitened[0] if whitened else len(self.manifold)) + np.float32(self.ridge)
        return heard / np.maximum(norms - taken, np.float32(1e-4) * norms)  # below that, rounding decides

    def gains(self, fit: Fit) -> Array:
        """Return how far one more wave would lower the cost, for each direction of `grid`, (G,)."""
        return fit.costs @ self.shares(fit)

    def extend(self, fit: Fit, starts: int = _STARTS, tolerance: float = 1e-4) -> Fit:
        """Return the best fit with one more wave, trying the few most promising places."""
        gains = self.gains(fit)
        peaks = grid_peaks(gains, self.grid, starts, 0.6 * gains.max())
        peaks = peaks if len(peaks) else np.argmax(gains, keepdims=True)
        trials = [
            self.refine(np.vstack([fit.directions, self.grid.directions[p]]), tolerance, 12)[0] for p in peaks
        ]
        return min(trials, key=lambda trial: trial.cost)

    def swap(self, fit: Fit) -> Fit:
        """Take each wave out in turn and place it anew, until that no longer helps."""
        for _ in range(3 if len(fit.directions) > 1 else 0):
            before = fit.cost
            for index in range(len(fit.directions)):
                if self._is_settled(fit, index):
                    continue
                others = self.at(np.delete(fit.directions, index, axis=0))
                best = self.grid.directions[np.argmax(self.gains(others))]
                if np.linalg.norm(best - fit.directions[index]) > 1.5 * self.grid.step:
                    trial = self.refine(np.insert(others.directions, index, best, axis=0), 1e-4, 12)[0]
                    fit = trial if trial.cost < fit.cost else fit
            if fit.cost > before * (1 - 1e-3):
                break
        return fit

    def _is_settled(self, fit: Fit, index: int) -> bool:
        """Whether a wave on a large array would be placed where it is.

        If it stands alone, its only rivals are the places that the last wave was preferred to.
        """
        if len(self.manifold) < LARGE_ARRAY:
            return False
        norms = np.vecdot(fit.steering[..., index], fit.steering[..., index]).real
        is_alone = np.all(_OWN_SHARE * norms * fit.inverse_gram[:, index, index].real < 1)
        return bool(is_alone and fit.own_gains[:, index].sum() >= fit.own_gains[:, -1].sum())

    def nested(self) -> Iterator[Fit]:
        """Yield the best fit with 0, 1, 2... waves."""
        fit = self.at(self.manifold.space.nowhere)
        while True:
            yield fit
            fit = self.swap(self.extend(fit))

    def best(self, count: int) -> tuple[Fit, bool]:
        """Return the best fit with `count` waves, and whether its last refinement converged."""
        return self.refine(next(fit for fit in self.nested() if len(fit.directions) == count).directions)

    def freedom(self, count: int, snapshots: float) -> float:
        """Return the complex degrees of freedom left in the residual of `count` waves."""
        bins, sensors, _ = self.data.shape
        return bins * (sensors - count) * snapshots - count * self.manifold.space.dims / 2


def noise_power(problem: Problem, count: int) -> float:
    """Estimate the noise power per sensor, relative to `problem.covariance`, given `count` < M sources."""
    fitter = DmlFitter.of(problem)
    return fitter.best(count)[0].cost / max(fitter.freedom(count, problem.snapshots), 0.5)
