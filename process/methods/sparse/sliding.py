"""Sliding waves off the grid when each has a ridge of its own."""

from dataclasses import dataclass, field

import numpy as np

from ....core.aliases import Array
from ...fitting import Fit, WaveFitter
from ...manifold import manifold_for
from ...problem import Problem


def offset_equations(
    slopes: Array, moments: Array, pulls: Array, off: Array | None = None
) -> tuple[Array, Array]:
    """Return the normal equations of the real β that minimises ‖E - B·diag(β)·X‖².

    `slopes` is B (M, K, D), `moments` is X·Xᴴ (K, K) and `pulls` is E·Xᴴ (M, K). If X is refitted
    too, `off` is what that leaves of B.
    """
    flat, each = slopes.reshape(len(slopes), -1), slopes.shape[2]
    gram = flat.conj().T @ (flat if off is None else off.reshape(flat.shape))
    matrix = (gram * moments.T.repeat(each, axis=0).repeat(each, axis=1)).real
    matrix.flat[:: len(matrix) + 1] += 1e-12 * np.trace(matrix) + 1e-300
    return matrix, np.einsum("mkd,mk->kd", slopes.conj(), pulls).real.ravel()


@dataclass(frozen=True, eq=False)
class _RidgeFitter(WaveFitter):
    ridges: Array = field(default_factory=lambda: np.zeros(0))

    def at(self, directions: Array) -> Fit:
        manifold, data = manifold_for(self.array, float(self.frequencies_hz[0]), self.range_m), self.data[0]
        steering, slopes = manifold.steering(directions), manifold.derivatives(directions)
        inverse_gram = np.linalg.inv(steering.conj().T @ steering + np.diag(self.ridges))
        amplitudes = inverse_gram @ (steering.conj().T @ data)
        residual = data - steering @ amplitudes
        cost = np.vdot(residual, residual).real + np.vdot(amplitudes, self.ridges[:, None] * amplitudes).real
        # The amplitudes follow a step, and take up the part of it that lies along the waves.
        flat = slopes.reshape(len(data), -1)
        off = (flat - steering @ (inverse_gram @ (steering.conj().T @ flat))).reshape(slopes.shape)
        moments, pulls = amplitudes @ amplitudes.conj().T, residual @ amplitudes.conj().T
        matrix, side = offset_equations(slopes, moments, pulls, off)
        parts = steering, inverse_gram, amplitudes, residual, cost, matrix, side
        return Fit(directions, *(part[None] for part in parts))


def slide(problem: Problem, directions: Array, ridges: Array, limit: int) -> tuple[Fit, bool]:
    """Move `directions` (K, 3) to lower ‖Y - AX‖² + Σ ridges_k‖X_k‖². Also says if they came to rest."""
    manifold = problem.manifold
    frequencies_hz = np.array([manifold.frequency_hz])
    loaded = ridges + 1e-12 * problem.sensors
    fitter = _RidgeFitter(problem.data[None], frequencies_hz, manifold.array, manifold.range_m, ridges=loaded)
    return fitter.refine(directions, limit=limit)
