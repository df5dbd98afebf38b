"""Sliding waves off the grid when each has a ridge of its own."""

import numpy as np

from ....core.aliases import Array
from ...likelihood.dml import DmlFitter, Fit
from ...model.problem import Problem


def offset_equations(slopes: Array, moments: Array, pulls: Array) -> tuple[Array, Array]:
    """Return the normal equations of the real β that minimises ‖E - B·diag(β)·X‖².

    `slopes` is B (M, K, D), `moments` is X·Xᴴ (K, K) and `pulls` is E·Xᴴ (M, K).
    """
    flat, each = slopes.reshape(len(slopes), -1), slopes.shape[2]
    gram = flat.conj().T @ flat
    matrix = (gram * moments.T.repeat(each, axis=0).repeat(each, axis=1)).real
    matrix.flat[:: len(matrix) + 1] += 1e-12 * np.trace(matrix) + 1e-300
    return matrix, np.einsum("mkd,mk->kd", slopes.conj(), pulls).real.ravel()


def slide(problem: Problem, directions: Array, ridges: Array, limit: int) -> tuple[Fit, bool]:
    """Move `directions` (K, 3) to lower ‖Y - AX‖² + Σ ridges_k‖X_k‖². Also says if they came to rest."""
    return DmlFitter.of(problem, ridges + 1e-12 * problem.sensors).refine(directions, limit=limit)
