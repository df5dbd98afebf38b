"""The compiled loops behind `dml`: least squares at given directions, for all frequencies.

A `whitener` is real and lower triangular, (F, M, M), or empty for white noise.
"""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, short_loops, unaliased
from ..kernels.lanes import DOUBLES, as_lanes, gather, scatter
from ..kernels.linalg import row_product, solve_gram


def fit_amplitudes(
    waves: Array, whitener: Array, data: Array, ridges: Array
) -> tuple[Array, Array, Array, Array, Array, Array, Array, Array, Array]:
    """Return the fields of a `Fit`, from `steering` to `own_gains`, for `Manifold.waves` with slopes."""
    (bins, sensors, rank), count = data.shape, len(waves)
    width = count * waves.shape[1]
    fields = (
        np.empty((bins, sensors, count), complex),
        np.empty((bins, count, count), complex),
        np.empty((bins, count, rank), complex),
        np.empty_like(data),
        np.empty(bins),
        np.empty((bins, width - count, width - count)),
        np.empty((bins, width - count)),
        np.empty((bins, count)),
        np.empty((bins, count)),
    )
    shapes = (width + count, sensors), (count, rank), (sensors, rank), (width + 1, width), (2, count, count)
    columns, signals, left, gram, squares = (np.empty((*shape, DOUBLES), complex) for shape in shapes)
    _fill_fit(waves, whitener, data, ridges, columns, signals, left, gram, squares, *fields)
    return fields


