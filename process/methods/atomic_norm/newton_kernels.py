"""Sliding atoms by Newton steps, in compiled loops.

For atoms at sines u with strengths s > 0, weights w(u) and a penalty λ, the cost is

    λ/2 · tr(Yᴴ (A diag(s) Aᴴ + λI)⁻¹ Y) + λ/2 · Σ s w  =  min_X ½‖Y - AX‖² + λ/2 · Σ (‖x‖²/s + s w)

The right-hand form needs only the K × K matrix G = AᴴA + diag(λ/s), and stays accurate as λ → 0.
Vectors are rows, as in `beams`.
"""

import numpy as np

from ....core.aliases import Array
from ...kernels.jit import kernel
from .dual_polynomial import beam_power, inner, turned_waves


@kernel
def _solve(matrix: Array, sides: Array) -> bool:
    """Overwrite `sides` with matrix⁻¹·sides, destroying `matrix`. False if it is not positive definite."""
    size = len(matrix)
    for i in range(size):
        if not matrix[i, i].real > 0:
            return False
        pivot = matrix[i]
        for row in range(i + 1, size):
            factor = pivot[row].conjugate() * (1 / pivot[i].real)
            target, source = matrix[row, row:], pivot[row:]
            for j in range(len(target)):
                target[j] -= factor * source[j]
            for j in range(sides.shape[1]):
                sides[row, j] -= factor * sides[i, j]
    for i in range(size - 1, -1, -1):
        for row in range(i + 1, size):
            factor = matrix[i, row]
            for j in range(sides.shape[1]):
                sides[i, j] -= factor * sides[row, j]
        for j in range(sides.shape[1]):
            sides[i, j] *= 1 / matrix[i, i].real
    return True


@kernel
def _fit(
    wavenumbers: Array, data: Array, weights: Array, penalty: float, sines: Array, strengths: Array
) -> tuple[float, Array, Array, Array, Array]:
    """Return the cost, the waves, their weights (3, K), the amplitudes X (K, r) and the residual."""
    count = len(sines)
    waves = turned_waves(wavenumbers, sines)
    weight = beam_power(waves, weights)
    gram, amplitudes = inner(waves[:count], waves[:count]), inner(waves[:count], data)
    for k in range(count):
        gram[k, k] += penalty / strengths[k]
    cost = 0.0 if _solve(gram, amplitudes) else np.inf
    residual = np.dot(amplitudes.T, waves[:count])
    for t in range(len(data)):
        for m in range(len(wavenumbers)):
            residual[t, m] = data[t, m] - residual[t, m]
            cost += (residual[t, m].conjugate() * residual[t, m]).real
        for k in range(count):
            cost += penalty / strengths[k] * (amplitudes[k, t].conjugate() * amplitudes[k, t]).real
    for k in range(count):
        cost += penalty * strengths[k] * weight[0, k]
    return cost / 2, waves, weight, amplitudes, residual


@kernel
def _derivatives(
    penalty: float, strengths: Array, waves: Array, weight: Array, amplitudes: Array, residual: Array
) -> tuple[Array, Array, float]:
    """Differentiate the cost by each strength's relative change, then by each sine.

    Returns the Hessian (2K, 2K); the gradient and -½ ∇‖residual‖² as columns (2K, 2); and
    ½ ∂‖residual‖²/∂ln λ with the atoms held still.
    """
    count, rank = amplitudes.shape
    overlaps, heard = inner(waves[: 2 * count], waves[: 2 * count]), inner(waves[count:], residual)
    gram = np.empty((count, count), np.complex128)
    solved = np.zeros((count, 2 * count), np.complex128)  # becomes G⁻¹, then G⁻¹AᴴB for B = dA/du
    crossed = np.empty((count, count), np.complex128)
    rows = np.empty((2 * count, rank), np.complex128)
    for j in range(count):
        for k in range(count):
            gram[j, k] = overlaps[j, k]
            solved[j, count + k] = overlaps[j, count + k]
            crossed[j, k] = overlaps[count + k, j]
        gram[j, j] += penalty / strengths[j]
        solved[j, j] = 1.0
        for t in range(rank):
            rows[j, t], rows[count + j, t] = amplitudes[j, t], heard[j, t]
    _solve(gram, solved)
    shadow, products = np.dot(crossed.T, solved), inner(rows, rows)
    hessian, sides, growth = np.empty((2 * count, 2 * count)), np.zeros((2 * count, 2)), 0.0
    for j in range(count):
        ridge, u = penalty / strengths[j], count + j
        for k in range(count):
            other, v = penalty / strengths[k], count + k
            inverse, lean, shared = solved[j, k], solved[j, v], products[j, k]
            coupling = ridge * other * (inverse * shared).real
            hessian[j, k] = -coupling
            hessian[j, v] = hessian[v, j] = ridge * (lean * shared - inverse * products[j, v]).real
            hessian[u, v] = (
                (overlaps[u, v] - shadow[j, v]) * shared
                + solved[k, u].conjugate() * products[j, v]
                + lean * products[u, k]
                - inverse * products[u, v]
            ).real
            sides[j, 1] += coupling
            sides[u, 1] += other * (inverse * products[u, k] - shadow[j, k] * shared).real
            growth += coupling
        price = penalty * strengths[j] / 2
        hessian[j, j] += ridge * products[j, j].real
        hessian[j, u] = hessian[u, j] = hessian[j, u] + price * weight[1, j]
        hessian[u, u] += price * weight[2, j]
        for t in range(rank):
            hessian[u, u] -= (amplitudes[j, t].conjugate() * heard[u, t]).real
        sides[j, 0] = price * weight[0, j] - ridge * products[j, j].real / 2
        sides[u, 0] = price * weight[1, j] - products[j, u].real
        sides[u, 1] += products[j, u].real
    return hessian, sides, growth


