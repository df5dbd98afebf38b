"""Sliding atoms by Newton steps, in compiled loops.

For atoms at locations u with strengths s > 0, weights w(u) and a penalty λ, the cost is

    λ/2 · tr(Yᴴ (A diag(s) Aᴴ + λI)⁻¹ Y) + λ/2 · Σ s w  =  min_X ½‖Y - AX‖² + λ/2 · Σ (‖x‖²/s + s w)

The right-hand form needs only the K × K matrix G = AᴴA + diag(λ/s), and stays accurate as λ → 0.
Vectors are rows, as in `beam_peaks`. The variables are the K strengths, then the K values of each coordinate.
"""

import numpy as np

from ....core.aliases import Array
from ...kernels.jit import kernel, short_loops
from ...manifold.beam_peaks import SearchTable, beam_power, grid_maxima, inner, refine_peaks
from ...manifold.chart import (
    Chart,
    beams_apart,
    between,
    longest_step,
    room_to_edge,
    steering_derivatives,
    step_location,
)

FIT_RIDGE = 1e-9
"""The penalty that makes `refine_atoms` a least-squares fit."""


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
    chart: Chart, data: Array, weights: Array, penalty: float, locations: Array, strengths: Array
) -> tuple[float, Array, Array, Array, Array]:
    """Return the cost, the waves, their weights (3D, K), the amplitudes X (K, r) and the residual."""
    short_loops()
    count = len(locations)
    waves = steering_derivatives(chart, locations)
    weight = beam_power(waves, weights, chart.dims)
    gram, amplitudes = inner(waves[:count], waves[:count]), inner(waves[:count], data)
    for k in range(count):
        gram[k, k] += penalty / strengths[k]
    cost = 0.0 if _solve(gram, amplitudes) else np.inf
    residual = np.dot(amplitudes.T, waves[:count])
    for t in range(len(data)):
        for m in range(data.shape[1]):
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
    """Differentiate the cost by each strength's relative change, then by each coordinate.

    Returns the Hessian (n, n) for n = K + DK; the gradient and -½ ∇‖residual‖² as columns (n, 2); and
    ½ ∂‖residual‖²/∂ln λ with the atoms held still.
    """
    short_loops()
    (count, rank), dims = amplitudes.shape, len(weight) // 3
    size = (1 + dims) * count
    overlaps, projections = inner(waves[:size], waves[:size]), inner(waves[count:], residual)
    gram = np.empty((count, count), np.complex128)
    solved = np.zeros((count, size), np.complex128)  # becomes G⁻¹, then G⁻¹AᴴB for B = dA/du
    crossed = np.empty((count, size - count), np.complex128)
    rows = np.empty((size, rank), np.complex128)
    for j in range(count):
        for k in range(count):
            gram[j, k] = overlaps[j, k]
        for v in range(count, size):
            solved[j, v], crossed[j, v - count] = overlaps[j, v], overlaps[v, j]
        gram[j, j] += penalty / strengths[j]
        solved[j, j] = 1.0
    for u in range(size):
        for t in range(rank):
            rows[u, t] = amplitudes[u, t] if u < count else projections[u - count, t]
    _solve(gram, solved)
    shadow, products = np.dot(crossed.T, solved), inner(rows, rows)
    hessian, sides, growth = np.empty((size, size)), np.zeros((size, 2)), 0.0
    for j in range(count):
        ridge = penalty / strengths[j]
        for k in range(count):
            other, inverse, shared = penalty / strengths[k], solved[j, k], products[j, k]
            coupling = ridge * other * (inverse * shared).real
            hessian[j, k] = -coupling
            sides[j, 1] += coupling
            growth += coupling
            for d in range(1, 1 + dims):
                u, v = d * count + j, d * count + k
                hessian[j, v] = hessian[v, j] = (
                    ridge * (solved[j, v] * shared - inverse * products[j, v]).real
                )
                sides[u, 1] += other * (inverse * products[u, k] - shadow[u - count, k] * shared).real
                for e in range(1, 1 + dims):
                    v = e * count + k
                    hessian[u, v] = (
                        (overlaps[u, v] - shadow[u - count, v]) * shared
                        + solved[k, u].conjugate() * products[j, v]
                        + solved[j, v] * products[u, k]
                        - inverse * products[u, v]
                    ).real
        price = penalty * strengths[j] / 2
        hessian[j, j] += ridge * products[j, j].real
        sides[j, 0] = price * weight[0, j] - ridge * products[j, j].real / 2
        for d in range(dims):
            u = (1 + d) * count + j
            hessian[j, u] = hessian[u, j] = hessian[j, u] + price * weight[1 + d, j]
            sides[u, 0] = price * weight[1 + d, j] - products[j, u].real
            sides[u, 1] += products[j, u].real
            for e in range(dims):
                v, block = (1 + e) * count + j, 1 + dims + d + e
                hessian[u, v] += price * weight[block, j]
                for t in range(rank):
                    hessian[u, v] -= (
                        amplitudes[j, t].conjugate() * projections[(block - 1) * count + j, t]
                    ).real
    return hessian, sides, growth


