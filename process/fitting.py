"""Least-squares fitting of plane waves: the deterministic maximum-likelihood problem.

The cost is Σ_f tr(Y_fᴴ Π⊥_f Y_f), with Π⊥ the projector off the steering vectors (Liu et al., eq. 6).
One frequency is the case F = 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core import SensorArray
from ..core.aliases import Array
from .directions import Grid, dimensions, lead_slopes_s, move, search_grid
from .peaks import grid_peaks
from .problem import Problem

_STARTS = 3
_CHUNK_ELEMENTS = 2**21


def hermitian(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class Fit:
    """Waves from `directions` (K, 3): their steering (F, M, K), amplitudes (F, K, r), and what is left."""

    directions: Array
    steering: Array
    inverse_gram: Array
    amplitudes: Array
    residual: Array
    cost: float


@dataclass(frozen=True, eq=False)
class WaveFitter:
    """Fits waves to `data` (F, M, r) at `frequencies_hz` (F,).

    `whitener` (F or 1, M, M), if given, has been applied to the data and is applied to every wave.
    `ridge` adds ρ‖X‖² to the cost, which makes it the MAP cost (Liu et al., eq. 11).
    """

    data: Array
    frequencies_hz: Array
    array: SensorArray
    range_m: float | None = None
    whitener: Array | None = None
    ridge: float = 0.0

    @classmethod
    def of(cls, problem: Problem, ridge: float = 0.0) -> "WaveFitter":
        manifold = problem.manifold
        frequencies_hz = np.array([manifold.frequency_hz])
        return cls(problem.data[None], frequencies_hz, manifold.array, manifold.range_m, ridge=ridge)

    @cached_property
    def grid(self) -> Grid:
        return search_grid(self.array, float(self.frequencies_hz.max()), 6.0 if self.array.is_line else 3.0)

    def _waves(self, directions: Array) -> Array:
        leads_s = self.array.leads_s(directions, self.range_m)
        return np.exp(2j * np.pi * self.frequencies_hz[:, None, None] * leads_s)

    def _whitened(self, waves: Array) -> Array:
        return waves if self.whitener is None else self.whitener @ waves

    def at(self, directions: Array) -> Fit:
        """Fit the amplitudes alone."""
        steering = self._whitened(self._waves(directions))
        gram = hermitian(steering) @ steering
        loading = self.ridge + 1e-13 * np.trace(gram, axis1=1, axis2=2).real[:, None, None]
        inverse_gram = np.linalg.inv(gram + loading * np.eye(len(directions)))
        amplitudes = inverse_gram @ (hermitian(steering) @ self.data)
        residual = self.data - steering @ amplitudes
        cost = np.vdot(residual, residual).real + self.ridge * np.vdot(amplitudes, amplitudes).real
        return Fit(directions, steering, inverse_gram, amplitudes, residual, float(cost))

    def normal_equations(self, fit: Fit) -> tuple[Array, Array]:
        """Return each frequency's Gauss-Newton matrix (F, KD, KD) and right-hand side (F, KD).

        With B = dA/dc and X the amplitudes, they are Re[(Bᴴ Π⊥ B) ∘ (X Xᴴ)ᵀ] and Re diag(Bᴴ E Xᴴ).
        """
        bins, sensors, _ = self.data.shape
        slopes_s = lead_slopes_s(self.array, fit.directions, self.range_m)
        waves = fit.steering if self.whitener is None else self._waves(fit.directions)
        turning = 2j * np.pi * self.frequencies_hz[:, None, None, None] * slopes_s * waves[..., None]
        derivatives = self._whitened(turning.reshape(bins, sensors, -1))
        amplitudes = np.repeat(fit.amplitudes, slopes_s.shape[2], axis=1)
        off = derivatives - fit.steering @ (fit.inverse_gram @ (hermitian(fit.steering) @ derivatives))
        matrices = ((hermitian(derivatives) @ off) * (amplitudes @ hermitian(amplitudes)).conj()).real
        return matrices, np.sum((hermitian(derivatives) @ fit.residual) * amplitudes.conj(), axis=2).real

    def refine(self, directions: Array, tolerance: float = 1e-9, limit: int = 50) -> tuple[Fit, bool]:
        """Slide all directions to the nearest minimum (Levenberg-Marquardt). Also says if it got there."""
        fit, damping = self.at(directions), 1e-6
        for _ in range(limit if len(directions) else 0):
            matrices, sides = self.normal_equations(fit)
            matrix, side = matrices.sum(axis=0), sides.sum(axis=0)
            scales = np.diag(np.abs(np.diag(matrix)) + 1e-12 * abs(np.trace(matrix)) + 1e-300)
            while True:
                steps = np.linalg.solve(matrix + damping * scales, side).reshape(len(directions), -1)
                steps = self._held_at_edge(fit.directions, steps, matrix + damping * scales, side)
                trial = self.at(move(self.array, fit.directions, steps))
                if trial.cost <= fit.cost:
                    break
                damping = max(damping * 30, 1e-2)
                if damping > 1e4 or np.abs(steps).max() < 1e-10:
                    return fit, True
            settled = fit.cost - trial.cost <= tolerance * fit.cost or np.abs(steps).max() < 1e-11
            fit, damping = trial, damping / 10
            if settled:
                return fit, True
        return fit, not len(directions)

    def _held_at_edge(self, directions: Array, steps: Array, matrix: Array, side: Array) -> Array:
        """Solve again with no outward motion for sources at end-fire or on the horizon."""
        if self.array.shape == "volume":
            return steps
        cosines = directions @ self.array.axes[: steps.shape[1]].T
        held = (np.sum(cosines**2, axis=1) > 1 - 1e-12) & (np.sum(cosines * steps, axis=1) > 0)
        if not held.any():
            return steps
        outward = (np.eye(len(held))[held][:, :, None] * cosines).reshape(held.sum(), -1)
        stiff = matrix + 1e9 * np.trace(matrix) * outward.T @ outward
        return np.linalg.solve(stiff, side).reshape(steps.shape)

    @cached_property
    def _dictionary(self) -> Array:
        return self._whitened(self._waves(self.grid.directions))

    def _dictionary_parts(self) -> Iterator[Array]:
        directions = self.grid.directions
        size = max(1, _CHUNK_ELEMENTS // (self.data.shape[0] * self.data.shape[1]))
        if len(directions) <= size:
            yield self._dictionary
            return
        for first in range(0, len(directions), size):
            yield self._whitened(self._waves(directions[first : first + size]))

    def gains(self, fit: Fit) -> Array:
        """Return how far one more wave would lower the cost, for each direction of `grid`, (G,)."""
        parts = []
        for waves in self._dictionary_parts():
            overlaps = hermitian(fit.steering) @ waves
            norms = np.sum(np.abs(waves) ** 2, axis=1)
            new = norms + self.ridge - np.sum(overlaps.conj() * (fit.inverse_gram @ overlaps), axis=1).real
            heard = np.sum(np.abs(hermitian(fit.residual) @ waves) ** 2, axis=1)
            parts.append(np.sum(heard / np.maximum(new, 1e-6 * norms), axis=0))
        return np.concatenate(parts)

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

    def freedom(self, count: int, snapshots: int) -> float:
        """Return the complex degrees of freedom left in the residual of `count` waves."""
        bins, sensors, _ = self.data.shape
        return bins * (sensors - count) * snapshots - count * dimensions(self.array) / 2


def noise_power(problem: Problem, count: int) -> float:
    """Estimate the noise power per sensor, relative to `problem.covariance`, given `count` < M sources."""
    fitter = WaveFitter.of(problem)
    return fitter.best(count)[0].cost / max(fitter.freedom(count, problem.snapshots), 0.5)