@kernel
def _bounded_step(hessian: Array, sides: Array, bounds: Array, damping: float) -> tuple[bool, Array]:
    """Solve the damped Newton equations, pinning each variable that would leave its `bounds` (2, 2K).

    Returns whether that worked, and the step and -H⁻¹·sides[:, 1] as columns.
    """
    size = len(hessian)
    pins = np.empty(size)
    for i in range(size):
        blocked = bounds[0 if sides[i, 0] > 0 else 1, i] == 0
        pins[i] = 0.0 if blocked else np.nan
    matrix, steps = np.empty((size, size)), np.empty((size, 2))
    while True:
        for i in range(size):
            free = np.isnan(pins[i])
            steps[i, 0], steps[i, 1] = (-sides[i, 0], -sides[i, 1]) if free else (pins[i], 0.0)
            for j in range(size):
                matrix[i, j] = hessian[i, j] if free and np.isnan(pins[j]) else 0.0
                if free and not np.isnan(pins[j]):
                    steps[i, 0] -= hessian[i, j] * pins[j]
            matrix[i, i] = hessian[i, i] + damping * abs(hessian[i, i]) + 1e-300 if free else 1.0
        if not _solve(matrix, steps):
            return False, steps
        # Those that cross first are pinned first: the others may only be making up for them.
        worst = 1.0
        excess = np.zeros(size)
        for i in range(size):
            if np.isnan(pins[i]) and steps[i, 0] != 0:
                excess[i] = abs(steps[i, 0] / bounds[0 if steps[i, 0] < 0 else 1, i])
                worst = max(worst, excess[i])
        if worst == 1.0:
            return True, steps
        for i in range(size):
            if excess[i] > max(1.0, min(worst / 2, 1e9)):
                pins[i] = bounds[0 if steps[i, 0] < 0 else 1, i]
                if i < size // 2:
                    pins[size // 2 + i] = 0.0


@kernel
def slide(
    wavenumbers: Array,
    data: Array,
    weights: Array,
    reach: float,
    penalty: float,
    sines: Array,
    strengths: Array,
    rigid: bool,
) -> tuple[Array, Array, Array, Array, float, float, int]:
    """Move all atoms together, within ±`reach`, to near the cost's minimum. Some may vanish.

    If `rigid` the strengths are held, which for a tiny penalty is a least-squares fit of the waves.
    Returns sines, strengths, amplitudes, the residual, Σ √w ‖x‖, ½ d‖residual‖²/d ln λ along the path
    of minima, and the number of steps.
    """
    beam = 2 * np.pi / (wavenumbers[-1] - wavenumbers[0])
    cost, waves, weight, amplitudes, residual = _fit(wavenumbers, data, weights, penalty, sines, strengths)
    damping, growth, taken, settled = 0.0, 0.0, 0, False
    while len(sines) and taken < 30 and not settled:
        count, taken = len(sines), taken + 1
        hessian, sides, still = _derivatives(penalty, strengths, waves, weight, amplitudes, residual)
        bounds, error = np.zeros((2, 2 * count)), 0.0
        for k in range(count):
            bounds[0, count + k] = max(-reach - sines[k], -beam / 4)
            bounds[1, count + k] = min(reach - sines[k], beam / 4)
            if not rigid:
                bounds[0, k], bounds[1, k] = -1.0, np.inf
                price = penalty * strengths[k] * weight[0, k]
                height = np.sqrt(max(1 - 2 * sides[k, 0] / price, 1e-6))
                tilt = abs(sides[count + k, 0]) / price * beam / 4 if abs(sines[k]) < reach else 0.0
                error = max(error, max(abs(height - 1), tilt))
                # 1/height is linear in a lone atom's strength, so this scaling makes its step exact.
                scale = np.sqrt((height + 1) / 2) / height
                for j in range(2 * count):
                    hessian[k, j] *= scale
                    hessian[j, k] *= scale
        settled = True
        while damping < 1e6:
            solved, steps = _bounded_step(hessian, sides, bounds, damping)
            if solved:
                moved, grown, kept, growth = np.empty(count), np.empty(count), 0, still
                for k in range(count):
                    growth -= steps[k, 1] * sides[k, 1] + steps[count + k, 1] * sides[count + k, 1]
                    moved[kept] = min(max(sines[k] + steps[count + k, 0], -reach), reach)
                    grown[kept] = strengths[k] * (1 + steps[k, 0])
                    kept += grown[kept] * len(wavenumbers) > 1e-10 * penalty
                trial = _fit(wavenumbers, data, weights, penalty, moved[:kept], grown[:kept])
                if trial[0] <= cost * (1 + 1e-13):
                    if rigid:
                        settled = cost - trial[0] < 1e-2 * cost
                    else:
                        settled = error < 0.02 and kept == count and damping < 1e-6 or error < 1e-7
                    sines, strengths = moved[:kept], grown[:kept]
                    cost, waves, weight, amplitudes, residual = trial
                    damping = damping / 10 if damping > 1e-9 else 0.0
                    damping = 0.0 if taken == 1 or damping > 1e-3 else damping
                    break
            damping = max(8 * damping, 1e-4 if damping == 0 else 0.0)
    norm = 0.0
    for k in range(len(sines)):
        power = 0.0
        for t in range(len(data)):
            power += (amplitudes[k, t].conjugate() * amplitudes[k, t]).real
        norm += np.sqrt(power * weight[0, k])
    return sines, strengths, amplitudes, residual, norm, growth, taken