@kernel
def _bounded_step(
    hessian: Array, sides: Array, bounds: Array, damping: float, count: int
) -> tuple[bool, Array]:
    """Solve the damped Newton equations, pinning each variable that would leave its `bounds` (2, n).

    Returns whether that worked, and the step and -H⁻¹·sides[:, 1] as columns.
    """
    short_loops()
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
                excess[i] = abs(steps[i, 0]) / max(abs(bounds[0 if steps[i, 0] < 0 else 1, i]), 1e-100)
                worst = max(worst, excess[i])
        if worst == 1.0:
            return True, steps
        for i in range(size):
            if excess[i] > max(1.0, min(worst / 2, 1e9)):
                pins[i] = bounds[0 if steps[i, 0] < 0 else 1, i]
                for u in range(count + i, size if i < count else 0, count):  # it vanishes where it is
                    pins[u] = 0.0


@kernel
def refine_atoms(
    chart: Chart, data: Array, weights: Array, penalty: float, locations: Array, strengths: Array, rigid: bool
) -> tuple[Array, Array, Array, Array, float, float, int]:
    """Move all atoms together to near the cost's minimum. Some may vanish.

    If `rigid` the strengths are held, which for a tiny penalty is a least-squares fit of the waves.
    Returns locations, strengths, amplitudes, the residual, Σ √w ‖x‖, ½ d‖residual‖²/d ln λ along the path
    of minima, and the number of steps.
    """
    short_loops()
    longest = longest_step(chart)
    cost, waves, weight, amplitudes, residual = _fit(chart, data, weights, penalty, locations, strengths)
    damping, growth, taken, settled = 0.0, 0.0, 0, False
    while len(locations) and taken < 30 and not settled:
        count, taken = len(locations), taken + 1
        hessian, sides, still = _derivatives(penalty, strengths, waves, weight, amplitudes, residual)
        size = len(hessian)
        bounds, error = np.zeros((2, size)), 0.0
        for k in range(count):
            price = penalty * strengths[k] * weight[0, k]
            for u in range(count + k, size, count):
                room = room_to_edge(chart, locations, k) if u == count + k else np.inf
                bounds[0, u], bounds[1, u] = -longest, min(room, longest)
                error = max(error, abs(sides[u, 0]) / price * longest if room else 0.0)
            if not rigid:
                bounds[0, k], bounds[1, k] = -1.0, np.inf
                height = np.sqrt(max(1 - 2 * sides[k, 0] / price, 1e-6))
                error = max(error, abs(height - 1))
                # 1/height is linear in a lone atom's strength, so this scaling makes its step exact.
                scale = np.sqrt((height + 1) / 2) / height
                for j in range(size):
                    hessian[k, j] *= scale
                    hessian[j, k] *= scale
        settled = True
        while damping < 1e6:
            solved, steps = _bounded_step(hessian, sides, bounds, damping, count)
            if solved:
                moved, grown, kept, growth = np.empty((count, 3)), np.empty(count), 0, still
                for u in range(count * (1 + chart.dims)):
                    growth -= steps[u, 1] * sides[u, 1]
                for k in range(count):
                    second = steps[2 * count + k, 0] if chart.dims == 2 else 0.0
                    step_location(chart, locations, k, steps[count + k, 0], second, moved, kept)
                    grown[kept] = strengths[k] * (1 + steps[k, 0])
                    kept += grown[kept] * data.shape[1] > 1e-10 * penalty
                trial = _fit(chart, data, weights, penalty, moved[:kept], grown[:kept])
                if trial[0] <= cost * (1 + 1e-13):
                    if rigid:
                        settled = cost - trial[0] < 1e-2 * cost
                    else:
                        settled = error < 0.02 and kept == count and damping < 1e-6 or error < 1e-7
                    locations, strengths = moved[:kept], grown[:kept]
                    cost, waves, weight, amplitudes, residual = trial
                    damping = damping / 10 if damping > 1e-9 else 0.0
                    damping = 0.0 if taken == 1 or damping > 1e-3 else damping
                    break
            damping = max(8 * damping, 1e-4 if damping == 0 else 0.0)
    norm = 0.0
    for k in range(len(locations)):
        power = 0.0
        for t in range(len(data)):
            power += (amplitudes[k, t].conjugate() * amplitudes[k, t]).real
        norm += np.sqrt(power * weight[0, k])
    return locations, strengths, amplitudes, residual, norm, growth, taken


