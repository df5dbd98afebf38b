"""The MAP relaxation by a primal-dual interior-point method, for small grids.

On a uniform line many u give the same A·diag(u)·Aᴴ, so the optimum is often not unique. An active-set
method ends on a corner of the optimal set, with most fractions zero, and rounding can then never draw
those atoms. This method ends near the centre, as the solver of Liu et al. does.
"""

import time

import numpy as np

from ....core.aliases import Array
from .dictionary import Weights

_TOLERANCE = 1e-6
_STALLED_TOLERANCE = 1e-3
_PATIENCE = 35  # beyond this many steps, rounding errors are what is left
_INSIDE = 0.99  # the share of the way to a boundary that a step may go


def _longest(values: Array, steps: Array) -> float:
    return _INSIDE / max((-steps / values).max(), _INSIDE)


def central_fractions(atoms: Array, data: Array, count: int, limit: int, deadline_s: float) -> Weights:
    """Minimise tr(Yᴴ (A·diag(u)·Aᴴ + I)⁻¹ Y) over 0 < u < 1 with Σ u = `count`, for more atoms than that."""
    size, identity = atoms.shape[1], np.eye(len(atoms))

    def evaluate(fractions: Array) -> tuple[float, Array, Array]:
        inverse = np.linalg.inv((atoms * fractions) @ atoms.conj().T + identity)
        return np.vdot(data, inverse @ data).real, inverse @ atoms, np.stack([fractions, 1 - fractions])

    cost, whitened, slacks = evaluate(np.full(size, count / size))
    multipliers, tolerance, iteration = cost / size / slacks, _TOLERANCE, 0
    while True:
        projections = whitened.conj().T @ data
        gains = np.sum(np.abs(projections) ** 2, axis=1)
        gap = np.sort(gains)[-count:].sum() - gains @ slacks[0]
        if gap <= tolerance * cost or iteration >= limit or time.monotonic() > deadline_s:
            break
        iteration += 1
        tolerance = _STALLED_TOLERANCE if iteration > _PATIENCE else tolerance
        barrier = max(0.15 * np.mean(multipliers * slacks), 0.01 * gap / size)
        matrix = 2 * ((atoms.conj().T @ whitened) * (projections.conj() @ projections.T)).real
        matrix.flat[:: size + 1] += np.sum(multipliers / slacks, axis=0) + 1e-13 * matrix.diagonal()
        pulls = gains + barrier / slacks[0] - barrier / slacks[1]
        pulls -= pulls @ slacks[0] / count
        free, along = np.linalg.solve(matrix, np.stack([pulls, np.ones(size)], axis=1)).T
        step = free - along * (free.sum() / along.sum())
        changes = np.stack([step, -step])
        for length in _longest(slacks, changes) * 0.5 ** np.arange(12):
            trial = evaluate(slacks[0] + length * step)
            if cost - trial[0] + barrier * np.log(trial[2] / slacks).sum() >= 0.01 * length * (pulls @ step):
                break
        else:
            tolerance = _STALLED_TOLERANCE
            break
        shifts = (barrier - multipliers * changes) / slacks - multipliers
        multipliers = multipliers + _longest(multipliers, shifts) * shifts
        cost, whitened, slacks = trial
    return Weights(slacks[0], 1.0, bool(gap <= tolerance * cost), iteration)