@filler
def _fill_fit(
    waves: Array,
    whitener: Array,
    data: Array,
    ridges: Array,
    columns: Array,
    signals: Array,
    left: Array,
    gram: Array,
    squares: Array,
    steering: Array,
    inverses: Array,
    amplitudes: Array,
    residual: Array,
    costs: Array,
    matrices: Array,
    sides: Array,
    powers: Array,
    own_gains: Array,
) -> None:
    """Each lane has a frequency. The rows of `columns` are the waves, their derivatives, and E Xᴴ."""
    short_loops()
    unaliased()
    columns, signals, left, gram = as_lanes(columns), as_lanes(signals), as_lanes(left), as_lanes(gram)
    loaded, inverse = as_lanes(squares[0]), as_lanes(squares[1])
    bins, sensors, rank = residual.shape
    count, each = len(waves), waves.shape[1] - 1
    size, width = count * each, count * (each + 1)
    for first in range(0, bins, DOUBLES):
        f = first, bins - 1
        for m in range(sensors):
            for t in range(rank):
                left[m, t] = gather(data, (f, m, t))
        for i in range(width):
            k, d = (i, 0) if i < count else ((i - count) // each, 1 + (i - count) % each)
            for m in range(sensors):
                columns[i, m] = gather(waves, (k, d, m, f))
        for m in range(whitener.shape[1] - 1, -1, -1):
            for n in range(m, -1, -1):
                weight = gather(whitener, (f, m, n))
                for i in range(width):
                    columns[i, m] = weight * columns[i, n] + (columns[i, m] if n < m else 0j)
        for i in range(width):
            for j in range(i, width):
                gram[i, j] = total = row_product(columns, i, columns, j)
                gram[j, i] = total.conjugate()
        for k in range(count):
            for j in range(count):
                loaded[k, j], inverse[k, j] = gram[k, j], 1.0 if j == k else 0.0
            loaded[k, k] += ridges[k] + 1e-13 * count * gram[k, k].real
        solve_gram(loaded, inverse, 0.0)
        cost = 0.0
        for k in range(count):  # the dual of each wave picks its signal out
            for t in range(rank):
                signals[k, t] = 0j
            for m in range(sensors):
                total = 0j
                for j in range(count):
                    total += inverse[k, j] * columns[j, m].conjugate()
                for t in range(rank):
                    signals[k, t] += total * left[m, t]
        for m in range(sensors):
            for k in range(count):
                total = columns[k, m]
                scatter(steering, (f, m, k), total)
                for t in range(rank):
                    left[m, t] -= total * signals[k, t]
            for k in range(count):
                columns[width + k, m] = row_product(signals, k, left, m)
            cost += row_product(left, m, left, m).real
            for t in range(rank):
                scatter(residual, (f, m, t), left[m, t])
        for k in range(count):
            for j in range(count):
                scatter(inverses, (f, k, j), inverse[k, j])
                loaded[k, j] = row_product(signals, k, signals, j)
            for t in range(rank):
                scatter(amplitudes, (f, k, t), signals[k, t])
            energy = loaded[k, k].real
            scatter(powers, (f, k), energy)
            scatter(own_gains, (f, k), energy / inverse[k, k].real)
            cost += ridges[k] * energy
        scatter(costs, (f,), cost)
        for i in range(size):
            scatter(sides, (f, i), row_product(columns, count + i, columns, width + i // each).real)
            for k in range(count):
                total = 0j
                for j in range(count):
                    total += gram[count + i, j] * inverse[j, k]
                gram[width, k] = total
            for j in range(i, size):
                total = gram[count + i, count + j]
                for k in range(count):
                    total -= gram[width, k] * gram[k, count + j]
                total *= loaded[i // each, j // each]
                scatter(matrices, (f, i, j), total.real)
                scatter(matrices, (f, j, i), total.real)


def scan_columns(residual: Array, costs: Array, steering: Array, inverses: Array, whitener: Array) -> Array:
    """Return the columns whose beams make `DmlFitter.shares`, as `summed_powers` takes them.

    They are the residual's at unit norm, an orthonormal basis A·L of the waves with L·Lᴴ = (AᴴA + ρI)⁻¹, and
    with a whitener W the identity's. (Wa)ᴴc is aᴴ(Wᵀc), so all are turned by Wᵀ: one table serves any W.
    The last are real, and packed two in one.
    """
    (bins, sensors, rank), count = residual.shape, steering.shape[2]
    parts = np.zeros((bins, rank + count + (whitener.shape[1] + 1) // 2, 2 * sensors), np.float32)
    root, columns = (
        np.empty((count, count, DOUBLES), complex),
        np.empty((sensors, rank + count, DOUBLES), complex),
    )
    _fill_columns(residual, costs, steering, inverses, whitener, root, columns, parts)
    if len(whitener):
        parts.reshape(bins, -1, sensors)[:, 2 * (rank + count) :][:, :sensors] = whitener
    return parts


@filler
def _fill_columns(
    residual: Array,
    costs: Array,
    steering: Array,
    inverses: Array,
    whitener: Array,
    root: Array,
    columns: Array,
    parts: Array,
) -> None:
    short_loops()
    (bins, sensors, rank), count, root, columns = residual.shape, len(root), as_lanes(root), as_lanes(columns)
    for first in range(0, bins, DOUBLES):
        f = first, bins - 1
        scale = 1 / np.sqrt(max(gather(costs, (f,)), 1e-300))
        for j in range(count):
            for i in range(j, count):
                root[i, j] = gather(inverses, (f, i, j))
                for k in range(j):
                    root[i, j] -= root[i, k] * root[j, k].conjugate()
            square = max(root[j, j].real, 0.0)
            pivot = np.sqrt(square) / (square + 1e-300)  # 0 where rounding has left no pivot
            for i in range(j, count):
                root[i, j] *= pivot
        for m in range(sensors):
            for c in range(rank + count):
                columns[m, c] = scale * gather(residual, (f, m, c)) if c < rank else 0j
            for k in range(count):
                entry = gather(steering, (f, m, k))
                for j in range(k + 1):
                    columns[m, rank + j] += entry * root[k, j]
        for m in range(sensors):
            for n in range(m, whitener.shape[1]):
                weight = gather(whitener, (f, n, m))
                for c in range(rank + count):
                    columns[m, c] = weight * columns[n, c] + (columns[m, c] if n > m else 0j)
            for c in range(rank + count):
                scatter(parts, (f, c, m), columns[m, c].real)
                scatter(parts, (f, c, sensors + m), columns[m, c].imag)