@kernel
def greedy_atoms(chart: Chart, table: SearchTable, data: Array, count: int) -> tuple[Array, Array, Array]:
    """Return the locations, amplitudes and residual of `count` waves, each added where most is left."""
    short_loops()
    locations, amplitudes, residual = np.empty((0, 3)), np.empty((0, len(data)), np.complex128), data
    for _ in range(count):
        peak, start = grid_maxima(table, residual, np.empty(0), 0.0, 1), np.empty((len(locations) + 1, 3))
        for k in range(len(start)):
            for i in range(3):
                start[k, i] = locations[k, i] if k < len(locations) else peak[0, i]
        fit = refine_atoms(chart, data, data[:0], FIT_RIDGE, start, np.ones(len(start)), True)
        locations, amplitudes, residual = fit[0], fit[2], fit[3]
    return locations, amplitudes, residual


@kernel
def dual_peaks(
    chart: Chart, table: SearchTable, residual: Array, weights: Array, levels: Array, floor: float
) -> tuple[Array, Array, Array]:
    """Return the locations, heights ‖aᴴ·residual‖ / √w and weights w of the peaks that may pass `floor`.

    `levels` are w on the grid. A floor of 0 asks for the highest peak alone, and roughly.
    """
    short_loops()
    locations = grid_maxima(table, residual, levels, floor, len(levels) if floor else 1)
    heights, weight = refine_peaks(chart, residual, weights, locations, 1e-6 if floor else 0.1)
    return locations, heights, weight


@kernel
def new_peaks(
    chart: Chart, peaks: Array, heights: Array, least: float, locations: Array, near: float
) -> Array:
    """Return the indices of the `peaks` above `least` that are over `near` beams from all `locations`."""
    short_loops()
    found, count = np.empty(len(peaks), np.int64), 0
    for i in range(len(peaks)):
        is_new = heights[i] > least
        for k in range(len(locations)):
            is_new &= beams_apart(chart, peaks, i, locations, k) > near
        for k in range(count):  # two starts may have climbed the same peak
            is_new &= beams_apart(chart, peaks, i, peaks, found[k]) > near
        found[count] = i
        count += is_new
    return found[:count]


@kernel
def joined(chart: Chart, locations: Array, strengths: Array, near: float) -> tuple[Array, Array]:
    """Join atoms that have slid onto each other. They would make Newton's equations singular."""
    short_loops()
    kept, totals, count = np.empty((len(locations), 3)), np.empty(len(locations)), 0
    for i in range(len(locations)):
        k = 0
        while k < count and beams_apart(chart, locations, i, kept, k) > near:
            k += 1
        if k == count:
            kept[k, 0], kept[k, 1], kept[k, 2], totals[k] = (
                locations[i, 0],
                locations[i, 1],
                locations[i, 2],
                0.0,
            )
            count += 1
        else:
            between(chart, kept, k, locations, i, strengths[i] / (totals[k] + strengths[i]), kept, k)
        totals[k] += strengths[i]
    return kept[:count], totals[:count]
