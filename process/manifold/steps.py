"""The compiled geometry of small steps among directions, and the Levenberg-Marquardt step.

`space` explains the coordinates. `flat` is how many of the array's `axes` give them: 1 for a line, 2 for a
plane, and 0 for the two tangents of the sphere. It is `CIRCLE` where the elevation is known: `axes` then
holds two level unit vectors, and (the radius, the height, 1 if it is a half circle).
"""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, helper, short_loops
from ..kernels.linalg import solve_gram

CIRCLE = -1
_MIN_COSINE = 0.05


@helper
def _dot(left: Array, i: int, right: Array, j: int) -> float:
    return left[i, 0] * right[j, 0] + left[i, 1] * right[j, 1] + left[i, 2] * right[j, 2]


@filler
def fill_tangents(u: Array, axes: Array, flat: int, result: Array) -> None:
    """Work out du/dc, (K, D, 3), at the directions u."""
    short_loops()
    for k in range(len(u)):
        if flat == CIRCLE:  # clockwise
            norm = np.sqrt(u[k, 0] * u[k, 0] + u[k, 1] * u[k, 1]) + 1e-300
            result[k, 0, 0], result[k, 0, 1], result[k, 0, 2] = u[k, 1] / norm, -u[k, 0] / norm, 0.0
        for d in range(flat):
            slope = _dot(u, k, axes, d) / max(_dot(u, k, axes, flat), _MIN_COSINE)
            for i in range(3):
                result[k, d, i] = axes[d, i] - slope * axes[flat, i]
        if not flat:  # u cross the coordinate axis that is farthest from it, and u cross that
            far = 0 if abs(u[k, 0]) <= abs(u[k, 1]) else 1
            far = far if abs(u[k, far]) <= abs(u[k, 2]) else 2
            one, two = (far + 1) % 3, (far + 2) % 3
            norm = np.sqrt(u[k, one] * u[k, one] + u[k, two] * u[k, two])
            result[k, 0, far], result[k, 0, one], result[k, 0, two] = 0.0, u[k, two] / norm, -u[k, one] / norm
            for i in range(3):
                one, two = (i + 1) % 3, (i + 2) % 3
                result[k, 1, i] = u[k, one] * result[k, 0, two] - u[k, two] * result[k, 0, one]


@filler
def fill_moved(directions: Array, along: Array, steps: Array, axes: Array, flat: int, result: Array) -> None:
    """Move `directions` (K, 3), with the tangents `along`, by `steps` (n·K, D): n steps for each."""
    short_loops()
    for row in range(len(steps)):
        k, squares = row % len(directions), 0.0
        if flat == CIRCLE:
            radius = axes[2, 0]
            turn = np.arctan2(_dot(directions, k, axes, 0), _dot(directions, k, axes, 1))
            turn += steps[row, 0] / radius
            right, ahead = np.sin(turn), abs(np.cos(turn)) if axes[2, 2] else np.cos(turn)
            for i in range(2):
                result[row, i] = radius * (right * axes[0, i] + ahead * axes[1, i])
            result[row, 2] = axes[2, 1]
            continue
        for i in range(3):
            result[row, i] = (
                0.0
                if flat
                else directions[k, i] + steps[row, 0] * along[k, 0, i] + steps[row, 1] * along[k, 1, i]
            )
        for d in range(flat):
            cosine = _dot(directions, k, axes, d) + steps[row, d]
            squares += cosine * cosine
            for i in range(3):
                result[row, i] += cosine * axes[d, i]
        for i in range(3 if flat else 0):
            result[row, i] += np.sqrt(max(1.0 - squares, 0.0)) * axes[flat, i]
        norm = np.sqrt(max(squares, 1.0) if flat else _dot(result, row, result, row))
        for i in range(3):
            result[row, i] /= norm


def damped_step(
    matrices: Array, sides: Array, damping: float, directions: Array, axes: Array, flat: int
) -> tuple[Array, float]:
    """Solve (H + damping·diag H) δ = g, for H and g summed over the frequencies of a `Fit`.

    Returns δ (K, D), and δᵀg, the fall in cost that it promises: 0 if δ is mere rounding error,
    or if H is singular. A source at end-fire or on the horizon does not move outward.
    """
    size = sides.shape[1]
    steps, room = np.empty((size, 1)), np.zeros((3, size, size))
    promise = _fill_step(matrices, sides, damping, directions, axes, flat, room, steps)
    return steps.reshape(len(directions), -1), promise


@filler
def _fill_step(
    matrices: Array,
    sides: Array,
    damping: float,
    directions: Array,
    axes: Array,
    flat: int,
    room: Array,
    steps: Array,
) -> float:
    """`room` (3, KD, KD) starts as zeros."""
    short_loops()
    count, size, trace = len(directions), len(steps), 0.0
    matrix, work, side = room[0], room[1], room[2, 0]
    for f in range(len(sides)):
        for i in range(size):
            side[i] += sides[f, i]
            for j in range(size):
                matrix[i, j] += matrices[f, i, j]
    for i in range(size):
        trace += abs(matrix[i, i])
    for i in range(size):
        matrix[i, i] += damping * (abs(matrix[i, i]) + 1e-12 * trace + 1e-300)
    for attempt in range(2):
        for i in range(size):
            steps[i, 0] = side[i]
            for j in range(size):
                work[i, j] = matrix[i, j]
        solve_gram(work, steps, 1e-40)
        held = False
        for k in range(count if flat > 0 and not attempt else 0):
            first, radius, outward, stiffness = k * (size // count), 0.0, 0.0, 0.0
            for d in range(flat):
                work[0, d] = cosine = _dot(directions, k, axes, d)
                radius += cosine * cosine
                outward += cosine * steps[first + d, 0]
                stiffness += 1e9 * cosine * cosine * matrix[first + d, first + d]
            if radius > 1 - 1e-12 and outward > 0:
                held = True
                for d in range(flat):
                    for e in range(flat):
                        matrix[first + d, first + e] += stiffness * work[0, d] * work[0, e]
        if not held:
            break
    promise = longest = 0.0
    for i in range(size):
        promise, longest = promise + steps[i, 0] * side[i], max(longest, abs(steps[i, 0]))
    return promise if 1e-11 <= longest < 1e50 else 0.0
